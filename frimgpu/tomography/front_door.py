"""The front door for several stars and layers."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from frimgpu.common.checks import magnitude
from frimgpu.common.defaults import defaults_of
from frimgpu.common.errors import InputError
from frimgpu.model.tomography.parts import Atmosphere, GuideStar
from frimgpu.reconstructor import Reconstructor
from frimgpu.reconstructor.batch import Request
from frimgpu.reconstructor.lazy import reconstruct
from frimgpu.reconstructor.result import Result
from frimgpu.reconstructor.stream import Stream
from frimgpu.tomography.engine import LayersEngine

SAMPLING = 2
_SHARED = defaults_of(Reconstructor) | defaults_of(Reconstructor.reconstruct)


@dataclass(frozen=True, eq=False)
class LayerGrid:
    """Where a layer's points are.

    Attributes
    ----------
    distance
        Along the line of sight, in metres.
    x, y
        Of its columns and rows, in metres from the axis.
    footprint
        Boolean (side, side): the points that a star or a target looks through.
    """

    distance: float
    x: NDArray
    y: NDArray
    footprint: NDArray


class Tomograph:
    """Turns the slopes of several stars into the minimum-variance wavefront toward any targets.

    It can be pickled, and shared between threads.

    Parameters
    ----------
    atmosphere
        The layers.
    stars
        GuideStars and TiltStars. The phase comes out on the corners of the first one's sensor.
    targets
        (count, 2): x and y of each, in arcseconds.
    sampling
        The layers' points in one pitch of the first star.
    backend, dtype, threads, device
        As for `Reconstructor`.

    Examples
    --------
    >>> import frimgpu
    >>> from frimgpu.tomography import Atmosphere, GuideStar, Tomograph, simulate
    >>> air = Atmosphere(frimgpu.VonKarman(0.2, 25.0), heights=[0, 8000], fractions=[0.7, 0.3])
    >>> mask, ring = frimgpu.annulus(8), [(9, 0), (0, 9), (-9, 0), (0, -9)]
    >>> lasers = [GuideStar(mask, 0.5, 0.3, xy, height=90e3) for xy in ring]
    >>> data = simulate(air, lasers, frames=3)
    >>> Tomograph(air, lasers, backend="numpy").reconstruct(data.slopes).phase.shape
    (3, 1, 9, 9)
    """

    def __init__(
        self,
        atmosphere: Atmosphere,
        stars: Sequence[GuideStar],
        targets: ArrayLike = ((0.0, 0.0),),
        sampling: int = SAMPLING,
        backend: str = _SHARED["backend"],
        dtype: DTypeLike = _SHARED["dtype"],
        *,
        threads: int | None = None,
        device: int | None = None,
    ) -> None:
        options = {"backend": backend, "dtype": dtype, "threads": threads, "device": device}
        self._engine = LayersEngine(atmosphere, stars, targets, sampling=sampling, **options)

    @property
    def backend(self) -> str:
        """The name of the back end in use."""
        return self._engine.backend.name

    @property
    def dtype(self) -> np.dtype:
        """The precision of the work and of the results."""
        return self._engine.dtype

    @property
    def atmosphere(self) -> Atmosphere:
        """As it was given."""
        return self._engine.atmosphere

    @property
    def stars(self) -> list[GuideStar]:
        """As they were given."""
        return list(self._engine.stars)

    @property
    def targets(self) -> NDArray:
        """(count, 2), in arcseconds."""
        return self._engine.targets.copy()

    @property
    def support(self) -> NDArray:
        """Boolean (ny + 1, nx + 1): the corners of the first star's valid subapertures."""
        return self._engine.geometry.support

    @property
    def layers(self) -> list[LayerGrid]:
        """The grid of each layer in `Result.layers`."""
        geometry = self._engine.geometry
        return [
            LayerGrid(layer.grid.distance, x, y, seen)
            for layer, seen in zip(geometry.layers, geometry.footprints, strict=True)
            for y, x in [layer.grid.coordinates()]
        ]

    def reconstruct(
        self,
        slopes: Sequence[Any],
        iterations: int | None = None,
        *,
        layers: bool = False,
        history: bool | Iterable[int] = False,
        tolerance: float = _SHARED["tolerance"],
        max_iterations: int | None = None,
        progress: Callable[[int], object] | None = None,
        total_frames: int | None = None,
    ) -> Result:
        """Reconstruct each frame from a cold start.

        Parameters
        ----------
        slopes
            An array for each star, as `Reconstructor.reconstruct` takes it; a tilt star's is
            (frames, 2). All are radians at the wavelength of r0, and NaN means missing.
        iterations
            Run exactly this many. By default each frame runs until it has converged.
        layers
            Also return the layers themselves.
        history, tolerance, max_iterations, progress, total_frames
            As for `Reconstructor.reconstruct`.

        Returns
        -------
        Result
            Its `phase` is (frames, targets, ny + 1, nx + 1) in radians, less the piston. Its
            `layers` are (frames, side, side) each, and zero outside their footprints.
        """
        request = Request(
            iterations, None, history, tolerance, max_iterations, progress, total_frames
        )
        request.layers = bool(layers)
        return reconstruct(self._engine, slopes, request)

    def metapupil(self, height: float, pitch: float | None = None) -> NDArray:
        """The mask for a mirror that covers all the stars and targets.

        Parameters
        ----------
        height
            To which the mirror is conjugate, in metres.
        pitch
            Of its cells, in metres. By default it is the first star's.

        Returns
        -------
        ndarray
            Boolean (n, n), centred on the axis.
        """
        if not isinstance(height, Real) or not abs(height) < min(s.height for s in self.stars):
            raise InputError(f"height must be metres, and below every laser, not {height!r}")
        step = self.stars[0].pitch if pitch is None else magnitude("pitch", pitch)
        return self._engine.geometry.metapupil(float(height), step)

    def preconditioner_for(self, frames: int, iterations: int | None = None) -> str:
        """Name the preconditioner that `reconstruct` would take for a job.

        Parameters
        ----------
        frames
            How many frames the job has.
        iterations
            As `reconstruct` would be given it.

        Returns
        -------
        str
            Tomography has only one.
        """
        return self._engine.method_for(frames, iterations).name

    def stream(self, iterations: int | None = 5, *, layers: bool = False) -> Stream:
        """A solver for one frame after another, each starting from the last.

        Parameters
        ----------
        iterations
            For each frame; None runs until it has converged.
        layers
            Whether each step also returns the layers.

        Returns
        -------
        Stream
            Its `step` takes a list with a frame of each star, and its `update` a list of noises.
        """
        return Stream(self._engine, iterations, bool(layers))

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the arguments alone; the copy picks its own back end and sets up anew."""
        engine = self._engine
        return partial(type(self), **engine.options), (
            engine.atmosphere,
            engine.stars,
            engine.targets,
        )

    def __repr__(self) -> str:
        engine = self._engine
        return (
            f"<Tomograph of {len(engine.stars)} stars, {len(engine.geometry.layers)} layers and "
            f"{len(engine.targets)} targets, {self.backend}, {self.dtype}>"
        )

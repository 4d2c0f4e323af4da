"""The reconstructor for several stars and layers."""

import logging
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

from numpy.typing import ArrayLike, DTypeLike, NDArray

from frimgpu._pickles import Picklable
from frimgpu.common.arrays import float_type
from frimgpu.common.checks import magnitude, one_of, whole_number
from frimgpu.common.errors import InputError
from frimgpu.common.signatures import defaults_of
from frimgpu.model.aliasing import aliasing_of
from frimgpu.model.fractal import piston_ratio
from frimgpu.model.sensors.base import MATRIX
from frimgpu.model.tomography.beams import SAMPLING, sampling_for
from frimgpu.model.tomography.geometry import Geometry
from frimgpu.model.tomography.parts import (
    Atmosphere,
    GuideStar,
    TiltStar,
    checked_stars,
    directions_of,
)
from frimgpu.model.tomography.problem import TomographyProblem
from frimgpu.reconstructor import Reconstructor
from frimgpu.reconstructor.base import ReconstructorBase
from frimgpu.reconstructor.batch import Request
from frimgpu.reconstructor.expected_error import frames_for
from frimgpu.reconstructor.result import Result
from frimgpu.reconstructor.setup import Setup, SolverOptions
from frimgpu.reconstructor.stream import WARM_ITERATIONS, Iterations, Stream, resolved_iterations
from frimgpu.solvers.preconditioners import LayerRowNorm
from frimgpu.tomography.sky import Sky, frames_of, note_unseen_layers

logger = logging.getLogger("frimgpu")

_UNABSORBED = 0.5  # of the aliasing beyond the layers' sampling, on three simulators' frames
_FINEST_SAMPLING = 16
_SHARED = defaults_of(Reconstructor) | defaults_of(Reconstructor.reconstruct)


@dataclass(frozen=True, eq=False)
class LayerGrid(Picklable):
    """A grid says where a layer's points are.

    Attributes
    ----------
    distance
        The layer's distance along the line of sight, in metres.
    x, y
        The coordinates of its columns and rows, in metres from the axis.
    footprint
        Boolean (side, side): the points that a star or a target looks through.
    """

    distance: float
    x: NDArray
    y: NDArray
    footprint: NDArray


class Tomograph(ReconstructorBase):
    """Turn the slopes of several stars into the minimum-variance wavefront toward any targets.

    It can be pickled, and shared between threads.

    Parameters
    ----------
    atmosphere
        The layers.
    stars
        GuideStars and TiltStars. The phase comes out on the corners of the first one's sensor.
    targets
        The targets' directions (count, 2), as x and y in arcseconds.
    sampling
        The layers' points in one pitch of the first star. A finer star gets up to two in its own.
        By default there are two, or four for turned or shifted sensors under one or two layers.
    aliasing
        The layers hold most of the fine turbulence that lenslets alias. By default, a star's noise
        is raised to cover the rest, which matters only for a very bright star.
    backend, dtype, threads, device
        As for `Reconstructor`.
    preconditioner
        "row-norm" iterates. "matrix" builds the dense matrix, for all batches that need no more
        than the converged phase. "auto" takes whichever is quicker for the job.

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
        sampling: int | None = None,
        backend: str = _SHARED["backend"],
        dtype: DTypeLike = _SHARED["dtype"],
        *,
        aliasing: bool = _SHARED["aliasing"],
        threads: int | None = None,
        device: int | None = None,
        preconditioner: str = _SHARED["preconditioner"],
    ) -> None:
        place = backend, dtype, threads, device
        self._set_up(
            atmosphere, stars, targets, sampling, *place, preconditioner, aliasing, refined=True
        )

    def _load(self, saved: dict[str, Any]) -> None:
        self._set_up(**{name: value for name, value in saved.items() if name != "for_mirrors"})
        if saved.get("for_mirrors"):  # as a controller's stream saves it
            self._setup = self._setup.for_mirrors

    def _set_up(
        self,
        atmosphere: Atmosphere,
        stars: Sequence[GuideStar],
        targets: ArrayLike,
        sampling: int | None,
        backend: str,
        dtype: DTypeLike,
        threads: int | None,
        device: int | None,
        preconditioner: str,
        aliasing: bool,
        refined: bool,
    ) -> None:
        self._atmosphere = atmosphere
        self._stars = checked_stars(atmosphere, stars)
        self._targets = directions_of("targets", targets)
        one_of("preconditioner", preconditioner, ("auto", LayerRowNorm.name, MATRIX))
        options = SolverOptions(float_type(dtype), backend, preconditioner, threads, device)
        if sampling is None:
            sampling = sampling_for(self._stars, len(atmosphere.heights))
        sampling = whole_number("sampling", sampling, 1, _FINEST_SAMPLING)
        self._geometry = Geometry(
            atmosphere, self._stars, self._targets, sampling, piston_ratio(options.dtype), refined
        )
        arguments = {
            "atmosphere": atmosphere,
            "stars": self._stars,
            "targets": self._targets,
            "sampling": sampling,
            "backend": backend,
            "dtype": options.dtype.name,
            "threads": threads,
            "device": device,
            "preconditioner": preconditioner,
            "aliasing": bool(aliasing),
            "refined": refined,
        }
        floors = tuple(_least_noise(atmosphere, star) for star in self._stars)
        problem = TomographyProblem(self._geometry, floors if aliasing else ())
        self._setup = Setup(problem, atmosphere.prior, options, recipe=("Tomograph", arguments))
        note_unseen_layers(atmosphere, self._stars)
        if all("tilt" in star.ignore for star in self._stars):
            logger.info("every star ignores tilt, and there is no tilt star: the tilt is a guess")

    def simulated_frames(self) -> tuple[list[NDArray], NDArray]:
        sampling = self._setup.recipe[1]["sampling"]
        sky = Sky(self._atmosphere, self._stars, self._targets, None, 0, sampling, thrifty=True)
        data = frames_of(sky, frames_for(self.support))
        return data.slopes, data.phase

    @property
    def atmosphere(self) -> Atmosphere:
        """The atmosphere, as it was given."""
        return self._atmosphere

    @property
    def stars(self) -> list[GuideStar]:
        """The guide stars, as they were given."""
        return list(self._stars)

    @property
    def targets(self) -> NDArray:
        """The targets' directions (count, 2), as x and y in arcseconds."""
        return self._targets.copy()

    @property
    def support(self) -> NDArray:
        """The corners of the first star's valid subapertures, as a boolean map (ny + 1, nx + 1)."""
        return self._geometry.support

    @property
    def layers(self) -> list[LayerGrid]:
        """The grid of each layer in `Result.layers`."""
        grids = []
        for layer, footprint in zip(self._geometry.layers, self._geometry.footprints, strict=True):
            y, x = layer.grid.coordinates()
            grids.append(LayerGrid(layer.grid.distance, x, y, footprint))
        return grids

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
        reject: float | None = None,
        out: Any = None,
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
        history, tolerance, max_iterations, progress, total_frames, reject, out
            As for `Reconstructor.reconstruct`.

        Returns
        -------
        Result
            Its `phase` is (frames, targets, ny + 1, nx + 1) in radians, less the piston. Its
            `layers` are (frames, side, side) each, and zero outside their footprints.
        """
        request = Request(
            iterations=iterations,
            history=history,
            tolerance=tolerance,
            max_iterations=max_iterations,
            progress=progress,
            total_frames=total_frames,
            reject=reject,
            layers=bool(layers),
            out=out,
        )
        return self._reconstruct(slopes, request)

    def metapupil(self, height: float, pitch: float | None = None) -> NDArray:
        """Return the mask for a mirror that covers all the stars and targets.

        Parameters
        ----------
        height
            The height to which the mirror is conjugate, in metres.
        pitch
            The width of its cells, in metres. By default it is the first star's pitch.

        Returns
        -------
        ndarray
            Boolean (n, n), centred on the axis.
        """
        if not isinstance(height, Real) or not abs(height) < min(s.height for s in self.stars):
            raise InputError(f"height must be metres, and below every laser, not {height!r}")
        step = self.stars[0].pitch if pitch is None else magnitude("pitch", pitch)
        return self._geometry.metapupil(float(height), step)

    def stream(self, iterations: Iterations = "auto", *, layers: bool = False) -> Stream:
        """Return a `Stream`, which solves one frame after another, each starting from the last.

        Parameters
        ----------
        iterations
            The number of PCG iterations in each step. With None, each frame is solved to
            convergence by the quickest method. "auto" runs five, unless a GPU solves the frame
            sooner by the stored matrix.
        layers
            Whether each step also returns the layers.

        Returns
        -------
        Stream
            Its `step` takes a list with a frame of each star, and its `update` a list of noises.
        """
        if layers and iterations == "auto":  # a matrix has none
            iterations = WARM_ITERATIONS
        count = resolved_iterations(self._setup, iterations, WARM_ITERATIONS)
        return Stream(self._setup, count, layers=bool(layers))

    def __repr__(self) -> str:
        return (
            f"<Tomograph of {len(self._stars)} stars, {len(self._geometry.layers)} layers and "
            f"{len(self._targets)} targets, {self.backend}, {self.dtype}>"
        )


def _least_noise(atmosphere: Atmosphere, star: GuideStar) -> float:
    """Return the part of a star's aliasing that the layers can neither model nor absorb."""
    if isinstance(star, TiltStar):
        return 0.0
    rest = aliasing_of(atmosphere.prior, star.pitch, SAMPLING)
    return _UNABSORBED * rest * atmosphere.airmass**0.5

"""A modulated pyramid sensor, by a linear model that needs no calibration."""

import math
import warnings
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from frimgpu._pickles import Picklable
from frimgpu.common.arrays import (
    Array,
    device_of,
    floating,
    host_array,
    namespace,
    on_device,
    placed_like,
    to_host,
)
from frimgpu.common.checks import magnitude
from frimgpu.common.errors import DataWarning, InputError
from frimgpu.common.once import computed_once, once_in
from frimgpu.model.priors import Prior
from frimgpu.model.sensors.base import FOURIER, MATRIX, Sensor, Shape, float_frames
from frimgpu.model.sensors.shack_hartmann import ShackHartmann

if TYPE_CHECKING:
    from frimgpu.operators.linear_map import LinearMap

_RANK = 4
_QUICK_RANK = 2  # it changes the slopes by 3 %, where the model misses by 16 %
_LEAST_MODULATION = 1.0
_LIT_EDGE = 0.75  # the share of a pixel that a round pupil lights where it touches the far edge
_LARGEST = 512  # pixels across
# Over α₀, at 3 λ/D. It stands for aliasing and the model's error, and is fitted to OOPAO.
_DEFAULT_NOISE = 0.32
_LEFT_IN_A_LOOP = 0.24  # the share of that noise which remains in closed loop
_FITTING = 0.235  # the variance that actuators on the corners leave, over α₀²
_MOST_FITTING = 3.0  # rad², beyond which a loop has hardly any coherent light to lose
_SATURATED = 0.45  # RMS of the slopes, at which a fifth of the gain is gone
_BRIGHT = 0.75  # of the most light on a pixel, for a pixel that no spider crosses


class PyramidTerms(NamedTuple):
    """The terms of G w = Q [h ∗ (P w) - (M w) (h ∗ P) + E w], except E, which is `Pyramid.rim`."""

    pupil: Array  # P, (n + 1, n + 1)
    weight: Array  # Q, (2, n, n)
    edge: Array  # h ∗ P, (2, n, n)
    left: Array  # and `right`: h's separable terms, each (2, rank, n, n + 1)
    right: Array


class Pyramid(Picklable, Sensor):
    """A modulated pyramid sensor. Give it to a `Reconstructor` in place of the mask.

    Its slopes are (2, n, n), x then y, or packed. With I₁ to I₄ for the four images of the pupil,

        sx = (I₁ + I₂ - I₃ - I₄) / mean(I₁ + I₂ + I₃ + I₄) - sx(flat)

    where the mean is over the mask, and likewise for y. A slope is positive where the phase rises.
    The noise is in the same unit.

    Parameters
    ----------
    mask
        The valid pixels of one image, (n, n): boolean, or each one's place among packed slopes.
    modulation
        The radius of its circle, in λ/D, where D is the width of the lit pixels. The model
        fails below 1.
    illumination
        The lit share of each pixel, (n, n). By default all valid pixels are fully lit.

    Examples
    --------
    >>> import frimgpu
    >>> sensor, prior = frimgpu.Pyramid(frimgpu.annulus(20), 3), frimgpu.VonKarman(30.0, 100.0)
    >>> data = frimgpu.simulate(sensor, prior, noise=0.02, frames=2)
    >>> frimgpu.Reconstructor(sensor, prior, backend="numpy").reconstruct(data.slopes).phase.shape
    (2, 21, 21)
    """

    needs_no_matrix = True
    is_linear = False

    def __init__(
        self, mask: ArrayLike, modulation: float, illumination: ArrayLike | None = None
    ) -> None:
        self._take(mask, modulation, illumination, _RANK)
        if self.modulation < _LEAST_MODULATION:
            warnings.warn(
                f"with a modulation of {self.modulation:g} λ/D a pyramid is far from linear, and "
                "the wavefront will be wrong by half or more; modulate by at least 1 λ/D",
                DataWarning,
                stacklevel=2,
            )

    @property
    def support(self) -> NDArray:
        return self.pixels.support

    @property
    def mask(self) -> NDArray:  # type: ignore[override]
        return self.pixels.mask

    @property
    def order(self) -> NDArray:
        return self.pixels.order

    @property
    def data_shape(self) -> Shape:
        return self.pixels.data_shape

    @property
    def measured(self) -> NDArray:  # type: ignore[override]
        return self.pixels.measured

    @property
    def frame_shapes(self) -> tuple[Shape, ...]:
        return self.pixels.frame_shapes

    @property
    def noise_shapes(self) -> tuple[Shape, ...]:
        return self.pixels.noise_shapes

    def positions(self, frame_shape: Shape) -> NDArray:
        return self.pixels.positions(frame_shape)

    def pack(self, data: NDArray) -> NDArray:
        """Put maps of slopes in the order of a packed frame.

        Parameters
        ----------
        data
            The maps (..., 2, ny, nx).

        Returns
        -------
        ndarray
            The slopes (..., count), all x and then all y.
        """
        return self.pixels.pack(data)

    def methods_for(self, diagonal: str, unknowns: int) -> tuple[str, ...]:
        return FOURIER, MATRIX

    def forward(self, phase: Array) -> Array:
        from frimgpu.operators.pyramid import mean_of_four

        phase = float_frames("phase", phase, self.support.shape)
        pupil, weight, edge, left, right = self._terms_for(phase)
        lit = (pupil * phase)[:, None, None]
        convolved = (left @ lit @ right.swapaxes(2, 3)).sum(axis=2)
        on_rim = self._rim_maps[0].of_each(phase.reshape(len(phase), self.support.size))
        convolved += on_rim.reshape(convolved.shape)
        return weight * (convolved - mean_of_four(phase)[:, None] * edge)

    def adjoint(self, data: Array) -> Array:
        from frimgpu.operators.pyramid import mean_of_four

        data = float_frames("data", data, self.data_shape)
        pupil, weight, edge, left, right = self._terms_for(data)
        weighted = weight * data
        correlated = (left.swapaxes(2, 3) @ weighted[:, :, None] @ right).sum(axis=(1, 2))
        own = namespace(data).pad((weighted * edge).sum(axis=1), ((0, 0), (1, 1), (1, 1)))
        from_rim = self._rim_maps[1].of_each(weighted.reshape(len(data), weight.size))
        return pupil * correlated - mean_of_four(own) + from_rim.reshape(correlated.shape)

    def default_noise(self, finest_deviation: float) -> float:
        return _DEFAULT_NOISE * finest_deviation * (3 / max(self.modulation, 1)) ** 0.5

    def aliasing(self, prior: Prior, pitch: float, finest_deviation: float) -> float:
        return self.default_noise(finest_deviation)

    def error_in_a_loop(self, finest_deviation: float) -> float:
        """Return a share of the default noise, over the root of the loop's best Strehl ratio.

        As that falls, parts of the pupil slip by whole waves, which only the prior can undo.
        """
        fitting = min(_FITTING * finest_deviation**2, _MOST_FITTING)
        return self._left_in_a_loop * self.default_noise(finest_deviation) * math.exp(fitting / 2)

    @computed_once
    def _left_in_a_loop(self) -> float:
        """The share of the default noise that remains in closed loop.

        It is larger for petals under 3 λ/D. Their differential piston then gives more signal, which
        the model predicts badly.
        """
        of_petals = 3 / np.clip(self.modulation, 1, 3) if self.petal_labels().max() > 1 else 1
        return _LEFT_IN_A_LOOP * float(of_petals)

    def total_noise(self, noise: NDArray, aliasing: float) -> NDArray:
        """Raise the noise to the default, which a caller's noise may include already."""
        return np.maximum(noise, aliasing)

    def saturated(self, frames: Array) -> NDArray:
        xp = namespace(frames)
        with device_of(frames), np.errstate(over="ignore", invalid="ignore"):
            places = placed_like(frames, self.positions(frames.shape[1:])[self.measured])
            rows = floating(frames).reshape(len(frames), math.prod(frames.shape[1:]))
            values = rows.take(places, axis=1).reshape(-1, 2, len(places) // 2)
            # Photon noise alone can be as large. Unlike it, the signal is alike in the next pixel.
            products = values[..., 1:] * values[..., :-1]
            total = to_host(xp.where(xp.isfinite(products), products, 0).sum(axis=(1, 2)))
        return total / max(len(places) - 2, 1) > _SATURATED**2

    def seen_corners(self, is_present: NDArray) -> NDArray:
        return self.pixels.seen_corners(is_present)

    def petal_labels(self) -> NDArray:
        """Number the bright parts of the pupil from 1, as (ny, nx). The other pixels are 0."""
        from scipy import ndimage

        light = self.illumination * self.mask
        return ndimage.label(light > _BRIGHT * light.max())[0]

    def for_few_iterations(self) -> Self:
        quick = type(self).__new__(type(self))
        Pyramid._load(quick, self._saved() | {"rank": _QUICK_RANK})
        vars(quick).update(response=self.response, flat_parts=self.flat_parts)
        return quick

    @computed_once
    def response(self) -> NDArray:
        from frimgpu.operators.pyramid import impulse_response

        return impulse_response(len(self.mask), self._modulation_on_grid)

    @computed_once
    def flat_parts(self) -> NDArray:
        from frimgpu.operators.pyramid import flat_parts

        return flat_parts(self.illumination, self._modulation_on_grid)

    @property
    def mean_intensity(self) -> float:
        """The slopes' normalising intensity, relative to a pixel's light before the prism."""
        return float(self.flat_parts[:, self.mask].mean())

    @computed_once
    def terms(self) -> PyramidTerms:
        from frimgpu.operators.pyramid import kept_signal, light_on_corners, separable_terms

        left, right = separable_terms(self.response, min(self._rank, len(self.mask)))
        pupil = light_on_corners(self.illumination) * self.support
        edge = (left @ pupil @ right.swapaxes(2, 3)).sum(axis=1)
        weight = self._light * kept_signal(self.modulation) / self.mean_intensity
        return PyramidTerms(pupil, weight, edge, left, right)

    @computed_once
    def rim(self) -> Any:
        """The rim correction E, a sparse (2 n², (n + 1)²).

        It is empty in the model for few iterations.
        """
        from scipy import sparse

        from frimgpu.operators.pyramid_rim import rim_correction

        if self._rank == _QUICK_RANK:
            return sparse.csr_array((2 * self.mask.size, self.support.size))
        pupil, _, edge, left, right = self.terms

        def convolved(y: int, x: int) -> NDArray:
            rows = pupil * (left[:, :, y].swapaxes(1, 2) @ right[:, :, x])
            rows[:, y : y + 2, x : x + 2] -= edge[:, y, x, None, None] / 4
            return rows

        return rim_correction(
            self.illumination, self._modulation_on_grid, self._light, self.support, convolved
        )

    @property
    def _modulation_on_grid(self) -> float:
        """The modulation in λ over the width of the whole grid, which may have an empty border."""
        return self.modulation * len(self.mask) / self.diameter

    @computed_once
    def _light(self) -> NDArray:
        """The light Q on each pixel, up to a scale, (2, n, n)."""
        from frimgpu.operators.pyramid import light_on_pixels

        return self.mask * light_on_pixels(self.illumination, self.flat_parts[1:3])

    @computed_once
    def _rim_maps(self) -> tuple["LinearMap", "LinearMap"]:
        from frimgpu.operators.linear_map import LinearMap

        return LinearMap(self.rim), LinearMap(self.rim.T)

    def _terms_for(self, array: Array) -> PyramidTerms:
        def convert() -> PyramidTerms:
            return PyramidTerms(*(placed_like(array, t.astype(array.dtype)) for t in self.terms))

        gpu = array.device.id if on_device(array) else None
        return once_in(self._copies, (gpu, array.dtype), convert)

    def _take(
        self,
        mask: ArrayLike,
        modulation: float,
        illumination: Any,
        rank: int,
        diameter: float | None = None,
    ) -> None:
        self.pixels = ShackHartmann.from_mask(mask)
        ny, nx = self.pixels.shape
        if not 2 <= ny == nx <= _LARGEST:
            raise InputError(
                f"a pyramid's mask is one square image of the pupil, of 2 to {_LARGEST} pixels "
                f"across, not {ny} x {nx}"
            )
        self.modulation = 0.0 if modulation == 0 else magnitude("modulation", modulation)
        if self.modulation > nx:
            raise InputError(f"modulation is in λ/D, and at most the {nx} pixels, not {modulation}")
        light = self.mask if illumination is None else host_array("illumination", illumination)
        is_share = light.shape == (ny, nx) and ((light >= 0) & (light < 1.001)).all()
        if not (is_share and light[self.mask].any()):
            raise InputError(
                f"illumination must be {(ny, nx)}, with each pixel's share from 0 to 1"
            )
        self.illumination = light.astype(float)
        self.diameter = diameter or diameter_of(self.illumination)  # D, in pixels
        self._rank = rank
        self._copies: dict[Any, PyramidTerms] = {}

    def _saved(self) -> dict[str, Any]:
        return {
            "mask": self.pixels.as_mask(),
            "modulation": self.modulation,
            "illumination": self.illumination,
            "rank": self._rank,
            "diameter": self.diameter,
        }

    def _load(self, saved: dict[str, Any]) -> None:
        self._take(**saved)


def diameter_of(illumination: NDArray) -> float:
    """Return the width of the lit pixels. A dim outermost row or column counts in part."""
    widths = []
    for brightest in (illumination.max(axis=0), illumination.max(axis=1)):
        first, last = np.flatnonzero(brightest)[[0, -1]]
        ends = brightest[[first, last]] / brightest.max()
        widths.append(last - first - 1 + np.where(ends > _LIT_EDGE, 1, ends).sum())
    return float(max(widths))

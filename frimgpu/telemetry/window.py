"""Analyses one window of a recording. Variances are in rad² at the sensor's wavelength."""

import math
from collections.abc import Iterator
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, signal

from frimgpu.analysis.estimation import white_variance
from frimgpu.common.arrays import Array, placed_like, to_host
from frimgpu.common.errors import InputError
from frimgpu.common.messages import note
from frimgpu.model.outliers import mean_squares, screened
from frimgpu.model.priors import turbulence
from frimgpu.model.sensors.shack_hartmann import ShackHartmann, lit_width
from frimgpu.operators.zernike import Zernike, fit_matrix
from frimgpu.reading.slopes.source import SlopeSource
from frimgpu.reconstructor import Reconstructor
from frimgpu.reconstructor.planning import JobOutline, plan, prepared_for
from frimgpu.reconstructor.setup import setup_of
from frimgpu.telemetry.seeing import SlopeMoments, Strength, are_usable, without_cone

FEWEST_FRAMES = 32
SEGMENT = 512  # frames in each of Welch's transforms
# Times (pitch / r0)^(5/3): 0.23 lies beyond the sensor's reach, and the loop puts the rest on the
# mirror as aliasing. With the next, it is fitted to HCIPy's loops.
FITTING = 0.33
_CORNERS_SHARE = 0.25  # the centres lose fine detail, and the corners overstate it
_PIECE_FRAMES = 8192
_OF_A_PROFILE = 0.015  # the relative scatter that the fit of a profile adds to r0
_JITTER = 0.5  # of the turbulence's tilt variance, which a loop on a natural star stays far below
_BLOCK_POINTS = 1 << 20
_NOISE_FRAMES = 512
_WEAK_PRIOR = 0.05  # the noise over the turbulence of one pitch; the gain is then 1 for all modes


class ModeSeries(NamedTuple):
    """The modes' variances without the noise, and their spectra (modes, frequencies) with it."""

    variances: NDArray
    spectra: NDArray  # in rad² for each cycle a frame
    means: NDArray


class Window(NamedTuple):
    frames: int  # that were used
    strength: Strength
    noise_variance: float  # of a slope
    residual_variance: float  # as far as the sensor reaches
    fitting_variance: float
    frequencies: NDArray  # cycles a frame
    residual: ModeSeries
    turbulence: ModeSeries
    noise: NDArray  # (modes,)
    theory: NDArray  # (modes,)


class WindowAnalysis:
    """Analyses the windows of one file.

    `star_height` is a laser's in metres, infinite for a natural star, or None if that is unknown.
    The slopes are `gain` times the true ones. `solving` has options for the `Reconstructor`.
    """

    def __init__(
        self,
        file: SlopeSource,
        zernikes: int,
        outer_scale: float,
        star_height: float | None,
        solving: dict[str, Any],
        gain: float = 1.0,
    ) -> None:
        assert file.pitch
        self._file = file
        self._gain = gain
        self._star_height = star_height
        self._is_laser = star_height is not None and star_height < math.inf
        self._pitch = file.pitch
        self._outer_scale = outer_scale
        self._sensor = ShackHartmann.from_mask(file.mask)
        self._fit = _zernike_fit(file.mask, zernikes)
        self._inside = ndimage.minimum_filter(np.pad(file.mask, 1), 2)[1:, 1:]
        self._inside |= self._sensor.support * (self._inside.sum() < 2)
        law = turbulence(self._pitch, outer_scale)
        self._unit_theory = _variances(self._fit, self._sensor.support.shape, law, self._pitch)
        self._reconstructor = Reconstructor(
            file.mask, law, _WEAK_PRIOR, self._pitch, aliasing=False, **solving
        )
        white = np.random.default_rng(0).normal(size=(_NOISE_FRAMES, self._sensor.count))
        modes, variance = self._solved(white, _NOISE_FRAMES)
        self._of_unit_noise = (modes**2).mean(axis=0), variance.mean()

    def of(self, frames: range, r0: float | None = None) -> Window:
        """Analyse a window. A long one is taken in pieces, so that the memory does not grow.

        Several stars may have shown a natural star's `r0` along the line of sight already.
        """
        count = -(-len(frames) // _PIECE_FRAMES)
        pieces, failure = [], None
        for n in range(count):
            try:
                pieces.append(
                    self._piece(frames[len(frames) * n // count : len(frames) * (n + 1) // count])
                )
            except InputError as error:
                failure = error
        if not pieces:
            assert failure
            raise failure
        window = pieces[0] if len(pieces) == 1 else _joined(pieces)
        strength = window.strength
        if r0 is not None:
            strength = strength._replace(r0=r0, scatter=math.hypot(strength.scatter, _OF_A_PROFILE))
        elif self._is_laser and self._star_height:
            strength = without_cone(strength, self._star_height)
        if self._is_laser:
            for each in (*window.residual, *window.turbulence):
                each[:2] = np.nan
        fitting = window.fitting_variance * (window.strength.r0 / strength.r0) ** (5 / 3)
        return window._replace(strength=strength, fitting_variance=fitting)

    def _piece(self, frames: range) -> Window:
        moments = SlopeMoments(self._file.mask)
        rows, noises = [], []
        for residual, whole in self._blocks(frames):
            maps = self._sensor.unpack(residual, np.nan)
            moments.add(self._sensor.unpack(whole, np.nan))
            for burst in np.array_split(maps, max(1, len(maps) // FEWEST_FRAMES)):
                noises.append([white_variance(burst * where) for where in _areas(moments.inner)])
            modes, variance = self._solved(residual, len(frames))
            of_whole = modes if whole is residual else self._solved(whole, len(frames))[0]
            rows.append(
                np.c_[
                    mean_squares(mean_slopes(residual)),
                    mean_squares(whole),
                    variance,
                    modes,
                    of_whole,
                ]
            )
        series = np.vstack(rows)
        is_good = are_usable(series[:, 1]) & np.isfinite(series).all(axis=1)
        if is_good.sum() < FEWEST_FRAMES or not np.isfinite(noises).any(axis=0).all():
            raise InputError(f"it has under {FEWEST_FRAMES} frames with slopes and commands")
        noise, inner_noise = np.nanmedian(noises, axis=0)

        strength = moments.strength(
            is_good, inner_noise, self._pitch, self._outer_scale, not self._is_laser
        )
        scale = (self._pitch / strength.r0) ** (5 / 3)
        of_modes, of_variance = (noise * each for each in self._of_unit_noise)
        frequencies, spectra = _spectra(series[:, 3:], is_good, of_modes)
        residual_variance = max(0.0, float(series[is_good, 2].mean() - of_variance))
        tilt = series[is_good, 0].mean() - noise / self._sensor.valid
        if (
            self._file.mirrors
            and self._star_height is None
            and tilt > _JITTER * strength.tilt_variance
        ):
            cause = "the loop leaves as much tilt as a laser's jitter, so no Strehl ratio is given"
            strength.findings.append(
                note(cause, "give --laser-height, which is inf for a natural star")
            )
            residual_variance = math.nan
        return Window(
            frames=int(is_good.sum()),
            strength=strength,
            noise_variance=float(noise),
            residual_variance=residual_variance,
            fitting_variance=FITTING * scale,
            frequencies=frequencies,
            residual=spectra[0],
            turbulence=spectra[1],
            noise=of_modes,
            theory=scale * self._unit_theory,
        )

    def _blocks(self, frames: range) -> Iterator[tuple[NDArray, NDArray]]:
        """Yield blocks of the measured slopes, each with the same frames' open-loop slopes."""
        size = max(2 * FEWEST_FRAMES, _BLOCK_POINTS // self._sensor.order.size)
        for first in frames[::size]:
            part = slice(first, min(first + size, frames.stop))
            maps = self._sensor.unpack(self._file.measured(part, float), np.nan)
            residual = whole = self._sensor.pack(screened(maps).maps)
            if self._file.mirrors:
                whole = residual.copy()
                self._file.add_back(part, whole)
            if self._is_laser:
                residual, whole = (
                    each - mean_slopes(each).repeat(self._sensor.valid, 1)
                    for each in (residual, whole)
                )
            residual[~are_usable(mean_squares(residual))] = np.nan
            whole[np.isnan(residual)] = np.nan
            residual /= self._gain
            yield residual, whole if whole is residual else whole / self._gain

    def _solved(self, slopes: NDArray, total: int) -> tuple[NDArray, NDArray]:
        """Return each frame's Zernike coefficients, and its variance over the pupil."""
        setup = setup_of(self._reconstructor)
        backend = prepared_for(setup, plan(setup, JobOutline(total))).backend
        with backend.guard()():  # on a GPU the phases stay there
            given = backend.array(slopes, slopes.dtype)
            phase = self._reconstructor.reconstruct(
                given, total_frames=total, reject=math.inf
            ).phase.astype(float)
            rows = phase[:, 1:] + phase[:, :-1]
            centres = _variance_over((rows[..., 1:] + rows[..., :-1]) / 4, self._file.mask)
            corners = _variance_over(phase, self._inside)
            modes = to_host(phase.reshape(len(phase), -1) @ placed_like(phase, self._fit).T)
        return modes, centres + _CORNERS_SHARE * (corners - centres)


def mean_slopes(packed: NDArray) -> NDArray:
    """Return the mean x and y slope (frames, 2), which are NaN for a frame that has none."""
    slopes = packed.reshape(len(packed), 2, -1)
    counts = np.count_nonzero(~np.isnan(slopes), axis=2)
    return np.nansum(slopes, axis=2) / np.where(counts, counts, np.nan)


def _joined(pieces: list[Window]) -> Window:
    """Average the pieces of a window, each by its number of frames."""
    shares = np.array([each.frames for each in pieces]) / sum(each.frames for each in pieces)

    def mean(name: str) -> Any:
        return np.tensordot(shares, list(map(attrgetter(name), pieces)), 1)[()]

    def series(name: str) -> ModeSeries:
        means = np.array([getattr(each, name).means for each in pieces])
        between = shares @ (means - shares @ means) ** 2
        return ModeSeries(
            mean(f"{name}.variances") + between, mean(f"{name}.spectra"), shares @ means
        )

    strengths = [each.strength for each in pieces]
    findings = {each.message: each for strength in strengths for each in strength.findings}
    strength = Strength(
        (shares @ [each.r0 ** (-5 / 3) for each in strengths]) ** -0.6,
        mean("strength.scatter"),
        list(findings.values()),
        mean("strength.tilt_variance"),
    )
    names = "noise_variance", "residual_variance", "fitting_variance", "noise", "theory"
    return pieces[0]._replace(
        frames=sum(each.frames for each in pieces),
        strength=strength,
        residual=series("residual"),
        turbulence=series("turbulence"),
        **{name: mean(name) for name in names},
    )


def _variance_over(maps: Array, where: NDArray) -> NDArray:
    places = placed_like(maps, np.flatnonzero(where))
    return to_host(maps.reshape(len(maps), -1).take(places, axis=1).var(axis=1))


def _areas(inner: NDArray) -> tuple[float, NDArray]:
    """Return two factors on the maps: one keeps the whole pupil, and the other only its inside."""
    return 1.0, np.where(inner, 1.0, np.nan)


def _zernike_fit(mask: NDArray, count: int) -> NDArray:
    """Return the matrix (modes, corners) that fits Zernikes, or as many as the sensor tells apart.

    The modes are fitted at the subapertures' centres, which have no waffle and lie inside the
    pupil.
    """
    rows, columns = np.nonzero(mask)
    middle = [
        (each.min() + each.max() - n + 1) / 2
        for each, n in zip((columns, rows), mask.shape[::-1], strict=True)
    ]
    count = max(2, min(count, int(mask.sum()) * 3 // 4))
    while True:
        try:
            fit = fit_matrix(Zernike(mask, count, lit_width(mask), centre=(middle[0], middle[1])))
            break
        except InputError:
            if count <= 2:
                raise
            count -= 1
    spread = signal.convolve(fit.reshape(-1, *mask.shape), np.full((1, 2, 2), 0.25))
    return spread.reshape(count, -1)


def _variances(fit: NDArray, shape: tuple[int, ...], law: Any, pitch: float) -> NDArray:
    """Return each coefficient's variance under that law of turbulence. The fit ignores piston."""
    y, x = np.ogrid[1 - shape[0] : shape[0], 1 - shape[1] : shape[1]]
    structure = law.structure_function(np.hypot(y, x) * pitch)
    maps = fit.reshape(-1, *shape)
    return np.array([-np.sum(w * signal.fftconvolve(structure, w, "valid")) / 2 for w in maps])


def _spectra(series: NDArray, is_good: NDArray, noise: NDArray) -> tuple[NDArray, list[ModeSeries]]:
    """Return Welch's spectra of the modes in `series`: the residual's, then the turbulence's.

    Bad frames are bridged by interpolation.
    """
    frames = np.arange(len(series))
    bridged = np.array([np.interp(frames, frames[is_good], each[is_good]) for each in series.T])
    length = min(SEGMENT, len(frames) // 2)
    frequencies, spectra = signal.welch(bridged, nperseg=length)
    variances = series[is_good].var(axis=0) - np.tile(noise, 2)
    parts = variances, spectra, series[is_good].mean(axis=0)
    halves = zip(*(np.split(each, 2) for each in parts), strict=True)
    return frequencies, [ModeSeries(*each) for each in halves]

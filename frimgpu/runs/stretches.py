"""The stretches of one sensor's run that have a noise and an r0 of their own: mostly its files."""

import logging
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.analysis import estimation
from frimgpu.analysis.low_orders import HIGHEST_DEGREE, LowOrders
from frimgpu.analysis.screening import sample_step, screened
from frimgpu.common.checks import whole_number
from frimgpu.common.errors import InputError
from frimgpu.common.wording import encodable
from frimgpu.model.frames import refuse_infinite
from frimgpu.model.priors import turbulence
from frimgpu.model.sensors.shack_hartmann import ShackHartmann
from frimgpu.operators.fried import fried
from frimgpu.runs import plausibility
from frimgpu.runs.frames import FrameSequence
from frimgpu.writing.presentation import Presentation

logger = logging.getLogger("frimgpu")
_GRAIN = 1e-6
_LONG_ENOUGH = 16  # frames; a shorter file joins the one before, unless it is plainly unlike it
_UNLIKE = 1.5  # a ratio of variances
_CHECKED_POINTS = 1 << 16  # enough of a sample, if there is nothing to estimate
_FEWEST = 16  # frames in that
_BURSTS = 8
_BURST = 16  # frames


class Model(NamedTuple):
    noise: float
    r0: float
    low_orders: int  # the degree up to which they are fitted apart


def stretches_of(
    frames: FrameSequence, options: dict[str, Any], shown: Presentation
) -> list["Stretch"]:
    counts = [len(range(len(file))[own]) for file, own in frames.by_file()]
    firsts = [0, *np.cumsum(counts).tolist()]
    starts = [0]
    leader = None
    for first, count in zip(firsts, counts, strict=False) if len(counts) > 1 else ():
        look = _Look.of(frames.part(slice(first, first + count))) if count < _LONG_ENOUGH else None
        if first and not (look and leader and look.is_like(leader)):
            starts.append(first)
            leader = None
        leader = leader or look
    parts = map(slice, starts, [*starts[1:], len(frames)])
    return [Stretch(frames.part(each), each, options, shown, len(starts) > 1) for each in parts]


class _Look(NamedTuple):
    """A quick one, at a short file."""

    variances: NDArray  # of the noise, and of the slopes' differences
    slopes: int
    is_residual: bool

    @classmethod
    def of(cls, frames: FrameSequence) -> "_Look":
        file, _ = next(frames.by_file())
        packed = frames.read(slice(None), float)
        finite = np.where(np.isinf(packed), np.nan, packed)
        maps = screened(ShackHartmann.from_mask(file.mask).unpack(finite, np.nan)).maps
        variances = np.array([estimation.noise_variance(maps), estimation.roughness(maps)])
        return cls(variances, int(np.sum(~np.isnan(maps))), file.is_residual)

    def is_like(self, other: "_Look") -> bool:
        """A blank file is like any."""
        by_chance = math.exp(4 * math.sqrt(8 / max(1, min(self.slopes, other.slopes))))
        low, high = np.sort([self.variances, other.variances], axis=0)
        is_apart = (low > 0) & (high > max(_UNLIKE, by_chance) * low)
        return self.is_residual == other.is_residual and not is_apart.any()


class Stretch:
    """An even sample of its frames gives what is not in `options`, and serves to check them.

    `place` is where they lie in the run. If that has `several`, messages name this one's file.
    """

    def __init__(
        self,
        frames: FrameSequence,
        place: slice,
        options: dict[str, Any],
        shown: Presentation,
        several: bool,
    ) -> None:
        self.place = place
        self._frames = frames
        self._options = options
        self._shown = shown
        self.file, _ = next(frames.by_file())
        self._about = f"{encodable(self.file.path.name)}: " if several else ""
        self._sensor = ShackHartmann.from_mask(self.file.mask)
        points = self._sensor.order.size
        self._step = sample_step(len(frames), points)
        if options["noise"] is not None and options["r0"] is not None:
            self._step = sample_step(len(frames), points, max(_FEWEST, _CHECKED_POINTS // points))
        sample = self._sample()
        maps, suspect = screened(sample)
        self._suspect = np.flatnonzero(suspect) * self._step
        self._maps = None if several else maps  # a night's samples would fill the memory
        self._findings = frames.diagnose()
        with plausibility.about(self._about):
            self._check(sample)
            self.model = self._model(maps)

    def warn_about(self, statistics: NDArray) -> None:
        """Its own frames' statistics, once they are solved."""
        chosen = self._frames.chosen
        valid = self._sensor.valid
        with plausibility.about(self._about):
            has_zernikes = bool(self._shown.zernikes)
            plausibility.check_coverage(statistics["valid"], valid, chosen, has_zernikes)
            if not any(each.explains_wild_slopes for each in self._findings):
                plausibility.check_frames(
                    statistics, self._suspect, chosen, 2 * valid, self._are_gradients
                )
            chi2 = plausibility.fitted_chi2(statistics, self._suspect)
            if chi2 is not None and not self._findings:
                is_estimated = self._options["noise"] is None
                plausibility.check_noise(self._screened, self.model.noise, chi2, is_estimated)

    def _sample(self) -> NDArray:
        """Maps of an even sample of the frames, from the first on, with NaN outside the mask."""
        part = slice(None, None, self._step)
        packed = self._frames.read(part, float)
        if self._options["reject"] is None:
            for number, frame in zip(self._frames.chosen[part], packed, strict=True):
                refuse_infinite(self._sensor, frame, number)
        return self._sensor.unpack(packed, np.nan)

    def _screened(self) -> NDArray:
        return screened(self._sample()).maps if self._maps is None else self._maps

    def _maps_of(self, part: slice) -> NDArray:
        packed = self._frames.read(part, float)
        return self._sensor.unpack(np.where(np.isinf(packed), np.nan, packed), np.nan)

    def _are_gradients(self, frames: NDArray) -> NDArray:
        maps = np.concatenate([self._maps_of(slice(n, n + 1)) for n in frames.tolist()])
        return plausibility.are_gradients(maps, self.model.noise)

    def _model(self, maps: NDArray) -> Model:
        noise, r0, outer_scale = (self._options[name] for name in ("noise", "r0", "outer_scale"))
        pitch = self._shown.pitch
        degree = self._low_orders(maps)
        if noise is None or r0 is None:
            found = self._estimate(maps, degree)
            estimated = [f"noise {found.noise:g} rad"] if noise is None else []
            if r0 is None and self.file.is_residual:
                estimated.append("the residual's strength")
            elif r0 is None:
                estimated.append(f"r0 {found.r0:g} (pitch {pitch:g})")
            logger.info("%sestimated %s", self._about, " and ".join(estimated))
            noise = found.noise
            r0 = r0 or found.r0
        if self._options["r0"] is not None and not degree:
            plausibility.check_strength(maps, turbulence(r0, outer_scale), pitch, noise)
        return Model(float(noise), float(r0), degree)

    def _low_orders(self, maps: NDArray) -> int:
        r0, outer_scale, asked = (self._options[n] for n in ("r0", "outer_scale", "low_orders"))
        if asked is not None:
            return whole_number("low_orders", asked, 0, HIGHEST_DEGREE)
        prior = r0 and turbulence(r0, outer_scale)
        if degree := estimation.degree_to_fit_apart(maps, prior, self._shown.pitch):
            logger.info(
                "%slow orders stand out, and are fitted apart (--low-orders %d); r0 is the rest's",
                self._about,
                degree,
            )
        return degree

    def _estimate(self, maps: NDArray, degree: int) -> estimation.Estimate:
        if degree:
            modes = LowOrders(self._sensor.mask, degree)
            rest = maps - fried(modes.phase(modes.fit(maps)))
            # Rounding is no signal, but a perfect polynomial leaves nothing else.
            grain = _GRAIN * np.sqrt(np.nanmean(maps**2))
            maps = rest + grain * np.random.default_rng(0).normal(size=rest.shape)
        white = self._white_variance() if self.file.is_residual else math.inf
        try:
            known = self._options["outer_scale"], self._options["noise"]
            return estimation.estimate_from(maps, self._shown.pitch, *known, white)
        except InputError as error:
            raise InputError(f"{self._about}{error} (--noise, --r0)") from None

    def _white_variance(self) -> float:
        """From a few bursts of consecutive frames. It is infinite if there are too few."""
        firsts = range(0, len(self._frames), max(_BURST, len(self._frames) // _BURSTS))
        bursts = (screened(self._maps_of(slice(n, n + _BURST))).maps for n in firsts)
        found = [each for each in map(estimation.white_variance, bursts) if each > 0]
        return float(np.median(found)) if found else math.inf

    def _check(self, sample: NDArray) -> None:
        lost = 0
        for file, frames in self._frames.by_file(slice(None, None, self._step)):
            found = file.decoder.lost_in(file.rows(frames))
            lost += 0 if found is None else int(found.sum())
        if lost:
            logger.info(
                "%s%d spots of the frames sampled are exactly zero; such spots are taken as lost, "
                "unless --keep-zeros is given",
                self._about,
                lost,
            )
        if self._shown.zernikes:
            plausibility.check_disc(sample, self._shown)

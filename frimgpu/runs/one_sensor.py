"""The plan of a run with one sensor. What is not given is estimated, once for the whole run."""

import logging
import math
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from frimgpu.analysis import estimation, plotting
from frimgpu.analysis.low_orders import HIGHEST_DEGREE, LowOrders
from frimgpu.analysis.screening import Screened, sample_step, screened
from frimgpu.common.checks import magnitude, whole_number
from frimgpu.common.defaults import defaults_of
from frimgpu.common.errors import InputError
from frimgpu.common.once import computed_once
from frimgpu.model.frames import refuse_infinite
from frimgpu.model.priors import turbulence
from frimgpu.model.sensors.shack_hartmann import ShackHartmann
from frimgpu.operators.fried import fried
from frimgpu.reading.options import SlopeOptions
from frimgpu.reading.slopes.source import Source
from frimgpu.reconstructor import Reconstructor
from frimgpu.runs import plausibility
from frimgpu.runs.chunks import ChunkSolver
from frimgpu.runs.frames import FrameSequence
from frimgpu.runs.plan import RunPlan
from frimgpu.runs.smooth import LowOrdersApart

logger = logging.getLogger("frimgpu")
_NUMBERS = ("noise", "r0", "outer_scale")
_GRAIN = 1e-6


class OneSensorPlan(RunPlan):
    """An even sample of the frames gives the noise and r0, and serves to check the input."""

    reconstructor_type = Reconstructor
    setup_options = tuple(name for name in defaults_of(Reconstructor) if name != "pitch")
    model_options = (*_NUMBERS, "low_orders")

    def open_sensors(self, paths: list[Path]) -> list[FrameSequence]:
        for name in _NUMBERS:
            if self.options[name] is not None:
                magnitude(name, self.options[name], allow_infinite=name == "outer_scale")
        if len(paths) > 1 and "y_slopes" in self.reading:
            raise InputError("--y-slopes goes with one input file")
        files = [Source(path, SlopeOptions(**self.reading)) for path in paths]
        self._frames = FrameSequence(files, self.options["frames"])
        self._sensor = ShackHartmann.from_mask(files[0].mask)
        return [self._frames]

    def model(self) -> tuple[dict[str, Any], dict[str, Any]]:
        noise, r0 = self._noise_and_r0
        options = self.options
        outer_scale = options["outer_scale"]
        outer_scale = None if outer_scale in (None, math.inf) else float(outer_scale)
        prior = turbulence(r0, outer_scale)
        arguments = {
            "mask": self._sensor.mask,
            "prior": prior,
            "noise": noise,
            "pitch": self.presentation.pitch,
        }
        return arguments, {
            "pitch": self.presentation.pitch,
            "length_unit": "m" if self._frames.files[0].pitch else "subaperture",
            "low_orders": self._low_orders,
            "r0": r0,
            "r0_estimated": options["r0"] is None,
            "outer_scale": outer_scale,
            "noise": noise,
            "noise_estimated": options["noise"] is None,
            **{name: options[name] for name in ("space", "root", "path")},
        }

    def task(self) -> ChunkSolver:
        task = super().task()
        if self._low_orders:
            task.reconstructor_type = partial(LowOrdersApart, degree=self._low_orders)
            task.needs_host_frames = True
        return task

    def warn_about(self, statistics: NDArray) -> None:
        maps, suspect = self._screened
        frames = np.flatnonzero(suspect) * self._sample_step
        valid = self._sensor.valid
        has_zernikes = bool(self.presentation.zernikes)
        plausibility.check_coverage(statistics["valid"], valid, self.chosen, has_zernikes)
        if not any(each.explains_wild_slopes for each in self._findings):
            plausibility.check_frames(statistics, frames, self.chosen, 2 * valid)
        chi2 = plausibility.fitted_chi2(statistics, frames)
        if chi2 is not None and not self._findings:
            is_estimated = self.options["noise"] is None
            plausibility.check_noise(maps, self._noise_and_r0[0], chi2, is_estimated)

    def figure(self, phase: NDArray) -> Any:
        title = f"{self._frames.files[0].path.name}, frame {self.chosen[0]}"
        return plotting.frame_figure(self._sample[0], phase, self._sensor.mask, title)

    @property
    def _sample_step(self) -> int:
        return sample_step(len(self.chosen), self._sensor.order.size)

    @computed_once
    def _sample(self) -> NDArray:
        """Maps of an even sample of the frames, from the first on, with NaN outside the mask."""
        part = slice(None, None, self._sample_step)
        packed = self._frames.read(part, float)
        if self.options["reject"] is None:
            for number, frame in zip(self.chosen[part], packed, strict=True):
                refuse_infinite(self._sensor, frame, number)
        return self._sensor.unpack(packed, np.nan)

    @computed_once
    def _screened(self) -> Screened:
        return screened(self._sample)

    @computed_once
    def _low_orders(self) -> int:
        """The degree up to which they are fitted apart."""
        r0, outer_scale, asked = (self.options[n] for n in ("r0", "outer_scale", "low_orders"))
        if asked is not None:
            return whole_number("low_orders", asked, 0, HIGHEST_DEGREE)
        prior = r0 and turbulence(r0, outer_scale)
        if degree := estimation.degree_to_fit_apart(
            self._screened.maps, prior, self.presentation.pitch
        ):
            logger.info(
                "low orders stand out, and are fitted apart (--low-orders %d); r0 is the rest's",
                degree,
            )
        return degree

    @computed_once
    def _noise_and_r0(self) -> tuple[float, float]:
        noise, r0, outer_scale = (self.options[name] for name in _NUMBERS)
        maps = self._screened.maps
        pitch = self.presentation.pitch
        self._check_input()
        if self._frames.files[0].pitch is None and (r0 or outer_scale):
            logger.info("no --pitch given, so r0 and the outer scale are counted in subapertures")
        is_apart = self._low_orders > 0
        if noise is None or r0 is None:
            found = self._estimate(maps, is_apart)
            estimated = []
            if noise is None:
                estimated.append(f"noise {found.noise:g} rad")
            if r0 is None:
                estimated.append(f"r0 {found.r0:g} (pitch {pitch:g})")
            logger.info("estimated %s", " and ".join(estimated))
            noise = found.noise
            r0 = r0 or found.r0
        if self.options["r0"] is not None and not is_apart:
            plausibility.check_strength(maps, turbulence(r0, outer_scale), pitch, noise)
        return float(noise), float(r0)

    def _estimate(self, maps: NDArray, is_apart: bool) -> estimation.Estimate:
        if is_apart:
            modes = LowOrders(self._sensor.mask, self._low_orders)
            rest = maps - fried(modes.phase(modes.fit(maps)))
            # Rounding is no signal, but a perfect polynomial leaves nothing else.
            grain = _GRAIN * np.sqrt(np.nanmean(maps**2))
            maps = rest + grain * np.random.default_rng(0).normal(size=rest.shape)
        try:
            known = self.options["outer_scale"], self.options["noise"]
            return estimation.estimate_from(maps, self.presentation.pitch, *known)
        except InputError as error:
            raise InputError(f"{error} (--noise, --r0)") from None

    def _check_input(self) -> None:
        lost = 0
        part = slice(None, None, self._sample_step)
        self._findings = self._frames.diagnose()
        for file, frames in self._frames.by_file(part):
            found = file.decoder.lost_in(file.rows(frames))
            lost += 0 if found is None else int(found.sum())
        if lost:
            logger.info(
                "%d spots of the frames sampled are exactly zero; such spots are taken as lost, "
                "unless --keep-zeros is given",
                lost,
            )
        if self.presentation.zernikes:
            plausibility.check_disc(self._sample, self.presentation)

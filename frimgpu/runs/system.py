"""The plan of a run with several stars, which a system file describes."""

import hashlib
import logging
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from frimgpu.analysis import plotting
from frimgpu.analysis.estimation import slope_variance
from frimgpu.analysis.screening import sample_step, screened
from frimgpu.common.devices import Array, namespace
from frimgpu.common.errors import InputError
from frimgpu.model.tomography.parts import GuideStar, TiltStar
from frimgpu.model.tomography.weights import StarWeights
from frimgpu.reading.diagnosis import diagnose
from frimgpu.reading.diagnosis.stars import comparable, misplaced
from frimgpu.reading.options import OPTION_NAMES, SlopeOptions, require_own_commands
from frimgpu.reading.systems.star_files import star_sources
from frimgpu.reading.systems.system_file import load_system, system_path
from frimgpu.runs import plausibility
from frimgpu.runs.chunks import ChunkSolver
from frimgpu.runs.frames import FrameSequence
from frimgpu.runs.one_sensor import OneSensorPlan
from frimgpu.runs.plan import RunPlan
from frimgpu.tomography import Tomograph
from frimgpu.tomography.system import System

logger = logging.getLogger("frimgpu")
_HIGH_CHI2 = 1.5
# By sampling, the most of the slopes' variance that the layers missed in random systems.
_TOO_FINE = {1: 0.04, 2: 0.001}
_SAMPLE_FRAMES = 32


class MeanFrames(FrameSequence):
    """A tilt star's: the mean of whatever slopes its files have."""

    def read(self, part: slice, dtype: DTypeLike) -> NDArray:
        return _mean_slopes(super().read(part, dtype))

    def reduced(self, packed: Array, valid: Array) -> tuple[Array, Array]:
        means = _mean_slopes(packed)
        xp = namespace(means)
        return means, (~xp.isnan(means[:, 0]) & ~xp.isnan(means[:, 1])).astype(np.int32)


def _mean_slopes(packed: Array) -> Array:
    xp = namespace(packed)
    slopes = packed.reshape(len(packed), 2, -1)
    is_known = ~xp.isnan(slopes)
    with np.errstate(invalid="ignore", over="ignore"):  # a lost frame
        return xp.where(is_known, slopes, 0).sum(axis=-1) / is_known.sum(-1, dtype=packed.dtype)


class SystemPlan(RunPlan):
    """The system gives the model, so nothing is estimated. Each star has its own frames."""

    reconstructor_type = Tomograph
    setup_options = ("backend", "dtype", "threads", "device", "preconditioner")
    model_options = ("system",)

    def __init__(self, paths: list[Path], options: dict[str, Any]) -> None:
        of_one = OneSensorPlan.defaults().keys() - self.defaults().keys() - OPTION_NAMES
        if given := sorted(name for name in of_one if options.get(name) is not None):
            is_stated = given[0] in ("noise", "r0", "outer_scale")
            fix = "set it in the system's file" if is_stated else "leave it out"
            raise InputError(f"--{given[0].replace('_', '-')} does not go with --system; {fix}")
        super().__init__(paths, {k: v for k, v in options.items() if k not in of_one})

    def open_sensors(self, paths: list[Path]) -> list[FrameSequence]:
        if not isinstance(system := self.options["system"], System):
            self.other_inputs = [system_path(system)]
            system = load_system(system)
        announce(system)
        sources = star_sources(paths, SlopeOptions(**self.reading), system)
        require_own_commands(len(sources[0]), SlopeOptions(**self.reading))
        sensors = []
        stars = []
        for star, files in zip(system.stars, sources, strict=True):
            is_tilt = isinstance(star, TiltStar)
            sensors.append(
                (MeanFrames if is_tilt else FrameSequence)(files, self.options["frames"])
            )
            stars.append(star if is_tilt else replace(star, mask=files[0].mask))
        self._system = replace(system, stars=stars)
        self.directions = system.targets
        return sensors

    def model(self) -> tuple[dict[str, Any], dict[str, Any]]:
        system = self._system
        arguments = {n: getattr(system, n) for n in ("atmosphere", "stars", "targets", "sampling")}
        return arguments, recorded(system)

    def task(self) -> ChunkSolver:
        stars = self._system.stars
        air = self._system.atmosphere
        maps = self._sample(0, 256)  # first, since the other samples are parts of it
        findings = [
            frames.diagnose()
            for star, frames in zip(stars, self.sensors, strict=True)
            if not isinstance(star, TiltStar)
        ]
        self._is_diagnosed = any(findings)
        if not self._is_diagnosed:
            sample = {n: screened(self._sample(n, _SAMPLE_FRAMES)).maps for n in comparable(stars)}
            self._is_diagnosed = bool(diagnose([partial(misplaced, stars=stars, air=air)], sample))

        first = stars[0]
        if self.presentation.zernikes:
            plausibility.check_disc(maps, self.presentation)
        if "tilt" in first.ignore:
            with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
                maps -= np.nanmean(maps, axis=(2, 3), keepdims=True)
        if first.noise.ndim == 0:
            plausibility.check_strength(
                maps / first.gain, air.prior, first.pitch, float(first.noise) / first.gain
            )
        self._task = super().task()
        return self._task

    def warn_about(self, statistics: NDArray) -> None:
        stars = self._system.stars
        valid = statistics["valid"]
        counts = np.array([star.sensor.valid for star in stars])
        none = np.zeros(0, int)
        plausibility.check_frames(statistics, none, self.chosen, 2 * int(counts.sum()))
        has_zernikes = bool(self.presentation.zernikes)
        plausibility.check_coverage(valid.sum(axis=1), counts.sum(), self.chosen, has_zernikes)

        sees_tilt = np.array(["tilt" not in star.ignore for star in stars])
        without_tilt = np.flatnonzero(~valid[:, sees_tilt].any(axis=1) & valid.any(axis=1))
        if sees_tilt.any() and len(without_tilt):
            frames = plausibility.listed(self.chosen, without_tilt)
            plausibility.warn(f"no star measured tilt in {frames}, so the tilt there is a guess")

        chi2 = plausibility.fitted_chi2(statistics, none)
        if chi2 is not None and not self._is_diagnosed and chi2 > self._highest_chi2():
            plausibility.warn(
                f"chi2 is {chi2:.2g} a slope, where 0.3 to 1 is right: the slopes have more noise "
                "than the system states. Check its noise, and the slopes' units"
            )

    def _highest_chi2(self) -> float:
        """That right data give. On a bright star, turbulence too fine for the layers adds to it."""
        system = self._system
        air = system.atmosphere
        signal = 0.0  # the slopes' variance over the noise's, summed
        for star in system.stars:
            if not isinstance(star, TiltStar):
                weights = StarWeights.of(star, star.noise, least=0.0, strength=1.0).cells[::2]
                signal += (
                    air.airmass
                    * slope_variance(air.prior, star.pitch)
                    * weights.sum()
                    * star.gain**2
                )
        slopes = sum(star.sensor.count for star in system.stars)
        return max(_HIGH_CHI2, 1 + _TOO_FINE[min(system.sampling, 2)] * signal / slopes)

    def _sample(self, star: int, most: int) -> NDArray:
        """Maps of an even sample of that star's frames, with NaN where there is no slope."""
        grid = self._system.stars[star].grid
        step = sample_step(len(self.chosen), grid.mask.size, most)
        packed = self.sensors[star].read(slice(None, None, step), float)
        return grid.unpack(np.where(np.isinf(packed), np.nan, packed), np.nan)

    def figure(self, phase: NDArray, frame: int) -> Any:
        first = [frames.read(slice(frame, frame + 1), float)[0] for frames in self.sensors]
        tomograph = self._task.reconstructor
        result = tomograph.reconstruct(first, self.options["iterations"], layers=True)
        title = f"{self._system.name}, frame {self.chosen[frame]}"
        return plotting.system_figure(tomograph, result.layers or [], phase, title)


def announce(system: System) -> None:
    logger.info("system %s%s", system.name, f": {system.note}" if system.note else "")


def recorded(system: System) -> dict[str, Any]:
    """All of it that decides a result, as JSON takes it."""
    air = system.atmosphere
    noises = hashlib.sha256()
    for star in system.stars:
        for array in (star.noise, star.mask, star.illumination):
            noises.update(b"" if array is None else array.tobytes())
    outer_scale = getattr(air.prior, "outer_scale", np.inf)
    return {
        "system": system.name,
        "pitch": system.stars[0].pitch,
        "length_unit": "m",
        "r0": getattr(air.prior, "r0", None),
        "outer_scale": float(outer_scale) if np.isfinite(outer_scale) else None,
        "zenith_angle": float(air.zenith_angle),
        "heights": air.heights.tolist(),
        "fractions": air.fractions.tolist(),
        "sampling": system.sampling,
        "targets": system.targets.tolist(),
        "stars": [
            {
                "tilt_only": isinstance(star, TiltStar),
                "direction": list(star.direction),
                "height": star.height if np.isfinite(star.height) else None,
                "pitch": star.pitch,
                "ignore": list(star.ignore),
            }
            | _placing(star)
            for star in system.stars
        ],
        "noise_digest": noises.hexdigest()[:32],
    }


def _placing(star: GuideStar) -> dict[str, Any]:
    """For the record of a run, which has it only if it is not the default."""
    placing = {"rotation": star.rotation, "offset": list(star.offset), "gain": star.gain}
    return {} if list(placing.values()) == [0, [0, 0], 1] else placing

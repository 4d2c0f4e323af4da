"""The plan of a run with several stars, which a system file describes."""

import hashlib
import logging
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from frimgpu.analysis import plotting
from frimgpu.analysis.screening import sample_step
from frimgpu.common.errors import InputError
from frimgpu.model.tomography.parts import TiltStar
from frimgpu.reading.options import OPTION_NAMES, SlopeOptions
from frimgpu.reading.slopes.layout_check import warn_of_layout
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


class MeanFrames(FrameSequence):
    """A tilt star's: the mean of whatever slopes its files have."""

    def read(self, part: slice, dtype: DTypeLike) -> NDArray:
        packed = super().read(part, dtype)
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # a lost frame
            return np.nanmean(packed.reshape(len(packed), 2, -1), axis=-1)

    for_solver = read


class SystemPlan(RunPlan):
    """The system gives the model, so nothing is estimated. Each star has its own frames."""

    reconstructor_type = Tomograph
    setup_options = ("backend", "dtype", "threads", "device")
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
        logger.info("system %s%s", system.name, f": {system.note}" if system.note else "")
        sources = star_sources(paths, SlopeOptions(**self.reading), system)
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
        air = self._system.atmosphere
        arguments = {n: getattr(system, n) for n in ("atmosphere", "stars", "targets", "sampling")}
        noises = hashlib.sha256(
            b"".join(s.noise.tobytes() + s.mask.tobytes() for s in system.stars)
        )
        outer_scale = getattr(air.prior, "outer_scale", np.inf)
        return arguments, {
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
                for star in system.stars
            ],
            "noise_digest": noises.hexdigest()[:32],
        }

    def task(self) -> ChunkSolver:
        for star, frames in zip(self._system.stars, self.sensors, strict=True):
            for file, chosen in frames.by_file() if not isinstance(star, TiltStar) else ():
                warn_of_layout(file, chosen)
        first = self._system.stars[0]
        sample = self.sensors[0].read(
            slice(None, None, sample_step(len(self.chosen), first.mask.size)), float
        )
        maps = first.grid.unpack(np.where(np.isinf(sample), np.nan, sample), np.nan)
        if "tilt" in first.ignore:
            with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
                maps -= np.nanmean(maps, axis=(2, 3), keepdims=True)
        if first.noise.ndim == 0:
            plausibility.check_strength(
                maps, self._system.atmosphere.prior, first.pitch, float(first.noise)
            )
        self._task = super().task()
        return self._task

    def warn_about(self, statistics: NDArray) -> None:
        slopes = sum(2 * star.sensor.valid for star in self._system.stars)
        plausibility.check_frames(
            statistics, np.zeros(0, int), self.chosen, slopes, may_reject=False
        )
        fitted = statistics["chi2"][statistics["converged"] & (statistics["chi2"] > 0)]
        if len(fitted) and (chi2 := np.median(fitted)) > _HIGH_CHI2:
            plausibility.warn(
                f"chi2 is {chi2:.2g} a slope, where 0.3 to 1 is right: these layers cannot "
                "explain the slopes. Check the stars' order, directions and noise, and the units"
            )

    def figure(self, phase: NDArray) -> Any:
        first = [frames.read(slice(0, 1), float)[0] for frames in self.sensors]
        tomograph = self._task.reconstructor
        result = tomograph.reconstruct(first, self.options["iterations"], layers=True)
        title = f"{self._system.name}, frame {self.chosen[0]}"
        return plotting.system_figure(tomograph, result.layers or [], phase, title)

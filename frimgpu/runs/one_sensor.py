"""The plan of a run with one sensor. What is not given is estimated, for each input."""

import logging
import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from frimgpu.analysis import plotting
from frimgpu.common.checks import magnitude
from frimgpu.common.defaults import defaults_of
from frimgpu.common.errors import InputError
from frimgpu.common.once import computed_once
from frimgpu.model.priors import turbulence
from frimgpu.model.sensors.shack_hartmann import ShackHartmann
from frimgpu.reading.options import SlopeOptions, require_own_commands
from frimgpu.reading.slopes.source import Source
from frimgpu.reconstructor import Reconstructor
from frimgpu.runs.chunks import ChunkSolver, ModelChange
from frimgpu.runs.frames import FrameSequence
from frimgpu.runs.plan import RunPlan
from frimgpu.runs.smooth import LowOrdersApart
from frimgpu.runs.stretches import Model, Stretch, stretches_of

logger = logging.getLogger("frimgpu")
_NUMBERS = ("noise", "r0", "outer_scale")


class OneSensorPlan(RunPlan):
    reconstructor_type = Reconstructor
    setup_options = tuple(name for name in defaults_of(Reconstructor) if name != "pitch")
    model_options = (*_NUMBERS, "low_orders")

    def open_sensors(self, paths: list[Path]) -> list[FrameSequence]:
        for name in _NUMBERS:
            if self.options[name] is not None:
                magnitude(name, self.options[name], allow_infinite=name == "outer_scale")
        if len(paths) > 1 and "y_slopes" in self.reading:
            raise InputError("--y-slopes goes with one input file")
        require_own_commands(len(paths), SlopeOptions(**self.reading))
        files = [Source(path, SlopeOptions(**self.reading)) for path in paths]
        self._frames = FrameSequence(files, self.options["frames"])
        self._sensor = ShackHartmann.from_mask(files[0].mask)
        return [self._frames]

    def model(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The record has the noise and r0 that most frames get, and those of each input."""
        options = self.options
        longest = max(self._stretches, key=lambda each: len(self.chosen[each.place]))
        recorded = {
            "pitch": self.presentation.pitch,
            "length_unit": "m" if self._frames.files[0].pitch else "subaperture",
            **_recorded(longest),
            "r0_estimated": options["r0"] is None,
            "outer_scale": self._outer_scale,
            "noise_estimated": options["noise"] is None,
            **{name: options[name] for name in ("space", "root", "path")},
        }
        if len(self._frames.files) > 1:
            recorded["by_input"] = list(self._by_input())
        # A method that suits the brightest will do for the others.
        models = (each.model for each in self._stretches)
        brightest = min(models, key=lambda each: each.noise * each.r0 ** (5 / 6))
        fixed = {"mask": self._sensor.mask, "pitch": self.presentation.pitch}
        return fixed | self._arguments(brightest), recorded

    def task(self) -> ChunkSolver:
        task = super().task()
        models = [each.model for each in self._stretches]
        if len(set(models)) == 1:
            task.reconstructor_type = _reconstructor_type(models[0])
        else:
            task.changes = [
                ModelChange(each.place.start, _reconstructor_type(model), self._arguments(model))
                for each, model in zip(self._stretches, models, strict=True)
            ]
        return task

    def warn_about(self, statistics: NDArray) -> None:
        for stretch in self._stretches:
            stretch.warn_about(statistics[stretch.place])

    def figure(self, phase: NDArray, frame: int) -> Any:
        title = f"{self._frames.files[0].path.name}, frame {self.chosen[frame]}"
        (maps,) = self._sensor.unpack(self._frames.read(slice(frame, frame + 1), float), np.nan)
        return plotting.frame_figure(maps, phase, self._sensor.mask, title)

    @computed_once
    def _stretches(self) -> list[Stretch]:
        if self._frames.files[0].pitch is None and (self.options["r0"] or self._outer_scale):
            logger.info("no --pitch given, so r0 and the outer scale are counted in subapertures")
        return stretches_of(self._frames, self.options, self.presentation)

    @property
    def _outer_scale(self) -> float | None:
        given = self.options["outer_scale"]
        return None if given in (None, math.inf) else float(given)

    def _arguments(self, model: Model) -> dict[str, Any]:
        return {"prior": turbulence(model.r0, self._outer_scale), "noise": model.noise}

    def _by_input(self) -> Iterator[dict[str, Any]]:
        """Of those that give frames: its number, and its first frame in the output."""
        numbers = {file: n for n, file in enumerate(self._frames.files)}
        for stretch in self._stretches:
            first = stretch.place.start
            for file, frames in self._frames.by_file(stretch.place):
                yield {"input": numbers[file], "first_frame": first} | _recorded(stretch)
                first += len(range(len(file))[frames])


def _reconstructor_type(model: Model) -> Any:
    return partial(LowOrdersApart, degree=model.low_orders) if model.low_orders else Reconstructor


def _recorded(stretch: Stretch) -> dict[str, Any]:
    """A residual's prior has an r0 too, which must not pass for the atmosphere's."""
    model = stretch.model
    return model._asdict() | (
        {"r0": None, "prior_r0": model.r0} if stretch.file.is_residual else {}
    )

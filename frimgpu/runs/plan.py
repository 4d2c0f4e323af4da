"""Settles everything about a run before it starts: its frames, its parameters and their record."""

import logging
import math
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from frimgpu import arrays, diagnosis, estimation
from frimgpu._version import __version__
from frimgpu.errors import InputError, one_of, positive
from frimgpu.model.priors import turbulence
from frimgpu.model.sensor import Sensor
from frimgpu.reading.options import OPTION_NAMES
from frimgpu.reading.slope_file import open_slopes
from frimgpu.runs.frames import Frames
from frimgpu.runs.task import Task
from frimgpu.writing.record import FORMAT_VERSION

logger = logging.getLogger("frimgpu")
OUTPUT_UNITS = ("rad", "nm")
_SETUP: dict[str, Any] = {
    "backend": "auto",
    "dtype": "float32",
    "space": "generator",
    "preconditioner": "auto",
    "root": "auto",
    "threads": None,
    "device": None,
    "path": "auto",
}
_SOLVE: dict[str, Any] = {"iterations": None, "tolerance": 1.0, "max_iterations": None}
_MODEL: dict[str, Any] = {"noise": None, "r0": None, "outer_scale": None}
_DEFAULTS: dict[str, Any] = (
    _SETUP | _SOLVE | _MODEL | {"frames": slice(None), "output_units": "rad"}
)


class Plan:
    def __init__(self, paths: list[Path], options: dict[str, Any]) -> None:
        if unknown := sorted(set(options) - set(_DEFAULTS) - OPTION_NAMES):
            raise InputError(f"there is no option {unknown[0]!r}")
        if not paths:
            raise InputError("give at least one input file")
        given = {name: value for name, value in options.items() if value is not None}
        self._reading = {name: value for name, value in given.items() if name in OPTION_NAMES}
        self._options = _DEFAULTS | given
        for name in _MODEL.keys() & given.keys():
            positive(name, given[name], allow_infinite=name == "outer_scale")
        if len(paths) > 1 and "y_slopes" in given:
            raise InputError("--y-slopes goes with one input file")
        self.dtype = arrays.float_type(self._options["dtype"])
        files = [open_slopes(path, **self._reading) for path in paths]
        self.frames = Frames(files, self._options["frames"])
        self.sensor = Sensor.from_mask(files[0].mask)
        self._wavelength, self._pitch = files[0].wavelength, files[0].pitch or 1.0
        in_nm = one_of("output_units", self._options["output_units"], OUTPUT_UNITS) == "nm"
        if in_nm and self._wavelength is None:
            raise InputError("optical path in nm needs --wavelength, in metres")
        self._output_scale = (
            self._wavelength * 1e9 / math.tau if in_nm and self._wavelength else 1.0
        )

    @cached_property
    def sample(self) -> NDArray:
        """Maps of an even sample of the frames, from the first on, with NaN outside the mask."""
        step = estimation.sample_step(len(self.frames), self.sensor.order.size)
        packed = self.frames.read(slice(None, None, step), float)
        for number, frame in zip(self.frames.chosen[::step], packed, strict=True):
            arrays.refuse_infinite(self.sensor, frame, number)
        return self.sensor.unpack(packed, np.nan)

    @cached_property
    def parameters(self) -> dict[str, Any]:
        """As they are recorded. What was not given is estimated, once for the whole run."""
        options, files, chosen = self._options, self.frames.files, self.frames.chosen
        noise, r0, outer_scale = (options[name] for name in _MODEL)
        sample = self.sample
        for file, frames in self.frames.by_file():
            diagnosis.check_layout(file, frames)
        if files[0].pitch is None and (r0 or outer_scale):
            logger.info("no --pitch given, so r0 and the outer scale are counted in subapertures")
        if noise is None or r0 is None:
            found = estimation.estimate_parameters(
                sample, self.sensor.mask, self._pitch, outer_scale, noise
            )
            estimated = [f"noise {found.noise:g} rad"] * (noise is None)
            estimated += [f"r0 {found.r0:g} (pitch {self._pitch:g})"] * (r0 is None)
            logger.info("estimated %s", " and ".join(estimated))
            noise, r0 = found.noise, r0 or found.r0
        if options["r0"] is not None:
            diagnosis.check_strength(sample, turbulence(r0, outer_scale), self._pitch, noise)
        return {
            "format_version": FORMAT_VERSION,
            "frimgpu_version": __version__,
            "units": options["output_units"],
            "pitch": float(self._pitch),
            "wavelength": self._wavelength and float(self._wavelength),
            "r0": float(r0),
            "r0_estimated": options["r0"] is None,
            "outer_scale": None if outer_scale in (None, math.inf) else float(outer_scale),
            "noise": float(noise),
            "noise_estimated": options["noise"] is None,
            "scale": float(files[0].scale),
            "dtype": self.dtype.name,
            **{name: options[name] for name in ("space", "root", "path")},
            "fixed_iterations": _plain(options["iterations"]),
            **{name: _plain(options[name]) for name in ("tolerance", "max_iterations")},
            "inputs": [str(file.path) for file in files],
            "frames": [chosen.start, chosen.stop, chosen.step],
            "input_options": {name: _plain(value) for name, value in sorted(self._reading.items())},
        }

    def task(self) -> Task:
        known = self.parameters
        setup = {name: self._options[name] for name in _SETUP} | {
            "mask": self.sensor.mask,
            "prior": turbulence(known["r0"], known["outer_scale"]),
            "noise": known["noise"],
            "pitch": known["pitch"],
        }
        solve = {name: self._options[name] for name in _SOLVE}
        return Task(self.frames, setup, solve, self._output_scale)

    def identity(self, parameters: dict[str, Any]) -> dict[str, Any]:
        """What must be the same for a run to resume. How the files were named need not be."""
        decisive = {k: v for k, v in parameters.items() if k not in ("inputs", "input_options")}
        return {"the input": [file._fingerprint() for file in self.frames.files]} | decisive


def _plain(value: Any) -> Any:
    """As JSON can hold it."""
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    return str(value) if isinstance(value, Path) else f"array of shape {np.shape(value)}"

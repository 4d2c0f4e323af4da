"""Settles everything about a run before it starts: its frames, its parameters and their record."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from frimgpu._version import __version__
from frimgpu.common.arrays import float_type
from frimgpu.common.defaults import defaults_of
from frimgpu.common.errors import InputError
from frimgpu.model.sensors.shack_hartmann import corners_of
from frimgpu.reading.options import OPTION_NAMES
from frimgpu.reading.slopes.source import Source
from frimgpu.reconstructor import Reconstructor
from frimgpu.runs.chunks import ChunkSolver
from frimgpu.runs.frames import FrameSequence
from frimgpu.writing.presentation import Presentation
from frimgpu.writing.record import DATED, Record

_SOLVE_OPTIONS = ("iterations", "tolerance", "max_iterations", "reject")


class RunPlan(ABC):
    """What every problem's run shares. `sensors` has the frames of each sensor.

    A subclass names its `reconstructor_type`, the keywords of it that are `setup_options`, and the
    other `model_options` that it takes. Their defaults are the reconstructor's.
    """

    reconstructor_type: Any
    setup_options: ClassVar[tuple[str, ...]]
    model_options: ClassVar[tuple[str, ...]]
    directions: NDArray | None = None
    other_inputs: Sequence[Path] = ()  # files that it reads besides the sensors'

    def __init__(self, paths: list[Path], options: dict[str, Any]) -> None:
        defaults = self.defaults()
        if unknown := sorted(set(options) - set(defaults) - OPTION_NAMES):
            raise InputError(f"there is no option {unknown[0]!r}")
        if not paths:
            raise InputError("give at least one input file")
        given = {name: value for name, value in options.items() if value is not None}
        self.reading = {name: value for name, value in given.items() if name in OPTION_NAMES}
        self.options = defaults | given
        self.dtype = float_type((defaults | given)["dtype"])
        self.sensors = self.open_sensors(paths)
        accounts = set()
        for file in (file for frames in self.sensors for file in frames.files):
            account = file.account, file.loop_account, *file.warnings
            if account not in accounts:  # a night's files are mostly alike
                file.announce()
            accounts.add(account)
        self.chosen = self.sensors[0].chosen
        if len(counts := {len(frames) for frames in self.sensors}) > 1:
            raise InputError(f"every sensor must give the same frames, not {sorted(counts)}")
        self.wavelength = self.sensors[0].files[0].wavelength
        shown = {name: self.options[name] for name in defaults_of(Presentation)}
        first = self.sensors[0].files[0]
        pitch = float(first.pitch or defaults_of(Reconstructor)["pitch"])
        self.presentation = Presentation(*self.grid(), self.wavelength, pitch, **shown)

    @classmethod
    def defaults(cls) -> dict[str, Any]:
        setup = defaults_of(cls.reconstructor_type)
        solve = defaults_of(cls.reconstructor_type.reconstruct)
        return {
            **{name: setup[name] for name in cls.setup_options},
            **{name: solve[name] for name in _SOLVE_OPTIONS if name in solve},
            **dict.fromkeys(cls.model_options),
            "frames": slice(None),
            **defaults_of(Presentation),
        }

    @abstractmethod
    def open_sensors(self, paths: list[Path]) -> list[FrameSequence]: ...

    def grid(self) -> tuple[NDArray, NDArray]:
        """The cells and the corners on which the phase is given."""
        mask = self.sensors[0].files[0].mask
        return mask, corners_of(mask)

    @abstractmethod
    def model(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The reconstructor's other arguments, and the same as they are recorded."""

    @abstractmethod
    def warn_about(self, statistics: NDArray) -> None:
        """Warn if a finished run's statistics of each frame look wrong."""

    @abstractmethod
    def figure(self, phase: NDArray, frame: int) -> Any:
        """A picture of that one of the chosen frames, whose `phase` is in radians."""

    def task(self) -> ChunkSolver:
        setup = {name: self.options[name] for name in self.setup_options} | self.model()[0]
        solve = {name: self.options[name] for name in _SOLVE_OPTIONS if name in self.options}
        return ChunkSolver(
            self.sensors,
            self.reconstructor_type,
            setup=setup,
            solve_options=solve,
            presentation=self.presentation,
            statistics=self.record({}).statistics,
            stored=self.dtype,
            takes_lists=self.directions is not None,
        )

    def record(self, more: dict[str, Any]) -> Record:
        """`more` holds the parameters that only the workers know."""
        options = self.options
        chosen = self.chosen
        files = [file for frames in self.sensors for file in frames.files]
        settings = {
            "frimgpu_version": __version__,
            "wavelength": self.wavelength and float(self.wavelength),
            **self.model()[1],
            **_of_recordings(files),
            "scale": float(files[0].scale),
            "dtype": self.dtype.name,
            "fixed_iterations": _for_json(options["iterations"]),
            **{name: _for_json(options.get(name)) for name in _SOLVE_OPTIONS[1:]},
            "inputs": [str(file.path) for file in files],
            "frames": [chosen.start, chosen.stop, chosen.step],
            "input_options": {k: _for_json(value) for k, value in sorted(self.reading.items())},
        }
        masks = self.presentation.mask, *(frames.files[0].mask for frames in self.sensors[1:])
        return Record(
            len(chosen), self.dtype, masks, self.presentation, settings | more, self.directions
        )


def _of_recordings(files: list[Source]) -> dict[str, Any]:
    """Only what the files state."""
    stated: dict[str, Any] = {}
    if mirrors := [file.mirrors for file in files if file.mirrors]:
        delays = sorted({each.delay for own in mirrors for each in own.commands})
        stated = {"wavefront": "turbulence", "delay": delays if len(delays) > 1 else delays[0]}
        stated["delay_assumed"] = any(each.is_delay_assumed for each in mirrors)
    elif any(file.is_residual for file in files):
        stated = {"wavefront": "residual"}
    if timed := [file.recording for file in files if file.recording.times is not None]:
        stated["time_unit"] = DATED if all(each.is_dated for each in timed) else "s"
    return stated


def _for_json(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, tuple | list) and all(isinstance(each, str) for each in value):
        return ",".join(value)
    return str(value) if isinstance(value, Path) else f"array of shape {np.shape(value)}"

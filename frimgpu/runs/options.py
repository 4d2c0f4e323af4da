"""The options of a run."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Self

from numpy.typing import DTypeLike

from frimgpu.common.errors import InputError
from frimgpu.common.signatures import defaults_of
from frimgpu.reading.options import OPTION_NAMES, SlopeOptions
from frimgpu.tomography.system import System

PathLike = str | os.PathLike
PROFILES = "auto", "learn", "stated"


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """The keywords of `reconstruct_file`, which describes them.

    None leaves an option to its default in the class or the function that takes it, or to the data.
    """

    reading: SlopeOptions = field(default_factory=SlopeOptions)
    frames: slice | None = None
    # The sensors
    system: PathLike | System | None = None
    sensor_matrix: Any = None
    lenslets: Any = None
    row_pitch: float | None = None
    row_shift: float | None = None
    modulation: float | None = None
    illumination: Any = None
    # The model
    noise: float | None = None
    r0: float | None = None
    outer_scale: float | None = None
    low_orders: int | None = None
    aliasing: bool | None = None
    profile: str | None = None
    # The solver
    backend: str | None = None
    dtype: DTypeLike | None = None
    space: str | None = None
    preconditioner: str | None = None
    root: str | None = None
    threads: int | None = None
    device: int | None = None
    path: str | None = None
    iterations: int | None = None
    tolerance: float | None = None
    max_iterations: int | None = None
    reject: float | None = None
    # The output
    output_units: str | None = None
    samples: str | None = None
    zernikes: int | None = None
    zernike_x: float | None = None
    zernike_y: float | None = None
    zernike_diameter: float | None = None
    no_phase: bool | None = None
    plot: Path | None = None
    overwrite: bool = False
    # Long runs
    resume: bool = False
    scheduler: str | None = None
    workers: int | None = None
    chunk: int | None = None
    progress: Callable[[int, int], object] | None = None

    @classmethod
    def from_keywords(cls, **keywords: Any) -> Self:
        """Sort flat keywords, among which are those of `SlopeOptions`."""
        if unknown := sorted(set(keywords) - {*RUN_OPTION_NAMES, *OPTION_NAMES}):
            raise InputError(f"there is no option {unknown[0]!r}")
        given = {name: value for name, value in keywords.items() if value is not None}
        reading = {name: given.pop(name) for name in OPTION_NAMES & given.keys()}
        return cls(reading=SlopeOptions(**reading), **given)

    def is_given(self, name: str) -> bool:
        value = getattr(self.reading if name in OPTION_NAMES else self, name)
        return value is not None and value is not False

    def passed_to(self, taker: Callable, *names: str) -> dict[str, Any]:
        """Return the options that a class or a function takes, with its defaults for the rest.

        By default these are all of its keywords that a run has too.
        """
        defaults = defaults_of(taker)
        own = {name: getattr(self, name) for name in names or RUN_OPTION_NAMES if name in defaults}
        return {name: defaults[name] if value is None else value for name, value in own.items()}


RUN_OPTION_NAMES = tuple(each.name for each in fields(RunOptions) if each.name != "reading")

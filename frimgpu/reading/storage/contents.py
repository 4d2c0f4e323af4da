"""What a reader finds in a file."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.errors import InputError
from frimgpu.common.messages import Finding, first_few
from frimgpu.reading.storage.stored import Loaded, Stored

SLOPE_NAMES = ("slopes", "slope", "measurements", "gradients", "signal")
MASK_NAMES = ("mask", "valid_subapertures", "subaperture_mask", "validsubaps", "valid", "pupil")
PAIR_NAMES = (
    ("sx", "sy"),
    ("slopes_x", "slopes_y"),
    ("slope_x", "slope_y"),
    ("x_slopes", "y_slopes"),
    ("xslopes", "yslopes"),
    ("x_slope", "y_slope"),
    ("dx", "dy"),  # last, since these are often the steps of a grid
)
UNIT_NAMES = ("units", "unit", "bunit", "slope_units", "slopes_units", "slope_unit", "slopes_unit")
NOT_NUMBERS = "is not real numbers (objects are never unpickled); save it as a numeric array"
_MOST_LISTED = 16
TIME_NAMES = ("time", "times", "timestamp", "timestamps")


class StatedMirror(NamedTuple):
    """A mirror that the sensor controls. `image` returns an array by its column's name in AOT."""

    name: str
    is_closed: bool
    delay: float | None  # frames
    image: Callable[[str], Stored | None]
    frame_numbers: NDArray | None = None  # of its commands


class Recording(NamedTuple):
    times: NDArray | None = None  # of each frame, in seconds
    is_dated: bool = False  # the times count from 1970, in UTC
    frame_numbers: NDArray | None = None
    rate: float | None = None  # Hz
    elevation: float | None = None  # degrees
    mirrors: tuple[StatedMirror, ...] = ()
    other_mirrors: tuple[str, ...] = ()  # of the telescope, that only other sensors control
    linked_files: list[Path] | None = None  # which grows as `image` opens them
    diameter: float | None = None  # of the telescope, in metres
    has_time_unit: bool = True  # or else the times are as they were stored
    laser_height: float | None = None  # in metres, and infinite for a natural star
    has_commands: bool = False  # beside the slopes, although the format says nothing of a loop

    @property
    def is_closed(self) -> bool | None:
        """Whether a loop was closed, or None if the file does not say."""
        if not (self.mirrors or self.other_mirrors):
            return None
        return bool(self.other_mirrors) or any(each.is_closed for each in self.mirrors)


@dataclass
class Contents:
    """These are a file's `arrays` by name, as "group/name", and what the file states about them.

    `options` holds fields of `SlopeOptions`. `mask` builds a mask that the file describes but does
    not hold. `needs` maps each option that the format never records to advice on it.
    """

    arrays: dict[str, Stored]
    options: dict[str, Any] = field(default_factory=dict)
    mask: Callable[[], np.ndarray] | None = None
    mask_origin: str = ""  # of `mask`, for the user
    mask_is_guess: bool = False
    sensors: list[str] = field(default_factory=list)  # among which `SlopeOptions.sensor` chooses
    needs: dict[str, str] = field(default_factory=dict)
    # As the file spells them: of an array, or of a group, whose name then ends in "/" or is "".
    units: dict[str, str] = field(default_factory=dict)
    aliases: dict[str, str] = field(default_factory=dict)  # other names, such as HDU numbers
    minor: set[str] = field(default_factory=set)  # arrays that are taken only by name, or if alone
    radians_mean: str = "phase"  # or "rad", an angle on the sky
    sign: float = 1.0  # of a slope whose phase rises along its axis
    is_y_first: bool = False  # the slopes that go with this mask have y before x
    order: str | None = None  # of packed slopes, unless the mask is an index map
    findings: list[Finding] = field(default_factory=list)  # what the reader assumed or doubts
    # Why each of these could not be read. To ask for one is an error: nothing is guessed past it.
    unreadable: dict[str, str] = field(default_factory=dict)
    is_in_own_frame: bool = False  # the file says that the sensor is turned, mirrored or shifted
    # If this is a list, spots may lie anywhere, and it gets their x and y as maps (2, ny, nx).
    places: list[np.ndarray] | None = None
    recording: Recording = field(default_factory=Recording)
    clocks: dict[str, Stored] = field(default_factory=dict)  # time stamps from text, in seconds
    # For an array that is read otherwise if it is the slopes: what gives that form, or else None.
    as_slopes: dict[str, Callable[[], Stored | None]] = field(default_factory=dict)
    other_files: list[Path] = field(default_factory=list)
    read_linked: Callable[[Path], "Contents"] | None = None  # for a dialect of FITS

    def clock_beside(self, key: str, frames: int) -> str | None:
        """Name the array that has a time stamp for each of the `frames` of the array `key`."""
        group = key.rpartition("/")[0].lower()
        for other, stored in (self.arrays | self.clocks).items():
            own_group, _, name = other.lower().rpartition("/")
            is_beside = name in TIME_NAMES and own_group in (group, "")
            if is_beside and stored.shape == (frames,) and stored.written == frames:
                return other
        return None

    def add_clock(self, key: str, seconds: NDArray | None) -> None:
        if seconds is not None:
            self.clocks[key] = Loaded.of(seconds)

    def called(self, name: str) -> list[str]:
        """List the arrays of this name, in any case or group, whether readable or not."""
        keys = self._keys()
        if (name := self.aliases.get(name, name.strip("/"))) in keys:
            return [name]
        ending = "/" + name.lower()
        found = [key for key in keys if f"/{key.lower()}".endswith(ending)]
        return self._distinct([key for key in found if len(key) == len(name)] or found)

    def is_scalar(self, key: str) -> bool:
        return key in self.arrays and math.prod(self.arrays[key].shape) == 1

    def find(
        self, *names: str, fix: str = "name one with --dataset", scalars: bool = True
    ) -> str | None:
        """Find the array with the first of these names that exists.

        Several of one name are refused.
        """
        for name in names:
            found = [key for key in self.called(name) if scalars or not self.is_scalar(key)]
            for key in found:
                self._require_readable(key)
            if len(found) > 1:
                raise InputError(f"it holds several arrays ({self.listing(found)}); {fix}")
            if found:
                return found[0]
        return None

    def nearest(self, key: str, *names: str) -> str | None:
        """Find an array with one of these names in the group of `key`, or in one around it.

        Failing that, the only array of that name will do, unless its own group has other slopes.
        """
        lower = {other.lower(): other for other in self._keys()}
        for group in groups_around(key):
            for name in names:
                if (found := lower.get(group.lower() + name)) not in (None, key):
                    return self._require_readable(found)
        own = key.rpartition("/")[2].lower()
        for found, *others in filter(None, map(self.called, names)):
            if not others and found != key and groups_around(found)[0].lower() + own not in lower:
                return self._require_readable(found)
        return None

    def unit_of(self, key: str) -> str | None:
        """Return the array's own unit, or else that of a group around it."""
        return next((self.units[at] for at in (key, *groups_around(key)) if at in self.units), None)

    def candidates(self, other_names: tuple[str, ...]) -> list[str]:
        """List the arrays that could be meant: no scalars, and none of the `other_names`."""
        rest = [key for key, array in self.arrays.items() if math.prod(array.shape) != 1]
        rest = [key for key in rest if key.rpartition("/")[2].lower() not in other_names] or (
            rest if len(self.arrays) == 1 else []
        )
        # Beside one image or cube, vectors are time stamps and the like.
        rest = [key for key in rest if sum(n > 1 for n in self.arrays[key].shape) > 1] or rest
        return self._distinct([key for key in rest if key not in self.minor] or rest)

    def choose(
        self, names: tuple[str, ...], other_names: tuple[str, ...], what: str, fix: str
    ) -> str:
        """Choose the array with one of the `names`, or else the only one that could be `what`."""
        if (found := self.find(*names, fix=fix, scalars=len(self.arrays) == 1)) is not None:
            return found
        if len(rest := self.candidates(other_names)) == 1:
            return rest[0]
        if not rest:
            for key in self.unreadable:
                self._require_readable(key)
            held = f", only {self.listing()}" if self.arrays else ""
            raise InputError(f"it holds no numeric array to read {what} from{held}")
        raise InputError(f"it holds several arrays ({self.listing()}); {fix}")

    def listing(self, keys: list[str] | None = None) -> str:
        keys = list(self.arrays) if keys is None else keys
        keys = sorted(keys, key=lambda key: math.prod(self.arrays[key].shape) == 1)
        return first_few([f"{key} {self.arrays[key].shape}" for key in keys], _MOST_LISTED)

    def _keys(self) -> dict[str, Any]:
        return self.arrays | self.unreadable if self.unreadable else self.arrays

    def _distinct(self, keys: list[str]) -> list[str]:
        """Keep only the first name of an array that links give several names."""
        first: dict[object, str] = {}
        for key in keys:
            first.setdefault(self.arrays.get(key, key), key)
        return list(first.values())

    def _require_readable(self, key: str) -> str:
        if key in self.unreadable:
            raise InputError(f"{key!r} {self.unreadable[key]}")
        return key


def groups_around(key: str) -> list[str]:
    """List the groups around a key, from the innermost to the whole file, "". Each ends in "/"."""
    parts = key.split("/")[:-1]
    return ["".join(f"{part}/" for part in parts[:n]) for n in range(len(parts), -1, -1)]

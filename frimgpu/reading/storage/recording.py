"""What a file says of its frames besides their slopes: when they were taken, and in what loop."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from numpy.typing import NDArray

from frimgpu.reading.storage.stored import Stored


class StatedMirror(NamedTuple):
    """One that the sensor controls. `image` gives an array by the name of its column in AOT."""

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

    @property
    def is_closed(self) -> bool | None:
        """None if the file does not say."""
        if not (self.mirrors or self.other_mirrors):
            return None
        return bool(self.other_mirrors) or any(each.is_closed for each in self.mirrors)


def is_a_date(seconds: float) -> bool:
    """Whether it falls between 1990 and 2100, if it counts from 1970."""
    return bool(6.3e8 < seconds < 4.1e9)

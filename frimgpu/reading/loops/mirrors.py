"""Computes the slopes that a loop's mirrors gave in each frame."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.reading.storage.stored import Stored


class Commands(NamedTuple):
    """One mirror's commands. `stored` is (rows, actuators), and `numbers` has each row's frame."""

    stored: Stored
    numbers: NDArray | None
    delay: float
    offset: NDArray  # (actuators,): the commands at which it is flat
    delay_origin: str  # "given" as an option, "stated" by the file, or "assumed"

    def applied(self, frames: NDArray) -> NDArray:
        """Return the commands (frames, actuators) on the mirror in those frames, or NaN."""
        whole = math.floor(self.delay)
        late = self.delay - whole
        if not late:
            return self.sent(frames - whole)
        both = self.sent(np.r_[frames - whole, frames - whole - 1])
        return (1 - late) * both[: len(frames)] + late * both[len(frames) :]

    def sent(self, frames: NDArray) -> NDArray:
        """Return the commands (frames, actuators) that were computed from those frames, or NaN."""
        count = self.stored.shape[0]
        rows = frames if self.numbers is None else np.searchsorted(self.numbers, frames)
        is_known = (rows >= 0) & (rows < count)
        if self.numbers is not None:
            is_known &= self.numbers[np.minimum(rows, count - 1)] == frames
        found = np.full((len(frames), len(self.offset)), np.nan)
        wanted, places = np.unique(rows[is_known].astype(int), return_inverse=True)
        if len(wanted):
            # A sample is spread thinly, and must not read all that lies between.
            runs = np.split(wanted, np.flatnonzero(np.diff(wanted) > 16) + 1)
            parts = [self.stored.take(0, slice(r[0], r[-1] + 1))[r - r[0]] for r in runs]
            found[is_known] = np.vstack(parts)[places] - self.offset
        return found


class Mirrors(NamedTuple):
    """A loop's mirrors. The turbulence's slopes are measured - applied @ response."""

    commands: list[Commands]
    response: NDArray  # (all actuators, packed slopes), in radians
    frame_numbers: NDArray | None  # of the slopes, if they are not simply counted
    account: str
    is_delay_assumed: bool

    def applied(self, frames: range) -> tuple[NDArray, NDArray]:
        """Return all commands (frames, actuators), and which frames' are known.

        The others are zero.
        """
        index = np.arange(frames.start, frames.stop, frames.step)
        numbers = index if self.frame_numbers is None else self.frame_numbers[index]
        values = np.hstack([each.applied(numbers) for each in self.commands])
        is_known = np.isfinite(values).all(axis=1)
        values[~is_known] = 0
        return values, is_known

    def add_back(self, frames: range, slopes: NDArray) -> None:
        """Add the mirrors back in place. A frame whose commands are unknown becomes NaN."""
        applied, is_known = self.applied(frames)
        with np.errstate(over="ignore", invalid="ignore"):  # the reconstructor names the frame
            slopes -= applied @ self.response
        slopes[~is_known] = np.nan

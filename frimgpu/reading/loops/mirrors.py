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
    accounts: list[str]  # for the user, of each mirror
    is_reversed: tuple[bool, ...] = ()  # whether `signed` has reversed each mirror's matrix

    @property
    def account(self) -> str:
        flags = self.is_reversed or [False] * len(self.accounts)
        parts = (
            f"{account}{', with its sign reversed' * flag}, {commands.delay:g} frames late"
            for account, flag, commands in zip(self.accounts, flags, self.commands, strict=True)
        )
        return f"added back {' and '.join(parts)}"

    def responses(self) -> list[NDArray]:
        """Split the `response` by mirror."""
        return np.split(
            self.response, np.cumsum([len(each.offset) for each in self.commands[:-1]], dtype=int)
        )

    def signed(self, signs: tuple[int, ...]) -> "Mirrors":
        """Multiply each mirror's response by its sign."""
        parts = [sign * each for sign, each in zip(signs, self.responses(), strict=True)]
        return self._replace(response=np.vstack(parts), is_reversed=tuple(s < 0 for s in signs))

    def numbers_of(self, rows: NDArray) -> NDArray:
        """Return the loop's frame number for each of these rows of slopes."""
        return rows if self.frame_numbers is None else self.frame_numbers[rows]

    def applied(self, frames: range) -> tuple[NDArray, NDArray]:
        """Return all commands (frames, actuators), and which frames' are known.

        The others are zero.
        """
        numbers = self.numbers_of(np.arange(frames.start, frames.stop, frames.step))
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

"""How frimgpu tells the user what it found in the data, and small pieces of such messages."""

import logging
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from frimgpu.common.errors import DataWarning, InputError

logger = logging.getLogger("frimgpu")
_MOST_LISTED = 8  # frames


class Finding(NamedTuple):
    """What a check of the data returns.

    Attributes
    ----------
    cause
        What was found. If it concerns only some `frames`, "{frames}" marks where they are listed.
    fix
        What the user can do about it, or what frimgpu did.
    frames
        The numbers of those frames in the input.
    is_doubt
        Whether the wavefront may be wrong. A doubt stops a run, unless that is forced. Any other
        finding is a note in the log.
    source
        The name of the file that it concerns, if that needs saying.
    gain
        For a suspected misreading, how many times better the slopes fit once it is undone. It is
        infinite if the cause is certain.
    """

    cause: str
    fix: str = ""
    frames: Sequence[int] = ()
    is_doubt: bool = True
    source: str = ""
    gain: float = 0.0

    @property
    def message(self) -> str:
        cause = self.cause
        if self.frames:
            noun = "frames" if len(self.frames) > 1 else "frame"
            cause = cause.replace("{frames}", f"{noun} {first_few(self.frames, _MOST_LISTED)}")
        text = f"{cause}; {self.fix}" if self.fix else cause
        return encodable(f"{self.source}: {text}" if self.source else text)


def note(cause: str, fix: str = "", frames: Sequence[int] = ()) -> Finding:
    """Make a finding that the user should know of, but that casts no doubt on the wavefront."""
    return Finding(cause, fix, frames, is_doubt=False)


def report(findings: Iterable[Finding], source: str = "") -> None:
    """Warn of each doubt, and log each note. `source` is for the findings that name none."""
    for finding in findings:
        message = finding._replace(source=finding.source or source).message
        if finding.is_doubt:
            warnings.warn(message, DataWarning, stacklevel=3)
        else:
            logger.info("%s", message)


class Doubts:
    """Stops at the first doubt about a result. With `force`, it warns of each and keeps a list."""

    def __init__(self, force: bool) -> None:
        self.force = force
        self.messages: list[str] = []

    def heed(self, findings: Iterable[Finding], source: str = "") -> None:
        """Log each note, and act on each doubt. `source` is for the findings that name none."""
        for finding in findings:
            message = finding._replace(source=finding.source or source).message
            if finding.is_doubt and not self.force:
                raise InputError(f"{message}. To go on regardless, give {flag_of('force')}")
            report([finding], source)
            self.messages += [message] * (finding.is_doubt and message not in self.messages)

    @contextmanager
    def from_warnings(self) -> Iterator[None]:
        """Treat as doubts the `DataWarning`s that the model's classes give meanwhile."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", DataWarning)
            yield
        for each in caught:
            if each.category is DataWarning:
                self.heed([Finding(str(each.message))])
            else:
                warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)


@contextmanager
def quietly() -> Iterator[None]:
    """Drop the notes of models that are built on the side, which would repeat the main one's."""

    def is_serious(record: logging.LogRecord) -> bool:
        return record.levelno > logging.INFO or "compiling" in str(record.msg)

    logger.addFilter(is_serious)
    try:
        yield
    finally:
        logger.removeFilter(is_serious)


def counted(count: int, noun: str) -> str:
    """Return a phrase such as "1 frame" or "2 frames"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def first_few(items: Sequence[object], most: int) -> str:
    """Return a phrase such as "0, 7 and 3 more"."""
    shown = ", ".join(map(str, items[:most]))
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"


def flag_of(option: str) -> str:
    """Return the command-line flag that stands for a keyword."""
    return "--" + option.replace("_", "-")


def encodable(text: str, encoding: str = "utf-8") -> str:
    """Escape what `encoding` lacks, such as the bytes of a file name that is not UTF-8."""
    return text.encode(encoding, "backslashreplace").decode(encoding)

"""Small pieces of messages."""

from collections.abc import Sequence


def counted(count: int, noun: str) -> str:
    """Such as "1 frame" or "2 frames"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def first_few(items: Sequence[object], most: int) -> str:
    """Such as "0, 7 and 3 more"."""
    shown = ", ".join(map(str, items[:most]))
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"


def encodable(text: str, encoding: str = "utf-8") -> str:
    """With escapes for what `encoding` lacks, such as the bytes of a name that is not UTF-8."""
    return text.encode(encoding, "backslashreplace").decode(encoding)

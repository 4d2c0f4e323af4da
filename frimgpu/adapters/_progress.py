"""A long set-up shows how far it is."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

Item = TypeVar("Item")
Report = Callable[[str, int, int], object]  # what is being done, how many are done, and of how many
_PATIENCE = 2.0  # seconds before a bar appears


def shown(items: Sequence[Item], words: str, report: Report | None = None) -> Iterator[Item]:
    """Yield the items, and call `report` after each. Without a `report`, slow items get a bar."""
    from tqdm import tqdm

    bar = tqdm(items, f"frimgpu: {words}", leave=False, delay=_PATIENCE, disable=report is not None)
    for done, item in enumerate(bar, 1):
        yield item
        if report is not None:
            report(words, done, len(items))

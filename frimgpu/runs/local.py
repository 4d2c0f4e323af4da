"""Solves chunks in this process, reading the next while it solves the last."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

from frimgpu.runs.task import Solved, Task


class LocalWorker:
    def __init__(self, task: Task) -> None:
        self._task = task

    def method(self) -> dict[str, str]:
        return self._task.method()

    def solve(self, chunks: list[slice]) -> Iterator[Solved]:
        with ThreadPoolExecutor(1) as reader:
            reads = (reader.submit(self._task.read, chunk) for chunk in chunks)
            ahead = next(reads, None)
            for chunk in chunks:
                assert ahead is not None
                slopes, ahead = ahead.result(), next(reads, None)
                yield self._task.solve(chunk, slopes)

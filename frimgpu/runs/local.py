"""Solves chunks in this process, reading the next while it solves the last."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

from frimgpu.runs.chunks import ChunkSolver, SolvedChunk
from frimgpu.solvers.matrix.method import BuiltMatrix


class LocalWorker:
    """Stands in for a `Cluster`."""

    def __init__(self, task: ChunkSolver) -> None:
        self._task = task

    def settle(self, settled: dict[str, str] | None) -> dict[str, str]:
        return self._task.settle(settled)

    def build_matrix(self) -> BuiltMatrix:
        return self._task.build_matrix()

    def adopt(self, matrix: BuiltMatrix) -> None:
        self._task.adopt(matrix)

    def solve(self, chunks: list[slice]) -> Iterator[SolvedChunk]:
        with ThreadPoolExecutor(1) as reader:
            reads = (reader.submit(self._task.read, chunk) for chunk in chunks)
            ahead = next(reads, None)
            for chunk in chunks:
                assert ahead is not None
                slopes = ahead.result()
                ahead = next(reads, None)
                yield self._task.solve(chunk, slopes)

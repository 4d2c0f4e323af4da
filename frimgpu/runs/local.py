"""Solves and writes chunks in this process."""

from collections.abc import Generator

from frimgpu.runs.chunks import ChunkSolver
from frimgpu.runs.outlet import SolvedChunk
from frimgpu.runs.pipeline import ChunkPipeline
from frimgpu.solvers.matrix.method import BuiltMatrix
from frimgpu.writing.partial import PartialOutput


class LocalWorker:
    """Stands in for a `Cluster`."""

    def __init__(self, task: ChunkSolver) -> None:
        self._task = task
        self.threads = task.threads

    def settle(self, settled: dict[str, str] | None) -> dict[str, str]:
        return self._task.settle(settled)

    def build_matrix(self) -> BuiltMatrix:
        return self._task.build_matrix()

    def adopt(self, matrix: BuiltMatrix) -> None:
        self._task.adopt(matrix)

    def fill(
        self, output: PartialOutput, chunks: list[slice]
    ) -> Generator[SolvedChunk, None, None]:
        """Yields each chunk once it is stored."""

        def store(solved: SolvedChunk) -> SolvedChunk:
            output.store(solved.chunk.start, solved.phase, solved.statistics)
            return solved._replace(phase=None)

        return ChunkPipeline(self._task).run(chunks, store)

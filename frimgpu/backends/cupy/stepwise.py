"""Cuts a PCG of many launches into CUDA graphs."""

from abc import abstractmethod

from frimgpu.backends.cupy.launch import Struct
from frimgpu.backends.cupy.workspace import IterationRange, Workspace
from frimgpu.solvers.methods import Iterative

STEPS_BETWEEN_CHECKS = 4
_MAX_STEPS_IN_GRAPH = 256


class StepwiseWorkspace(Workspace[Iterative]):
    """A workspace that runs a fixed number of iterations as one graph.

    Otherwise the host checks for convergence now and then.
    """

    def run(self, run: IterationRange, source: Struct, output: Struct) -> None:
        may_stop = run.until_converged
        if run.starting and not may_stop and run.iterations <= _MAX_STEPS_IN_GRAPH:
            self.replay(self._whole_solve, source, output, run)
            return
        if run.starting:
            self.replay(self._start, source, run.warm)
        checks, rest = divmod(run.iterations, STEPS_BETWEEN_CHECKS)
        for _ in range(checks):
            self.replay(self._steps, STEPS_BETWEEN_CHECKS, may_stop)
            if may_stop and not self.any_running():
                break
        else:
            if rest:
                self.replay(self._steps, rest, may_stop)
        self._finish(output, run.fixed)

    def _whole_solve(self, source: Struct, output: Struct, run: IterationRange) -> None:
        self._start(source, run.warm)
        self._steps(run.iterations, may_stop=False)
        self._finish(output, run.fixed)

    @abstractmethod
    def _start(self, source: Struct, warm: bool) -> None: ...

    @abstractmethod
    def _steps(self, count: int, may_stop: bool) -> None: ...

    @abstractmethod
    def _finish(self, output: Struct, fixed: int) -> None: ...

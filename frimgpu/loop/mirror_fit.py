"""Fits the commands that would cancel a reconstructed phase."""

import itertools
from typing import Any, TypedDict

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from frimgpu._pickles import plain_matrix, restored_matrix
from frimgpu.backends.loop_kernels import LoopKernels
from frimgpu.common.arrays import Array, to_host
from frimgpu.loop.sharing import Share
from frimgpu.operators.chebyshev import Chebyshev


class FitStage(TypedDict):
    """One fit H x = R s + C c, with its state, as plain matrices and vectors on the host."""

    right_side: Any  # R
    of_commands: Any  # C, or None
    iteration: Any  # I - H, or None if H = I
    weights: list[float]  # of the Chebyshev sweep
    start: int  # of s in its source
    x: NDArray
    previous: NDArray | None  # the iterate before x


class FitState(TypedDict):
    """All that a `MirrorFit` needs to go on, in the form in which a pickle holds it."""

    phase: NDArray  # the last finite reconstruction
    field: FitStage | None  # the fit over the field of view
    mirrors: list[FitStage]
    sequence: list[int]  # the order in which the mirrors are fitted


class MirrorFit:
    """Least-squares fits, each of which goes on from where the last step's ended.

    With several stars, a first fit over the field of view turns the targets' phases into a phase on
    a plane at each height. With one sensor, the reconstruction is mostly that phase already. A fit
    for each mirror then gives its commands, in the mirror's `order`, as `sharing.py` has planned.

    `saved` is what `plan` or the method `saved` gives.
    """

    def __init__(self, kernels: LoopKernels, saved: FitState) -> None:
        self._kernels = kernels
        self.phase = kernels.vector_of(saved["phase"])
        field = saved["field"]
        self._field = WarmFit(kernels, field, self.phase) if field else None
        shapes = self._field.x if self._field else self.phase
        ends = np.cumsum([0] + [len(stage["x"]) for stage in saved["mirrors"]]).tolist()
        self._commands = kernels.vector(ends[-1])
        self._mirrors = [
            WarmFit(kernels, stage, shapes, self._commands) for stage in saved["mirrors"]
        ]
        self._sequence = saved["sequence"]
        self._by_mirror = [self._commands[start:end] for start, end in itertools.pairwise(ends)]

    @staticmethod
    def plan(points: int, field: tuple[Chebyshev, Any] | None, shares: list[Share]) -> FitState:
        """Return the initial state, for flat mirrors and a phase of that many points.

        `field` is the solver of the fit over the field of view, and its right side.
        """
        by_mirror = sorted(shares, key=lambda share: share.number)
        return {
            "phase": np.zeros(points),
            "field": None if field is None else stage_of(*field),
            "mirrors": [
                stage_of(each.solver, each.of_planes, each.of_commands) for each in by_mirror
            ],
            "sequence": [share.number for share in shares],
        }

    def __call__(self, phase: Array, chi2: Array) -> Array:
        """Return all mirrors' commands for this phase. They are valid until the next call."""
        self._kernels.take_phase(phase, chi2, out=self.phase)
        if self._field:
            self._field.improve()
        if len(self._mirrors) == 1:
            return self._mirrors[0].improve()
        for n in self._sequence:
            self._by_mirror[n][...] = self._mirrors[n].improve()
        return self._commands

    def clear(self) -> None:
        self.phase.fill(0)
        for fit in filter(None, (self._field, *self._mirrors)):
            fit.clear()

    def saved(self) -> FitState:
        return {
            "phase": to_host(self.phase.copy()),
            "field": self._field.saved() if self._field else None,
            "mirrors": [fit.saved() for fit in self._mirrors],
            "sequence": self._sequence,
        }


def stage_of(solver: Chebyshev | None, right_side: Any, of_commands: Any = None) -> FitStage:
    """Return the fit H x = `right_side` s + `of_commands` c at rest, with `solver` for H."""
    scale = 1.0 if solver is None else solver.scale
    is_coupled = of_commands is not None and abs(of_commands).max() > 0
    return {
        "right_side": scale * right_side,
        "of_commands": scale * of_commands if is_coupled else None,
        "iteration": None if solver is None else solver.iteration.matrix,
        "weights": [] if solver is None else solver.weights,
        "start": 0,
        "x": np.zeros(right_side.shape[0]),
        "previous": None,
    }


class WarmFit:
    """Keeps `x` near the solution of H x = R s + C c, as s and c change from step to step.

    s is the stretch of `source` from the stage's start on, and c are other mirrors' `commands`. A
    step forms the right side, and makes one sweep of `operators/chebyshev.py`. A stage with no
    iteration has H = I.
    """

    def __init__(
        self, kernels: LoopKernels, stage: FitStage, source: Array, commands: Array = None
    ) -> None:
        self._kernels = kernels
        self._matrices = {
            name: sparse.csr_array(restored_matrix(matrix), dtype=float)
            for name, matrix in stage.items()
            if name in ("right_side", "iteration", "of_commands") and matrix is not None
        }
        rows, columns = self._matrices["right_side"].shape
        self._start = stage["start"]
        self._source = source[self._start :][:columns]
        self._right_side = kernels.matrix(self._matrices["right_side"])
        self._iteration = None
        if "iteration" in self._matrices:
            self._iteration = kernels.matrix(self._matrices["iteration"])
        self._commands = commands
        self._of_commands = None
        if "of_commands" in self._matrices:
            self._of_commands = kernels.matrix(self._matrices["of_commands"])
            self._from_commands = kernels.vector(rows)
        self._weights = np.array(stage["weights"], kernels.dtype)
        self._offset = kernels.vector(rows)
        self.x = kernels.vector_of(stage["x"])
        self._previous = kernels.vector(rows)
        if stage["previous"] is not None:
            self._previous = kernels.vector_of(stage["previous"])

    def improve(self) -> Array:
        kernels = self._kernels
        right_side = self.x if self._iteration is None else self._offset
        kernels.multiply(self._right_side, self._source, out=right_side)
        if self._of_commands is not None:
            kernels.multiply(self._of_commands, self._commands, out=self._from_commands)
            right_side += self._from_commands
        if self._iteration is not None:
            kernels.sweep(self._iteration, self._weights, right_side, self.x, self._previous)
        return self.x

    def clear(self) -> None:
        self.x.fill(0)
        self._previous.fill(0)

    def saved(self) -> FitStage:
        return {
            "right_side": plain_matrix(self._matrices["right_side"]),
            "iteration": plain_matrix(self._matrices.get("iteration")),
            "of_commands": plain_matrix(self._matrices.get("of_commands")),
            "weights": self._weights.tolist(),
            "start": self._start,
            "x": to_host(self.x.copy()),
            "previous": to_host(self._previous.copy()),
        }

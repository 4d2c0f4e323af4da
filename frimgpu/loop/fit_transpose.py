"""Expresses the commands that a `MirrorFit` converges to as weights on the phase."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import splu

from frimgpu._pickles import restored_matrix
from frimgpu.loop.mirror_fit import FitStage, FitState


class FitTranspose:
    """The transpose of a `saved` fit. It solves the stages exactly, from the last to the first."""

    def __init__(self, saved: FitState) -> None:
        self._points = len(saved["phase"])
        self._field = _Solved(saved["field"]) if saved["field"] else None
        self._mirrors = list(map(_Solved, saved["mirrors"]))
        self._sequence = saved["sequence"]
        self._starts = np.cumsum([0] + [len(stage["x"]) for stage in saved["mirrors"]])

    def __call__(self, weights: NDArray) -> NDArray:
        """Turn weights (commands, sums) on the commands into weights (phase points, sums)."""
        weights = weights.copy()
        planes = np.zeros((self._field.size if self._field else self._points, weights.shape[1]))
        for n in reversed(self._sequence):
            own = weights[self._starts[n] : self._starts[n + 1]]
            self._mirrors[n].pass_back(own, planes, weights)
        if not self._field:
            return planes
        phase = np.zeros((self._points, weights.shape[1]))
        self._field.pass_back(planes, phase, weights)
        return phase


class _Solved:
    """A stage H x = R s + C c of `mirror_fit.py`."""

    def __init__(self, stage: FitStage) -> None:
        self.size = len(stage["x"])
        self._start = stage["start"]
        self._right_side = restored_matrix(stage["right_side"])
        self._of_commands = restored_matrix(stage["of_commands"])
        iteration = restored_matrix(stage["iteration"])
        self._factor = None
        if iteration is not None:
            self._factor = splu(sparse.csc_array(sparse.eye_array(self.size) - iteration))

    def pass_back(self, of_x: NDArray, of_source: NDArray, of_commands: NDArray) -> None:
        """Add what those weights of x come to, as weights of s and of c."""
        solved = of_x.copy() if self._factor is None else self._factor.solve(of_x, "T")
        of_source[self._start :][: self._right_side.shape[1]] += self._right_side.T @ solved
        if self._of_commands is not None:
            of_commands += self._of_commands.T @ solved

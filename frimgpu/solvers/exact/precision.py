"""Chooses the precision in which the exact solver iterates, for batches and streams.

With very little noise, a gap in the slopes leaves modes that float32 cannot tell from none.
Rounding then decides them, while the residual still falls. So such frames iterate in float64.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.arrays import device_of, namespace
from frimgpu.solvers.methods import Cholesky
from frimgpu.solvers.protocol import Job, Session, Solution
from frimgpu.solvers.stopping import Stop

_BRIGHT = 0.005  # σ/α₀, over the root of the sensor's width


def iterating_dtype(method: Cholesky, dtype: np.dtype) -> np.dtype:
    problem = method.problem
    is_bright = problem.noise_ratio < _BRIGHT * max(problem.sensor.shape) ** 0.5
    return np.dtype(float) if is_bright else dtype


def rounded(solution: Solution, dtype: np.dtype) -> Solution:
    with np.errstate(over="ignore"), device_of(solution.phase):
        phase = solution.phase.astype(dtype, copy=False)
        chi2 = solution.chi2.astype(dtype, copy=False)
    return solution._replace(phase=phase, chi2=chi2)


class ExactSession(Session[Cholesky]):
    """Solves in the `iterating_dtype`, which may change with the noise, and gives `dtype`.

    `open_session` makes a back end's own session for a factor and a precision.
    """

    def __init__(
        self,
        open_session: Callable[[Cholesky, np.dtype, Stop], Session],
        method: Cholesky,
        dtype: np.dtype,
        stop: Stop,
    ) -> None:
        self._open_session = open_session
        self._dtype = dtype
        self._precision = iterating_dtype(method, dtype)
        self._session = open_session(method, self._precision, stop)

    def step(self, job: Job) -> Solution:
        solution = self._session.step(job)
        return solution if self._precision == self._dtype else rounded(solution, self._dtype)

    def repeated(
        self, job: Job, before: Callable[[], None], after: Callable[[Solution], None]
    ) -> Callable[[], Solution]:
        if self._precision == self._dtype:
            return self._session.repeated(job, before, after)
        xp = namespace(job.only.slopes)
        room: list[Solution] = []  # made in the first step, since a graph cannot allocate

        def round_into_room(precise: Solution) -> None:
            if not room:
                room.append(Solution.empty(job, precise.phase.shape[2:], self._dtype, xp))
            with np.errstate(over="ignore"):
                for target, part in zip(room[0], precise, strict=True):
                    target[...] = part
            after(room[0])

        precise_step = self._session.repeated(job, before, round_into_room)

        def step() -> Solution:
            precise_step()
            return room[0]

        return step

    def unknowns(self) -> NDArray:
        return self._session.unknowns()

    def start_from(self, unknowns: NDArray | None) -> None:
        self._session.start_from(unknowns)

    def retune(self, method: Cholesky, stop: Stop) -> None:
        precision = iterating_dtype(method, self._dtype)
        if precision == self._precision:
            self._session.retune(method, stop)
            return
        successor = self._open_session(method, precision, stop)
        successor.start_from(self._session.unknowns())
        self._session = successor
        self._precision = precision

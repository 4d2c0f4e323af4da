"""The preconditioners of the iterative method, which all back ends share."""

from frimgpu.model.problem import SensorProblem
from frimgpu.solvers.preconditioners import diagonals
from frimgpu.solvers.preconditioners.base import Preconditioner

# Those that a user can name, for one sensor.
PRECONDITIONERS: dict[str, type[Preconditioner[SensorProblem]]] = {
    kind.name: kind
    for kind in (
        diagonals.Identity,
        diagonals.Jacobi,
        diagonals.Optimal,
        diagonals.RowNorm,
        diagonals.Balanced,
    )
}


def best_preconditioner(problem: SensorProblem) -> str:
    """The name of the one that "auto" iterates with."""
    if problem.space == "phase":
        return diagonals.Jacobi.name
    return diagonals.Balanced.name if problem.sensor.is_tuned_for else diagonals.RowNorm.name

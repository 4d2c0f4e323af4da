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

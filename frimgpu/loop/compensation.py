"""Changes the commands on their way out, so that the real mirrors do what the model's would.

The loop itself goes on working with the model's mirrors. So whatever error is left here is one that
the loop sees, and takes out.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from frimgpu._pickles import plain_matrix, restored_matrix
from frimgpu.backends.loop_kernels import LoopKernels
from frimgpu.common.arrays import Array, to_host
from frimgpu.loop import sampling
from frimgpu.loop.mirror import WARM_REDUCTION, Mirror, without_tails
from frimgpu.loop.mirror_fit import FitStage, WarmFit, stage_of
from frimgpu.operators.chebyshev import Chebyshev

_NODES = np.arange(-3, 5)  # of the interpolation, about the point before
_FIRST_SWEEPS = 4
_CONDITION = 300  # of the fit; weaker modes follow with a lag
_RESTRAINT = 1e-4  # keeps the commands that the corners barely see as they are


class Plant(NamedTuple):
    """What a controller has found out about its loop.

    Attributes
    ----------
    delay
        The steps until the finest sensor sees a command.
    gains
        Each mirror's response over the model's, (mirrors,). It includes the sensors' own gain, such
        as a pyramid's optical gain.
    shifts
        Each mirror's x and y from where the model has it, (mirrors, 2), in cells of its mask.
    turns
        Each mirror's turn about its centre, (mirrors,), in degrees from x toward y.
    """

    delay: float
    gains: NDArray
    shifts: NDArray
    turns: NDArray

    @classmethod
    def nominal(cls, delay: float, mirrors: int) -> "Plant":
        return cls(delay, np.ones(mirrors), np.zeros((mirrors, 2)), np.zeros(mirrors))

    def common_gain(self, counts: list[int]) -> float:
        """Return the gain of the mirror with the most commands, which counts as the sensors'."""
        return float(self.gains[np.argmax(counts)])

    def is_far_from(self, other: "Plant") -> bool:
        """Tell whether what was learnt under the `other` is unsafe."""
        return bool(
            self.delay != other.delay
            or np.maximum(self.gains / other.gains, other.gains / self.gains).max() > 1.3
            or abs(self.shifts - other.shifts).max() > 0.1
            or abs(self.turns - other.turns).max() > 0.6
        )


class Surface(NamedTuple):
    """A mirror's corners, and a plain matrix from its commands in its `order` to their phase."""

    support: NDArray
    shapes: Any

    @classmethod
    def of(cls, mirror: Mirror) -> "Surface":
        support = mirror.sensor.support
        on_support = sparse.eye_array(support.size, format="csr")[:, np.flatnonzero(support)]
        shapes = on_support @ without_tails(mirror.phase_at(*np.nonzero(support)))[:, mirror.order]
        return cls(support, plain_matrix(shapes))

    def fit(self) -> FitStage:
        """Return the least-squares fit of the commands to a phase on the corners."""
        shapes = restored_matrix(self.shapes)
        normal = without_tails(shapes.T @ shapes)
        energy = normal.diagonal()
        inverse = sparse.diags_array(1 / np.maximum(energy, 0.1 * energy.max()))
        scaled = inverse @ normal + _RESTRAINT * sparse.eye_array(len(energy))
        highest = abs(scaled).sum(axis=1).max()
        solver = Chebyshev.of(scaled, highest / _CONDITION, highest, WARM_REDUCTION)
        return stage_of(solver, inverse @ shapes.T)


class Compensation:
    """Turns the model's `commands` into those that are `sent`, and says what `comes_out` of those.

    A displaced mirror gets the commands whose shape is displaced the opposite way. That loses some
    of the finest scales, so what comes out is found by displacing them back. The readings are
    divided by the common gain, and each mirror's commands by what is left of its own.
    """

    def __init__(
        self,
        kernels: LoopKernels,
        commands: Array,
        counts: list[int],
        surfaces: list[Surface],
        plant: Plant,
        saved: Any = None,
    ) -> None:
        self._kernels = kernels
        self._commands = commands
        self._counts = counts
        self._plant = plant
        self.sent, self.comes_out, self._work = (kernels.vector(len(commands)) for _ in range(3))
        self._scales = kernels.vector(len(commands) + 1)  # of each command, and of the readings
        self._scales_on_host, self._new_scales = kernels.host_array(self._scales.shape)
        self.use_gains(plant)
        self._there: list[_Mover] = []
        self._back: list[_Mover] = []
        for n, end in enumerate(np.cumsum(counts)):
            if plant.shifts[n].any() or plant.turns[n]:
                surface, own = surfaces[n], slice(end - counts[n], end)
                turn, shift = np.exp(1j * np.radians(plant.turns[n])), complex(*plant.shifts[n])
                shared = (
                    kernels,
                    own,
                    kernels.matrix(restored_matrix(surface.shapes)),
                    surface.fit(),
                )
                self._there.append(_Mover(*shared, _movement(surface.support, turn, shift)))
                back = _movement(surface.support, 1 / turn, -shift / turn)
                self._back.append(_Mover(*shared, back))
        if saved is None:
            for _ in range(_FIRST_SWEEPS):
                self.update(chi2=kernels.vector(1))
            return
        for vector, values in zip(self._state(), saved, strict=True):
            vector[:] = kernels.vector_of(values)

    def moves_as(self, plant: Plant) -> bool:
        """Tell whether another plant has the same shifts and turns."""
        return all(map(np.array_equal, plant[2:], self._plant[2:]))

    def use_gains(self, plant: Plant) -> None:
        common = plant.common_gain(self._counts)
        self._scales_on_host[:] = np.r_[np.repeat(common / plant.gains, self._counts), 1 / common]
        self._kernels.xp.positive(self._new_scales, out=self._scales)

    def scale_readings(self, residual: Array) -> None:
        residual *= self._scales[-1:]

    def update(self, chi2: Array) -> None:
        """Follow the commands. What is sent stays as it is if the frame was lost."""
        self._work[...] = self._commands
        for mover in self._there:
            mover.move(self._work)
        self.comes_out[...] = self._work
        for mover in self._back:
            mover.move(self.comes_out)
        self._work *= self._scales[:-1]
        self._kernels.take_phase(self._work, chi2, out=self.sent)

    def undo(self, applied: Array) -> None:
        """Turn the commands that the mirrors really took into what comes out of them, in place."""
        applied -= self.sent
        applied /= self._scales[:-1]
        applied += self.comes_out

    def _state(self) -> list[Array]:
        return [self.sent, self.comes_out, *(each.fit.x for each in self._there + self._back)]

    def saved(self) -> list[NDArray]:
        return [to_host(vector.copy()) for vector in self._state()]


class _Mover:
    """Adds to one mirror's `own` commands the fit to what a `movement` does to their shape."""

    def __init__(
        self, kernels: LoopKernels, own: slice, shapes: Any, fit: FitStage, movement: Any
    ) -> None:
        self._kernels = kernels
        self._own = own
        self._shapes = shapes
        self._movement = kernels.matrix(movement)
        self._commands = kernels.vector(own.stop - own.start)
        self._shape, self._change = (kernels.vector(size) for size in movement.shape)
        self.fit = WarmFit(kernels, fit, self._change)

    def move(self, commands: Array) -> None:
        own = commands[self._own]
        self._commands[...] = own
        self._kernels.multiply(self._shapes, self._commands, out=self._shape)
        self._kernels.multiply(self._movement, self._shape, out=self._change)
        own += self.fit.improve()


def _movement(support: NDArray, turn: complex, shift: complex) -> sparse.csr_array:
    """Return the matrix from a phase to its values at the moved corners, less its own.

    A corner at x + iy from the middle moves to `turn` (x + iy) + `shift`. Lagrange's
    interpolation moves smooth shapes by exactly the right distance.
    """
    y, x = np.nonzero(support)
    middle = complex(*(np.array(support.shape[::-1]) - 1) / 2)
    places = middle + (x + 1j * y - middle) * turn + shift
    (rows, of_rows), (columns, of_columns) = map(_lagrange, (places.imag, places.real))
    nodes = np.stack(np.broadcast_arrays(rows[:, :, None], columns[:, None]), -1).reshape(-1, 2)
    lowest = nodes.min(axis=0)
    shape = nodes.max(axis=0) - lowest + 1
    used, which = np.unique(np.ravel_multi_index((nodes - lowest).T, shape), return_inverse=True)
    at_nodes = sampling.extrapolated(support, *(np.unravel_index(used, shape) + lowest[:, None]))
    corners = np.flatnonzero(support)
    entries = (of_rows[:, :, None] * of_columns[:, None]).ravel()
    of_entries = corners.repeat(len(_NODES) ** 2), which
    moved = sparse.csr_array((entries, of_entries), (support.size, len(used))) @ at_nodes
    return without_tails(moved - sparse.diags_array(support.ravel().astype(float)))


def _lagrange(at: NDArray) -> tuple[NDArray, NDArray]:
    """Return the whole numbers around each point and their weights, each as (points, nodes)."""
    before, fraction = np.divmod(at, 1)
    weights = [
        np.prod([(fraction - other) / (node - other) for other in _NODES if other != node], axis=0)
        for node in _NODES
    ]
    return before.astype(int)[:, None] + _NODES, np.transpose(weights)

"""The compiled solver. Each member of a team takes its share of the layers and of the stars.

All of them add up the same partial sums in the same order, so they agree on every scalar, and the
result does not depend on their number.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.backends.numba.compile import inner
from frimgpu.backends.numba.fried import clear
from frimgpu.backends.numba.pcg import NO, YES
from frimgpu.backends.numba.tomography import layers, stars
from frimgpu.backends.numba.tomography.layers import ORIGIN, SIDE, STRIDE, LayerArrays, SystemTables
from frimgpu.backends.numba.tomography.rays import Strips
from frimgpu.backends.numba.tomography.team import TeamMember, barrier
from frimgpu.backends.numba.work import NEXT_RHO, PRIOR_ENERGY
from frimgpu.solvers.protocol import Solution
from frimgpu.solvers.stopping import QUIET_STEPS, Stop

_NOW, _FLAT = range(2)


class FrameRange(NamedTuple):
    """This is the part of a `Job` that one call of `solve` does."""

    slopes: NDArray  # (frames, all stars' slopes)
    factors: NDArray  # likewise, or (frames, 0)
    columns: NDArray  # (stars, 2, plane)
    layers: NDArray  # (frames, all layers' points) to fill, or (frames, 0)
    offset: int  # of the first frame in the solution
    checkpoints: NDArray
    stop: Stop
    until_converged: bool
    warm: bool


@inner
def _sum(values: NDArray) -> float:
    total = 0.0
    for value in values:
        total += value
    return total


@inner
def _forward(
    system: SystemTables,
    arrays: LayerArrays,
    strips: Strips,
    member: TeamMember,
    stepping: bool,
    beta: float,
) -> None:
    """Compute the stars' weighted misfits: from p in a step, and otherwise from x and the data."""
    for n in range(member.number, len(arrays.x), member.size):
        layers.expand(system, arrays, n, stepping, beta)
    barrier(member)
    for s in range(member.number, len(arrays.frame.slopes), member.size):
        layers.sense(system, arrays, s, strips)
        arrays.misfits[_NOW, s] = stars.weigh_misfit(system.stars, arrays.frame, s, not stepping)
        layers.fill_lattice(system, arrays, s)
    barrier(member)


@inner
def _backward(
    system: SystemTables,
    arrays: LayerArrays,
    strips: Strips,
    member: TeamMember,
    stepping: bool,
    alpha: float,
) -> float:
    """Bring the weighted misfits back to the layers, and return rᵀ Q r."""
    for n in range(member.number, len(arrays.x), member.size):
        layers.contract(system, arrays, n, stepping, alpha, strips)
    barrier(member)
    return _sum(arrays.scalars[:, NEXT_RHO, 0])


@inner
def _load(
    system: SystemTables, arrays: LayerArrays, member: TeamMember, task: FrameRange, f: int
) -> None:
    """Load frame f, and leave the weighted misfits of a flat wavefront."""
    frame = arrays.frame
    for s in range(member.number, len(frame.slopes), member.size):
        stars.take(system.stars, frame, s, task.slopes[f], task.factors[f], task.columns[s])
        clear(frame.slopes[s, 0])
        clear(frame.slopes[s, 1])
        arrays.misfits[_FLAT, s] = stars.weigh_misfit(system.stars, frame, s, of_data=YES)
        layers.fill_lattice(system, arrays, s)
    if not task.warm:
        for n in range(member.number, len(arrays.x), member.size):
            clear(arrays.x[n])


@inner
def _store_phase(
    system: SystemTables, arrays: LayerArrays, strips: Strips, member: TeamMember, out: NDArray
) -> None:
    support = system.support
    stride = system.stride
    for t in range(member.number, len(out), member.size):
        layers.trace_beam(system, system.target_bands, arrays, t, arrays.phases[t], stride, strips)
        plane = arrays.phases[t, 0]
        total = 0.0
        count = 0
        for y in range(support.shape[0]):
            for x in range(support.shape[1]):
                total += plane[x * stride + y] if support[y, x] else 0
                count += support[y, x]
        for y in range(support.shape[0]):
            for x in range(support.shape[1]):
                out[t, y, x] = plane[x * stride + y] - total / count if support[y, x] else 0


@inner
def _store_layers(
    system: SystemTables, arrays: LayerArrays, member: TeamMember, out: NDArray
) -> None:
    start = 0
    for n in range(len(arrays.w)):
        numbers = system.layers.numbers[n]
        w = arrays.w[n]
        side = numbers[SIDE]
        for y in range(side if n % member.size == member.number else 0):
            source = w[numbers[ORIGIN] + y * numbers[STRIDE] :]
            target = out[start + y * side :]
            for x in range(side):
                target[x] = source[x]
        start += side * side


def solve(
    system: SystemTables,
    arrays: LayerArrays,
    strips: Strips,
    member: TeamMember,
    task: FrameRange,
    out: Solution,
) -> None:
    """Solve the task's frames; if it is `warm`, from arrays.x."""
    stop = task.stop
    nothing = np.float64(0)
    for f in range(len(task.slopes)):
        _load(system, arrays, member, task, f)
        if task.warm:
            _forward(system, arrays, strips, member, stepping=NO, beta=nothing)
        else:
            barrier(member)
        rho = _backward(system, arrays, strips, member, stepping=NO, alpha=nothing)
        beta = nothing
        quiet_energy = min(stop.energy, stop.relative * _sum(arrays.misfits[_FLAT]))
        floor = stop.floor * rho
        running = rho > 0
        steps = 0
        quiet = 0
        is_spoilt = not np.isfinite(rho)

        for checkpoint in range(len(task.checkpoints)):
            while running and steps < task.checkpoints[checkpoint]:
                _forward(system, arrays, strips, member, stepping=YES, beta=beta)
                curvature = _sum(arrays.scalars[:, PRIOR_ENERGY, 0]) + _sum(arrays.misfits[_NOW])
                alpha = rho / curvature if curvature > 0 else nothing
                quiet = quiet + 1 if alpha * rho <= quiet_energy else 0
                previous = rho
                rho = _backward(system, arrays, strips, member, stepping=YES, alpha=alpha)
                beta = rho / previous
                steps = steps + 1
                running = rho > floor and not (task.until_converged and quiet >= QUIET_STEPS)

            _forward(system, arrays, strips, member, stepping=NO, beta=nothing)
            at = checkpoint, task.offset + f
            _store_phase(system, arrays, strips, member, out.phase[at])
            if task.layers.shape[1]:
                _store_layers(system, arrays, member, task.layers[f])
            if member.number == 0:
                chi2 = _sum(arrays.misfits[_NOW]) / max(_sum(arrays.frame.counts), 1)
                out.chi2[at] = np.nan if is_spoilt else abs(chi2)
                out.iterations[at] = steps if task.until_converged else task.checkpoints[checkpoint]
                out.converged[at] = not running or quiet >= QUIET_STEPS
            barrier(member)

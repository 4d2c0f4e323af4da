"""Conjugate gradients for one sensor, compiled. This is `solvers/generic.py`, fused.

A call takes a run of frames through, one SIMD vector's worth at a time. Each frame's scalars are a
column of `work.scalars`, whose rows `work.py` names. `_expand` and `_contract` stand for the sweeps
of `generator_space.py` or `phase_space.py`, by the type of `system`.
"""

from typing import Any

import numpy as np
from numba.extending import overload
from numpy.typing import NDArray

from frimgpu.backends.numba import fried, generator_space, phase_space, transfer
from frimgpu.backends.numba import work as row
from frimgpu.backends.numba.compile import OPTIONS, entry, inner
from frimgpu.backends.numba.fried import SensorPlanes
from frimgpu.backends.numba.simd import width
from frimgpu.backends.numba.work import WorkArrays
from frimgpu.solvers.protocol import Solution
from frimgpu.solvers.stopping import QUIET_STEPS, Stop

# Numba would compile a kernel once more for each literal True or False it is given.
YES = np.True_
NO = np.False_


def _expand(system: Any, work: WorkArrays, p: NDArray, keep: Any) -> None:
    raise TypeError("only compiled code can call this")


def _contract(system: Any, work: WorkArrays, x: NDArray, p: NDArray) -> None:
    raise TypeError("only compiled code can call this")


def _space_of(system: Any) -> Any:
    return phase_space if system.instance_class is phase_space.PhaseSystem else generator_space


@overload(_expand, jit_options=OPTIONS, strict=False)
def _choose_expand(system: Any, work: Any, p: Any, keep: Any) -> Any:
    return _space_of(system).expand


@overload(_contract, jit_options=OPTIONS, strict=False)
def _choose_contract(system: Any, work: Any, x: Any, p: Any) -> Any:
    return _space_of(system).contract


@inner
def _begin(system: Any, sensor: SensorPlanes, work: WorkArrays, warm: bool, stop: Stop) -> int:
    """Compute r ← b - A x. Return for how many of the frames Sᵀ W S is the five-point stencil."""
    s = work.scalars
    frames = width(work.x)
    fried.weigh_misfit(sensor, work, of_phase=NO, of_data=YES)
    complete = 0
    for f in range(frames):
        s[row.FLAT_MISFIT, f] = s[row.MISFIT, f]
        s[row.ALPHA, f] = 1
        s[row.COMPLETE, f] = s[row.COUNT, f] == sensor.weighted and sensor.isotropic
        complete += s[row.COMPLETE, f] > 0
    if warm:
        _expand(system, work, work.x, keep=YES)
        fried.weigh_misfit(sensor, work, of_phase=YES, of_data=YES)
    else:
        fried.clear(work.x)
        fried.clear(work.u)
    fried.transpose(sensor, work)
    fried.clear(work.r)
    fried.clear(work.p)
    # With x and p swapped, a unit step leaves x alone and puts b - A x in r. β = 0 then drops p.
    _contract(system, work, work.p, work.x)
    for f in range(frames):
        rho = s[row.NEXT_RHO, f]
        s[row.RHO, f] = rho
        s[row.FLOOR, f] = stop.floor * rho
        s[row.RUNNING, f] = rho > 0
        s[row.BETA, f] = s[row.QUIET, f] = s[row.STEPS, f] = 0
    return complete


@inner
def _iterate(
    system: Any, sensor: SensorPlanes, work: WorkArrays, complete: int, stop: Stop, may_stop: bool
) -> None:
    s = work.scalars
    frames = width(work.x)
    _expand(system, work, work.p, keep=NO)
    # Conjugate gradients magnify rounding, so a frame's arithmetic must not hang on its neighbours.
    if complete < frames:
        fried.weigh_misfit(sensor, work, of_phase=YES, of_data=NO)
        fried.transpose(sensor, work)
    if complete > 0:
        fried.five_point(sensor, work, complete < frames)
    for f in range(frames):
        curvature = s[row.PRIOR_ENERGY, f] + s[row.MISFIT, f]
        moving = s[row.RUNNING, f] > 0 and curvature > 0
        s[row.ALPHA, f] = s[row.RHO, f] / curvature if moving else 0
    _contract(system, work, work.x, work.p)

    for f in range(frames):
        s[row.BETA, f] = 0
        if s[row.RUNNING, f] > 0:
            alpha = s[row.ALPHA, f]
            previous = s[row.RHO, f]
            rho = s[row.NEXT_RHO, f]
            s[row.STEPS, f] += 1
            mean = s[row.PHASE_SUM, f] / sensor.support_size
            variance = s[row.PHASE_SQUARES, f] / sensor.support_size - mean * mean
            small = alpha * alpha * variance <= stop.variance
            small &= alpha * previous <= min(stop.energy, stop.relative * s[row.FLAT_MISFIT, f])
            s[row.QUIET, f] = s[row.QUIET, f] + 1 if small else 0
            settled = may_stop and s[row.QUIET, f] >= QUIET_STEPS
            s[row.RUNNING, f] = rho > s[row.FLOOR, f] and not settled
            s[row.RHO, f] = rho
            s[row.BETA, f] = rho / previous


@inner
def _any_running(work: WorkArrays) -> bool:
    running = False
    for f in range(width(work.x)):
        running |= work.scalars[row.RUNNING, f] > 0
    return running


@inner
def _report(
    sensor: SensorPlanes, work: WorkArrays, out: Solution, checkpoint: int, first: int, frames: int
) -> None:
    """Write the phase and χ² of w into `out`."""
    fried.weigh_misfit(sensor, work, of_phase=YES, of_data=YES)
    transfer.store_phase(sensor, work, out.phase[checkpoint], first, frames)
    for f in range(frames):
        out.chi2[checkpoint, first + f] = work.scalars[row.MISFIT, f] / max(
            work.scalars[row.COUNT, f], 1
        )


def solve(
    system: Any,
    sensor: SensorPlanes,
    work: WorkArrays,
    slopes: NDArray,
    runs: NDArray,
    out: Solution,
    offset: int,
    checkpoints: NDArray,
    stop: Stop,
    until_converged: bool,
    warm: bool,
) -> None:
    """Solve `slopes` into the frames of `out` from `offset` on; if `warm`, from work.x."""
    s = work.scalars
    for first in range(0, len(slopes), width(work.x)):
        frames = min(width(work.x), len(slopes) - first)
        transfer.load_slopes(work, slopes, runs, first, frames)
        complete = _begin(system, sensor, work, warm, stop)
        done = 0
        for checkpoint in range(len(checkpoints)):
            while done < checkpoints[checkpoint] and _any_running(work):
                _iterate(system, sensor, work, complete, stop, until_converged)
                done += 1
            _expand(system, work, work.x, keep=YES)
            _report(sensor, work, out, checkpoint, offset + first, frames)
            for f in range(frames):
                steps = int(s[row.STEPS, f]) if until_converged else checkpoints[checkpoint]
                out.iterations[checkpoint, offset + first + f] = steps
                settled = s[row.RUNNING, f] == 0 or s[row.QUIET, f] >= QUIET_STEPS
                out.converged[checkpoint, offset + first + f] = settled


def apply_fractal(
    system: generator_space.GeneratorSystem, work: WorkArrays, transposed: bool
) -> None:
    """Compute w ← K x, or r ← r + Kᵀ z + p if `transposed`."""
    if transposed:
        work.scalars[row.ALPHA, 0] = -1
        _contract(system, work, work.x, work.p)
    else:
        _expand(system, work, work.x, keep=YES)


@entry
def apply_normal(
    system: generator_space.GeneratorSystem, sensor: SensorPlanes, work: WorkArrays
) -> None:
    """Compute r ← A p for one frame."""
    _expand(system, work, work.p, keep=YES)
    fried.weigh_misfit(sensor, work, of_phase=YES, of_data=NO)
    fried.transpose(sensor, work)
    fried.clear(work.r)
    work.scalars[row.ALPHA, 0] = -1
    _contract(system, work, work.x, work.p)

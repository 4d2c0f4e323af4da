"""Preconditioned conjugate gradients, as in the paper's Fig. 1, over any operators.

Vectors are NumPy or CuPy arrays with the frames first, and each frame has its own scalars.
"""

from collections.abc import Callable, Iterator

import numpy as np

from frimgpu.common.arrays import Array, namespace
from frimgpu.solvers.operators import Operator
from frimgpu.solvers.protocol import Job
from frimgpu.solvers.stopping import QUIET_STEPS


def conjugate_gradients(
    normal: Callable[[Array], tuple[Array, Array | float]],
    precondition: Operator,
    x: Array,
    r: Array,
    flat_misfit: Array,
    job: Job,
) -> Iterator[tuple[Array, Array]]:
    """Solve A x = b. At each checkpoint, yield each frame's iterations and whether it converged.

    Parameters
    ----------
    normal
        Gives A p, and the variance of the phase that p stands for.
    precondition
        Gives Q r, with Q close to A⁻¹.
    x, r
        The start and its residual b - A x. Both are updated in place.
    flat_misfit
        Each frame's χ² for a flat wavefront, which sets the scale of the stopping rule.
    """
    xp = namespace(x)
    stop = job.stop
    per_frame = (slice(None), *[None] * (x.ndim - 1))
    # To look at `running` is to wait for a GPU, so a fixed count of iterations does without.
    may_look = job.until_converged or xp is np

    p = precondition(r)
    rho = dot(r, p)
    floor = stop.floor * rho
    quiet_energy = xp.minimum(stop.energy, stop.relative * flat_misfit)
    quiet_steps = xp.zeros(len(x), np.int32)
    iterations = xp.zeros(len(x), np.int32)
    running = rho > 0
    done = 0
    for checkpoint in job.checkpoints:
        while done < checkpoint and (not may_look or running.any()):
            done += 1
            q, variance = normal(p)
            curvature = dot(p, q)
            alpha = xp.where(running & (curvature > 0), rho / curvature, 0)
            x += alpha[per_frame] * p
            r -= alpha[per_frame] * q
            z = precondition(r)
            previous_rho = rho
            rho = dot(r, z)
            beta = xp.where(running, rho / previous_rho, 0)
            p = z + beta[per_frame] * p

            is_quiet = alpha * alpha * variance <= stop.variance
            is_quiet &= alpha * previous_rho <= quiet_energy
            quiet_steps = xp.where(is_quiet, quiet_steps + 1, 0)
            iterations += running
            running &= rho > floor
            if job.until_converged:
                running &= quiet_steps < QUIET_STEPS
        counts = iterations.copy() if job.until_converged else xp.full_like(iterations, checkpoint)
        yield counts, ~running | (quiet_steps >= QUIET_STEPS)


def dot(a: Array, b: Array) -> Array:
    """(frames,): the inner product of each frame's vectors."""
    return (a * b).reshape(len(a), -1).sum(axis=1)

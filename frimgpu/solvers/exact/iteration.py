"""Conjugate gradients with the exact factor as preconditioner, for the CPU back ends.

The factor inverts M = Sᵀ W S + K⁻ᵀ K⁻¹. A frame with missing slopes, or with weights W' of its own,
has A = M - Sᵀ Δ S, where Δ = W - W'. Its solution is still M⁻¹ Sᵀ m for some m, which differs from
W d only where Δ is not zero. So every vector of the method lives on those slopes alone, an
iteration is one solve with the factor, and the prior is never applied.

Where slopes form closed loops, part of m has no effect, and rounding there would grow unseen. So,
if no weight is above the factor's, the inner product also has the term aᵀ Δ⁻¹ b, which sees it.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from frimgpu.solvers.exact.applied import AppliedFactor, SlopeIndex
from frimgpu.solvers.protocol import Job, Measurements, Solution


class SlopeSpaceIteration:
    """Solves those `frames` of a batch whose weights are not the factor's.

    Each of its vectors has one entry for each changed slope of all these frames, frame by frame.
    `start` holds a phase for each frame of the batch, or is None.
    """

    def __init__(
        self,
        factor: AppliedFactor,
        batch: Measurements,
        frames: NDArray,
        start: NDArray | None,
        threads: int,
    ) -> None:
        self._factor = factor
        self._slopes = batch.slopes
        self._frames = frames
        self._threads = threads
        self._changed, self._columns, ratios = _changed_slopes(factor, batch, frames)
        self._in_batch = SlopeIndex(frames[self._changed.frames], self._changed.slopes)
        self._weights = factor.problem.weights.flat[self._changed.slopes]  # W
        self._own_weights = self._weights * ratios  # W'
        rows = batch.slopes.reshape(len(batch.slopes), -1)
        self._d = np.where(ratios > 0, rows[self._in_batch.frames, self._columns], 0.0)
        # A slope with less weight starts that much nearer to the phase of before.
        before = 0.0 if start is None else factor.slopes_of(start, self._in_batch)
        self._m = self._weights * (before + np.minimum(ratios, 1) * (self._d - before))
        self._has_first_iterate = start is None and batch.weights is None

    def run(self, job: Job, checkpoints: tuple[int, ...], out: Solution) -> None:
        """Fill its frames of `out`, whose checkpoints these are."""
        if not self._has_first_iterate:
            self._report(job, out, 0)
        sensed = self._factor.slopes_of(out.phase[0], self._in_batch)
        for n, (steps, converged) in enumerate(self._conjugate_gradients(job, checkpoints, sensed)):
            self._report(job, out, n)
            out.iterations[n, self._frames] = steps if job.until_converged else checkpoints[n]
            out.converged[n, self._frames] = converged

    def _conjugate_gradients(
        self, job: Job, checkpoints: tuple[int, ...], sensed: NDArray
    ) -> Iterator[tuple[NDArray, NDArray]]:
        """Iterate on the changed slopes, where r, p and m stand for Sᵀ r, M⁻¹ Sᵀ p and M⁻¹ Sᵀ m.

        `sensed` comes from the first iteration.
        """
        frame = self._changed.frames
        stop = job.stop
        delta = self._weights - self._own_weights
        r = self._own_weights * self._d - self._m + delta * sensed
        inverse_delta = np.where((self._total(delta < 0) == 0)[frame], 1 / delta, 0)
        p = np.zeros(len(r))
        sensed_p = np.zeros(len(r))

        running = self._total(r != 0) > 0
        converged = ~running
        steps = np.ones(len(running), np.int32)
        rho = np.full(len(running), np.inf)
        quiet_energy = np.full(len(running), stop.energy)
        floor = 0.0
        done = 1
        for checkpoint in checkpoints:
            while done < checkpoint and running.any():
                sensed_z = self._respond(r, running)
                previous_rho = rho
                rho = self._total(r * (sensed_z + inverse_delta * r))
                if done == 1:  # so that faint signals are solved too
                    quiet_energy = np.minimum(quiet_energy, stop.relative * rho)
                    floor = stop.floor * rho
                beta = np.where(running, rho / previous_rho, 0)[frame]
                p = r + beta * p
                sensed_p = sensed_z + beta * sensed_p
                q = p - delta * sensed_p
                curvature = self._total((sensed_p + inverse_delta * p) * q)
                moving = running & (rho > floor) & (curvature > 0)
                alpha = np.where(moving, rho / curvature, 0)
                self._m += alpha[frame] * p
                r -= alpha[frame] * q
                done += 1
                steps = steps + running
                # A curvature that is not positive is rounding's, and says nothing of the error.
                is_quiet = (np.where(moving, alpha, 1) * rho <= quiet_energy) | (rho <= floor)
                converged = np.where(running, is_quiet, converged)
                running = moving & ~(converged & job.until_converged)
            yield steps, converged

    def _respond(self, values: NDArray, running: NDArray) -> NDArray:
        """Return S M⁻¹ Sᵀ values for the frames that are `running`, and zero for the others."""
        frame = self._changed.frames
        kept = running[frame]
        at = SlopeIndex(np.cumsum(running)[frame[kept]] - 1, self._changed.slopes[kept])
        sensed = np.zeros(len(values))
        sensed[kept] = self._factor.respond(at, values[kept], self._threads)
        return sensed

    def _report(self, job: Job, out: Solution, checkpoint: int) -> None:
        """Write the phase M⁻¹ Sᵀ m, by solving a frame with m / W as its changed slopes."""
        factor = self._factor
        stand_ins = self._m / self._weights
        slopes = self._slopes[self._frames]
        slopes.reshape(len(slopes), -1)[self._changed.frames, self._columns] = stand_ins
        solved = factor.empty_solution(
            job.as_trial(measurements=(Measurements(slopes),), checkpoints=(1,))
        )
        factor.reconstruct(slopes, solved, 0, self._threads)

        sensed = factor.slopes_of(solved.phase[0], self._changed)
        own_misfit = self._own_weights * (sensed - self._d) ** 2
        stand_in_misfit = self._weights * (sensed - stand_ins) ** 2
        misfit = solved.chi2[0].astype(float) * len(factor.weighted)
        misfit += self._total(own_misfit - stand_in_misfit)
        counts = len(factor.weighted) - self._total(self._own_weights == 0)
        chi2 = np.maximum(misfit, 0) / np.maximum(counts, 1)
        out.chi2[checkpoint, self._frames] = chi2 * (counts > 0)
        out.phase[checkpoint, self._frames] = solved.phase[0]

    def _total(self, values: NDArray) -> NDArray:
        """Return the sum over each frame's changed slopes."""
        return np.bincount(self._changed.frames, values, minlength=len(self._frames))


def _changed_slopes(
    factor: AppliedFactor, batch: Measurements, frames: NDArray
) -> tuple[SlopeIndex, NDArray, NDArray]:
    """Find the slopes whose weight W' is not W. Return them, their flat indices, and W' / W."""
    rows = batch.slopes.reshape(len(batch.slopes), -1)
    factors = None if batch.weights is None else batch.weights.reshape(rows.shape)
    slope_at = np.full(rows.shape[1], -1)
    slope_at[factor.columns[batch.slopes.shape[1:]]] = factor.weighted
    found = []
    for frame in frames:
        differs = np.isnan(rows[frame])
        if factors is not None:
            differs |= factors[frame] != 1
        found.append(np.flatnonzero(differs & (slope_at >= 0)))
    numbers = np.repeat(np.arange(len(frames)), [len(each) for each in found])
    columns = np.concatenate(found)
    at = frames[numbers], columns
    ratios = np.where(np.isnan(rows[at]), 0.0, 1.0 if factors is None else factors[at])
    return SlopeIndex(numbers, slope_at[columns]), columns, ratios

"""Solves the frames of one segment of a run, with what its estimated prior does not describe."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from frimgpu.analysis.low_orders import LowOrders
from frimgpu.common.arrays import Array, device_of, namespace, placed_like, to_host
from frimgpu.common.errors import FrameError
from frimgpu.common.once import computed_once
from frimgpu.model.status import Status
from frimgpu.reconstructor.batch import Request, reconstruct_batch
from frimgpu.reconstructor.result import Result
from frimgpu.reconstructor.review import USUAL_CHI2, chi2_limit
from frimgpu.reconstructor.setup import Setup, setup_from

_NOISY = 0.05  # the typical χ² from which a file is taken to have noise
_WEAK_PRIOR = 0.1  # the noise over α₀, at which a wavefront of any strength keeps its size
_BETTER_FIT = 1.5


class SegmentSolver:
    """Solves batches of packed frames.

    Parameters
    ----------
    setup
        That of the segment's reconstructor.
    low_orders
        The degree up to which polynomials are fitted apart from the prior.
    static
        A phase that all frames share, which is taken out before the prior and put back after.
    is_r0_estimated
        Whether a frame that is far too strong for the prior may get another.
    """

    def __init__(
        self, setup: Setup, low_orders: int, static: NDArray | None, is_r0_estimated: bool
    ) -> None:
        self._setup = setup
        self._sensor = setup.problem.sensors[0]
        self._modes = LowOrders(self._sensor.mask, low_orders) if low_orders else None
        self._static = static
        self._is_r0_estimated = is_r0_estimated

    def typical_chi2(self, slopes: list[NDArray], request: Request) -> float:
        """Return the median χ² of these frames without their outliers, or NaN if none has one."""
        try:
            result = self._with_prior(self._setup, slopes, replace(request, is_quiet=True))
        except FrameError:  # the run will name that frame
            return np.nan
        chi2 = np.sort(result.chi2[result.converged | (request.iterations is not None)])
        chi2 = chi2[np.isfinite(chi2)]
        return float(chi2[(len(chi2) - 1) // 2]) if len(chi2) else np.nan

    def solve(self, slopes: list[Array], request: Request) -> Result:
        """Solve a batch, whose slopes may be changed. The request has the typical χ²."""
        typical = request.typical_chi2 or 0.0
        request = replace(request, is_quiet=True)
        with device_of(slopes[0]):
            filled = [_blank_filled_frames(each) for each in slopes] if typical > _NOISY else []
            result = self._with_prior(self._setup, slopes, request)
            if self._is_r0_estimated and request.iterations is None:
                result = self._with_strong_frames(result, slopes, request, typical)
            if any(map(len, filled)):
                status = result.status
                frames = placed_like(status, np.unique(np.concatenate(filled)))
                is_lost = status[frames] == int(Status.NO_DATA)
                mended = status[frames] | int(Status.OUTLIERS_LEFT_OUT)
                status[frames] = namespace(status).where(is_lost, int(Status.GARBAGE), mended)
                result = replace(result, _status=status)
        return result

    def _with_prior(self, setup: Setup, slopes: list[Array], request: Request) -> Result:
        """Solve by that set-up, with the static shape and the low orders kept from its prior."""
        problem, apart = setup.problem, None
        if self._static is not None:
            apart = placed_like(slopes[0], self._static)
            slopes = [slopes[0] - placed_like(apart, self._static_slopes).astype(slopes[0].dtype)]
        if self._modes:
            smooth, rest = self._modes.split(slopes[0])
            slopes, apart = [rest], smooth if apart is None else smooth + apart
        named = problem.by_sensor("slopes", slopes if problem.takes_lists else slopes[0])
        result = reconstruct_batch(setup, named, request)
        if apart is not None:
            result.phase[...] += apart
        return result

    def _with_strong_frames(
        self, result: Result, slopes: list[Array], request: Request, typical: float
    ) -> Result:
        """Solve again, with a weak prior, the frames that the estimated one fits badly."""
        chi2 = to_host(result.chi2)
        frames = np.flatnonzero(chi2 > chi2_limit(typical, self._sensor.count / 2))
        if len(frames) == 0 or self._weak is None:
            return result
        setup, gain = self._weak
        picked = placed_like(result.phase, frames)
        own = replace(
            request,
            plan=None,
            out=None,
            total_frames=None,
            typical_chi2=gain * max(typical, USUAL_CHI2),
        )
        again = self._with_prior(setup, [to_host(slopes[0][picked])], own)
        status = to_host(result.status).copy()
        was_garbage = status[frames] == Status.GARBAGE
        is_better = again.converged & (
            was_garbage | (_BETTER_FIT * again.chi2 / gain < chi2[frames])
        )
        status[frames[is_better]] = again.status[is_better] | Status.SOLVED_APART
        again.chi2[...] /= gain
        better = placed_like(picked, frames[is_better])
        for name in ("phase", "iterations", "converged", "chi2"):
            getattr(result, name)[better] = placed_like(picked, getattr(again, name)[is_better])
        return replace(result, _status=placed_like(picked, status))

    @computed_once
    def _static_slopes(self) -> NDArray:
        assert self._static is not None
        return self._sensor.pack(self._sensor.forward(self._static[None]))

    @computed_once
    def _weak(self) -> tuple[Setup, float] | None:
        """The set-up with a weak prior and its factor on χ², unless the run's own is as weak."""
        kind, arguments = self._setup.recipe
        noise = _WEAK_PRIOR * self._setup.problem.finest_deviation * self._sensor.gain
        gain = (float(arguments["noise"]) / noise) ** 2
        changed = {"noise": noise, "preconditioner": "auto"}
        return (setup_from((kind, arguments | changed)), gain) if gain > 1 else None


def _blank_filled_frames(packed: Array) -> NDArray:
    """Set to NaN the frames that one number fills, and return their indices.

    Among noisy frames, such a one is a recorder's code for a lost frame, and no perfect tilt.
    """
    if packed.shape[1] < 8:
        return np.zeros(0, int)
    sizes = abs(packed[:, [0, 1, packed.shape[1] // 3, -1]])
    frames = np.flatnonzero(to_host((sizes == sizes[:, :1]).all(axis=1) & (sizes[:, 0] > 0)))
    if len(frames):
        sizes = abs(to_host(packed[placed_like(packed, frames)]))
        frames = frames[np.nanmax(sizes, axis=1) == np.nanmin(sizes, axis=1)]
        packed[placed_like(packed, frames)] = np.nan
    return frames

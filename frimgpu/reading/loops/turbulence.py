"""Tests whether what is left of a recorded loop, with its mirrors added back, is turbulence.

Turbulence is alike all over the pupil, and does not stand still. Commands that the mirror did not
carry out, or that include its flat, break one or the other.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.messages import Finding, first_few
from frimgpu.model.outliers import mean_squares, variance_limit
from frimgpu.model.sensors.shack_hartmann import ShackHartmann
from frimgpu.reading.slopes.frames import Sample
from frimgpu.reading.slopes.source import SlopeSource

_UNEVEN = 4.0  # the factor by which real lenslets' variances may differ
_LEAST_INDEPENDENT = 8.0  # frames, to tell a static shape from slow turbulence
_MOST_STATIC = 0.25  # of the turbulence's fine detail, that a telescope's own shape may have
_SMOOTHEST = 12.0  # the slopes' variance over their differences', which turbulence stays below


class _OpenLoop(NamedTuple):
    """Maps (frames, 2, ny, nx) of the open-loop slopes, and of the mirrors' share in them."""

    whole: NDArray
    mirrors: NDArray

    @classmethod
    def of(cls, sample: Sample) -> "_OpenLoop | None":
        file = sample.file
        if not (isinstance(file, SlopeSource) and file.mirrors and min(file.mask.shape) > 3):
            return None
        grid = ShackHartmann.from_mask(file.mask)
        measured = np.vstack(
            [each.decoder.decode(rows, np.dtype(float)) for each, rows in sample.rows]
        )
        is_known = np.isfinite(sample.packed).any(axis=1)
        whole = np.where(np.isfinite(sample.packed), sample.packed, np.nan)[is_known]
        parts = whole, whole - measured[is_known]
        return cls(*(grid.unpack(each, np.nan) for each in parts)) if len(whole) > 2 else None


def uneven_mirrors(sample: Sample) -> Iterator[Finding]:
    """Doubt commands that put far more into a few subapertures than turbulence has elsewhere."""
    if (loop := _OpenLoop.of(sample)) is None:
        return
    detail = _fine_detail(loop.whole)
    moving, of_mirrors = (
        _by_cell(each - _mean(each)) for each in (detail, _fine_detail(loop.mirrors))
    )
    if np.isnan(moving).all():
        return
    limit = _UNEVEN * variance_limit(2 * _independent(detail)) * np.nanmedian(moving)
    if len(places := np.argwhere(np.fmin(moving, of_mirrors) > limit) + 1):
        yield Finding(
            "the open-loop slopes are too uneven for turbulence around the subapertures "
            f"{first_few([tuple(each) for each in places.tolist()], 4)}, as where actuators are "
            "dead or clipped and their commands wind up",
            "give the commands that the mirror took, or set those actuators' columns to zero",
        )


def static_mirrors(sample: Sample) -> Iterator[Finding]:
    """Doubt commands that hold a static shape far beyond the turbulence."""
    if sample.file.options.flat is not None or (loop := _OpenLoop.of(sample)) is None:
        return
    detail = _fine_detail(loop.whole)
    moving = _power(detail - _mean(detail))
    independent = _independent(detail)
    limit = max(_MOST_STATIC, _UNEVEN * variance_limit(detail[0].size / 4) / independent) * moving
    is_rough = (
        independent >= _LEAST_INDEPENDENT and _power(_mean(_fine_detail(loop.mirrors))) > limit
    )
    static = _mean(loop.mirrors)
    without_tilt = static - _mean(static.reshape(2, -1).T)[0][:, None, None]
    differences = np.mean([_power(np.diff(loop.whole, axis=axis)) for axis in (2, 3)])
    if is_rough or _power(without_tilt) > _SMOOTHEST * differences:
        yield Finding(
            "the commands hold a static shape far beyond the turbulence, such as the mirror's flat",
            "give those offsets as --flat, or --flat mean to take out all that is static, or "
            "--flat zero if the shape is real",
        )


def _fine_detail(maps: NDArray) -> NDArray:
    """Return each inner subaperture's slopes less the mean of its four neighbours'."""
    around = maps[..., 2:, 1:-1] + maps[..., :-2, 1:-1] + maps[..., 1:-1, 2:] + maps[..., 1:-1, :-2]
    return maps[..., 1:-1, 1:-1] - around / 4


def _mean(frames: NDArray) -> NDArray:
    counts = np.count_nonzero(~np.isnan(frames), axis=0, keepdims=True)
    return np.nansum(frames, axis=0, keepdims=True) / np.where(counts, counts, np.nan)


def _by_cell(maps: NDArray) -> NDArray:
    return _mean((maps**2).reshape(-1, *maps.shape[2:]))[0]


def _power(values: NDArray) -> float:
    return float(mean_squares(values[None])[0])


def _independent(frames: NDArray) -> float:
    """Count the independent frames, from how much a typical slope changes between them."""
    variances = _mean((frames - _mean(frames)) ** 2)
    is_moving = variances > 0
    changes = _mean(np.diff(frames, axis=0) ** 2)[is_moving] / (2 * variances[is_moving])
    renewal = min(1.0, float(np.nanmedian(changes))) if np.isfinite(changes).any() else 0.0
    return max(1.0, len(frames) * renewal / (2 - renewal))

"""Finds how a mirror's stored commands follow the slopes: with which sign, and how much later."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.errors import InputError
from frimgpu.common.messages import Finding
from frimgpu.reading.loops.mirrors import Commands

_FEWEST_TO_JUDGE = 12  # frames
_LEAST_AGREEMENT = 0.5  # between frames, on the sign; a working loop has nearly 1
_LEAST_WITH_LAG = 0.8  # since one of many lags may agree by chance
# A loop's echoes follow the slopes too, and with the other sign, so all these are looked at.
_SEARCHED = 10
_MOST_LAG = 3
_CLEAR_LAG = 1.3  # times the response with no lag; a controller's own filter spreads it a little


class Following(NamedTuple):
    sign: int  # 1 if the matrix is what the sensor sees
    lag: int  # rows from a frame's slopes to the commands that they gave


def following_of(
    name: str,
    commands: Commands,
    response: NDArray,
    frames: NDArray,
    changes: NDArray,
    findings: list[Finding],
) -> Following:
    """Find the sign and the lag from the fact that a working loop moves against the residual.

    It correlates the slopes' `changes` from frame to frame with the changes in the mirror's steps.
    The values themselves vary slowly, and would agree by chance. `response` is (actuators, slopes).
    """
    works = _works(commands, response, frames, changes)
    strengths = {lag: abs(each.sum()) for lag, each in works.items()}
    lag = max(strengths, key=strengths.__getitem__)
    if strengths[lag] <= _CLEAR_LAG * strengths[0] or len(works[lag]) < _FEWEST_TO_JUDGE:
        lag = 0
    count = len(works[lag])
    agreement = works[lag].sum() / abs(works[lag]).sum() if count else 0.0
    least = _LEAST_WITH_LAG if lag else _LEAST_AGREEMENT
    if count >= _FEWEST_TO_JUDGE and abs(agreement) < least:
        raise InputError(
            f"the commands of {name} do not follow the slopes, as a closed loop's would; check "
            "that they are this recording's, and that the matrix's rows are in the slopes' order"
        )
    if count < _FEWEST_TO_JUDGE and (count < 3 or abs(agreement) < 0.9):
        findings.append(
            Finding(
                f"{name} moves in too few frames to tell its matrix's sign, which was taken as "
                "the sensor's response to a command"
            )
        )
        return Following(sign=1, lag=0)
    if abs(lag) > _MOST_LAG:
        raise InputError(
            f"the commands of {name} are out of step: they are {stored_at(lag)}. Give --commands "
            "whose rows are the slopes' frames"
        )
    return Following(sign=-1 if agreement > 0 else 1, lag=lag)


def stored_at(lag: int) -> str:
    rows = "1 row" if abs(lag) == 1 else f"{abs(lag)} rows"
    return f"stored {rows} {'after' if lag > 0 else 'before'} the slopes that gave them"


def _works(
    commands: Commands, response: NDArray, frames: NDArray, changes: NDArray
) -> dict[int, NDArray]:
    """Return for each lag the dot product of the two changes, in each frame that has both."""
    pulls = np.where(np.isfinite(changes), changes, 0) @ np.nan_to_num(response).T
    lags = range(-_SEARCHED, _SEARCHED + 1)
    around = frames + np.arange(lags.start - 2, lags.stop)[:, None]
    sent = commands.sent(around.ravel()).reshape(*around.shape, -1)
    found = {}
    for lag, works in zip(lags, np.diff(np.sum(pulls * sent, axis=2), 2, axis=0), strict=True):
        works = works[np.isfinite(works) & (works != 0)]
        limit = 3 * np.median(abs(works)) if len(works) else 1  # so that no outlying frame decides
        found[lag] = np.clip(works, -limit, limit)
    return found

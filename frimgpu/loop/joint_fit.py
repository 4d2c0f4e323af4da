"""Fits the coarser mirrors at one height together, with the finest one in mind.

Their commands minimise the residual that the finest mirror then leaves, plus a penalty on the phase
that each hands on. With a high penalty, a coarse mirror takes all that it can. That is best, unless
its shapes have bumps that the finest cannot remove again. So the penalty is the highest of a few
values at which turbulent phases lose next to nothing. Phases here are columns over a plane's
support.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.model.priors import Kolmogorov
from frimgpu.model.screens import Screens
from frimgpu.operators.chebyshev import Chebyshev

_PRICES = 10.0, 0.1, 0.01, 0.001  # against that of the residual
_TRIALS = 32
_NEXT_TO_NOTHING = 0.02  # of the residual
_BETWEEN_CORNERS = 0.2  # rad², at an r0 of one pitch: the residual that no fit on corners sees
_RESTRAINT = 1e-7  # keeps actuators that the pupil barely sees near rest


class FinestMirror(NamedTuple):
    """The finest mirror.

    Its commands solve H c = `fit` w by `solver`, and give the phase `shapes` c.
    """

    fit: Any
    solver: Chebyshev | None
    shapes: Any

    def leftover(self, phases: NDArray) -> NDArray:
        commands = self.fit @ phases
        if self.solver is not None:
            commands = self.solver.solve(commands)
        return _centred(phases - self.shapes @ commands)

    def leftover_transpose(self, phases: NDArray) -> NDArray:
        commands = self.shapes.T @ phases
        if self.solver is not None:
            commands = self.solver.transposed().solve(commands)
        return _centred(phases - self.fit.T @ commands)


def joint_fits(
    by_mirror: list[NDArray], finest: FinestMirror | None, support: NDArray
) -> list[NDArray]:
    """Turn each mirror's shapes (points, commands), coarsest first, into its transposed fit.

    If no `finest` mirror is given, the last of them takes that role.
    """
    by_mirror = list(map(_centred, by_mirror))
    shapes = np.hstack(by_mirror)
    ends = np.cumsum([each.shape[1] for each in by_mirror])
    of_residual = shapes if finest is None else finest.leftover_transpose(finest.leftover(shapes))
    residual_normal = shapes.T @ of_residual
    # What mirror k hands on depends on the commands up to its own.
    hands_on = np.arange(ends[-1]) < (ends[:-1] if finest is None else ends)[:, None]
    of_handed_on = shapes * hands_on.sum(axis=0)
    handed_on_normal = shapes.T @ shapes * (hands_on.T.astype(int) @ hands_on)
    energies = [np.full(each.shape[1], np.sum(each**2, axis=0).max() or 1) for each in by_mirror]
    restraint = np.diag(_RESTRAINT * np.concatenate(energies))

    screens = Screens(max(support.shape), Kolmogorov(1.0), 1.0, _TRIALS, np.random.default_rng(0))
    trials = _centred(screens.window(*map(np.arange, support.shape))[:, support].T)
    fits = []
    residuals = []
    for price in _PRICES:
        normal = residual_normal + price * handed_on_normal + restraint
        fits.append(np.linalg.solve(normal, (of_residual + price * of_handed_on).T))
        left = trials - shapes @ (fits[-1] @ trials)
        residuals.append(
            np.var(left if finest is None else finest.leftover(left)) + _BETWEEN_CORNERS
        )
    is_good = np.array(residuals) <= (1 + _NEXT_TO_NOTHING) * min(residuals)
    return np.split(fits[is_good.argmax()], ends[:-1])


def _centred(phases: NDArray) -> NDArray:
    return phases - phases.mean(axis=0)

"""Predicts the reconstructed phase for the moment when a command arrives.

The prediction is linear in the past reconstructions, and its weights are learnt (`learning.py`).

- Tip and tilt each have a filter over their last values and running means, which finds vibration
  lines. Piston passes as it is.
- The rest of the phase has one 3 x 3 stencil, over itself and five running means of itself, that
  all points and targets share. It follows the winds, and averages as much as the noise needs.

The running mean whose pole is 0.5 is the classic law at a gain of 0.5. It is the careful law: a
guard switches to it in the very step in which the residual slopes, or the distance of the phase from
its prediction, pass a limit.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from frimgpu.backends.loop_kernels import (
    CAREFUL_MAP,
    LAGS,
    MAPS,
    MODES,
    POLES,
    LoopKernels,
    PredictorArrays,
)
from frimgpu.common.arrays import Array, to_host

_STENCIL = MAPS * 9
_STATE = "maps", "past", "guard", "predicted"


class PhaseGrid(NamedTuple):
    """The corners of the reconstructed phase, as the predictor and its learning both need them."""

    support: NDArray
    targets: int
    modes: NDArray  # (MODES, points): piston, tip and tilt, orthonormal over the support
    nearest: NDArray  # for each point of the support's padded map, the nearest point of the support

    @classmethod
    def of(cls, support: NDArray, targets: int) -> "PhaseGrid":
        y, x = np.nonzero(support)
        modes = np.zeros((MODES, support.size))
        modes[:, support.ravel()] = np.linalg.qr(np.c_[np.ones(len(x)), x, y])[0].T
        rows, columns = ndimage.distance_transform_edt(
            ~np.pad(support, 1), return_distances=False, return_indices=True
        )
        return cls(support, targets, modes, (rows - 1) * support.shape[1] + columns - 1)


class Predictor:
    """The predictor keeps the newest reconstruction in `phase`, and its guard in `guard`.

    It starts from flat mirrors under the careful law, or from a `saved` state.
    """

    def __init__(
        self, kernels: LoopKernels, grid: PhaseGrid, phase: Array, guard: Array, saved: Any = None
    ) -> None:
        targets, padded = grid.targets, grid.nearest.size
        self._kernels = kernels
        self._phase = phase
        self._law = kernels.vector(_STENCIL + MODES * (MAPS + LAGS) + 2)
        self._law_on_host = kernels.host_array(self._law.shape)
        self._predicted = kernels.vector(len(phase))
        self._arrays = PredictorArrays(
            phase=phase.reshape(targets, -1),
            predicted=self._predicted.reshape(targets, -1),
            modes=kernels.vector_of(grid.modes.ravel()).reshape(MODES, -1),
            nearest=kernels.xp.asarray(grid.nearest.ravel().astype(np.int32)),
            columns=grid.support.shape[1],
            poles=kernels.vector_of([0, *POLES]),
            maps=kernels.vector(targets * MAPS * padded).reshape(targets, MAPS, padded),
            past=kernels.vector(targets * MODES * (MAPS + LAGS)).reshape(targets, MODES, -1),
            stencil=self._law[:_STENCIL].reshape(MAPS, 3, 3),
            filters=self._law[_STENCIL:-2].reshape(MODES, -1),
            limit=self._law[-2:],
            guard=guard,
            work=kernels.vector(padded),
        )
        self.be_careful()
        if saved is not None:
            self._law[:] = kernels.vector_of(saved["law"])
            for name in _STATE:
                getattr(self._arrays, name)[...] = kernels.xp.asarray(saved[name])

    def __call__(self, phase: Array, chi2: Array) -> Array:
        """Take a step's reconstruction, and return the prediction as a flat vector."""
        self._kernels.take_phase(phase, chi2, out=self._phase)
        self._kernels.predict(self._arrays, chi2)
        return self._predicted

    def start_from(self, phase: Array) -> None:
        """Go on as if the reconstruction had always been this flat vector."""
        arrays = self._arrays
        maps, modes = to_host(phase).reshape(arrays.phase.shape), to_host(arrays.modes)
        values = maps @ modes.T
        rest = (maps - values @ modes)[:, None, to_host(arrays.nearest)]
        arrays.maps[...] = self._kernels.xp.asarray(rest)
        arrays.past[...] = self._kernels.xp.asarray(values[..., None])

    def be_careful(self) -> None:
        self._arrays.guard[2:].fill(1)

    def trust_the_weights(self) -> None:
        self._arrays.guard[2:].fill(0)

    def set_law(self, stencil: NDArray, tilt_filters: NDArray, limit: NDArray) -> None:
        """Take a stencil (MAPS, 3, 3), filters (2, MAPS + LAGS), and the guard's limits in rad²."""
        piston = np.eye(1, MAPS + LAGS)
        self._law_on_host[:] = np.concatenate([stencil, piston, tilt_filters, limit], axis=None)
        self._kernels.upload(self._law_on_host, self._law)

    def forget_the_past(self) -> None:
        """Go on as if the phase had always been what the careful law now makes of it."""
        maps, past = self._arrays.maps, self._arrays.past
        maps[...] = maps[:, CAREFUL_MAP, None].copy()
        past[...] = past[..., CAREFUL_MAP, None].copy()

    def saved(self) -> dict[str, NDArray]:
        state = {name: getattr(self._arrays, name) for name in _STATE} | {"law": self._law}
        return {name: to_host(values.copy()) for name, values in state.items()}

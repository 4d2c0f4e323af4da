"""Predicts the reconstructed phase for the moment when a command arrives.

The prediction is linear in the past reconstructions, and its weights are learnt (`learning.py`).

- Tip and tilt each have a filter over their last values and running means, which finds vibration
  lines. Piston passes as it is.
- The rest of the phase has one 3 x 3 stencil, over itself and five running means of itself, that
  all points and targets share. It follows the winds, and averages as much as the noise needs.

A running mean with the pole p is the classic law at a gain of 1 - p. The careful law is one of
them: at first that of 0.5, and then whichever slower one does best. A guard switches to it in the
very step in which the residual slopes, or the phase's distance from its prediction, pass a limit.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from frimgpu.backends.loop_kernels import (
    LAGS,
    MAPS,
    MODES,
    POLES,
    LoopKernels,
    PredictorArrays,
)
from frimgpu.common.arrays import Array, to_host
from frimgpu.model.problem import Problem

QUICKEST_CAREFUL = 1 + POLES.index(0.5)  # among the maps
_SAMPLES = 192  # points of the phase, over all targets
_STENCIL = MAPS * 9
_STATE = "maps", "past", "guard", "predicted"


class PhaseGrid(NamedTuple):
    """The corners of the reconstructed phase, as the predictor and its learning both need them."""

    support: NDArray
    targets: int
    modes: NDArray  # (MODES, points): piston, tip and tilt, orthonormal over the support
    nearest: NDArray  # for each point of the support's padded map, the nearest point of the support
    samples: tuple[NDArray, ...]  # the target, row and column of each point that is learnt from

    @classmethod
    def of(cls, problem: Problem) -> "PhaseGrid":
        support = problem.sensors[0].support
        targets = math.prod(problem.phase_shape[:-2])
        y, x = np.nonzero(support)
        modes = np.zeros((MODES, support.size))
        modes[:, support.ravel()] = np.linalg.qr(np.c_[np.ones(len(x)), x, y])[0].T
        rows, columns = ndimage.distance_transform_edt(
            ~np.pad(support, 1), return_distances=False, return_indices=True
        )
        nearest = (rows - 1) * support.shape[1] + columns - 1
        picks = np.sort(np.random.default_rng(0).permutation(targets * len(y))[:_SAMPLES])
        of_target, picks = np.divmod(picks, len(y))
        return cls(support, targets, modes, nearest, (of_target, y[picks], x[picks]))

    @property
    def logged(self) -> dict[str, int]:
        """The lengths of what the predictor notes in each step."""
        return {"samples": 9 * len(self.samples[0]), "tilts": 2 * self.targets, "guard": 3}


class Predictor:
    """Predicts, and writes what its learning needs into the vectors of `log`.

    Those are the "samples" (9, points) around each of the grid's, without the modes; the "tilts"
    (2, targets); and the "guard". It starts from flat mirrors under the careful law, or from a
    `saved` state.
    """

    def __init__(
        self, kernels: LoopKernels, grid: PhaseGrid, log: dict[str, Array], saved: Any = None
    ) -> None:
        targets, padded = grid.targets, grid.nearest.size
        self._kernels = kernels
        self._phase = phase = kernels.vector(targets * grid.support.size)
        self._law = kernels.vector(_STENCIL + MODES * (MAPS + LAGS) + 3)
        self._law_on_host, self._new_law = kernels.host_array(self._law.shape)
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
            filters=self._law[_STENCIL:-3].reshape(MODES, -1),
            limit=self._law[-3:],
            guard=log["guard"],
            work=kernels.vector(padded),
        )
        of_target, y, x = grid.samples
        dy, dx = np.indices((3, 3)).reshape(2, 9, 1)
        samples = of_target * MAPS * padded + (y + dy) * grid.nearest.shape[1] + x + dx
        tilts = (MODES * np.arange(targets) + [[1], [2]]) * (MAPS + LAGS)
        self._notes = [
            (source.ravel(), kernels.xp.asarray(places.ravel(), np.intp), log[name])
            for source, places, name in (
                (self._arrays.maps, samples, "samples"),
                (self._arrays.past, tilts, "tilts"),
            )
        ]
        self._law[-3:] = kernels.vector_of([np.inf, np.inf, QUICKEST_CAREFUL])
        self.be_careful()
        if saved is not None:
            self._law[:] = kernels.vector_of(saved["law"])
            for name in _STATE:
                getattr(self._arrays, name)[...] = kernels.xp.asarray(saved[name])

    def __call__(self, phase: Array, chi2: Array) -> Array:
        """Take a step's reconstruction, and return the prediction as a flat vector."""
        self._kernels.take_phase(phase, chi2, out=self._phase)
        self._kernels.predict(self._arrays, chi2)
        for note in self._notes:
            self._kernels.gather(*note)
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
        self._arrays.guard[2:] = self._arrays.limit[2:]

    def scale_limits(self, factor: float) -> None:
        self._arrays.limit[:2] *= factor

    def trust_the_weights(self) -> None:
        self._arrays.guard[2:].fill(0)

    def set_law(self, stencil: NDArray, tilts: NDArray, limits: NDArray, careful: int) -> None:
        """Take a stencil (MAPS, 3, 3) and the tilts' filters (2, MAPS + LAGS).

        The guard gets its two `limits` in rad², and the map that is the `careful` law.
        """
        piston = np.eye(1, MAPS + LAGS)
        self._law_on_host[:] = np.concatenate([stencil, piston, tilts, limits, careful], axis=None)
        self._kernels.xp.positive(self._new_law, out=self._law)  # a kernel, which reads the host

    def forget_the_past(self, careful: int) -> None:
        """Go on as if the phase had always been what the `careful` map now makes of it."""
        maps, past = self._arrays.maps, self._arrays.past
        maps[...] = maps[:, careful, None].copy()
        past[...] = past[..., careful, None].copy()

    def saved(self) -> dict[str, NDArray]:
        state = {name: getattr(self._arrays, name) for name in _STATE} | {"law": self._law}
        return {name: to_host(values.copy()) for name, values in state.items()}

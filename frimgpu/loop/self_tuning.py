"""Runs the law that `gain="auto"` stands for: when to learn, what to allow for, and when to stop.

Every few steps it reads the loop's history. It starts, and starts again, under the careful law:

1. The `Identifier` looks at the first frames, and the controller allows for the plant that it finds.
2. The `Learner` fits the predictor's weights, and the predictor takes over.
3. Both go on, in longer blocks. The reconstructor's noise follows the measured one.

A large change of the plant, or a trip of the predictor's guard, leads back to step 1.
"""

import math
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from frimgpu.backends.loop_kernels import LoopKernels
from frimgpu.loop.compensation import Plant
from frimgpu.loop.learning import Learner
from frimgpu.loop.plant_search import PlantSearch
from frimgpu.loop.predictor import PhaseGrid, Predictor
from frimgpu.reconstructor.stream import Stream

INTERVAL = 4  # steps between two looks at the history
BLOCK = 32  # steps between two fits, once the loop is no longer young
_YOUNG = 96  # steps after a start, in which the fits come every other look
_SETTLING = 8  # steps after a start, whose reconstructions teach nothing
_LARGEST_GAIN = 5.0  # of the predictor, at any frequency
# The guard's limits over the highest recent powers. That of the phase varies more by chance.
_GUARD = np.array([2.0, 4.0])
_GUARD_CHANGES = 0.9, 1.25  # the most that a limit falls and rises in a block
_CAUTION = 0.6  # on the largest gain, each time that the careful law cures a trip
_RECOVERY = 1.02  # of the largest gain in a block
_AVERAGING = 0.3  # the share of the white noise that the reconstructor should assume
_NOISE_LEEWAY = 1.4
_NOISE_LOOKS = 3
_KEPT_AT_NEW_NOISE = 0.1  # of what has been learnt


@dataclass
class _Progress:
    """Where the tuning stands. The counts are steps of the history."""

    start: int = 0  # of the present careful spell, or of the one before the present prediction
    learnt: int | None = None  # the end of what the learner has had, once it has begun
    trusted: int | None = None  # the first step with the learnt weights, while they are in force
    checked: int = 0  # the end of what has been searched for a trip
    limits: NDArray | None = None  # of the guard, in rad²
    at_trip: NDArray | None = None  # its powers, until it is known if the careful law cured them
    noise_changes: list[NDArray] = field(default_factory=list)  # that the last looks called for
    largest_gain: float = _LARGEST_GAIN
    noise_factors: list[float] = field(default_factory=list)  # on each sensor's stated noise


class SelfTuning:
    """Tunes its `predictor` and the `stream`'s noise, from the history that `search` keeps."""

    def __init__(
        self, kernels: LoopKernels, stream: Stream, search: PlantSearch, saved: Any = None
    ) -> None:
        problem = stream.problem
        self._stream = stream
        self._search = search
        self._history = history = search.history
        self._grid = PhaseGrid.of(problem.sensors[0].support, math.prod(problem.phase_shape[:-2]))
        self.predictor = Predictor(
            kernels,
            self._grid,
            history.parts["phase"],
            history.parts["guard"],
            saved and saved["predictor"],
        )
        self._learner = Learner(self._grid, search.horizon, saved and saved["learner"])
        if saved:
            self._now = _Progress(**saved["progress"])
        else:
            share = _AVERAGING if problem.models_aliasing else 1.0
            self._now = _Progress(history.steps, noise_factors=[share] * len(problem.sensors))
        stream.scale_noise(self._now.noise_factors)

    @property
    def is_predicting(self) -> bool:
        return self._now.trusted is not None

    def update(self) -> Plant | None:
        """Do what is due after a step. Return the plant if the controller must allow for a new one."""
        history, now = self._history, self._now
        if history.steps % INTERVAL:
            return None
        history.catch_up()
        self._look_for_a_trip()
        is_young = history.known - now.start < _YOUNG * self._search.exposure
        block = 2 * INTERVAL if is_young else BLOCK

        plant = None
        if self._search.is_due(block):
            plant = self._search.look(self.is_predicting)
            self._follow_the_noise()
            if self._search.is_baffled or (plant and plant.is_far_from(self._search.plant)):
                self._start_again()
                now.at_trip = None
            if plant:
                self._search.assume(plant)
                if self._learner.horizon != self._search.horizon:
                    self._learner = Learner(self._grid, self._search.horizon)
        if now.learnt is None and history.known >= now.start + _SETTLING:
            now.learnt = history.known
            self.predictor.forget_the_past()
        elif now.learnt is not None and history.known - now.learnt >= block:
            self._learn()
        return plant

    def _look_for_a_trip(self) -> None:
        history, now = self._history, self._now
        if now.trusted is not None:
            guard = history.between("guard", max(now.checked, now.trusted), history.known)
            if guard[:, 2].any():
                now.at_trip = guard[:, :2].max(axis=0)
                self._start_again()
        now.checked = history.known

    def _start_again(self) -> None:
        now = self._now
        self.predictor.be_careful()
        self._learner.start_again()
        now.start = self._history.steps
        now.learnt = now.trusted = now.limits = None

    def _learn(self) -> None:
        history, now = self._history, self._now
        assert now.learnt is not None
        phases = history.between("phase", now.learnt - 1, history.known)
        powers = history.between("guard", now.learnt, history.known)[:, :2].max(axis=0)
        now.learnt = history.known
        sample = phases[:, :: phases.shape[1] // 64 + 1]
        is_new = (sample[1:] != sample[:-1]).any(axis=1)  # a lost frame leaves the phase as it was
        self._learner.learn(phases[1:] if is_new.all() else phases[1:][is_new])
        if not (self._learner.has_learnt and np.isfinite(powers).all()):
            return
        now.largest_gain = min(_LARGEST_GAIN, _RECOVERY * now.largest_gain)
        if now.at_trip is not None and (now.at_trip > np.sqrt(_GUARD) * powers).any():
            now.largest_gain = max(1.0, _CAUTION * now.largest_gain)
        now.at_trip = None
        limits = _GUARD * powers.astype(float)
        if now.limits is not None and now.limits.all():
            limits = limits.clip(*np.outer(_GUARD_CHANGES, now.limits))
        now.limits = limits
        self.predictor.set_law(*self._learner.weights(now.largest_gain), limits)
        if now.trusted is None:
            now.trusted = history.steps
            self.predictor.trust_the_weights()

    def _follow_the_noise(self) -> None:
        """Have the reconstructor assume what the predictor's averaging leaves of the noise.

        Without a model of the aliasing, the stated noise may stand for that too. So the part of it
        that is not white is kept.
        """
        problem = self._stream.stated_problem
        white = self._search.white_noise / problem.typical_noise
        wanted: NDArray = _AVERAGING * white
        if not problem.models_aliasing:
            wanted = np.maximum(wanted, np.sqrt((1 - white**2).clip(0)))
        now = self._now
        present = np.array(now.noise_factors)
        wanted = np.where(wanted > 0, wanted, present)
        change = np.log(problem.noise_in_effect(wanted) / problem.noise_in_effect(present))
        # A transient makes the slopes rough too, so a change has to last.
        now.noise_changes = [*now.noise_changes[1 - _NOISE_LOOKS :], change]
        is_lasting = (np.sign(change) * now.noise_changes > math.log(_NOISE_LEEWAY)).all(axis=0)
        is_steady = np.ptp(now.noise_changes, axis=0).max() < math.log(_NOISE_LEEWAY)
        if len(now.noise_changes) == _NOISE_LOOKS and is_steady and is_lasting.any():
            now.noise_factors = wanted.tolist()
            now.noise_changes = []
            self._stream.scale_noise(now.noise_factors)
            self._learner.keep(_KEPT_AT_NEW_NOISE)
            now.limits = None

    def saved(self) -> dict[str, Any]:
        return {
            "predictor": self.predictor.saved(),
            "learner": self._learner.saved(),
            "progress": asdict(self._now),
        }

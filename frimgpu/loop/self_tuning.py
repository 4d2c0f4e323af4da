"""Runs the law that `gain="auto"` stands for: when to learn, what to allow for, and when to stop.

Every few steps it reads the loop's history. It starts, and starts again, under the careful law:

1. The `Identifier` looks at the first frames, and the controller allows for what it finds.
2. The `Learner` fits the predictor's weights, and the predictor takes over.
3. Both go on, in longer blocks. The reconstructor's noise follows the measured one.

A large change of the plant, or a trip of the predictor's guard, leads back to step 1.
"""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from frimgpu.backends.loop_kernels import POLES, LoopKernels
from frimgpu.loop.compensation import Plant
from frimgpu.loop.learning import Learner
from frimgpu.loop.plant_search import BLOCK, PlantSearch
from frimgpu.loop.predictor import QUICKEST_CAREFUL, PhaseGrid, Predictor
from frimgpu.model.problem import Problem
from frimgpu.reconstructor.stream import Stream

_YOUNG_BLOCK = 8  # steps between two fits in a young loop; the history is read twice in each
_YOUNG = 96  # steps after a start
_OLD = 256  # steps after a start, from which the fits come more seldom
_WARY = 1000  # steps
_SETTLING = 8  # steps after a start, whose reconstructions teach nothing
_LARGEST_GAIN = 5.0  # of the predictor, at any frequency
# The guard's limits over the highest recent powers. That of the phase varies more by chance.
_GUARD = np.array([2.0, 4.0])
_GUARD_CHANGES = 0.9, 1.25  # the most that a limit falls and rises in a block
_CAUTION = 0.6  # on the largest gain, each time that the careful law cures a trip
_RECOVERY = 1.02  # of the largest gain in a block
AVERAGING = 0.3  # the share of the white noise that the reconstructor should assume
# Over α₀, for a converged tomography and for one of a few iterations. Those would lag with less.
_LEAST_OF_STARS = 0.25, 0.42
_NOISE_LEEWAY = 1.4
_KEPT_AT_A_CHANGE = 0.2  # of what has been learnt


@dataclass
class _Progress:
    """Where the tuning stands. The counts are steps of the history."""

    start: int = 0  # of the present careful spell, or of the one before the present prediction
    learnt: int | None = None  # the end of what the learner has had, once it has begun
    trusted: int | None = None  # the first step with the learnt weights, while they are in force
    rescaled: int = 0  # the first step with the present gains and noise
    checked: int = 0  # the end of what has been searched for a trip
    wary_until: int = 0  # of frames that stored products would refuse
    limits: NDArray | None = None  # of the guard, in rad²
    at_trip: NDArray | None = None  # its powers, until it is known if the careful law cured them
    white_noise: NDArray | None = None  # of each sensor's own readings, at the last look
    careful: int = QUICKEST_CAREFUL  # the map that is the careful law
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
        self._grid = PhaseGrid.of(problem)
        self.predictor = Predictor(kernels, self._grid, history.parts, saved and saved["predictor"])
        self._learner = Learner(self._grid, search.horizon, search.duty, saved and saved["learner"])
        if saved:
            self._now = _Progress(**saved["progress"])
        else:
            stated = stream.stated_problem.typical_noise
            self._now = _Progress(history.steps)
            factors = self._noise_factors_for(stated if problem.models_aliasing else 0 * stated)
            self._now.noise_factors = factors.tolist()
        stream.scale_noise(self._now.noise_factors)

    @staticmethod
    def parts_for(problem: Problem) -> dict[str, int]:
        """Return the lengths of what the history must hold for the tuning."""
        return PhaseGrid.of(problem).logged | {"filled": 1}

    @property
    def expects_whole_frames(self) -> bool:
        """Whether it is long since a frame had to have gaps filled, or could not be solved."""
        return self._history.steps >= self._now.wary_until

    @property
    def is_predicting(self) -> bool:
        return self._now.trusted is not None

    def update(self) -> Plant | None:
        """Do what is due after a step, and return any new plant for the controller to allow for."""
        history, now = self._history, self._now
        is_young = history.known - now.start < _YOUNG * self._search.exposure
        block = _YOUNG_BLOCK if is_young else BLOCK
        if history.steps % (block // 2):
            return None
        history.catch_up()
        if self._stream.can_skip_its_check:
            self._look_for_gaps()
        self._look_for_a_trip()

        plant = None
        if self._search.is_due(block):
            plant = self._search.look(self.is_predicting)
            if self._search.is_baffled:
                self._start_again()
            self._follow_the_noise(plant or self._search.plant)
            if plant:
                self._assume(plant)
        if now.learnt is None and history.known >= now.start + _SETTLING:
            now.learnt = history.known
            self.predictor.forget_the_past(now.careful)
        elif now.learnt is not None:
            old_block = BLOCK * (2 if self._search.duty <= 4 else 4)
            is_old = now.learnt - now.start > _OLD
            if history.known - now.learnt >= (old_block if is_old else block):
                self._learn()
        return plant

    def _assume(self, plant: Plant) -> None:
        search, now = self._search, self._now
        if plant.is_far_from(search.plant):
            self._start_again()
            now.at_trip = None
        elif (growth := (self._common_gain(search.plant) / self._common_gain(plant)) ** 2) != 1:
            self._rescale(growth)
        search.assume(plant)
        if self._learner.horizon != search.horizon:
            self._learner = Learner(self._grid, search.horizon, search.duty)

    def _rescale(self, growth: float) -> None:
        """Allow for a new gain or noise, which may raise the guard's powers by that factor."""
        self._learner.keep(_KEPT_AT_A_CHANGE)
        self.predictor.scale_limits(max(growth, 1))
        self._now.limits = None
        self._now.rescaled = self._history.steps

    def _look_for_gaps(self) -> None:
        history, now = self._history, self._now
        filled, chi2 = (history.between(n, now.checked, history.known) for n in ("filled", "chi2"))
        if filled.any() or not np.isfinite(chi2).all():
            now.wary_until = history.steps + _WARY
            history.parts["filled"].fill(0)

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
        samples, tilts, guard, chi2 = (
            history.between(name, now.learnt, history.known)
            for name in ("samples", "tilts", "guard", "chi2")
        )
        now.learnt = history.known
        powers = guard[:, :2].max(axis=0)
        is_solved = slice(None) if np.isfinite(chi2).all() else np.isfinite(chi2[:, 0])
        self._learner.learn(samples[is_solved], tilts[is_solved])
        is_stale = history.known < now.rescaled + _YOUNG_BLOCK // 2
        if is_stale or not (self._learner.has_learnt and np.isfinite(powers).all()):
            return
        if now.at_trip is not None and (powers > _GUARD_CHANGES[1] * now.at_trip).any():
            now.at_trip = powers  # it is still growing, and the weights would learn to feed that
            self._learner.start_again()
            return
        now.largest_gain = min(_LARGEST_GAIN, _RECOVERY * now.largest_gain)
        if now.at_trip is not None and (now.at_trip > np.sqrt(_GUARD) * powers).any():
            now.largest_gain = max(1.0, _CAUTION * now.largest_gain)
        now.at_trip = None
        limits = _GUARD * powers.astype(float)
        if now.limits is not None and now.limits.all():
            limits = limits.clip(*np.outer(_GUARD_CHANGES, now.limits))
        now.limits = limits
        now.careful = round(self._learner.best_mean())
        weights = self._learner.weights(now.largest_gain, self._search.may_saturate)
        self.predictor.set_law(*weights, limits, now.careful)
        if now.trusted is None:
            now.trusted = history.steps
            self.predictor.trust_the_weights()

    def _noise_factors_for(self, white: NDArray, gain: float = 1.0) -> NDArray:
        """Return the factors on each sensor's stated noise that suit this much white noise.

        The reconstructor should assume what the predictor's averaging leaves of it. Without a model
        of the aliasing, the stated noise may stand for that too, so its other part is kept. Like
        the noise, a sensor's own error grows as its `gain` falls.
        """
        problem = self._stream.stated_problem
        stated = problem.typical_noise
        white = white / gain
        pole = POLES[self._now.careful - 1]
        wanted = min(AVERAGING, ((1 - pole) / (1 + pole)) ** 0.5) * white
        if not problem.models_aliasing:
            wanted = np.maximum(wanted, np.sqrt((stated**2 - _NOISE_LEEWAY * white**2).clip(0)))
        turbulence = problem.finest_deviation * problem.strength**0.5
        errors = np.array([sensor.error_in_a_loop(turbulence) for sensor in problem.sensors])
        wanted = np.maximum(wanted, errors / min(gain, 1))
        if problem.takes_lists:
            wanted = np.maximum(wanted, _LEAST_OF_STARS[self._stream.stops_early] * turbulence)
        is_probed = np.isin(np.arange(len(stated)), self._search.probed_sensors)
        return np.where(is_probed, wanted / stated, 1)

    def _follow_the_noise(self, plant: Plant) -> None:
        """Follow a noise that two looks agree on, since a transient makes the slopes rough too."""
        problem, now = self._stream.stated_problem, self._now
        last, now.white_noise = now.white_noise, self._search.white_noise.copy()
        if last is None:
            return
        is_steady = abs(now.white_noise - last) < (_NOISE_LEEWAY - 1) / 2 * last
        wanted = self._noise_factors_for(now.white_noise, self._common_gain(plant))
        wanted = np.where(is_steady & (wanted > 0), wanted, now.noise_factors)
        before, after = map(problem.noise_in_effect, (np.array(now.noise_factors), wanted))
        if np.maximum(before / after, after / before).max() > _NOISE_LEEWAY:
            now.noise_factors = wanted.tolist()
            self._stream.scale_noise(now.noise_factors)
            self._rescale((before / after).max() ** 2)

    def _common_gain(self, plant: Plant) -> float:
        return plant.common_gain(self._search.counts)

    def saved(self) -> dict[str, Any]:
        return {
            "predictor": self.predictor.saved(),
            "learner": self._learner.saved(),
            "progress": asdict(self._now),
        }

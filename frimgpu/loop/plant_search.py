"""Keeps a loop's history, and searches it for the plant."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from frimgpu.backends.loop_kernels import LoopKernels
from frimgpu.common.arrays import Array
from frimgpu.loop.compensation import Plant
from frimgpu.loop.frame_buffers import FrameBuffers
from frimgpu.loop.history import LoopHistory
from frimgpu.loop.identification import Identifier, Mismatch
from frimgpu.loop.probes import GAIN, SHARPNESS, SHIFT_X, SHIFT_Y, TURN, Probes
from frimgpu.model.problem import Problem, is_fried
from frimgpu.model.timing import Timing

BLOCK = 32  # readings in one look, once a loop is no longer young
_KEPT_READINGS = 6 * BLOCK
_MOST_ADDED_DELAY = 8  # steps, over the stated delay
_GAINS = 0.1, 10.0
_LEAST_RESPONSE = 0.35  # with its error; a mirror with less is miswired, and is not allowed for
# The limits of a new gain over the last, under the careful law and under the predictor. Too low a
# guess would make the loop unstable, and a predictor that has not tripped is not far too strong.
_GAIN_STEPS = (0.6, 10.0), (0.6, 1.2)
_LARGEST_SHIFT = 2.0  # cells
_CLOSING = 32  # steps, in which a closing loop says little of a pyramid's gain or delay
_CLOSED = 0.3  # of the readings' mean square
_DRIFT = 0.25  # the doubt that always remains of an optical gain
_WATCHFUL = 400  # readings after a change of the plant, in which every block is searched
# Otherwise one block in so many is, for a sensor of that many slopes. Large loops must be quick.
_DUTIES = {0: 1, 1000: 2, 4000: 4}
_DUTY_OF_QUICKEST = 16  # for one large Shack-Hartmann sensor


class PlantSearch:
    """Logs the `probes` and the commands of every step, and holds the `plant` that is assumed.

    `counts` has each mirror's number of commands. The history also has parts for the predictor, of
    the lengths in `more`.
    """

    def __init__(
        self,
        kernels: LoopKernels,
        problem: Problem,
        probes: Probes,
        counts: list[int],
        timing: Timing,
        more: dict[str, int],
        saved: Any = None,
    ) -> None:
        self._kernels = kernels
        self._probes = probes
        self.probed_sensors = np.unique(probes.sensors)
        self.counts = counts
        self.may_saturate = not all(sensor.is_linear for sensor in problem.sensors)
        self.duty = max(duty for size, duty in _DUTIES.items() if problem.sensors[0].count >= size)
        if is_fried(problem) and self.duty == max(_DUTIES.values()):
            self.duty = _DUTY_OF_QUICKEST
        self._stated = timing
        self.stated_delay = timing.delays[probes.sensors[0]]
        self.exposure = timing.exposures[probes.sensors[0]]
        widths = {
            "readings": len(probes.rows),
            "weights": len(probes.rows),
            "commands": sum(counts),
            "chi2": 1,
        }
        length = _KEPT_READINGS * self.exposure + 2 * math.ceil(
            self.stated_delay + _MOST_ADDED_DELAY
        )
        self.history = LoopHistory(kernels, widths | more, length, saved and saved["history"])
        self._places: dict[FrameBuffers, Array] = {}
        # Each sensor's white noise in radians, raised where it is correlated with the others'.
        self.white_noise = np.full(len(problem.sensors), np.nan)
        # The readings' mean square when a plant was found that cannot be allowed for, or zero.
        self._baffled_at: float = saved["baffled_at"] if saved else 0.0
        self.plant = (
            Plant(*saved["plant"]) if saved else Plant.nominal(self.stated_delay, len(counts))
        )
        self._errors = saved["errors"] if saved else np.zeros(len(probes.kinds))
        self._identifier = self._new_identifier(saved and saved["moments"])
        # The steps from which the plant has been as assumed, and up to which it was searched.
        self._since: int = saved["since"] if saved else 0
        self._searched: int = saved["searched"] if saved else 0

    @property
    def timing(self) -> Timing:
        """The stated timing, with the delay that was found."""
        added = self.plant.delay - self.stated_delay
        return self._stated._replace(
            delays=[max(1.0, each + added) for each in self._stated.delays]
        )

    @property
    def horizon(self) -> float:
        """The steps from the middle of a reading to the middle of its commands' effect."""
        return self.plant.delay + self.exposure - 1

    @property
    def is_baffled(self) -> bool:
        """Whether the plant cannot be allowed for. That holds until the loop closes after all."""
        return self._baffled_at > 0

    def prepare_for(self, frame: FrameBuffers) -> None:
        """Find the probes in a frame's buffers, since a step on a GPU may not allocate."""
        if frame not in self._places:
            rows = self._kernels.xp.asarray(self._probes.rows)
            self._places[frame] = frame.arrays.positions[rows].astype(np.intp)

    def log(self, frame: FrameBuffers, commands: Array) -> None:
        """Note this step's readings, and the commands that the mirrors took in the last."""
        parts, places = self.history.parts, self._places[frame]
        self._kernels.gather(frame.arrays.residual, places, parts["readings"])
        if frame.arrays.factors is None:
            parts["weights"].fill(1)
        else:
            self._kernels.gather(frame.arrays.factors, places, parts["weights"])
        parts["commands"][...] = commands

    def is_due(self, block: int) -> bool:
        """Tell whether enough steps have passed for a look at that many readings."""
        waiting = (self.history.known - self._identifier.span - self._searched) / self.exposure
        if self._searched == self._since:
            return waiting >= 4
        is_watchful = self._since > 0 and self._searched < self._since + _WATCHFUL * self.exposure
        return waiting >= block * (1 if is_watchful or block < BLOCK else self.duty)

    def look(self, is_predicting: bool) -> Plant | None:
        """Take in the newest steps. Return another plant, if they show one beyond doubt."""
        end = self.history.known
        steps = end - self._identifier.span - self._searched
        first = self._searched + max(0, steps - BLOCK * self.exposure)
        self._searched += steps
        readings, commands = self._logged(first, end)
        variances = self._identifier.observe(readings, commands, steps, is_predicting)
        variances *= self.plant.common_gain(self.counts) ** 2
        for n in self.probed_sensors:
            own = variances[(self._probes.sensors == n) & np.isfinite(variances)]
            own = own * self._identifier.shared_noise
            self.white_noise[n] = np.sqrt(own.mean()) if len(own) else np.nan

        if self._identifier.is_refuted:
            return self._back_to_stated()
        mismatch = self._identifier.mismatch()
        power = float(np.nanmean(np.r_[readings.ravel() ** 2, 0]))
        if power - np.nan_to_num(variances).mean() < _CLOSED * self._baffled_at:
            self._baffled_at = 0.0
        if self.may_saturate and end < _CLOSING * self.exposure:
            self._identifier = self._new_identifier()
            if mismatch and (mismatch.changes[self._probes.kinds == GAIN] < 0).all():
                return None  # a saturated sensor answers weakly, and seems to answer late
        if mismatch is None or not (mismatch.changes.any() or mismatch.delay != self.plant.delay):
            return None
        found = self._plant_with(mismatch)
        highest = (1 + mismatch.changes + mismatch.errors)[self._probes.kinds == GAIN]
        if (
            (highest < _LEAST_RESPONSE).any()
            or abs(found.shifts).max() > _LARGEST_SHIFT
            or found.delay > self.stated_delay + _MOST_ADDED_DELAY
        ):
            if self._offsets_to_stated():  # the last finding is in doubt too
                return self._back_to_stated()
            self._baffled_at = self._baffled_at or power
            return None
        self._errors = mismatch.errors
        steps = np.clip(found.gains / self.plant.gains, *_GAIN_STEPS[is_predicting])
        return found._replace(gains=np.clip(steps * self.plant.gains, *_GAINS))

    def _back_to_stated(self) -> Plant:
        """Return the stated delay and registration with the present gains."""
        self._baffled_at = 0.0
        self._errors = self._errors * (self._probes.kinds == GAIN)
        return Plant.nominal(self.stated_delay, len(self.counts))._replace(gains=self.plant.gains)

    def assume(self, plant: Plant) -> None:
        """Go on with another plant. The evidence so far was on the last one, and is dropped."""
        self.plant = plant
        self._identifier = self._new_identifier()
        self._since = self._searched = self.history.steps + math.ceil(plant.delay)

    def diagnosis(self) -> Plant | None:
        """Wait for the very last steps, and return the plant that they alone show."""
        self.history.wait()
        identifier = self._new_identifier()
        end = self.history.steps
        first = max(self._since, end - identifier.span - 16 * self.exposure)
        if end - first <= identifier.span:
            return None
        identifier.observe(*self._logged(first, end), end - first, is_predicting=False)
        mismatch = identifier.mismatch()
        return mismatch and self._plant_with(mismatch)

    def _logged(self, first: int, end: int) -> tuple[NDArray, NDArray]:
        """Return those steps' readings, with NaN for any that is not new, and their commands."""
        history = self.history
        readings = history.between("readings", first - 1, end)
        is_repeat = ((readings[1:] == readings[:-1]) | np.isnan(readings[1:])).all(axis=1)
        is_unused = (history.between("weights", first, end) == 0) | is_repeat[:, None]
        readings = np.where(is_unused, np.nan, readings[1:] / self.plant.common_gain(self.counts))
        return readings, history.between("commands", first - self._identifier.lead + 1, end)

    def _plant_with(self, mismatch: Mismatch) -> Plant:
        probes = self._probes
        changes = np.zeros((SHARPNESS + 1, len(self.counts)))
        changes[probes.kinds, probes.mirrors] = mismatch.changes
        gains = 1 + changes[GAIN]
        moved = changes / np.where(
            gains > _GAINS[0], gains, np.inf
        )  # the readings show the product
        return Plant(
            mismatch.delay,
            self.plant.gains * gains,
            self.plant.shifts + moved[[SHIFT_X, SHIFT_Y]].T,
            self.plant.turns + np.degrees(moved[TURN] / probes.radii),
        )

    def _new_identifier(self, saved: Any = None) -> Identifier:
        drifts = (self._probes.kinds == GAIN) * self.may_saturate * _DRIFT
        errors = np.maximum(self._errors, drifts)
        delay, stated = self.plant.delay, self._offsets_to_stated()
        return Identifier(self._probes, self.counts, delay, self.exposure, errors, stated, saved)

    def _offsets_to_stated(self) -> tuple[float, NDArray] | None:
        """Return the stated delay and the changes that undo any shift and turn, if any differs.

        The gains stay, since a closed loop's readings always look smoother with a lower one.
        """
        probes = self._probes
        changes = np.zeros((SHARPNESS + 1, len(self.counts)))
        changes[[SHIFT_X, SHIFT_Y]] = -self.plant.shifts.T
        changes[TURN] = -np.radians(self.plant.turns) * probes.radii
        if self.plant.delay == self.stated_delay and not changes.any():
            return None
        return self.stated_delay, changes[probes.kinds, probes.mirrors]

    def saved(self) -> dict[str, Any]:
        return {
            "history": self.history.saved(),
            "errors": self._errors,
            "baffled_at": self._baffled_at,
            "plant": tuple(self.plant),
            "moments": self._identifier.saved(),
            "since": self._since,
            "searched": self._searched,
        }

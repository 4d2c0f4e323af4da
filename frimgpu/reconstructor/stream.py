"""Frame-by-frame reconstruction with warm starts, for closed loops."""

import math
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from frimgpu.backends.protocol import Job, Measured, Solution
from frimgpu.common.arrays import real_array
from frimgpu.common.checks import LARGEST_COUNT, whole_number
from frimgpu.common.devices import Array, device_of, on_device, placed_like, to_host
from frimgpu.common.errors import InputError
from frimgpu.model.frames import refuse_infinite, single_frame_is_packed
from frimgpu.model.sensor import Sensor
from frimgpu.reconstructor.engine import Engine
from frimgpu.reconstructor.result import Result

STREAM_ITERATIONS = 3


class Stream:
    """Reconstructs one frame after another, each starting from the last.

    `Reconstructor.stream` and `Tomograph.stream` make one. On a GPU its state stays on the device.
    A pickle holds that state too, so the copy goes on where the original was.

    Examples
    --------
    >>> import frimgpu
    >>> mask, prior = frimgpu.annulus(16), frimgpu.Kolmogorov(r0=1.0)
    >>> data = frimgpu.simulate(mask, prior, noise=0.3, frames=4)
    >>> stream = frimgpu.Reconstructor(mask, prior, noise=0.3).stream(iterations=3)
    >>> first, second = stream.step(data.slopes[0]), stream.step(data.slopes[0])
    >>> print(second.chi2 < first.chi2)
    True
    """

    def __init__(self, engine: Engine, iterations: int | None, layers: bool = False) -> None:
        self._with_layers = layers
        self.sensors, self._engine = engine.sensors, engine
        self.home, self.takes_lists = (engine.backend, engine.dtype), len(engine.phase_shape) > 2
        if iterations is not None:
            iterations = whole_number("iterations", iterations, 1, LARGEST_COUNT)
        self._iterations, self._method = iterations, engine.method_for(sys.maxsize, iterations)
        self._marks = (iterations or self._method.preconditioner.max_iterations,)
        self._stop = self._method.stop(1.0)
        self._session = self._method.solver.session(self._stop)
        self._updates: dict[str, Any] = {"r0": None, "noise": None}
        self._strength = 1.0  # of the turbulence, relative to the prior

    def step(self, slopes: Any, weights: Any = None) -> Result:
        """Reconstruct one frame, from where the last one ended.

        Parameters
        ----------
        slopes
            (2, ny, nx) or packed, in radians; NaN means missing. For a Tomograph, a list with a
            frame of each star.
        weights
            Shaped like `slopes`. They multiply 1/noise² for this frame alone, and 0 leaves a slope
            out.

        Returns
        -------
        Result
            Without a frame axis: its `phase` is (ny + 1, nx + 1), after any axis of targets.

        Notes
        -----
        Device arrays are not checked, as that would wait for the GPU. An infinite slope there, or a
        weight that is negative or not finite, gives a frame of NaN that is not `converged`. Later
        frames are unharmed.
        """
        measured, template = self.measured(slopes, weights)
        job = self._job(measured)
        if self._with_layers:
            job.layers = self._engine.room_for_layers(measured[0].slopes, 1)
        result = self.result_of(self._unless_overflowed(self._session.step(job)), template)
        if job.layers is None:
            return result
        return replace(result, layers=self._engine.layers_in(placed_like(template, job.layers)[0]))

    def update(self, *, r0: float | None = None, noise: Any = None) -> None:
        """Change the model for the frames to come, and keep the state.

        Parameters
        ----------
        r0
            The new Fried parameter, in the unit of the pitch.
        noise
            The new noise in radians, as the reconstructor takes it. For a Tomograph, a list with an
            entry for each star.
        """
        updates = dict(self._updates)
        if r0 is not None:
            updates["r0"] = r0
        if noise is not None:
            updates["noise"] = self._engine.own_noise(noise)
        preconditioner, strength = self._engine.retuned(self._method, **updates)
        stop = preconditioner.stop(1.0, self._engine.dtype)
        self._session.retune(preconditioner, stop)
        self._updates, self._strength, self._stop = updates, strength, stop

    def reset(self) -> None:
        """Forget the last frame, so that the next starts from a flat wavefront."""
        self._session.start_from(None)

    # These three, `home` and `takes_lists` serve the Controller, and are not public.

    def measured(self, slopes: Any, weights: Any) -> tuple[tuple[Measured, ...], Array]:
        """A step's arguments, checked, and the array whose place results should share."""
        engine = self._engine
        given = {n: real_array(n, each) for n, each in engine.by_sensor("slopes", slopes).items()}
        factors = [None] * len(given)
        if weights is not None:
            factors = list(engine.by_sensor("weights", weights).values())
        template = next(iter(given.values()))
        parts = self.sensors, given, given.values(), factors
        return tuple(map(partial(self._measured, template), *parts)), template

    def repeated(
        self,
        measured: tuple[Measured, ...],
        before: Callable[[], None],
        after: Callable[[Solution], None],
    ) -> Callable[[], Solution]:
        """As `Session.repeated`, and it follows updates."""
        bound: list[Any] = [None, None]

        def step() -> Solution:
            if bound[0] is not self._updates:
                bound[:] = self._updates, self._session.repeated(self._job(measured), before, after)
            return self._unless_overflowed(bound[1]())

        return step

    def result_of(self, solution: Solution, template: Array) -> Result:
        phase, iterations, converged, chi2 = (part[0, 0] for part in solution)
        if self._strength != 1:
            with device_of(chi2):
                chi2 = chi2 / self._strength
        if on_device(template) != on_device(phase):
            parts = phase, iterations, converged, chi2
            phase, iterations, converged, chi2 = (placed_like(template, p)[()] for p in parts)
        return Result(phase, iterations, converged, chi2, self._method.name)

    def __reduce__(self) -> tuple[Any, ...]:
        state = self._updates, self._session.unknowns()
        return type(self), (self._engine, self._iterations, self._with_layers), state

    def __setstate__(self, state: tuple[dict[str, Any], np.ndarray]) -> None:
        updates, unknowns = state
        if any(value is not None for value in updates.values()):
            self.update(**updates)
        self._session.start_from(unknowns)

    def _job(self, measured: tuple[Measured, ...]) -> Job:
        return Job(measured, self._marks, self._stop, until_converged=self._iterations is None)

    def _unless_overflowed(self, solution: Solution) -> Solution:
        if not on_device(solution.chi2) and not math.isfinite(solution.chi2.item()):
            self.reset()
            raise InputError("the frame overflows, and the stream was reset; check its units")
        return solution

    def _measured(
        self, template: Array, sensor: Sensor, name: str, slopes: Array, weights: Any
    ) -> Measured:
        packed, frame = (
            single_frame_is_packed(sensor, slopes.shape, name),
            self._engine.placed(slopes, template),
        )
        if not on_device(frame):
            refuse_infinite(sensor, frame)
        if weights is None:
            return Measured(frame[None], packed)
        weights = real_array("weights", weights)
        weights = weights if self._engine.backend.on_device else to_host(weights)
        if weights.shape != slopes.shape:
            raise InputError(
                f"weights must have the slopes' shape {slopes.shape}, not {weights.shape}"
            )
        if not on_device(weights):
            used = weights if packed else weights[:, sensor.mask]
            if not (np.isfinite(used) & (used >= 0)).all():
                raise InputError("weights must be finite and not negative; 0 leaves a slope out")
        return Measured(frame[None], packed, weights[None])

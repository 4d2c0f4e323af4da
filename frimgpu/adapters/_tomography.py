"""What the adapters for several sensors share."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from frimgpu._pickles import Picklable
from frimgpu.adapters._descriptions import MirrorDescription, SensorDescription, for_stars, light_on
from frimgpu.adapters._loop import joined, split_up
from frimgpu.adapters._noise import NoiseGauge
from frimgpu.adapters._progress import Report, shown
from frimgpu.common.arrays import Array, device_of, real_array
from frimgpu.common.errors import InputError
from frimgpu.common.signatures import defaults_of
from frimgpu.loop import Controller
from frimgpu.loop.mirror_matrices import setup_for
from frimgpu.loop.running_loop import Gain
from frimgpu.model.priors import turbulence
from frimgpu.model.sensors.shack_hartmann import ShackHartmann
from frimgpu.model.tomography.lenslets import COARSE
from frimgpu.reconstructor.stream import WARM_ITERATIONS, Iterations, resolved_iterations
from frimgpu.tomography import Atmosphere, GuideStar, TiltStar, Tomograph

_CONTROLLER = defaults_of(Controller)
_PREDICTING_ITERATIONS = 20  # a predictor cannot make up for the lag of fewer
_WIDEST_LOW_ORDER_SENSOR = 2  # subapertures


class TomographyLoop(Picklable):
    """`step(slopes)` takes each sensor's slopes, and returns the commands of each mirror.

    A sensor of one subaperture is a tilt star. Lasers `ignore` tilt if there is any natural star.
    `noise` is one number or one for each sensor, in radians across its subaperture, or for a tilt
    star across one of the finest. Without it, it is read off steps 10 to 29. Other `options` go to
    the Tomograph. `controller`, `tomograph` and `mirrors` are the parts inside.
    """

    _stored_as: ClassVar = {
        "_sequence": "sequence",
        "_exposures": "exposures",
        "_sensors": "sensors",
        "_scales": "scales",
        "_gauges": "gauges",
    }

    def __init__(
        self,
        sensors: Sequence[SensorDescription],
        mirrors: Sequence[MirrorDescription],
        atmosphere: Atmosphere,
        pupil: NDArray,
        diameter: float,
        report: Report | None = None,
        *,
        target_weights: Any = None,
        ignore: Any = None,
        noise: Any = None,
        gain: Gain = _CONTROLLER["gain"],
        leak: float = _CONTROLLER["leak"],
        delay: Any = _CONTROLLER["delay"],
        iterations: Iterations = "auto",
        exposure: Any = None,
        seen: Any = _CONTROLLER["seen"],
        **options: Any,
    ) -> None:
        if any(each.pyramid for each in sensors):
            raise InputError(
                "a pyramid is served only as the one sensor, on a natural star and with mirrors in "
                "the pupil; tomography needs Shack-Hartmann sensors"
            )
        # The finest sensor becomes the first star, which sets the grid of the phase.
        sizes = [len(each.order) for each in sensors]
        finest = sizes.index(max(sizes))
        if sizes[finest] <= _WIDEST_LOW_ORDER_SENSOR:
            raise InputError("tomography needs a sensor of more than 2 x 2 subapertures")
        self._sequence = [finest, *(n for n in range(len(sensors)) if n != finest)]

        def by_star(name: str, given: Any) -> list[Any]:
            values = list(given) if np.ndim(given) else [given] * len(sensors)
            if len(values) != len(sensors):
                raise InputError(f"give one {name}, or one for each of the {len(sensors)} sensors")
            return [values[n] for n in self._sequence]

        levels = by_star("noise", noise)
        exposure = [each.exposure for each in sensors] if exposure is None else exposure
        self._exposures = by_star("exposure", exposure)
        sensors = [sensors[n] for n in self._sequence]
        # The index map of a lone subaperture would read as an empty mask.
        self._sensors = [
            ShackHartmann.from_mask(s.order if s.order.size > 1 else [[1]]) for s in sensors
        ]
        self._scales: list[float] = []
        self._gauges: dict[int, NoiseGauge] = {}
        stars: list[GuideStar] = []
        for n, (sensor, level) in enumerate(zip(sensors, levels, strict=True)):
            light, shares = light_on(sensor, pupil)
            size = len(sensor.order)
            place = _place(sensor, diameter, light)
            if size == 1:
                level = _tilt_noise(sensor, stars[0], level if np.ndim(noise) else None)
                star: GuideStar = TiltStar([[True]], noise=level * sizes[finest], **place)
            else:
                width = _width_for_noise(size, sizes[finest])
                self._gauges[n] = gauge = NoiseGauge(level, shares, gain, width)
                ignored = _ignored(sensor, sensors, ignore)
                star = GuideStar(sensor.order, noise=gauge.map(), ignore=ignored, **place)
            stars.append(star)
            self._scales.append(float(sensor.to_radians * star.pitch / diameter))

        self.tomograph = Tomograph(atmosphere, stars, **options)
        self.mirrors = [
            for_stars(each, self.tomograph, pupil, sensors[0].placement)
            for each in shown(mirrors, "fitting the mirrors", report)
        ]
        few = _PREDICTING_ITERATIONS if isinstance(gain, str) else WARM_ITERATIONS
        self.controller = Controller(
            self.tomograph,
            self.mirrors,
            gain,
            leak,
            by_star("delay", delay),
            resolved_iterations(setup_for(self.tomograph, self.mirrors), iterations, few),
            target_weights=target_weights,
            exposure=self._exposures,
            seen=seen,
        )

    def step(self, slopes: Sequence[Any], *, applied: Any = None) -> list[Array]:
        """Move the mirrors for one frame.

        Parameters
        ----------
        slopes
            Each sensor's, as the simulator gives them.
        applied
            What each mirror really took of the last commands.

        Returns
        -------
        list
            Each mirror's commands, in its own order and unit.
        """
        commands = self.controller.step(self.in_radians(slopes), applied=joined(applied))
        waiting = {n: gauge for n, gauge in self._gauges.items() if not gauge.is_settled}
        if waiting and (frames := self.controller.open_loop_slopes) is not None:
            for n, gauge in waiting.items():
                gauge.watch(self._sensors[n], frames[n], self._exposures[n])
            if any(gauge.is_settled and gauge.sets_the_noise for gauge in waiting.values()):
                maps = {n: gauge.map() for n, gauge in self._gauges.items()}
                self.controller.stream.update(noise=list(map(maps.get, range(len(frames)))))
        return split_up(commands, [mirror.count for mirror in self.mirrors])

    def in_radians(self, slopes: Sequence[Any]) -> list[Array]:
        """Return each sensor's slopes as the Tomograph takes them."""
        if len(slopes) != len(self._sensors):
            raise InputError(f"give the slopes of {len(self._sensors)} sensors, not {len(slopes)}")
        frames = []
        for n, (number, sensor) in enumerate(zip(self._sequence, self._sensors, strict=True)):
            if (own := real_array("slopes", slopes[number])).size != 2 * sensor.valid:
                raise InputError(
                    f"sensor {number} has {2 * sensor.valid} slopes, not shape {own.shape}"
                )
            with device_of(own):  # a tilt star in an older pickle may have 2 x 2 lenslets
                own = own.ravel() if n in self._gauges else own.reshape(2, -1).mean(axis=1)
                frames.append(self._scales[n] * own)
        return frames

    def reset(self) -> None:
        """Start again from flat mirrors."""
        self.controller.reset()

    def _saved(self) -> dict[str, Any]:
        gauges = {n: gauge.saved() for n, gauge in self._gauges.items()}
        return super()._saved() | {
            "gauges": gauges,
            "sensors": [each.order for each in self._sensors],
        }

    def _load(self, saved: dict[str, Any]) -> None:
        super()._load(saved)
        self._gauges = {n: NoiseGauge.restored(each) for n, each in saved["gauges"].items()}
        self._sensors = [ShackHartmann(order) for order in saved["sensors"]]


def layered(
    r0: float, outer_scales: Any, heights: Any, shares: Any, zenith: float = 0.0
) -> Atmosphere:
    """Build an Atmosphere from layers of any total strength, each with its own outer scale."""
    fractions = np.asarray(shares, float) / np.sum(shares)
    outer_scale = float(np.sum(fractions * np.asarray(outer_scales, float)))
    kept = fractions > 0
    return Atmosphere(
        turbulence(r0, outer_scale), np.asarray(heights)[kept], fractions[kept], zenith
    )


def _place(sensor: SensorDescription, diameter: float, light: NDArray) -> dict[str, Any]:
    """Return a star's keywords for its position, and its sensor's registration and light."""
    radius, degrees = sensor.polar
    angle = math.radians(degrees)
    rotation, offset, size = sensor.placement
    return {
        "pitch": size * diameter / len(sensor.order),
        "direction": (radius * math.cos(angle), radius * math.sin(angle)),
        "height": sensor.height,
        "rotation": rotation,
        "offset": np.multiply(offset, diameter / len(light)),
        "illumination": light,
    }


def _width_for_noise(size: int, finest: int) -> float:
    """Return the `width` of the noise gauge for a sensor of that many lenslets across.

    The lasers may leave tilt and focus to a low-order sensor alone. However wide its lenslets are,
    it is therefore trusted about as much as a tilt star, unless its readings prove noisier.
    """
    if size <= _WIDEST_LOW_ORDER_SENSOR:
        return COARSE
    return finest / size if finest >= COARSE * size else 1.0


def _tilt_noise(sensor: SensorDescription, first: GuideStar, given: float | None) -> float:
    """Return a tilt star's noise, in radians across a subaperture of the `first` star."""
    if sensor.ignore and "tilt" in sensor.ignore:
        raise InputError("a sensor of one subaperture must keep its tilt")
    return first.noise.min() / math.sqrt(first.grid.valid) if given is None else given


def _ignored(sensor: SensorDescription, sensors: Sequence[SensorDescription], given: Any) -> Any:
    """Return the modes that a star ignores.

    They include all that the simulator removes from its slopes.
    """
    if math.isinf(sensor.height):
        return sensor.ignore or ()
    if given is None:
        has_natural_star = any(math.isinf(each.height) for each in sensors)
        given = ("tilt",) if has_natural_star and sensor.ignore is None else ()
    words = list(given) if isinstance(given, list | tuple | set) else [given]
    return tuple(dict.fromkeys([*words, *(sensor.ignore or ())]))

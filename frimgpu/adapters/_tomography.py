"""What the adapters for several sensors share."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu._pickles import Picklable
from frimgpu.adapters._loop import GAIN
from frimgpu.adapters._noise import NoiseGauge
from frimgpu.common.arrays import real_array
from frimgpu.common.defaults import defaults_of
from frimgpu.common.devices import Array, device_of
from frimgpu.common.errors import InputError
from frimgpu.loop import Controller, SampledMirror
from frimgpu.model.sensors.shack_hartmann import ShackHartmann
from frimgpu.tomography import Atmosphere, GuideStar, TiltStar, Tomograph

_CONTROLLER = defaults_of(Controller)
_WIDEST_TILT_SENSOR = 2  # subapertures


class SensorDescription(NamedTuple):
    """A simulator's sensor and its source. `order` is its mask, as an index map."""

    order: NDArray
    to_radians: float  # of phase at the first sensor's wavelength, across the whole pupil
    polar: tuple[float, float]  # arcseconds, and degrees from x toward y
    height: float


class MirrorDescription(NamedTuple):
    """A simulator's mirror, on the pupil's pixels."""

    influence: Any  # (pixels, commands)
    lit: NDArray  # the image on which that is defined
    centre: float  # of the axis, in pixels from the image's corner
    scale: float  # to radians taken away
    height: float


class TomographyLoop(Picklable):
    """`step(slopes)` takes each sensor's slopes, and returns the commands of each mirror.

    A sensor of 2 x 2 subapertures or fewer is a tilt star. Lasers `ignore` tilt if there is any
    natural star. `noise` is one number or one for each sensor, in radians across a subaperture of
    the first; without it, it is read off steps 10 to 29. Other `options` go to the Tomograph.
    `controller`, `tomograph` and `mirrors` are the parts inside.
    """

    def __init__(
        self,
        sensors: Sequence[SensorDescription],
        mirrors: Sequence[MirrorDescription],
        atmosphere: Atmosphere,
        pupil: NDArray,
        diameter: float,
        *,
        target_weights: Any = None,
        ignore: Any = None,
        noise: Any = None,
        gain: float = GAIN,
        leak: float = _CONTROLLER["leak"],
        delay: int = _CONTROLLER["delay"],
        iterations: int | None = defaults_of(Tomograph.stream)["iterations"],
        **options: Any,
    ) -> None:
        if len(sensors[0].order) <= _WIDEST_TILT_SENSOR:
            raise InputError("list a high-order sensor first: it sets the grid of the phase")
        levels: list[Any]
        levels = [noise] * len(sensors) if noise is None or np.isscalar(noise) else list(noise)
        if len(levels) != len(sensors):
            raise InputError(f"give one noise, or one for each of the {len(sensors)} sensors")
        if ignore is None:
            ignore = ("tilt",) if any(math.isinf(each.height) for each in sensors) else ()
        # The index map of a lone subaperture would read as an empty mask.
        self._sensors = [
            ShackHartmann.from_mask(s.order if s.order.size > 1 else [[1]]) for s in sensors
        ]
        self._scales: list[float] = []
        self._gauges: dict[int, NoiseGauge] = {}
        stars: list[GuideStar] = []
        for n, (seen, level) in enumerate(zip(sensors, levels, strict=True)):
            radius = seen.polar[0]
            angle = math.radians(seen.polar[1])
            where = (radius * math.cos(angle), radius * math.sin(angle))
            size = len(seen.order)
            if size <= _WIDEST_TILT_SENSOR:
                first = stars[0]
                is_own = level is not None and not np.isscalar(noise)
                level = level if is_own else first.noise.min() / math.sqrt(first.grid.valid)
                stars.append(TiltStar(first.grid.mask, first.pitch, level, where, seen.height))
            else:
                self._gauges[n] = NoiseGauge(level, _lit_shares(pupil, size), gain)
                star = GuideStar(
                    seen.order, diameter / size, self._gauges[n].map(), where, seen.height
                )
                stars.append(star if math.isinf(seen.height) else replace(star, ignore=ignore))
            self._scales.append(float(seen.to_radians * stars[-1].pitch / diameter))
        self.tomograph = Tomograph(atmosphere, stars, **options)
        width = len(pupil) / len(sensors[0].order)
        self.mirrors = [_sampled(each, stars[0].grid.mask, pupil, width) for each in mirrors]
        self.controller = Controller(
            self.tomograph,
            self.mirrors,
            gain,
            leak,
            delay,
            iterations,
            target_weights=target_weights,
        )
        self._ends = np.cumsum([0] + [mirror.count for mirror in self.mirrors]).tolist()

    def step(self, slopes: Sequence[Any]) -> list[Array]:
        """Move the mirrors for one frame.

        Parameters
        ----------
        slopes
            Each sensor's, as the simulator gives them.

        Returns
        -------
        list
            Each mirror's commands, in its own order and unit.
        """
        commands = self.controller.step(self.in_radians(slopes))
        if waiting := {n: gauge for n, gauge in self._gauges.items() if not gauge.is_settled}:
            frames = self.controller.open_loop_slopes
            for n, gauge in waiting.items():
                gauge.watch(self._sensors[n], frames[n])
            if all(gauge.is_settled for gauge in waiting.values()):
                maps = {n: gauge.map() for n, gauge in self._gauges.items()}
                self.controller.stream.update(noise=list(map(maps.get, range(len(frames)))))
        return [commands[a:b] for a, b in itertools.pairwise(self._ends)]

    def in_radians(self, slopes: Sequence[Any]) -> list[Array]:
        """Each sensor's slopes as the Tomograph takes them."""
        if len(slopes) != len(self._sensors):
            raise InputError(f"give the slopes of {len(self._sensors)} sensors, not {len(slopes)}")
        frames = []
        for n, (own, sensor) in enumerate(zip(slopes, self._sensors, strict=True)):
            if (own := real_array("slopes", own)).size != 2 * sensor.valid:
                raise InputError(f"sensor {n} has {2 * sensor.valid} slopes, not shape {own.shape}")
            with device_of(own):
                own = own.ravel() if n in self._gauges else own.reshape(2, -1).mean(axis=1)
                frames.append(self._scales[n] * own)
        return frames

    def reset(self) -> None:
        """Start again from flat mirrors."""
        self.controller.reset()

    def _saved(self) -> dict[str, Any]:
        gauges = {n: gauge.saved() for n, gauge in self._gauges.items()}
        return vars(self) | {"_gauges": gauges, "_sensors": [each.order for each in self._sensors]}

    def _load(self, saved: dict[str, Any]) -> None:
        vars(self).update(saved)
        self._gauges = {n: NoiseGauge.restored(each) for n, each in saved["_gauges"].items()}
        self._sensors = [ShackHartmann(order) for order in saved["_sensors"]]


def _lit_shares(
    image: NDArray, cells: int, start: float = 0, width: float | None = None
) -> NDArray:
    """Of each of cells x cells squares, `width` pixels wide, from pixel `start` on."""
    width = width or len(image) / cells
    owners = np.floor((np.arange(len(image)) + 0.5 - start) / width) == np.arange(cells)[:, None]
    return owners @ (image > 0).astype(float) @ owners.T / width**2


def _sampled(
    mirror: MirrorDescription, mask: NDArray, pupil: NDArray, width: float
) -> SampledMirror:
    """Its cells are as wide as the first sensor's. In the pupil they are that sensor's."""
    lit = mirror.lit
    cells = len(mask)
    if mirror.height:
        cells += 2 * math.ceil((len(lit) - len(pupil)) / (2 * width))
        mask = _lit_shares(lit, cells, mirror.centre - cells * width / 2, width) > 0
    elif lit.shape == pupil.shape:
        lit = lit * pupil
    origin = (mirror.centre - cells * width / 2,) * 2
    return SampledMirror(
        mask, mirror.influence, lit, width, origin, mirror.scale, height=mirror.height
    )

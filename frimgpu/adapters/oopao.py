"""frimgpu in an OOPAO loop."""

from typing import Any, ClassVar

import numpy as np

from frimgpu.adapters._descriptions import for_one_sensor
from frimgpu.adapters._loop import SimulatorLoop, r0_at, split_up
from frimgpu.adapters._oopao_parts import described, described_mirror, sources_of
from frimgpu.adapters._progress import shown
from frimgpu.adapters._tomography import TomographyLoop, layered
from frimgpu.common.arrays import Array, host_array
from frimgpu.common.errors import InputError


class OopaoLoop(SimulatorLoop):
    """Control an OOPAO mirror: `dm.coefs = loop.step(wfs.signal)`.

    Parameters
    ----------
    wfs
        A Shack-Hartmann sensor, or a pyramid.
    dm
        The deformable mirror, or a list of mirrors in the pupil. `step` then gives a list.
    atmosphere
        It gives r0 and the outer scale.
    **options
        The same options as for `frimgpu.adapters.hcipy.HcipyLoop`.

    Attributes
    ----------
    controller, reconstructor
        The parts inside.
    """

    def __init__(self, wfs: Any, dm: Any, atmosphere: Any, **options: Any) -> None:
        dms = list(dm) if isinstance(dm, list | tuple) else [dm]
        if getattr(getattr(wfs, "src", None), "tag", None) == "asterism" or any(
            each.altitude for each in dms
        ):
            raise InputError(
                "OopaoLoop needs one source, and mirrors in the pupil; for an asterism or a mirror "
                "with an altitude, use OopaoTomography"
            )
        (sensor,) = described([wfs], atmosphere.r0, options.pop("sensor_gain", None))
        wavelength = wfs.wavelength_calibration
        pupil = host_array("pupil", wfs.telescope.pupil)
        mirrors = [
            for_one_sensor(described_mirror(each, wavelength), sensor, pupil)
            for each in shown(dms, "fitting the mirrors")
        ]
        model = {"r0": r0_at(wavelength, atmosphere.r0), "outer_scale": atmosphere.L0}
        super().__init__(
            mirror=mirrors if isinstance(dm, list | tuple) else mirrors[0],
            **sensor.for_loop(wfs.telescope.D) | model | options,
        )


class OopaoTomography(TomographyLoop):
    """Control OOPAO mirrors from several stars: `loop.step([wfs.signal for wfs in sensors])`.

    Make it while each sensor's `src` is its own Source or Asterism.

    Parameters
    ----------
    sensors
        Shack-Hartmann sensors. One with a single subaperture becomes a tilt star. The finest
        becomes the first star.
    mirrors
        The deformable mirrors.
    atmosphere
        It gives the layers, r0 and the outer scale.
    **options
        `gain`, `leak`, `delay`, `exposure`, `seen`, `iterations` and `target_weights`, as for
        `Controller`. `ignore` is for the lasers, which by default ignore tilt if there is a natural
        star. `noise` is one number or one for each star, in radians across a subaperture, and by
        default is measured over the first 30 steps. `sensor_gain` is one number or one for each
        sensor, and by default is measured with a few tilts. Any others go to the Tomograph, such as
        `targets`.

    Attributes
    ----------
    controller, tomograph, mirrors
        The parts inside.
    """

    _stored_as: ClassVar = {**TomographyLoop._stored_as, "_sources": "sources"}  # noqa: SLF001

    def __init__(self, sensors: Any, mirrors: Any, atmosphere: Any, **options: Any) -> None:
        stars = described(list(sensors), atmosphere.r0, options.pop("sensor_gain", None))
        self._sources = [len(sources_of(wfs)) for wfs in sensors]
        telescope = sensors[0].telescope
        wavelength = sensors[0].wavelength_calibration
        super().__init__(
            stars,
            [described_mirror(dm, wavelength) for dm in mirrors],
            layered(
                r0_at(wavelength, atmosphere.r0),
                atmosphere.L0,
                atmosphere.altitude,
                atmosphere.fractionalR0,
            ),
            host_array("pupil", telescope.pupil),
            telescope.D,
            **options,
        )

    def in_radians(self, slopes: Any) -> list[Array]:
        """Convert each sensor's slopes.

        A sensor on an asterism has its stars' slopes end to end.
        """
        if len(slopes) != len(self._sources):
            raise InputError(f"give the signals of {len(self._sources)} sensors, not {len(slopes)}")
        counts = [2 * self._sensors[n].valid for n in np.argsort(self._sequence)]
        by_star = []
        for n, (signal, own) in enumerate(
            zip(slopes, split_up(counts, self._sources), strict=True)
        ):
            if np.size(signal) != sum(own):
                raise InputError(f"sensor {n} has {sum(own)} slopes, not shape {np.shape(signal)}")
            by_star += split_up(signal.ravel(), own)
        return super().in_radians(by_star)

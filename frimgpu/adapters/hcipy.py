"""frimgpu in an HCIPy loop."""

import math
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from frimgpu.adapters._descriptions import MirrorDescription, SensorDescription, for_one_sensor
from frimgpu.adapters._gain import PupilImage, given_gains, measured_gain
from frimgpu.adapters._loop import SimulatorLoop
from frimgpu.adapters._placement import Placement
from frimgpu.adapters._pyramid import from_images, pyramid_signal
from frimgpu.common.arrays import Array, host_array
from frimgpu.common.errors import InputError
from frimgpu.loop import SampledMirror
from frimgpu.model.sensors.shack_hartmann import index_map
from frimgpu.operators.rebinning import rebinned

_ON_A_PIXEL = 0.1  # of a pixel


class HcipyLoop(SimulatorLoop):
    """Control an HCIPy mirror: `mirror.actuators = loop.step(estimator.estimate([image]))`.

    Parameters
    ----------
    optics, estimator
        HCIPy's optics and estimator of a square Shack-Hartmann sensor. The sensor may see the pupil
        through a magnifier.
    mirror, aperture
        The deformable mirror, and the field of the telescope's pupil.
    wavelength
        The sensing wavelength, in metres.
    r0
        The Fried parameter at that wavelength, in metres.
    reference
        The estimator's slopes for a flat wavefront; by default those of a noiseless image.
    **options
        `gain`, `leak`, `delay`, `exposure`, `seen` and `iterations`, as for `Controller`.
        `noise` is in radians for a fully lit subaperture, and by default is measured over the first
        30 steps. `sensor_gain` is the slopes over the true ones, and by default is measured with a
        few tilts. For a pyramid `noise` is in its slopes' unit, and `sensor_gain` is by default
        its optical gain, as r0 and the mirror imply it.
        `outer_scale` is in metres. Any others go to the Reconstructor.

    Attributes
    ----------
    controller, reconstructor
        The parts inside.
    """

    _stored_as: ClassVar = {**SimulatorLoop._stored_as, "_reference": "reference"}  # noqa: SLF001

    def __init__(
        self,
        optics: Any,
        estimator: Any,
        mirror: Any,
        aperture: Any,
        wavelength: float,
        r0: float,
        reference: Any = None,
        **options: Any,
    ) -> None:
        import hcipy

        lenslets = optics.micro_lens_array
        grid = optics.micro_lens_array.input_grid
        if not (optics.mla_grid.is_separated and grid.is_regular and grid.size == aperture.size):
            raise InputError("HcipyLoop needs square lenslets, on a grid of the aperture's shape")
        across = optics.mla_grid.separated_coords[0]
        spacing = across[1] - across[0]
        pixel = grid.delta[0]
        centres = optics.mla_grid.points[estimator.estimation_subapertures]
        first = centres.min(axis=0)
        columns, rows = np.rint((centres - first) / spacing).astype(int).T
        order = index_map((rows.max() + 1, columns.max() + 1), rows, columns)

        # Light meets the surface twice, and HCIPy adds the phase that frimgpu would take away.
        scale = -4 * np.pi / wavelength
        influence = mirror.influence_functions.transformation_matrix
        x, y = (first - spacing / 2 - grid.zero) / pixel + 0.5
        sampled = SampledMirror(
            order, influence, np.asarray(aperture.shaped), spacing / pixel, (y, x), scale
        )

        def estimate(phase: Any) -> NDArray:
            field = hcipy.Field(np.asarray(aperture) * np.exp(1j * np.ravel(phase)), grid)
            return np.asarray(
                estimator.estimate([optics(hcipy.Wavefront(field, wavelength)).power])
            )

        if reference is None:
            reference = estimate(0.0)
        self._reference = np.asarray(reference)
        to_radians = 2 * np.pi * spacing / (wavelength * lenslets.focal_length)
        pitch = spacing / pixel * aperture.grid.delta[0]
        (sensor_gain,) = given_gains(options.pop("sensor_gain", None), 1)
        if sensor_gain is None:
            width = spacing / pixel
            image = PupilImage(tuple(grid.shape), width, r0 / pitch * width, width)
            sensor_gain = measured_gain(
                lambda phase: to_radians * estimate(phase), image, len(centres), "the sensor"
            )
        super().__init__(order, sampled, to_radians / sensor_gain, pitch, r0, **options)

    def step(self, slopes: Any, *, applied: Any = None) -> Array:
        return super().step(np.ravel(slopes) - self._reference.ravel(), applied=applied)


class HcipyPyramidLoop(SimulatorLoop):
    """Control an HCIPy mirror from a pyramid's image: `mirror.actuators = loop.step(image)`.

    HCIPy's own estimator divides pixel by pixel, which no linear model follows. So this takes the
    detector's image, summed over the modulation.

    Parameters
    ----------
    optics
        A `ModulatedPyramidWavefrontSensorOptics`, whose input grid is the aperture's.
    mirror, aperture, wavelength, r0
        As for `HcipyLoop`.
    **options
        The same options as for `HcipyLoop`.

    Attributes
    ----------
    controller, reconstructor
        The parts inside.
    """

    _stored_as: ClassVar = {**SimulatorLoop._stored_as, "_to_mean": "to_mean", "_flat": "flat"}  # noqa: SLF001

    def __init__(
        self, optics: Any, mirror: Any, aperture: Any, wavelength: float, r0: float, **options: Any
    ) -> None:
        import hcipy

        pupil = np.asarray(aperture.shaped, float) ** 2
        diameter = len(pupil) * aperture.grid.delta[0]
        if not hasattr(optics, "modulation") or pupil.shape != pupil.T.shape:
            raise InputError("give a ModulatedPyramidWavefrontSensorOptics, on a square grid")
        prism = optics.pyramid_wavefront_sensor
        places, placement = _pupil_images(prism, diameter, len(pupil))
        lit = rebinned(placement.view_of(pupil, len(pupil), len(pupil) / 2), places.shape[2:]) > 0
        to_grid, summed = from_images(np.where(lit, places, -1), prism.output_grid.size)
        self._to_mean = summed.sum(axis=0) / lit.sum()
        flat = sum(each.power for each in optics(hcipy.Wavefront(aperture, wavelength)))
        self._flat = np.asarray(flat) / (self._to_mean @ np.asarray(flat))

        modulation = optics.modulation * diameter / wavelength
        signal = pyramid_signal(to_grid, modulation, pupil, placement, "the pyramid")
        (gain,) = given_gains(options.pop("sensor_gain", None), 1)
        sensor = SensorDescription.of_pyramid(signal, gain, (0, 0), np.inf, placement)
        influence = mirror.influence_functions.transformation_matrix
        everywhere = np.ones(pupil.shape)
        own = MirrorDescription(influence, everywhere, len(pupil) / 2, -4 * np.pi / wavelength, 0)
        fitted = for_one_sensor(own, sensor, pupil)
        super().__init__(mirror=fitted, r0=r0, **sensor.for_loop(diameter) | options)

    def step(self, slopes: Any, *, applied: Any = None) -> Array:
        """Move the mirror for one frame.

        Parameters
        ----------
        slopes
            The detector's image. One with no light holds the commands.
        applied
            What the mirror really took of the last commands.

        Returns
        -------
        ndarray
            The mirror's actuators.
        """
        image = host_array("the image", slopes).ravel()
        if image.shape != self._flat.shape:
            raise InputError(f"give the detector's {self._flat.size} pixels, not {image.size}")
        mean = self._to_mean @ image
        return super().step(image / (mean if mean > 0 else np.nan) - self._flat, applied=applied)


def _pupil_images(prism: Any, diameter: float, side: int) -> tuple[NDArray, Placement]:
    """Locate the four pupil images for `from_images`. The detector has each one turned by 180°."""
    grid = prism.output_grid
    pixel = grid.delta[0]
    apart = prism._separation / pixel  # noqa: SLF001
    size = math.ceil(diameter / pixel - _ON_A_PIXEL)
    centre = -np.asarray(grid.zero) / pixel - apart / 2  # of the first image, as x and y
    first = np.rint(centre - (size - 1) / 2).astype(int)
    x, y = first[:, None, None] + round(apart) * np.arange(2)[:, None] + np.arange(size)[::-1]
    is_inside = first.min() >= 0 and x.max() < grid.dims[0] and y.max() < grid.dims[1]
    if abs(apart - round(apart)) > _ON_A_PIXEL or round(apart) < size or not is_inside:
        raise InputError(
            f"the pyramid's images are {apart:.2f} pixels apart and {size} wide; make its "
            "separation a whole number of pixels, with all four on the output grid"
        )
    offset = ((centre - first - (size - 1) / 2) * pixel * side / diameter).round(5)
    places = y[:, None, :, None] * grid.dims[0] + x[None, :, None, :]
    return places, Placement(0.0, tuple(offset.tolist()), round(size * pixel / diameter, 5))

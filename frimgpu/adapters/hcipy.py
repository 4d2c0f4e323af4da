"""frimgpu in an HCIPy loop."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from frimgpu.adapters._gain import PupilImage, given_gains, measured_gain
from frimgpu.adapters._loop import SimulatorLoop
from frimgpu.common.devices import Array
from frimgpu.common.errors import InputError
from frimgpu.loop import SampledMirror
from frimgpu.model.sensors.shack_hartmann import index_map


class HcipyLoop(SimulatorLoop):
    """Controls an HCIPy mirror: `mirror.actuators = loop.step(estimator.estimate([image]))`.

    Parameters
    ----------
    optics, estimator
        Those of a square Shack-Hartmann sensor. It may see the pupil through a magnifier.
    mirror, aperture
        The deformable mirror, and the field of the telescope's pupil.
    wavelength
        Of the sensor, in metres.
    r0
        At that wavelength, in metres.
    reference
        The estimator's slopes for a flat wavefront; by default those of a noiseless image.
    **options
        `gain` (0.7), `leak`, `delay`, `exposure`, `seen` and `iterations`, as for `Controller`.
        `noise` is in radians for a fully lit subaperture, and by default is measured over the first
        30 steps. `sensor_gain` is the slopes over the true ones, and by default is measured with a
        few tilts. `outer_scale` is in metres. Any others go to the Reconstructor.

    Attributes
    ----------
    controller, reconstructor
        The parts inside.
    """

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

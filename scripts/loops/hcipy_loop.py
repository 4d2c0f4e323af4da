"""A closed loop in HCIPy. python scripts/loops/hcipy_loop.py [--compare]"""

import comparison as c
import hcipy
import numpy as np

from frimgpu.adapters.hcipy import HcipyLoop

WAVELENGTH = 0.7e-6
BEAM = 5e-3


class Example:
    def __init__(self, star):
        pitch = c.DIAMETER / c.SUBAPERTURES
        # HCIPy centres a lenslet on the axis, so the pupil takes 21 of them, with a margin.
        self.grid = hcipy.make_pupil_grid(12 * (c.SUBAPERTURES + 3), pitch * (c.SUBAPERTURES + 3))
        self.aperture = hcipy.make_circular_aperture(c.DIAMETER)(self.grid)
        self.magnifier = hcipy.Magnifier(BEAM / c.DIAMETER)
        self.optics = hcipy.SquareShackHartmannWavefrontSensorOptics(
            self.grid.scaled(BEAM / c.DIAMETER), 75, c.SUBAPERTURES, BEAM
        )
        index = self.optics.micro_lens_array.mla_index
        light = np.bincount(index, self.aperture, self.optics.mla_grid.size)
        self.estimator = hcipy.ShackHartmannWavefrontSensorEstimator(
            self.optics.mla_grid, index, light >= light.max() / 2
        )
        self.mirror = hcipy.DeformableMirror(
            hcipy.make_gaussian_influence_functions(self.grid, c.SUBAPERTURES + 1, pitch, 0.3)
        )
        self.star = hcipy.Wavefront(self.aperture, WAVELENGTH)
        self.star.total_power = c.PHOTONS[star] * light.sum() / light.max()
        self.reference = self.measure(self.star)

    def frim(self, gain):
        r0 = c.R0 * (WAVELENGTH / 500e-9) ** 1.2
        parts = self.optics, self.estimator, self.mirror, self.aperture
        return HcipyLoop(*parts, WAVELENGTH, r0, outer_scale=c.OUTER_SCALE, gain=gain).step

    def run(self, controller, steps, screen=1):
        strength = hcipy.Cn_squared_from_fried_parameter(c.R0)
        self.layer = hcipy.InfiniteAtmosphericLayer(
            self.grid, strength, c.OUTER_SCALE, c.WIND, seed=screen
        )
        self.mirror.flatten()
        random = np.random.default_rng(0)
        for step in range(steps):
            self.layer.t = step * c.FRAME_TIME
            phase = self.layer.phase_for(c.SCIENCE_WAVELENGTH) + self.mirror.phase_for(
                c.SCIENCE_WAVELENGTH
            )
            yield phase[self.aperture > 0]
            self.mirror.actuators = controller(self.measure(self.layer(self.star), random))

    def measure(self, wavefront, random=None):
        image = self.optics(self.magnifier(self.mirror(wavefront))).power
        if random:
            image = hcipy.Field(random.poisson(image).astype(float), image.grid)
        with np.errstate(invalid="ignore"):  # a lenslet with no photon gives NaN
            return np.asarray(self.estimator.estimate([image]))

    def calibrate(self):
        """Push and pull each actuator."""
        stroke = 0.02 * WAVELENGTH
        columns = []
        for poke in stroke * np.eye(self.mirror.num_actuators):
            self.mirror.actuators = poke
            pushed = self.measure(self.star)
            self.mirror.actuators = -poke
            columns.append((pushed - self.measure(self.star)).ravel() / (2 * stroke))
        self.response = np.transpose(columns)
        self.own(0.5, 0.04)

    def own(self, gain, cutoff):
        step = c.integrator(hcipy.inverse_tikhonov(self.response, cutoff), gain)
        return lambda slopes: step(np.nan_to_num(slopes - self.reference).ravel())


if __name__ == "__main__":
    c.main("HCIPy", Example)

"""Laser tomography in OOPAO.

python scripts/loops/oopao_lasers.py [--two-mirrors] [--true-tilts] [--compare]
"""

import comparison as c
import lasers as s
import numpy as np
from OOPAO.Asterism import Asterism
from OOPAO.Atmosphere import Atmosphere
from OOPAO.DeformableMirror import DeformableMirror
from OOPAO.ShackHartmann import ShackHartmann
from OOPAO.Source import Source
from OOPAO.Telescope import Telescope

from frimgpu.adapters.oopao import OopaoTomography


class Example:
    def __init__(self, heights):
        self.telescope = telescope = Telescope(
            12 * s.SUBAPERTURES, s.DIAMETER, c.FRAME_TIME, fov=s.FIELD
        )
        self.lasers = Asterism([Source("R", 0, polar, s.SODIUM) for polar in s.LASERS])
        self.science = Asterism([Source("H", 0, polar) for polar in s.SCIENCE])
        self.natural = Source("K", 8)
        for laser in self.lasers.src:
            laser.nPhoton = s.PHOTONS / (c.FRAME_TIME * (s.DIAMETER / s.SUBAPERTURES) ** 2)
        self.natural**telescope
        tilt = ShackHartmann(2, telescope, 0.5, shannon_sampling=True)
        self.lasers**telescope
        self.sensors = [ShackHartmann(s.SUBAPERTURES, telescope, 0.5, shannon_sampling=True), tilt]
        self.atmosphere = Atmosphere(
            telescope, c.R0, c.OUTER_SCALE, s.WIND_SPEEDS, s.FRACTIONS, s.WIND_ANGLES, s.HEIGHTS
        )
        self.atmosphere.initializeAtmosphere(telescope)
        self.mirrors = [
            DeformableMirror(telescope, s.SUBAPERTURES + 4 * (h > 0), 0.3, altitude=h or None)
            for h in heights
        ]

    def frim(self, gain, targets):
        self.loop = OopaoTomography(
            self.sensors, self.mirrors, self.atmosphere, gain=gain, targets=targets, **s.OPTIONS
        )
        return self.loop.step

    def signals(self, slopes):
        return slopes

    def run(self, controller, steps, screen=1):
        self.atmosphere.generateNewPhaseScreen(seed=screen)
        commands = [0] * len(self.mirrors)
        lit = self.telescope.pupil > 0
        for wfs in self.sensors:
            wfs.cam.photonNoise = True
            wfs.cam.random_state_photon_noise = np.random.RandomState(0)
        for _ in range(steps):
            for dm, own in zip(self.mirrors, commands, strict=True):
                dm.coefs = own
            self.atmosphere.update()
            for light, ends in zip(
                (self.lasers, self.natural, self.science), (*self.sensors, None), strict=True
            ):
                light**self.atmosphere * self.telescope
                self.telescope.src = light
                for element in filter(None, (*self.mirrors, ends)):
                    light * element
            yield (
                np.array([each.OPD[lit] for each in self.science.src])
                * 2
                * np.pi
                / c.SCIENCE_WAVELENGTH
            )
            commands = controller([wfs.signal for wfs in self.sensors])


if __name__ == "__main__":
    s.main("OOPAO", Example)

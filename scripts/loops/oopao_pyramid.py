"""A pyramid's loop in OOPAO. python scripts/loops/oopao_pyramid.py [--compare] [--help]"""

import os

os.environ.setdefault("OOPAO_PRECISION", "32")

import comparison as c
import numpy as np
import pyramids as p
from OOPAO.Atmosphere import Atmosphere
from OOPAO.calibration.compute_KL_modal_basis import compute_KL_basis
from OOPAO.calibration.InteractionMatrix import InteractionMatrix
from OOPAO.DeformableMirror import DeformableMirror
from OOPAO.Pyramid import Pyramid
from OOPAO.Source import Source
from OOPAO.Telescope import Telescope

from frimgpu.adapters.oopao import OopaoLoop

WIND_DIRECTION = 90 if p.ALONG_SPIDER else 20  # from y


class Example:
    def __init__(self, pixels=20, spiders=False, **settings):
        self.telescope = telescope = Telescope(
            p.SAMPLES * pixels, p.PITCH * pixels, c.FRAME_TIME, p.OBSTRUCTION * spiders
        )
        if spiders:
            telescope.apply_spiders(range(0, 360, 60), p.SPIDER_WIDTH)
        self.star = Source("I", 0)
        self.star**telescope
        self.atmosphere = Atmosphere(
            telescope, c.R0, c.OUTER_SCALE, [c.WIND], [1], [WIND_DIRECTION], [0]
        )
        self.atmosphere.initializeAtmosphere(telescope)
        self.dm = DeformableMirror(telescope, pixels, mechCoupling=0.35)
        settings = {"modulation": p.MODULATION, "n_pix_separation": 4, "n_pix_edge": 2} | settings
        self.wfs = Pyramid(pixels, telescope, lightRatio=0.1, **settings)
        self.wfs.nJobs, self.wfs.compute_focal_plane = 1, False
        self.influence = self.dm.modes[telescope.pupil.ravel() > 0]

    def frim(self, **options):
        self.loop = OopaoLoop(self.wfs, self.dm, self.atmosphere, **options)
        return self.loop.step

    def run(self, make, photons, steps, screen):
        self.atmosphere.generateNewPhaseScreen(seed=screen)
        self.dm.coefs = 0
        controller = make()
        self.star.nPhoton = photons / (c.FRAME_TIME * p.PITCH**2)
        self.wfs.cam.photonNoise = True
        self.wfs.cam.random_state_photon_noise = np.random.RandomState(screen)
        for _ in range(steps):
            self.atmosphere.update()
            self.star**self.atmosphere * self.telescope * self.dm * self.wfs
            yield 1e9 * self.star.OPD[self.telescope.pupil > 0]
            self.dm.coefs = controller(self.wfs.signal)

    def calibrate(self):
        modes = compute_KL_basis(self.telescope, self.atmosphere, self.dm)
        return modes, InteractionMatrix(self.star, self.telescope, self.dm, self.wfs, modes, 1e-8).D

    def own(self, matrix, gain):
        return c.integrator(matrix, gain)


if __name__ == "__main__":
    p.main(Example)

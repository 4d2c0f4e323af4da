"""A closed loop in soapy, set in soapy.yaml. python scripts/loops/soapy_loop.py [--compare]"""

from pathlib import Path

import comparison as c
import numpy as np
import soapy
from soapy.reconstruction import MVM


class Example:
    def __init__(self, star):
        self.sim = sim = soapy.Sim(str(Path(__file__).with_name("soapy.yaml")))
        sensor = sim.config.wfss[0]
        area = (c.DIAMETER / c.SUBAPERTURES) ** 2
        sensor.GSMag = 2.5 * np.log10(sensor.photometric_zp * area * c.FRAME_TIME / c.PHOTONS[star])
        sim.aoinit()
        self.frimgpu = sim.recon

    def frim(self, gain):
        self.frimgpu.options = {"gain": gain}
        self.sim.recon = self.frimgpu
        self.sim.makeIMat(forceNew=True)
        return self.frimgpu.loop.step

    def run(self, controller, steps, screen=1):
        """What soapy's own loop does, with the controller on a clock."""
        sim = self.sim
        sim.config.atmos.randomSeed = screen
        sim.atmos.__init__(sim.config)
        np.random.seed(0)  # noqa: NPY002  # soapy draws its noise from the global generator
        commands = np.zeros(sim.dms[0].n_acts)
        wfs = sim.wfss[0]
        for step in range(steps):
            slopes = sim.runWfs(sim.atmos.moveScrns(), sim.runDM(commands), loopIter=step)
            yield wfs.los.residual[wfs.mask > 0] * 2e-9 * np.pi / c.SCIENCE_WAVELENGTH
            commands = controller(slopes)

    def calibrate(self):
        sim = self.sim
        sim.config.recon.imat_noise = False
        self.mvm = sim.recon = MVM(sim.config, sim.dms, sim.wfss, sim.atmos, sim.runWfs)
        sim.makeIMat(forceNew=True)

    def own(self, gain, cutoff):
        self.sim.config.dms[0].gain = gain
        self.sim.config.recon.svdConditioning = cutoff
        self.mvm.calcCMat()
        self.mvm.reset()
        return self.mvm.reconstruct


if __name__ == "__main__":
    c.main("soapy", Example)

"""frimgpu as soapy's reconstructor.

Reconstructor:
  type: FrimReconstructor
  loadModule: frimgpu.adapters.soapy
"""

import time
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from frimgpu.adapters._loop import SimulatorLoop, r0_at
from frimgpu.common.errors import InputError
from frimgpu.loop import SampledMirror
from frimgpu.model.sensors.shack_hartmann import index_map
from frimgpu.reading.units import to_radians


class FrimReconstructor:
    """Takes the place of soapy's reconstructor. The gain is that of soapy's mirror.

    Parameters
    ----------
    config, dms, wfss, atmosphere, run_wfs
        The simulation's own, as soapy passes them.

    Attributes
    ----------
    options
        soapy's file has no field for other settings, so a subclass can put them here. They are
        those of `frimgpu.adapters.hcipy.HcipyLoop`.
    """

    options: ClassVar[dict[str, Any]] = {}

    def __init__(self, config: Any, dms: Any, wfss: Any, atmosphere: Any, run_wfs: Any = None):
        one_each = len(dms) == len(wfss) == 1 and wfss[0].config.type == "ShackHartmann"
        if not one_each or dms[0].config.altitude or not dms[0].config.closed:
            raise InputError(
                "FrimReconstructor needs one ShackHartmann sensor and one closed-loop mirror at "
                "altitude 0"
            )
        self._config = config
        self._dm = dms[0]
        self._wfs = wfss[0]
        self.Trecon = 0.0

    def makeCMat(self, **unused: Any) -> None:
        """Builds the loop; there is no matrix, and the sensor is never run."""
        config = self._config
        dm = self._dm
        wfs = self._wfs
        rows, columns = np.rint(wfs.pupil_subap_coords / wfs.nx_subap_pupil).astype(int).T
        order = index_map((wfs.nx_subaps, wfs.nx_subaps), rows, columns)
        if not hasattr(dm, "n_valid_actuators"):  # soapy leaves the choice to the reconstructor
            dm.valid_actuators = np.ones(dm.n_acts, int)
        size = config.sim.pupilSize
        influence = sparse.vstack([self._poke(n) for n in range(dm.n_valid_actuators)]).T
        mirror = SampledMirror(order, influence, _central(wfs.mask, size), scale=wfs.nm_to_rad)
        scales = config.atmos.L0
        model = {
            "r0": r0_at(wfs.wavelength, config.atmos.r0),
            "outer_scale": None if scales is None else float(np.mean(scales)),
            "gain": dm.config.gain,
            "delay": 1 + config.sim.loopDelay,
        }
        scale = -to_radians("pixel", wfs.wavelength, wfs.subap_diam, wfs.pixel_scale)
        self.loop = SimulatorLoop(order, mirror, scale, wfs.subap_diam, **model | self.options)

    def reconstruct(self, slopes: NDArray) -> NDArray:
        start = time.perf_counter()
        commands = self.loop.step(slopes)
        self.Trecon += time.perf_counter() - start
        return commands

    def reset(self) -> None:
        self.loop.reset()

    def _poke(self, actuator: int) -> sparse.csr_array:
        """One influence function in nm, without the piston that soapy gives it."""
        shape = _central(
            self._dm.dmFrame(np.eye(1, self._dm.n_valid_actuators, actuator)[0]),
            self._config.sim.pupilSize,
        )
        shape = shape - np.median(shape)
        return sparse.csr_array(
            np.where(abs(shape) > 1e-4 * abs(shape).max(), shape, 0).reshape(1, -1)
        )


def _central(image: NDArray, size: int) -> NDArray:
    first = (len(image) - size) // 2
    return image[first : first + size, first : first + size]

"""The processing object. Import it only after `specula.init`."""

from typing import Any

import numpy as np
from specula.base_processing_obj import BaseProcessingObj, InputDesc, OutputDesc
from specula.base_value import BaseValue
from specula.connections import InputValue
from specula.data_objects.slopes import Slopes

from frimgpu.adapters._loop import SimulatorLoop, r0_at
from frimgpu.adapters.specula._parts import influence_of, order_of, place_for, values_of
from frimgpu.loop import SampledMirror
from frimgpu.reading.units import to_radians


class FrimController(BaseProcessingObj):
    """Takes the place of Modalrec and Integrator: `in_slopes` to `out_comm`, on SPECULA's device.

    Parameters
    ----------
    sh, slopec, dm
        The simulation's sensor, slope computer and mirror.
    r0
        In metres, at 500 nm.
    options
        A dictionary of the options of `frimgpu.adapters.hcipy.HcipyLoop`, such as gain and noise.
    target_device_idx, precision
        As for any SPECULA object.
    """

    def __init__(
        self,
        sh: Any,
        slopec: Any,
        dm: Any,
        r0: float,
        options: Any = None,
        target_device_idx: Any = None,
        precision: Any = None,
    ) -> None:
        super().__init__(target_device_idx=target_device_idx, precision=precision)
        self._sh = sh
        self._slopec = slopec
        self._dm = dm
        self._r0 = r0
        self._options = options or {}
        flat = self.xp.zeros(dm.nmodes, self.dtype)
        self.out_comm = BaseValue(
            value=flat, target_device_idx=target_device_idx, precision=precision
        )
        self.inputs["in_slopes"] = InputValue(type=Slopes)
        self.outputs["out_comm"] = self.out_comm

    @classmethod
    def input_names(cls) -> dict[str, Any]:
        return {"in_slopes": InputDesc(Slopes, "Residual Shack-Hartmann slopes")}

    @classmethod
    def output_names(cls) -> dict[str, Any]:
        return {"out_comm": OutputDesc(BaseValue, "Commands for the mirror")}

    def setup(self) -> None:
        """Runs after the sensor's own set-up, which settles its field of view."""
        super().setup()
        sh = self._sh
        dm = self._dm
        order = order_of(self._slopec)
        wavelength = sh.wavelength_in_nm * 1e-9
        influence, pupil = influence_of(dm)
        width = dm.pixel_pupil / order.shape[1]
        margin = (len(pupil) - dm.pixel_pupil) / 2
        pitch = width * dm.pixel_pitch
        mirror = SampledMirror(
            order, influence, pupil, width, (margin, margin), -dm.sign * 2e-9 * np.pi / wavelength
        )
        scale = to_radians("pixel", wavelength, pitch, sh.subap_real_fov_arcsec / 2)
        place = place_for(self.target_device_idx)
        r0 = r0_at(wavelength, self._r0)
        self.loop = SimulatorLoop(order, mirror, scale, pitch, r0, **place | self._options)

    def trigger_code(self) -> None:
        self.out_comm.value[:] = self.loop.step(values_of(self.local_inputs["in_slopes"]))
        self.out_comm.generation_time = self.current_time

"""The processing object. Import it only after `specula.init`."""

from typing import Any

import numpy as np
from specula import cpuArray
from specula.base_processing_obj import InputDesc, OutputDesc
from specula.base_value import BaseValue
from specula.connections import InputValue
from specula.data_objects.slopes import Slopes
from specula.processing_objects.modulated_pyramid import ModulatedPyramid

from frimgpu.adapters._descriptions import for_one_sensor
from frimgpu.adapters._loop import SimulatorLoop, r0_at
from frimgpu.adapters.specula._base import LoopObject
from frimgpu.adapters.specula._pyramid import SpeculaPyramid
from frimgpu.common.errors import InputError


class FrimController(LoopObject):
    """This replaces Modalrec and Integrator, from `in_slopes` to `out_comm` on SPECULA's device.

    Parameters
    ----------
    sh, slopec, dm
        The simulation's sensor, slope computer and mirror. The sensor is an SH or a
        ModulatedPyramid.
    r0
        The Fried parameter at 500 nm, in metres.
    options
        A dictionary of the options of `frimgpu.adapters.hcipy.HcipyLoop`, such as gain and noise.
        The commands leave `delay` - 1 steps late, so `delay` is an Integrator's plus one.
    target_device_idx, precision
        As for any SPECULA object.
    pupilstop
        The pupil, if the mirror's own mask is larger.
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
        pupilstop: Any = None,
    ) -> None:
        place = {"target_device_idx": target_device_idx, "precision": precision}
        super().__init__([(sh, slopec)], [dm], r0, options, **place)
        self._pupil = pupilstop
        (self.out_comm,) = self._outputs
        self.inputs["in_slopes"] = InputValue(type=Slopes)
        self.outputs["out_comm"] = self.out_comm

    @classmethod
    def input_names(cls) -> dict[str, Any]:
        return {"in_slopes": InputDesc(Slopes, "Residual slopes")}

    @classmethod
    def output_names(cls) -> dict[str, Any]:
        return {"out_comm": OutputDesc(BaseValue, "Commands for the mirror")}

    def setup(self) -> None:
        """Build the loop, after the sensor's own set-up has settled its field of view."""
        super().setup()
        dm = self._mirrors[0].dm
        wavelength = self._sensors[0].sh.wavelength_in_nm * 1e-9
        diameter = dm.pixel_pupil * dm.pixel_pitch
        pupil = np.ones((dm.pixel_pupil,) * 2) if self._pupil is None else cpuArray(self._pupil.A)
        mirror = self._mirrors[0].description(wavelength)
        (own,) = self._sensors
        if isinstance(own, SpeculaPyramid):
            sensor = own.description(mirror.lit_by(pupil))
        else:
            sensor = own.description(wavelength, diameter)
        if sensor.ignore:
            raise InputError("a slopec with a filter, such as a filtmat, needs FrimTomography")
        self.loop = SimulatorLoop(
            mirror=for_one_sensor(mirror, sensor, pupil),
            **sensor.for_loop(diameter) | {"r0": r0_at(wavelength, self._r0)} | self._options,
        )

    def _sensor_kind(self, sensor: Any) -> Any:
        is_pyramid = isinstance(sensor, ModulatedPyramid)
        return SpeculaPyramid if is_pyramid else super()._sensor_kind(sensor)

    def trigger_code(self) -> None:
        (slopes,) = self._readings([self.local_inputs["in_slopes"]])
        self._send([self.loop.step(slopes, applied=self._applied)])

"""The processing object for several sensors. Import it only after `specula.init`."""

import math
from typing import Any

import numpy as np
from specula import cpuArray
from specula.base_processing_obj import InputDesc, OutputDesc
from specula.base_value import BaseValue
from specula.connections import InputList
from specula.data_objects.slopes import Slopes

from frimgpu.adapters._loop import r0_at
from frimgpu.adapters._tomography import TomographyLoop, layered
from frimgpu.adapters.specula._base import LoopObject
from frimgpu.common.errors import InputError


class FrimTomography(LoopObject):
    """This turns `in_slopes_list` into `out_comm_0`, `out_comm_1` and so on, one for each mirror.

    Parameters
    ----------
    sh_dict, slopec_dict, source_dict
        Dictionaries or lists of each star's sensor, slope computer and source, in the same order.
    dm_dict
        The mirrors.
    atmo, pupilstop
        The simulation's atmosphere, which gives the layers, and its pupil.
    r0
        The Fried parameter at 500 nm and at the zenith, in metres.
    options
        A dictionary of the options of `frimgpu.adapters.oopao.OopaoTomography`, such as targets.
        The commands leave the least `delay` - 1 steps late, so that is an Integrator's plus one.
    target_device_idx, precision
        As for any SPECULA object.
    ccd_dict
        Each star's camera, for its exposure. Without it, slower stars' readings are only held.
    """

    def __init__(
        self,
        sh_dict: Any,
        slopec_dict: Any,
        source_dict: Any,
        dm_dict: Any,
        atmo: Any,
        pupilstop: Any,
        r0: float,
        options: Any = None,
        target_device_idx: Any = None,
        precision: Any = None,
        ccd_dict: Any = None,
    ) -> None:
        sensors, slopecs, self._sources, dms, self._cameras = (
            list(each.values() if isinstance(each, dict) else each)
            for each in (sh_dict, slopec_dict, source_dict, dm_dict, ccd_dict or ())
        )
        if not len(sensors) == len(slopecs) == len(self._sources) == len(self._cameras or sensors):
            raise InputError(
                "FrimTomography needs a sensor, a slopec, a source and any ccd for each star"
            )
        place = {"target_device_idx": target_device_idx, "precision": precision}
        super().__init__(list(zip(sensors, slopecs, strict=True)), dms, r0, options, **place)
        self._atmo = atmo
        self._pupil = pupilstop
        self.inputs["in_slopes_list"] = InputList(type=Slopes)
        for n, output in enumerate(self._outputs):
            self.outputs[f"out_comm_{n}"] = output

    @classmethod
    def input_names(cls) -> dict[str, Any]:
        return {"in_slopes_list": InputDesc(Slopes, "Residual slopes of each sensor")}

    @classmethod
    def output_names(cls) -> dict[str, Any]:
        return {"out_comm_{mirror}": OutputDesc(BaseValue, "Commands for each mirror")}

    def setup(self) -> None:
        """Build the loop, after the sensors' own set-up has settled their fields of view."""
        super().setup()
        main = self._mirrors[0].dm.simul_params
        wavelength = self._sensors[0].sh.wavelength_in_nm * 1e-9
        diameter = main.pixel_pupil * main.pixel_pitch
        stars = [
            sensor.description(wavelength, diameter, source)
            for sensor, source in zip(self._sensors, self._sources, strict=True)
        ]
        # SPECULA runs this object whenever its quickest camera is read.
        step = min((camera.dt for camera in self._cameras), default=1)
        for n, camera in enumerate(self._cameras):
            stars[n] = stars[n]._replace(exposure=math.ceil(camera.dt / step))

        zenith = main.zenithAngleInDeg or 0.0
        heights = cpuArray(self._atmo.pupil_distances) * np.cos(np.radians(zenith))
        r0 = r0_at(wavelength, self._r0)
        self.loop = TomographyLoop(
            stars,
            [mirror.description(wavelength) for mirror in self._mirrors],
            layered(r0, self._atmo.L0, heights, cpuArray(self._atmo.Cn2), zenith),
            cpuArray(self._pupil.A),
            diameter,
            **self._options,
        )

    def trigger_code(self) -> None:
        slopes = self._readings(self.local_inputs["in_slopes_list"])
        self._send(self.loop.step(slopes, applied=self._applied))

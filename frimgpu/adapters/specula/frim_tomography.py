"""The processing object for several sensors. Import it only after `specula.init`."""

from typing import Any

import numpy as np
from specula import cpuArray
from specula.base_processing_obj import BaseProcessingObj, InputDesc, OutputDesc
from specula.base_value import BaseValue
from specula.connections import InputList
from specula.data_objects.slopes import Slopes

from frimgpu.adapters._loop import r0_at
from frimgpu.adapters._tomography import MirrorDescription, SensorDescription, TomographyLoop
from frimgpu.adapters.specula._parts import influence_of, order_of, place_for, values_of
from frimgpu.common.errors import InputError
from frimgpu.model.priors import turbulence
from frimgpu.reading.units import to_radians
from frimgpu.tomography import Atmosphere


class FrimTomography(BaseProcessingObj):
    """From `in_slopes_list` to `out_comm_0`, `out_comm_1` and so on, one for each mirror.

    Parameters
    ----------
    sh_dict, slopec_dict, source_dict
        Dictionaries or lists of each star's sensor, slope computer and source, in the same order.
    dm_dict
        The mirrors.
    atmo, pupilstop
        The simulation's atmosphere, which gives the layers, and its pupil.
    r0
        In metres, at 500 nm and at the zenith.
    options
        A dictionary of the options of `frimgpu.adapters.oopao.OopaoTomography`, such as targets.
    target_device_idx, precision
        As for any SPECULA object.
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
    ) -> None:
        super().__init__(target_device_idx=target_device_idx, precision=precision)
        *by_star, self._dms = (
            list(each.values() if isinstance(each, dict) else each)
            for each in (sh_dict, slopec_dict, source_dict, dm_dict)
        )
        if len(set(map(len, by_star))) > 1:
            raise InputError("FrimTomography needs a sensor, a slopec and a source for each star")
        self._stars = list(zip(*by_star, strict=True))
        self._atmo = atmo
        self._pupil = pupilstop
        self._r0 = r0
        self._options = options or {}
        self.inputs["in_slopes_list"] = InputList(type=Slopes)
        for n, dm in enumerate(self._dms):
            flat = self.xp.zeros(dm.nmodes, self.dtype)
            self.outputs[f"out_comm_{n}"] = BaseValue(
                value=flat, target_device_idx=target_device_idx, precision=precision
            )

    @classmethod
    def input_names(cls) -> dict[str, Any]:
        return {"in_slopes_list": InputDesc(Slopes, "Residual slopes of each sensor")}

    @classmethod
    def output_names(cls) -> dict[str, Any]:
        return {"out_comm_{mirror}": OutputDesc(BaseValue, "Commands for each mirror")}

    def setup(self) -> None:
        """Runs after the sensors' own set-up, which settles their fields of view."""
        super().setup()
        main = self._dms[0].simul_params
        wavelength = self._stars[0][0].wavelength_in_nm * 1e-9
        diameter = main.pixel_pupil * main.pixel_pitch
        zenith = main.zenithAngleInDeg or 0.0
        seen = [
            SensorDescription(
                order_of(slopec),
                to_radians("pixel", wavelength, diameter, sh.subap_real_fov_arcsec / 2),
                tuple(cpuArray(source.polar_coordinates).tolist()),
                source.height,
            )
            for sh, slopec, source in self._stars
        ]
        shaped = [
            MirrorDescription(
                *influence_of(dm),
                centre=len(dm.mask) / 2,
                scale=-dm.sign * 2e-9 * np.pi / wavelength,
                height=dm.layer.height,
            )
            for dm in self._dms
        ]
        fractions = cpuArray(self._atmo.Cn2)
        outer_scale = float(np.sum(fractions * np.asarray(self._atmo.L0)))
        heights = cpuArray(self._atmo.pupil_distances) * np.cos(np.radians(zenith))
        prior = turbulence(r0_at(wavelength, self._r0), outer_scale)
        air = Atmosphere(prior, heights, fractions, zenith)
        options = place_for(self.target_device_idx)
        pupil = cpuArray(self._pupil.A)
        self.loop = TomographyLoop(seen, shaped, air, pupil, diameter, **options | self._options)

    def trigger_code(self) -> None:
        commands = self.loop.step(list(map(values_of, self.local_inputs["in_slopes_list"])))
        for n, own in enumerate(commands):
            output = self.outputs[f"out_comm_{n}"]
            output.value[:] = own
            output.generation_time = self.current_time

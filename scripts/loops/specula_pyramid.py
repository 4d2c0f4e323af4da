"""A pyramid's loop in SPECULA. python scripts/loops/specula_pyramid.py [--compare] [--help]"""

import tempfile

import comparison as c
import numpy as np
import pyramids as p
import specula_loop as s
from specula.data_objects.slopes import Slopes
from specula.lib.modal_base_generator import make_modal_base_from_ifs_fft
from specula.processing_objects.modulated_pyramid import ModulatedPyramid
from specula.processing_objects.pyr_pupdata_calibrator import PyrPupdataCalibrator
from specula.processing_objects.pyr_slopec import PyrSlopec

WIND_DIRECTION = 0 if p.ALONG_SPIDER else 90  # at other angles its screens are resampled
STROKE = 5.0  # nm
WIDE_MODULATION = 10  # for sharp images of the pupil


def pupil_images(pyramid):
    """SPECULA's own search for the valid pixels, in the pyramid's last image."""
    search = s.connect(PyrPupdataCalibrator(""), in_i=pyramid.out_i)
    s.trigger([search], pyramid.current_time)
    return search.pupdata


def petals(side):
    y, x = (np.indices((side, side)) - (side - 1) / 2) * p.PITCH / p.SAMPLES
    radius = np.hypot(y, x) * 2 * p.SAMPLES / (side * p.PITCH)
    arms = [abs(y * np.cos(a) - x * np.sin(a)) for a in np.radians([0, 60, 120])]
    return (radius <= 1) & (radius >= p.OBSTRUCTION) & (np.min(arms, axis=0) > p.SPIDER_WIDTH / 2)


class Example:
    def __init__(self, pixels=20, spiders=False, intensities=False, **settings):
        side = p.SAMPLES * pixels
        self.main = s.SimulParams(side, p.PITCH / p.SAMPLES, time_step=c.FRAME_TIME)
        self.pupil = s.Pupilstop(self.main, input_mask=1.0 * petals(side) if spiders else None)
        self.actuators = s.IFunc(
            type_str="zonal",
            mask=self.pupil.A,
            npixels=side,
            n_act=pixels + 1,
            circ_geom=False,
            do_slaving=True,
        )
        self.influence = self.actuators.influence_function.T
        self.screens = tempfile.TemporaryDirectory()
        self.settings = {
            "wavelengthInNm": p.WAVELENGTH * 1e9,
            "fov": np.degrees(p.WAVELENGTH * p.SAMPLES / p.PITCH) * 3600,
            "pup_diam": pixels,
            "output_resolution": 2 * pixels + 8,
            "mod_amp": p.MODULATION,
            "fft_res": 2.5,
        } | settings
        self.intensities = intensities
        self.pupils = self.flat = None
        self.build(mod_amp=WIDE_MODULATION)
        self.measure(0)
        self.pupils = pupil_images(self.pyramid)

    def build(self, photons=1e4, screen=None, **settings):
        """With a screen, there are turbulence and noise."""
        self.time = 0
        self.commands = s.BaseValue(value=np.zeros(self.actuators.nmodes(), "f4"))
        self.dm = s.connect(s.DM(self.main, 0, self.actuators), in_command=self.commands)
        self.chain = [self.dm]
        layers = {"common_layer_list": [self.pupil, self.dm.layer]}
        self.weather = {}
        if screen is not None:
            self.weather, air = s.turbulence(self.main, self.screens.name, screen, WIND_DIRECTION)
            self.chain.append(air)
            layers["atmo_layer_list"] = air.layer_list
        nanometres = self.settings["wavelengthInNm"]
        zero = s.Source([0, 0], 0, nanometres).phot_density() * p.PITCH**2 * c.FRAME_TIME
        star = s.Source([0, 0], 2.5 * np.log10(zero * s.BAND_NM / photons), nanometres)
        path = s.connect(s.AtmoPropagation(self.main, {"star": star}), **layers)
        self.field = path.outputs["out_star_ef"]
        self.pyramid = ModulatedPyramid(self.main, **self.settings | settings)
        s.connect(self.pyramid, in_ef=self.field)
        size = [self.settings["output_resolution"]] * 2
        noisy = screen is not None
        camera = s.CCD(
            self.main, size, c.FRAME_TIME, s.BAND_NM, photon_noise=noisy, ADU_gain=1, ADU_bias=0
        )
        self.chain += [path, self.pyramid, s.connect(camera, in_i=self.pyramid.out_i)]
        if self.pupils is not None:
            self.slopec = PyrSlopec(
                self.pupils, sn=self.flat, slopes_from_intensity=self.intensities
            )
            self.chain.append(s.connect(self.slopec, in_pixels=camera.outputs["out_pixels"]))

    def measure(self, commands):
        self.time += self.dm.seconds_to_t(c.FRAME_TIME)
        self.commands.value[:] = commands
        for value in (self.commands, *self.weather.values()):
            value.generation_time = self.time
        s.trigger(self.chain, self.time)
        return self.pupils and self.slopec.slopes

    controller = s.Example.controller

    def frim(self, **options):
        options = {"outer_scale": c.OUTER_SCALE} | options
        control = s.FrimController(self.pyramid, self.slopec, self.dm, c.R0, options)
        self.loop = s.connect(control, in_slopes=self.slopec.slopes).loop
        return self.controller(control)

    def run(self, make, photons, steps, screen):
        self.build(photons, screen)
        controller = make()
        commands = 0
        for _ in range(steps):
            slopes = self.measure(commands)
            yield self.field.phaseInNm[self.pupil.A > 0]
            commands = controller(slopes)

    def calibrate(self):
        diameter = self.main.pixel_pupil * self.main.pixel_pitch
        shapes = self.actuators.influence_function.astype(float)
        _, modes, _ = make_modal_base_from_ifs_fft(
            self.pupil.A, diameter, shapes, c.R0, c.OUTER_SCALE, xp=np, dtype=float
        )
        modes /= (self.influence @ modes).std(axis=0)
        self.build()
        flat = self.measure(0).slopes.copy()
        signals = [flat - self.measure(STROKE * mode).slopes for mode in modes.T]
        self.flat = Slopes(slopes=flat)
        return modes, np.transpose(signals) / STROKE

    def own(self, matrix, gain):
        modes = s.connect(s.Modalrec(s.Recmat(matrix)), in_slopes=self.slopec.slopes)
        control = s.Integrator([gain], n_modes=[len(matrix)])
        return self.controller(modes, s.connect(control, delta_comm=modes.outputs["out_modes"]))


if __name__ == "__main__":
    p.main(Example)

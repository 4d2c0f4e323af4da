"""Laser tomography in SPECULA.

python scripts/loops/specula_lasers.py [--two-mirrors] [--true-tilts] [--compare]
"""

import tempfile

import comparison as c
import lasers as s
import numpy as np
from specula_loop import (
    BAND_NM,
    CCD,
    DM,
    SH,
    AtmoEvolution,
    AtmoPropagation,
    BaseValue,
    IFunc,
    Pupilstop,
    ShSlopec,
    SimulParams,
    Source,
    connect,
    subapertures_of,
    trigger,
)

from frimgpu.adapters.specula import FrimTomography

WIDTH = 10  # of a subaperture, in pixels
PIXELS = WIDTH * s.SUBAPERTURES
# Wavelength in nm, subapertures, and each one's field in arcseconds and in pixels.
LASER_SENSOR = (589, s.SUBAPERTURES, 2.4, 10)
TILT_SENSOR = (1650, 1, 1.6, 20)


class Example:
    def __init__(self, heights):
        self.main = main = SimulParams(PIXELS, s.DIAMETER / PIXELS, time_step=c.FRAME_TIME)
        self.pupil = Pupilstop(main)
        self.screens = tempfile.TemporaryDirectory()
        per_frame = (s.DIAMETER / s.SUBAPERTURES) ** 2 * c.FRAME_TIME * BAND_NM
        magnitude = 2.5 * np.log10(Source([0, 0], 0, 589).phot_density() * per_frame / s.PHOTONS)
        self.stars = [Source(polar, magnitude, 589, s.SODIUM) for polar in s.LASERS]
        self.stars.append(Source([0, 0], 10, 1650))
        self.actuators = {}
        for height in heights:
            cells = s.SUBAPERTURES + 4 * (height > 0)
            shape = {"npixels": cells * WIDTH, "n_act": cells + 1, "circ_geom": False}
            self.actuators[height] = IFunc(type_str="zonal", do_slaving=True, **shape)
        self.build(1)

    def build(self, screen):
        """SPECULA's objects, connected as its parameter files would connect them."""
        main = self.main
        self.time = 0
        self.commands = [
            BaseValue(value=np.zeros(each.nmodes(), "f4")) for each in self.actuators.values()
        ]
        pairs = zip(self.actuators.items(), self.commands, strict=True)
        self.dms = [connect(DM(main, *mirror), in_command=own) for mirror, own in pairs]
        weather = {
            "seeing": [0.9759 * 0.5 / (4.848 * c.R0)],
            "wind_speed": s.WIND_SPEEDS,
            "wind_direction": s.WIND_ANGLES,
        }
        self.weather = {name: BaseValue(value=np.float32(x)) for name, x in weather.items()}
        layers = c.OUTER_SCALE, s.HEIGHTS, s.FRACTIONS, self.screens.name, s.FIELD
        self.air = connect(AtmoEvolution(main, *layers, 1024, 10 * screen), **self.weather)
        sources = [*self.stars, *(Source(polar, 0, 1650) for polar in s.SCIENCE)]
        path = connect(
            AtmoPropagation(main, {str(n): source for n, source in enumerate(sources)}),
            common_layer_list=[self.pupil, *(dm.layer for dm in self.dms)],
            atmo_layer_list=self.air.layer_list,
        )
        fields = [path.outputs[f"out_{n}_ef"] for n in range(len(sources))]
        self.science = fields[len(self.stars) :]
        self.chain = [*self.dms, self.air, path]
        self.sensors = []
        self.slopecs = []
        kinds = [LASER_SENSOR] * len(s.LASERS) + [TILT_SENSOR]
        for field, (nm, size, arcsec, pixels) in zip(fields, kinds, strict=False):
            sh = connect(SH(nm, arcsec, arcsec / pixels, size, pixels), in_ef=field)
            detector = {"photon_noise": True, "ADU_gain": 1, "ADU_bias": 0}
            camera = CCD(main, [size * pixels] * 2, c.FRAME_TIME, BAND_NM, **detector)
            connect(camera, in_i=sh.outputs["out_i"])
            slopec = ShSlopec(subapertures_of(self.pupil, size, pixels))
            self.chain += [sh, camera, connect(slopec, in_pixels=camera.outputs["out_pixels"])]
            self.sensors.append(sh)
            self.slopecs.append(slopec)

    def frim(self, gain, targets):
        parts = self.sensors, self.slopecs, self.stars, self.dms, self.air, self.pupil
        options = {"gain": gain, "targets": targets, "sensor_gain": 1} | s.OPTIONS
        control = FrimTomography(*parts, c.R0, options)
        self.loop = connect(control, in_slopes_list=[each.slopes for each in self.slopecs]).loop
        connected = [None]

        def step(slopes):
            if connected[0] is not slopes[0]:  # each run builds the objects anew
                control.inputs["in_slopes_list"].set(slopes)
                connected[0] = slopes[0]
            trigger([control], self.time)
            return [output.value for output in control.outputs.values()]

        return step

    def signals(self, slopes):
        return [each.slopes for each in slopes]

    def run(self, controller, steps, screen=1):
        self.build(screen)
        for _ in range(steps):
            self.time += self.air.seconds_to_t(c.FRAME_TIME)
            for value in (*self.commands, *self.weather.values()):
                value.generation_time = self.time
            trigger(self.chain, self.time)
            nm = np.array([field.phaseInNm[self.pupil.A > 0] for field in self.science])
            yield nm * 2e-9 * np.pi / c.SCIENCE_WAVELENGTH
            commands = controller([each.slopes for each in self.slopecs])
            for value, own in zip(self.commands, commands, strict=True):
                value.value[:] = own


if __name__ == "__main__":
    s.main("SPECULA", Example)

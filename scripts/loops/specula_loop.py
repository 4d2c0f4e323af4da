"""A closed loop in SPECULA. python scripts/loops/specula_loop.py [--compare]"""

import tempfile

import comparison as c
import numpy as np
import specula

specula.init(-1, precision=1)

from specula.base_value import BaseValue
from specula.data_objects.ifunc import IFunc
from specula.data_objects.pupilstop import Pupilstop
from specula.data_objects.recmat import Recmat
from specula.data_objects.simul_params import SimulParams
from specula.data_objects.source import Source
from specula.data_objects.subap_data import SubapData
from specula.processing_objects.atmo_evolution import AtmoEvolution
from specula.processing_objects.atmo_propagation import AtmoPropagation
from specula.processing_objects.ccd import CCD
from specula.processing_objects.dm import DM
from specula.processing_objects.integrator import Integrator
from specula.processing_objects.modalrec import Modalrec
from specula.processing_objects.sh import SH
from specula.processing_objects.sh_slopec import ShSlopec

from frimgpu import mask_from_pupil
from frimgpu.adapters.specula import FrimController

PIXELS = 8 * c.SUBAPERTURES
SPOT_PIXELS = 8
WAVELENGTH_NM = 600
BAND_NM = 100


def connect(target, **inputs):
    for name, source in inputs.items():
        target.inputs[name].set(source)
    target.setup()
    return target


def trigger(objects, time):
    for each in objects:
        if each.check_ready(time):
            each.trigger()
            each.post_trigger()


def turbulence(main, folder, screen, degrees=0):
    """The values that drive it, and its one layer."""
    weather = {
        "seeing": 0.9759 * 0.5 / (4.848 * c.R0),
        "wind_speed": c.WIND,
        "wind_direction": degrees,
    }
    values = {name: BaseValue(value=np.float32([x])) for name, x in weather.items()}
    air = AtmoEvolution(main, c.OUTER_SCALE, [0], [1], folder, pixel_phasescreens=1024, seed=screen)
    return values, connect(air, **values)


def subapertures_of(pupil, size, spot_pixels):
    columns, rows = np.nonzero(mask_from_pupil(pupil.A, size).T)  # SPECULA goes column by column
    detector = np.arange((size * spot_pixels) ** 2).reshape(2 * (size, spot_pixels))
    pixels = detector[rows, :, columns].reshape(len(rows), -1)
    return SubapData(pixels, rows * size + columns, size, size)


class Example:
    def __init__(self, star):
        self.main = main = SimulParams(PIXELS, c.DIAMETER / PIXELS, time_step=c.FRAME_TIME)
        self.pupil = Pupilstop(main)
        self.time = 0
        self.screens = tempfile.TemporaryDirectory()
        per_frame = (c.DIAMETER / c.SUBAPERTURES) ** 2 * c.FRAME_TIME * BAND_NM
        zero = Source([0, 0], 0, WAVELENGTH_NM).phot_density() * per_frame
        self.star = Source([0, 0], 2.5 * np.log10(zero / c.PHOTONS[star]), WAVELENGTH_NM)
        self.actuators = IFunc(
            type_str="zonal",
            mask=self.pupil.A,
            npixels=PIXELS,
            n_act=c.SUBAPERTURES + 1,
            circ_geom=False,
            do_slaving=True,
        )
        self.subapertures = subapertures_of(self.pupil, c.SUBAPERTURES, SPOT_PIXELS)
        self.build(in_the_sky=True)

    def build(self, in_the_sky, screen=1):
        """SPECULA's objects, connected as its parameter files would connect them."""
        self.time = 0
        self.commands = BaseValue(value=np.zeros(self.actuators.nmodes(), "f4"))
        self.dm = connect(DM(self.main, 0, self.actuators), in_command=self.commands)
        self.chain = [self.dm]
        layers = {"common_layer_list": [self.pupil, self.dm.layer]}
        if in_the_sky:
            self.weather, air = turbulence(self.main, self.screens.name, screen)
            self.chain.append(air)
            layers["atmo_layer_list"] = air.layer_list
        path = connect(AtmoPropagation(self.main, {"star": self.star}), **layers)
        self.field = path.outputs["out_star_ef"]
        self.sh = connect(
            SH(WAVELENGTH_NM, 3.1, 3.1 / SPOT_PIXELS, c.SUBAPERTURES, SPOT_PIXELS), in_ef=self.field
        )
        size = [c.SUBAPERTURES * SPOT_PIXELS] * 2
        camera = CCD(
            self.main,
            size,
            c.FRAME_TIME,
            BAND_NM,
            photon_noise=in_the_sky,
            ADU_gain=1 if in_the_sky else 100,
            ADU_bias=0,
        )
        connect(camera, in_i=self.sh.outputs["out_i"])
        self.slopec = connect(ShSlopec(self.subapertures), in_pixels=camera.outputs["out_pixels"])
        self.chain += [path, self.sh, camera, self.slopec]

    def measure(self, commands):
        self.time += self.dm.seconds_to_t(c.FRAME_TIME)
        self.commands.value[:] = commands
        for value in (self.commands, *self.weather.values()):
            value.generation_time = self.time
        trigger(self.chain, self.time)
        return self.slopec.slopes

    def controller(self, *objects):
        def step(slopes):
            objects[0].inputs["in_slopes"].set(slopes)
            trigger(objects, self.time)
            return objects[-1].outputs["out_comm"].value

        return step

    def frim(self, gain):
        # Each run builds its own objects, so these never get the light to measure a gain by.
        options = {"gain": gain, "outer_scale": c.OUTER_SCALE, "sensor_gain": 1}
        control = FrimController(self.sh, self.slopec, self.dm, c.R0, options)
        return self.controller(connect(control, in_slopes=self.slopec.slopes))

    def run(self, controller, steps, screen=1):
        self.build(in_the_sky=True, screen=screen)
        commands = 0
        for _ in range(steps):
            slopes = self.measure(commands)
            yield self.field.phaseInNm[self.pupil.A > 0] * 2e-9 * np.pi / c.SCIENCE_WAVELENGTH
            commands = controller(slopes)

    def calibrate(self):
        self.build(in_the_sky=False)
        stroke = 20.0
        pokes = stroke * np.eye(self.actuators.nmodes())
        columns = [self.measure(-poke).slopes.copy() - self.measure(poke).slopes for poke in pokes]
        self.response = np.transpose(columns) / (2 * stroke)

    def own(self, gain, cutoff):
        modes = connect(
            Modalrec(Recmat(np.linalg.pinv(self.response, cutoff))), in_slopes=self.slopec.slopes
        )
        control = Integrator([gain], n_modes=[self.actuators.nmodes()])
        return self.controller(modes, connect(control, delta_comm=modes.outputs["out_modes"]))


if __name__ == "__main__":
    c.main("SPECULA", Example)

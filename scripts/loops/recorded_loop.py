"""A closed loop in HCIPy, recorded as an observatory would, with the simulator's truth."""

from datetime import datetime, timedelta
from functools import cache

import aotpy
import hcipy
import numpy as np

WAVELENGTH = 0.7e-6
SCIENCE_WAVELENGTH = 1.65e-6
PITCH = 0.3
OBSTRUCTION = 0.2
OUTER_SCALE = 25.0
RATE = 500.0
PIXELS = 12  # across a subaperture
BEAM = 5e-3
START = datetime(2025, 3, 1, 2)


@cache
class Bench:
    """A diffractive Shack-Hartmann sensor with an odd `size`, and a mirror with Fried's layout."""

    def __init__(self, size):
        self.diameter = size * PITCH
        self.grid = hcipy.make_pupil_grid(PIXELS * (size + 2), PITCH * (size + 2))
        self.aperture = hcipy.make_obstructed_circular_aperture(self.diameter, OBSTRUCTION)(
            self.grid
        )
        self.magnifier = hcipy.Magnifier(BEAM / self.diameter)
        small = self.grid.scaled(BEAM / self.diameter)
        f_number = 0.1 * BEAM / size / WAVELENGTH  # a spot is 0.1 subapertures wide
        self.optics = hcipy.SquareShackHartmannWavefrontSensorOptics(small, f_number, size, BEAM)
        index = self.optics.micro_lens_array.mla_index
        self.light = np.bincount(index, self.aperture, self.optics.mla_grid.size)
        valid = self.light >= self.light.max() / 2
        self.estimator = hcipy.ShackHartmannWavefrontSensorEstimator(
            self.optics.mla_grid, index, valid
        )
        lit = valid.reshape(self.optics.mla_grid.shape)
        lit = lit[lit.any(axis=1)][:, lit.any(axis=0)]
        self.mask = np.where(lit, lit.cumsum().reshape(lit.shape) - 1, -1)
        shapes = hcipy.make_gaussian_influence_functions(self.grid, size + 1, PITCH, 0.25)
        shapes = 2 * np.asarray(shapes.transformation_matrix.todense())  # of the optical path
        self.shapes = shapes[:, (shapes * self.aperture[:, None]).max(axis=0) > 0.6]

        self.reference = self.measure(0 * self.aperture)
        stroke = 0.02 * WAVELENGTH
        self.response = np.stack([self.push_pull(each, stroke) for each in self.shapes.T], -1)
        tilt = 0.1 * WAVELENGTH / PITCH
        self.plate_scale = 1 / self.push_pull(self.grid.x, tilt)[0].mean()  # radians a unit
        self.control = hcipy.inverse_tikhonov(self.response.reshape(2 * valid.sum(), -1), 0.04)

    def push_pull(self, path, size):
        return (self.measure(size * path) - self.measure(-size * path)) / (2 * size)

    def measure(self, path, photons=None, random=None):
        """(2, valid), of an optical path in metres."""
        field = hcipy.Field(self.aperture * np.exp(2j * np.pi * path / WAVELENGTH), self.grid)
        star = hcipy.Wavefront(field, WAVELENGTH)
        star.total_power = (photons or 1) * self.light.sum() / self.light.max()
        image = self.optics(self.magnifier(star)).power
        if photons:
            image = hcipy.Field(random.poisson(image).astype(float), image.grid)
        return np.asarray(self.estimator.estimate([image]))

    def run(self, r0, delay, photons, frames, seed):
        """`r0` is at 500 nm. Gives slopes (frames, 2, valid), commands, and the truth."""
        random = np.random.default_rng(seed)
        strength = hcipy.Cn_squared_from_fried_parameter(r0)
        layers = []
        for share, speed in ((0.6, 10), (0.4, 18)):
            angle = random.uniform(0, 2 * np.pi)
            wind = speed * np.array([np.cos(angle), np.sin(angle)])
            air = self.grid, share * strength, OUTER_SCALE, wind
            layers.append(hcipy.InfiniteAtmosphericLayer(*air, seed=random.integers(2**31)))
        whole, late = int(delay), delay % 1
        gain = 0.9 / (delay + 0.5)
        settling = 30
        commands = np.zeros((settling + frames, self.shapes.shape[1]))
        slopes, strehl, structure = [], [], []
        lit = self.aperture > 0
        pairs = lit.shaped[:, PIXELS:] & lit.shaped[:, :-PIXELS]
        for t in range(len(commands)):
            for layer in layers:
                layer.t = t / RATE
            air = sum(layer.phase_for(1) for layer in layers) / (2 * np.pi)
            applied = (1 - late) * commands[t - whole] + late * commands[t - whole - 1]
            residual = air + self.shapes @ applied
            slopes.append(self.measure(residual, photons, random) - self.reference)
            commands[t] = 0.99 * commands[t - 1] - gain * self.control @ slopes[-1].ravel()
            strehl.append(abs(np.exp(2j * np.pi * residual[lit] / SCIENCE_WAVELENGTH).mean()) ** 2)
            steps = [
                (each[:, PIXELS:] - each[:, :-PIXELS])[pairs] for each in (air.shaped, air.shaped.T)
            ]
            structure.append(np.mean(np.square(steps)) * (2 * np.pi / 500e-9) ** 2)
        law = hcipy.phase_structure_function_von_karman(1.0, OUTER_SCALE)
        at_pitch = float(law(hcipy.CartesianGrid(hcipy.UnstructuredCoords([[PITCH], [0]])))[0])
        truth = {
            "r0": (np.mean(structure[settling:]) / at_pitch) ** -0.6,
            "strehl": np.mean(strehl[settling:]),
        }
        return np.array(slopes[settling:]), commands[settling:], truth

    def write(self, path, slopes, commands, delay, minutes=0.0):
        start = START + timedelta(minutes=minutes)
        seconds = (start - datetime(1970, 1, 1)).total_seconds() + np.arange(len(slopes)) / RATE
        clock = aotpy.Time("clock", timestamps=seconds.tolist())
        telescope = aotpy.MainTelescope("telescope", enclosing_diameter=self.diameter, elevation=90)
        star = aotpy.NaturalGuideStar("star")
        sensor = aotpy.ShackHartmann(
            "sensor",
            source=star,
            n_valid_subapertures=slopes.shape[2],
            measurements=aotpy.Image("slopes", slopes * self.plate_scale, unit="rad", time=clock),
            subaperture_mask=aotpy.Image("mask", self.mask),
            wavelength=WAVELENGTH,
        )
        mirror = aotpy.DeformableMirror(
            "mirror", telescope=telescope, n_valid_actuators=commands.shape[1]
        )
        loop = aotpy.ControlLoop(
            "loop",
            input_sensor=sensor,
            commanded_corrector=mirror,
            commands=aotpy.Image("commands", commands, time=clock),
            interaction_matrix=aotpy.Image(
                "matrix", self.response.swapaxes(0, 1) * self.plate_scale
            ),
            framerate=RATE,
            delay=delay,
        )
        system = aotpy.AOSystem(ao_mode="SCAO", date_beginning=start, main_telescope=telescope)
        system.sources, system.wavefront_sensors = [star], [sensor]
        system.wavefront_correctors, system.loops = [mirror], [loop]
        system.write_to_file(str(path), overwrite=True)

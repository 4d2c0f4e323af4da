"""A diffractive pyramid on the plain simulator's telescope. It shares no code with frimgpu.

Each face of the pyramid passes one quadrant of the focal plane, so each image of the pupil is the
field after a half-plane filter along each axis. The sensor saturates and wraps as a real one does.
Phases are in radians at the sensor's wavelength.
"""

import math

import numpy as np
from plain_simulator import OBSTRUCTION, OUTER_SCALE, PITCH, PIXELS, R0, Telescope, centres

import frimgpu

SPIDER_WIDTH = 1.25 * PITCH
SPIDERS_OBSTRUCTION = 0.3
LEAST_LIGHT = 0.1  # on a valid pixel


class PyramidTelescope(Telescope):
    """A telescope that is `size` pixels of the sensor across, with any number of `spiders`."""

    def __init__(self, size=16, modulation=3, spiders=0):
        super().__init__(size)
        self.modulation = modulation
        places = centres(self.places)
        self.pupil &= abs(places) >= self.radius * (SPIDERS_OBSTRUCTION if spiders else OBSTRUCTION)
        for n in range(spiders):
            along = places * np.exp(2j * np.pi * n / spiders)
            self.pupil &= (along.real < 0) | (abs(along.imag) > SPIDER_WIDTH / 2)
        self._bins = np.kron(np.eye(size, dtype="f4"), np.ones(PIXELS, "f4"))
        self.light = self._bins @ self.pupil @ self._bins.T / PIXELS**2
        self.mask = self.light > LEAST_LIGHT

        points = 4 * math.ceil(np.pi * modulation / 2) or 1
        circle = modulation * np.exp(2j * np.pi * (np.arange(points) + 0.5) / points)
        tilts = np.pi * (places * circle[:, None, None]).real / self.radius
        self._beams = (self.pupil * np.exp(1j * tilts)).astype("c8")
        apart = np.subtract.outer(*2 * [np.arange(len(places))])
        self._hilbert = (apart % 2 * 2 / np.pi / np.where(apart, apart, 1)).astype("f4")
        self._flat = self._slopes_of(self._images(0))

    def _halves(self, fields):
        """Return the fields behind each half of the focal plane, with their last axes swapped."""
        filtered = 1j * (self._hilbert @ fields.view("f4")).view("c8")
        return np.ascontiguousarray(np.swapaxes([fields + filtered, fields - filtered], -1, -2))

    def _images(self, phase):
        """Return the four images (x, y, valid pixels), whose sum is 1 in the mean."""
        field = np.zeros(self.pupil.shape, "c8")
        field[self.pupil] = np.exp(1j * np.float32(phase))
        squares = sum(self._halves(self._halves(b * field)).view("f4") ** 2 for b in self._beams)
        images = (self._bins @ squares @ self._bins.T.repeat(2, axis=0))[..., self.mask]
        return images * (self.mask.sum() / images.sum())

    @staticmethod
    def _slopes_of(images):
        return np.r_[*(np.subtract(*images.sum(axis=axis)) for axis in (1, 0))]

    def slopes(self, phase, photons, random):
        """Return packed slopes for a phase on the lit pixels, with so many photons to a pixel."""
        images = random.poisson(photons * self._images(phase).astype(float))
        return self._slopes_of(images * (self.mask.sum() / images.sum())) - self._flat

    def reconstructor(self, photons, strength, **options):
        """`strength` is a pixel's width over r0."""
        sensor = frimgpu.Pyramid(self.mask, self.modulation, self.light)
        prior = frimgpu.VonKarman(PITCH / strength, OUTER_SCALE)
        return frimgpu.Reconstructor(sensor, prior, photons**-0.5, PITCH, **options)

    def residuals(self, step, sky, photons, delay, strength, mirror=None):
        """Return the phase that `step` leaves in each frame. `strength` may be one for each."""
        shapes = (mirror or self.influence()).phase
        random = np.random.default_rng(5)
        left = sky.phase * (np.reshape(strength, (-1, 1)) * R0 / PITCH).astype("f4") ** (5 / 6)
        commands = np.zeros((len(left) + delay, len(shapes)), "f4")
        for t, phase in enumerate(left):
            phase -= commands[t] @ shapes
            commands[t + delay] = step(self.slopes(phase, photons, random))
        return left

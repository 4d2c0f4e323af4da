"""Several stars' slopes, from a simulator that shares no code with frimgpu's own.

Each layer is a fine Fourier screen. A slope is the mean phase along one edge of a lenslet, less
that along the opposite edge. It takes frimgpu's `Atmosphere` and `GuideStar` only as descriptions.
"""

import numpy as np
from scipy import fft, ndimage

ARCSEC = np.pi / 648_000
POINTS = 4  # along an edge
FINE = 6  # of a screen, in a pitch


class PlainSky:
    """Frames of that atmosphere. With `boiling`, a layer forgets itself in that many seconds."""

    def __init__(self, air, stars, targets, seed, side=1024, boiling=None):
        self._air, self._stars, self._boiling = air, stars, boiling
        self._random = np.random.default_rng(seed)
        self._step = stars[0].pitch / FINE
        f = fft.fftfreq(side, self._step)
        squares = f[:, None] ** 2 + f**2 + getattr(air.prior, "outer_scale", 1e3) ** -2.0
        spectrum = 0.0229 * air.prior.r0 ** (-5 / 3) * air.airmass * squares ** (-11 / 6)
        self._root = (np.sqrt(spectrum) / (side * self._step)).astype("f4")
        self._screens = [self._screen() for _ in air.heights]
        ny, nx = stars[0].grid.shape
        corners = np.arange(nx + 1) - nx / 2 + 1j * (np.arange(ny + 1) - ny / 2)[:, None]
        self._targets = [(corners * stars[0].pitch, each, np.inf) for each in targets]
        self._edges = [(self._edges_of(star), star.direction, star.height) for star in stars]

    def _screen(self):
        white = self._random.standard_normal((*self._root.shape, 2), "f4").view("c8")[..., 0]
        return ndimage.spline_filter(fft.fft2(self._root * white).real, 2, "f4", "grid-wrap")

    @staticmethod
    def _edges_of(star):
        """Return x + iy of the points on the upright edges, and then on the level ones."""
        size = len(star.grid.mask)
        lines = np.arange(size + 1) - size / 2
        along = ((np.arange(size * POINTS) + 0.5) / POINTS - size / 2)[:, None]
        own = np.array([lines + 1j * along, along + 1j * lines]) * star.pitch
        return own * np.exp(1j * np.radians(star.rotation)) + complex(*star.offset)

    def _phase(self, rays, moves):
        points, direction, height = rays
        air, total = self._air, 0
        for screen, h, share, move in zip(
            self._screens, air.heights, air.fractions, moves, strict=True
        ):
            at = points * (1 - h / height) + h * air.airmass * ARCSEC * complex(*direction) - move
            at = np.array([at.imag, at.real]) / self._step + len(screen) / 2
            total += share**0.5 * ndimage.map_coordinates(
                screen, at, order=2, mode="grid-wrap", prefilter=False
            )
        return total

    def _slopes(self, star, rays, moves):
        size = len(star.grid.mask)
        means = self._phase(rays, moves).reshape(2, size, POINTS, size + 1).mean(axis=2)
        along_x, along_y = np.diff(means, axis=2)
        slopes = star.gain * np.array([along_x, along_y.T])
        white = self._random.normal(size=slopes.shape)
        if star.noise.ndim == 4:
            slopes += np.einsum("yxij,jyx->iyx", np.linalg.cholesky(star.noise), white)
        else:
            slopes += star.noise * white
        jitter = self._random.normal(size=(2, 1, 1)) * 3 * ("tilt" in star.ignore)
        return (slopes + jitter) * star.grid.mask

    def frames(self, count, rate=None):
        """Return the stars' slopes and the targets' phases. With no `rate` each frame is new."""
        width = len(self._root) * self._step
        slopes, phases = [], []
        for number in range(count):
            moves = self._air.winds @ [1, 1j] * number / (rate or 1)
            if rate is None:
                moves = self._random.uniform(0, width, (len(moves), 2)) @ [1, 1j]
            elif self._boiling:
                kept = np.exp(-1 / rate / self._boiling)
                self._screens = [
                    kept * s + (1 - kept**2) ** 0.5 * self._screen() for s in self._screens
                ]
            pairs = zip(self._stars, self._edges, strict=True)
            slopes.append([self._slopes(star, rays, moves) for star, rays in pairs])
            phases.append([self._phase(rays, moves) for rays in self._targets])
        return [np.array(each, "f4") for each in zip(*slopes, strict=True)], np.array(phases, "f4")

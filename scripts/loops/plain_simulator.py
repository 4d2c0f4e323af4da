"""A small closed loop that shares no code with frimgpu, and the tuned integrator to beat.

The pupil has four pixels to a lenslet of 0.4 m, and Gaussian actuators on the lenslets' corners. A
slope is the mean gradient over a lenslet's lit pixels, so it aliases. The loop runs at 1 kHz and
600 nm, with an r0 of 0.187 m. Phases are in radians, and slopes in radians across a lenslet.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import interpolate, ndimage, signal, special

import frimgpu
from frimgpu.loop import SampledMirror

PIXELS, PITCH, R0, OUTER_SCALE, RATE = 4, 0.4, 0.187, 25.0, 1000
NANOMETRES = 600 / (2 * np.pi)
OBSTRUCTION, COUPLING = 0.14, 0.3
LAYERS = 0.5, 0.3, 0.2
SPLINE = interpolate.BSpline.basis_element(np.arange(-2, 3))


class Sky(NamedTuple):
    """Each step's noiseless open-loop slopes, packed, and its phase on the lit pixels."""

    slopes: np.ndarray
    phase: np.ndarray


def rms(variances):
    """Return the RMS in nm of some steps' variances in rad²."""
    return float(NANOMETRES * np.sqrt(np.mean(variances)))


def centres(phase):
    rows = phase[..., 1:, :] + phase[..., :-1, :]
    return (rows[..., 1:] + rows[..., :-1]) / 4


class Telescope:
    """A telescope that is `size` lenslets across. Its phases are known on the pixels' corners."""

    def __init__(self, size=20):
        self.size = size
        edges = (np.arange(size * PIXELS + 1) / PIXELS - size / 2) * PITCH
        self.places = edges + 1j * edges[:, None]
        self.radius = size * PITCH / 2
        radii = abs(centres(self.places)) / self.radius
        self.pupil = (radii <= 1) & (radii >= OBSTRUCTION)
        self.mask = frimgpu.annulus(size, OBSTRUCTION)
        self.influence = cache(self._influence)
        self.modes = cache(self._modes)

    def observed(self, phase):
        """Return the `Sky` that those phases (steps, corners, corners) make."""
        bins = np.kron(np.eye(self.size, dtype="f4"), np.ones(PIXELS, "f4"))
        along_x, along_y = np.diff(phase, axis=-1), np.diff(phase, axis=-2)
        gradients = along_x[..., 1:, :] + along_x[..., :-1, :], along_y[..., 1:] + along_y[..., :-1]
        sums = [(bins @ (each * self.pupil) @ bins.T)[..., self.mask] for each in gradients]
        slopes = np.hstack(sums) * PIXELS / 2 / np.tile((bins @ self.pupil @ bins.T)[self.mask], 2)
        lit = centres(phase)[..., self.pupil]
        return Sky(slopes.astype("f4"), (lit - lit.mean(axis=-1, keepdims=True)).astype("f4"))

    def _screen(self, side, random):
        step = PITCH / PIXELS
        f = np.fft.fftfreq(side, step)
        spectrum = 0.0229 * R0 ** (-5 / 3) * (f[:, None] ** 2 + f**2 + OUTER_SCALE**-2) ** (-11 / 6)
        white = random.normal(size=(side, side)) + 1j * random.normal(size=(side, side))
        return np.fft.ifft2(np.sqrt(spectrum) * white).real * side / step

    def frozen(self, steps, winds, seed):
        """Blow three layers past the pupil. `winds` has each one's x and y in metres a second."""
        random = np.random.default_rng(seed)
        corners, side = len(self.places), 48 * self.size
        phase = np.zeros((steps, corners, corners), "f4")
        for share, wind in zip(LAYERS, winds, strict=True):
            screen = np.sqrt(share) * self._screen(side, random)
            screen = ndimage.spline_filter(screen, mode="grid-wrap").astype("f4")
            moves = -np.outer(np.arange(steps), wind[::-1]) / RATE * PIXELS / PITCH
            weights = SPLINE(moves[..., None] % 1 - np.arange(-1, 3)).astype("f4")
            for out, move, by_axis in zip(phase, np.floor(moves).astype(int), weights, strict=True):
                window = screen[np.ix_(*(move[:, None] + np.arange(-1, corners + 2)) % side)]
                for taps in by_axis:
                    window = sum(tap * window[k : k + corners] for k, tap in enumerate(taps)).T
                out += window
        return self.observed(phase)

    def boiling(self, steps, seed, kept=0.995):
        """Make turbulence that does not move, and `kept` that correlation from step to step."""
        random = np.random.default_rng(seed)
        corners = len(self.places)
        fresh = np.array(
            [self._screen(2 * corners, random)[:corners, :corners] for _ in range(steps)]
        )
        fresh[1:] *= np.sqrt(1 - kept**2)
        return self.observed(signal.lfilter([1], [1, -kept], fresh, axis=0))

    def vibrating(self, sky, hertz, nanometres, seed=0):
        """Add a line of tilt that is 1 Hz wide."""
        radius = np.exp(-np.pi / RATE)
        poles = [1, -2 * radius * np.cos(2 * np.pi * hertz / RATE), radius**2]
        white = np.random.default_rng(seed).normal(size=len(sky.slopes) + 3000)
        line = signal.lfilter([1], poles, white)[3000:, None]
        tilt = self.observed(self.places.real[None])
        line *= nanometres / NANOMETRES / line.std() / tilt.phase.std()
        return Sky(*((a + line * b).astype("f4") for a, b in zip(sky, tilt, strict=True)))

    def _shapes(self, shift=(0, 0), turn=0.0, gain=1.0):
        actuators = self.places[::PIXELS, ::PIXELS]
        actuators = actuators[abs(actuators) <= self.radius + 0.8 * PITCH]
        actuators = actuators * np.exp(1j * np.radians(turn)) + PITCH * complex(*shift)
        return gain * COUPLING ** (abs(self.places - actuators[:, None, None]) ** 2 / PITCH**2)

    def _influence(self, shift=(0, 0), turn=0.0, gain=1.0):
        """Return the `Sky` of each actuator, for a shift in pitches and a turn in degrees."""
        return self.observed(self._shapes(shift, turn, gain))

    def mirror(self, **options):
        """Describe the mirror to frimgpu, where it is meant to be."""
        images = centres(self._shapes())
        return SampledMirror(self.mask, images.reshape(len(images), -1).T, self.pupil, **options)

    def reconstructor(self, noise, **options):
        prior = frimgpu.VonKarman(R0, OUTER_SCALE)
        return frimgpu.Reconstructor(self.mask, prior, noise, PITCH, **options)

    def residuals(self, step, sky, noise, delay, mirror=None):
        """Return the phase that `step` leaves in each frame. `noise` may be one for each."""
        mirror = mirror or self.influence()
        noises = np.random.default_rng(5).standard_normal(sky.slopes.shape, "f4")
        frames = sky.slopes + noises * np.reshape(noise, (-1, 1)).astype("f4")
        commands = np.zeros((len(frames) + delay, len(mirror.slopes)), "f4")
        for t, frame in enumerate(frames):
            commands[t + delay] = step(frame - commands[t] @ mirror.slopes)
            if not abs(commands[t + delay]).max() < 1e6:
                return np.full(sky.phase.shape, np.inf)
        return sky.phase - commands[:-delay] @ mirror.phase

    def variances(self, *arguments):
        """Do as `residuals` does, and return each frame's variance."""
        return (self.residuals(*arguments) ** 2).mean(axis=1)

    def _modes(self):
        """Return Karhunen-Loève modes (modes, actuators), orthonormal over the pupil."""
        shapes = self.influence().phase.astype(float)
        strengths, axes = np.linalg.eigh(shapes @ shapes.T / self.pupil.sum())
        is_sound = strengths > 1e-4 * strengths.max()
        basis = (axes[:, is_sound] / np.sqrt(strengths[is_sound])).T
        lags = np.arange(1 - len(self.pupil), len(self.pupil)) * PITCH / PIXELS
        r = np.hypot(lags, lags[:, None]) * 2 * np.pi / OUTER_SCALE + 1e-9
        images = np.zeros((len(basis), *self.pupil.shape))
        images[:, self.pupil] = basis @ shapes
        kernel = r ** (5 / 6) * special.kv(5 / 6, r)
        smoothed = signal.fftconvolve(images, kernel[None], "same", (1, 2))
        axes = np.linalg.eigh(images[:, self.pupil] @ smoothed[:, self.pupil].T)[1]
        return (axes.T[::-1] @ basis)[: round(0.8 * self.size**2)]

    def modal_integrator(self, sky, noise, delay):
        """Return a calibrated integrator, with each mode's gain the best for this very sky."""
        modes, mirror = self.modes(), self.influence()
        to_modes = np.linalg.pinv(modes @ mirror.slopes)
        seen = (
            sky.slopes + noise * np.random.default_rng(6).normal(size=sky.slopes.shape)
        ) @ to_modes
        true = sky.phase @ (modes @ mirror.phase).T.astype("f4") / self.pupil.sum()
        gains = np.linspace(0.02, {1: 1.2, 2: 0.85, 3: 0.55}[delay], 20)
        errors = []
        for gain in gains:
            poles = np.r_[1, -0.999, np.zeros(delay - 1)] + gain * np.eye(delay + 1)[delay]
            made = signal.lfilter([gain], poles, seen, axis=0)
            errors.append(((true[delay:] - made[:-delay])[100:] ** 2).mean(axis=0))
        control = (to_modes * gains[np.argmin(errors, axis=0)]) @ modes
        commands = np.zeros(modes.shape[1])

        def step(frame):
            commands[:] = 0.999 * commands + frame @ control
            return commands

        return step

"""Measures what a tomographic loop leaves of the variance that its mirrors could correct.

python scripts/loops/correctable.py NAME|FILE [FIELD_RADIUS_ARCSEC [STEPS]]

The turbulence is frozen, and is known at four points across a subaperture. The correctable variance
is the part of the residual toward the targets that a least-squares fit of the mirrors would remove.
It is the mean over the last half of a loop with a delay of two steps.
"""

import sys
from collections import deque

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu
from system_loop import targets_within

import frimgpu
from frimgpu.loop import Controller, SampledMirror
from frimgpu.loop.sampling import grow
from frimgpu.model.sensors.shack_hartmann import corners_of
from frimgpu.model.tomography.beams import Grid
from frimgpu.tomography.sky import Sky

POINTS = 4  # across a subaperture, and across a mirror's cell
COUPLING = 0.2
DELAY = 2


class GaussianMirror:
    """A mirror with an actuator on each corner of its metapupil, and one ring around them."""

    def __init__(self, tomograph, height, pitch):
        mask = tomograph.metapupil(height, pitch)
        padded = np.pad(mask, 1)
        actuators = grow(corners_of(mask), 1)
        pixels = (np.arange(POINTS * len(padded)) + 0.5) / POINTS
        profile = COUPLING ** ((pixels[:, None] - np.arange(len(actuators))) ** 2)
        profile = sparse.csr_array(profile * (profile > 1e-4))
        self.influence = sparse.kron(profile, profile, "csr")[:, np.flatnonzero(actuators)]
        corner = (pixels[0] - len(padded) / 2) * pitch
        self.grid = Grid(height, pitch / POINTS, (corner, corner), len(pixels))
        lit = np.kron(padded, np.ones((POINTS, POINTS)))
        self.model = SampledMirror(
            mask, self.influence, lit, POINTS, (POINTS, POINTS), height=height, pitch=pitch
        )

    def shape(self, commands):
        return (self.influence @ commands).reshape(self.grid.side, -1)

    def toward(self, beam):
        """Return the matrix from its commands to the phase at that beam's samples."""
        ((y, x),) = self.grid.phase_rays(beam).pairs
        return sparse.kron(sparse.csr_array(y), sparse.csr_array(x), "csr") @ self.influence


class Bench:
    """Holds some frames of a system's sky, and closes loops on them."""

    def __init__(self, system, targets, steps, seed=0, **options):
        self.tomograph = system.tomograph(targets=targets, **options)
        first = system.stars[0]
        pitches = system.mirror_pitches or [first.pitch] * len(system.mirror_heights)
        places = zip(system.mirror_heights, pitches, strict=True)
        self.mirrors = [GaussianMirror(self.tomograph, *each) for each in places]

        self.sky = sky = Sky(system.atmosphere, system.stars, targets, system.rate, seed, 2)
        sky.target_beams = [beam._replace(steps=POINTS) for beam in sky.target_beams]
        sky.support = corners_of(np.kron(first.grid.mask, np.ones((POINTS, POINTS), bool)))
        self.frames = [
            (sky.measure(slopes), phase[:, sky.support].astype(np.float32))
            for _, (slopes, phase) in zip(range(steps), sky, strict=False)
        ]
        points = np.flatnonzero(sky.support)
        self.to_targets = [
            sparse.hstack([each.toward(beam)[points] for each in self.mirrors], "csr")
            for beam in sky.target_beams
        ]
        # Each target's piston is free, so it is an unknown of the fit too.
        sums = np.transpose([each.sum(axis=0) for each in self.to_targets])
        gram = sum(each.T @ each for each in self.to_targets)
        gram += 1e-4 * gram.diagonal().max() * sparse.eye_array(gram.shape[0])
        pistons = len(points) * np.eye(len(targets))
        self.normal = splu(sparse.block_array([[gram, sums], [sums.T, pistons]], format="csc"))

    def controller(self, gain):
        mirrors = [each.model for each in self.mirrors]
        return Controller(self.tomograph, mirrors, gain, delay=DELAY, iterations=20)

    def variances(self, controller):
        """Return the whole residual variance and its correctable part, in rad²."""
        ends = np.cumsum([each.model.count for each in self.mirrors])
        rays = [[line.rays(each.grid) for each in self.mirrors] for line in self.sky.sightlines]
        sent = deque([np.zeros(ends[-1])] * DELAY, DELAY)
        found = []
        for step, (readings, phase) in enumerate(self.frames):
            if 2 * step >= len(self.frames):
                found.append(self._left(phase, sent[0]))
            shapes = list(map(GaussianMirror.shape, self.mirrors, np.split(sent[0], ends[:-1])))
            frame = []
            for reading, line, own in zip(readings, self.sky.sightlines, rays, strict=True):
                taken = line.slopes(sum(r.apply(s) for r, s in zip(own, shapes, strict=True)))
                is_tilt = reading.ndim == 1
                frame.append(
                    reading - (taken[:, line.star.grid.mask].mean(1) if is_tilt else taken)
                )
            sent.append(controller.step(frame))
        return np.mean(found, axis=0)

    def _left(self, phase, commands):
        residual = phase - np.array([each @ commands for each in self.to_targets])
        residual -= residual.mean(axis=1, keepdims=True)
        sums = sum(each.T @ own for each, own in zip(self.to_targets, residual, strict=True))
        right_side = np.r_[sums, np.zeros(len(residual))]
        return residual.var(), right_side @ self.normal.solve(right_side) / residual.size


def main(name, radius="0", steps="400"):
    bench = Bench(frimgpu.load_system(name), targets_within(float(radius)), int(steps), threads=1)
    for gain in "auto", 0.4, 0.7, 1.0:
        whole, correctable = bench.variances(bench.controller(gain))
        print(f"gain {gain}: {correctable:.3f} rad² correctable, of {whole:.3f}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])

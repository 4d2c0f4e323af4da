"""Closes a tomographic system's loop in frimgpu's own simulator, and maps its Strehl ratio.

python scripts/loops/system_loop.py NAME|FILE [FIELD_RADIUS_ARCSEC [STEPS]]

With a radius of 0 the mirrors serve the axis alone, and otherwise a ring of eight and its centre.
"""

import sys
import time

import numpy as np

import frimgpu
from frimgpu.bench.timing import PeakMemory
from frimgpu.loop import Controller, FriedMirror
from frimgpu.model.tomography.beams import Grid
from frimgpu.tomography.sky import Sky

SCIENCE_WAVELENGTH = 2.2e-6


def targets_within(radius):
    angles = np.radians(np.arange(0, 360, 45) if radius else [])
    return np.array([(0, 0), *(radius * np.c_[np.cos(angles), np.sin(angles)])])


def controller_for(system, radius, gain="auto", **options):
    tomograph = system.tomograph(targets=targets_within(radius), **options)
    mirrors = [FriedMirror(tomograph.metapupil(h), height=h) for h in system.mirror_heights]
    return Controller(tomograph, mirrors, gain, iterations=5), mirrors


def closed_loop(system, controller, mirrors, directions, steps, seed=0):
    """Yields the residual phase toward each direction, and the seconds of the controller's step."""
    sky = Sky(
        system.atmosphere, system.stars, directions, system.rate or 1000, seed, system.sampling
    )
    pitch = system.stars[0].pitch
    to_stars = []
    to_targets = []
    for mirror in mirrors:
        cells = len(mirror.sensor.mask)
        step = mirror.pitch or pitch
        grid = Grid(mirror.height, step, (-cells * step / 2,) * 2, cells + 1)
        to_stars.append([line.rays(grid) for line in sky.sightlines])
        to_targets.append(list(map(grid.phase_rays, sky.target_beams)))
    ends = np.cumsum([mirror.count for mirror in mirrors])
    commands = np.zeros(ends[-1])
    for _, (slopes, phase) in zip(range(steps), sky, strict=False):
        for n, own in enumerate(np.split(commands, ends[:-1])):
            shape = mirrors[n].shape(own)
            stars = zip(slopes, sky.sightlines, to_stars[n], strict=True)
            slopes = [s - line.slopes(rays.apply(shape)) for s, line, rays in stars]
            phase = phase - np.concatenate([rays.apply(shape) for rays in to_targets[n]])
        frame = sky.measure(slopes)
        start = time.perf_counter()
        commands = controller.step(frame)
        yield sky.without_piston(phase), time.perf_counter() - start


def main(name, radius="0", steps="100"):
    system = frimgpu.load_system(name)
    radius = float(radius)
    steps = int(steps)
    flat = [np.zeros((2, *star.sensor.shape)).squeeze() for star in system.stars]
    memory = PeakMemory()
    start = time.perf_counter()
    controller, mirrors = controller_for(system, radius, threads=1)
    controller.step(flat)
    set_up = time.perf_counter() - start
    peak = memory.mebibytes() or 0

    across = np.linspace(-1, 1, 5) * (radius or 10) / 2**0.5
    directions = np.stack(np.meshgrid(across, across), axis=-1).reshape(-1, 2)
    phases, seconds = zip(*closed_loop(system, controller, mirrors, directions, steps), strict=True)
    residuals = np.array(phases[steps // 3 :]) * system.wavelength / SCIENCE_WAVELENGTH
    strehl = frimgpu.strehl_ratio(residuals, system.stars[0].grid.support).mean(axis=0)
    print(
        f"{system.name}: {sum(m.count for m in mirrors)} actuators, set-up {set_up:.1f} s, "
        f"{peak:.0f} MiB, {1 / np.median(seconds):.0f} steps a second on one core\n"
        f"Strehl at 2.2 um, with x and y from {across[0]:.0f} to {across[-1]:.0f} arcsec:"
    )
    np.savetxt(sys.stdout, strehl.reshape(5, 5)[::-1], "%.2f")


if __name__ == "__main__":
    main(*sys.argv[1:])

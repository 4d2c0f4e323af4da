"""The pyramid in open loop, beside dense minimum variance that is calibrated by OOPAO's pokes.

python scripts/loops/pyramid_accuracy.py [PIXELS,MODULATION ...]
"""

import contextlib
import io
import sys

import numpy as np
import pyramids as p
from oopao_pyramid import Example

import frimgpu

CASES = ["12,2", "16,1", "16,5", "20,2", "20,10", "28,2", "32,1", "32,6", "40,2", "44,5", "48,3"]
PRIOR = frimgpu.VonKarman(40.0, 25.0)  # so weak that the sensor is linear
NOISE = 0.004  # at 3 λ/D; the signal falls as the modulation grows, and this with it
FRAMES = 48
POKE = 0.01  # radians


def measured(example, phase):
    """Packed slopes, of a phase on the pupil's samples."""
    example.wfs.wfs_measure(phase_in=phase * example.telescope.pupil)
    return -np.array(example.wfs.signal, float)


def calibrated(example, support, pixels):
    """The response to a bilinear poke of each corner."""
    samples = (np.arange(p.SAMPLES * pixels) + 0.5) / p.SAMPLES
    tents = np.maximum(1 - abs(samples - np.arange(pixels + 1)[:, None]), 0)
    pokes = (POKE * np.outer(tents[y], tents[x]) for y, x in np.argwhere(support))
    flat = measured(example, 0 * example.telescope.pupil)
    return np.array([measured(example, each) - flat for each in pokes]).T / POKE


def frames_of(pixels, modulation):
    """The sensor, its noise-free slopes, the true phase on the corners, and the pokes' matrix."""
    example = Example(pixels, modulation=modulation)
    blocks = (example.telescope.pupil > 0).reshape(pixels, p.SAMPLES, pixels, p.SAMPLES)
    sensor = frimgpu.Pyramid(example.wfs.validI4Q > 0, modulation, blocks.mean(axis=(1, 3)))
    # On twice as fine a grid, the samples lie between the corners.
    fine = 2 * p.SAMPLES
    grid = np.ones((fine * pixels,) * 2, bool)
    screens = frimgpu.simulate(
        grid, PRIOR, pitch=p.PITCH / fine, frames=FRAMES, screens="fourier", dtype="float64"
    ).phase
    slopes = np.array([measured(example, each[1::2, 1::2]) for each in screens])
    return sensor, slopes, screens[:, ::fine, ::fine], calibrated(example, sensor.support, pixels)


def errors(sensor, slopes, truth, response):
    """Variances over the phase's: frimgpu's with the same noise and with its default, and dense."""
    noise = NOISE * (3 / sensor.modulation) ** 0.5
    support = sensor.support
    corners = np.argwhere(support) * p.PITCH
    structure = PRIOR.structure_function(np.linalg.norm(corners[:, None] - corners, axis=-1))
    covariance = (PRIOR.structure_function(np.array(1e6)) - structure) / 2
    of_slopes = response @ covariance @ response.T + noise**2 * np.eye(len(response))
    dense = np.zeros_like(truth)
    dense[:, support] = (covariance @ response.T @ np.linalg.solve(of_slopes, slopes.T)).T
    ours = [
        frimgpu.Reconstructor(sensor, PRIOR, each, p.PITCH, aliasing=False)
        .reconstruct(slopes)
        .phase
        for each in (noise, None)
    ]
    variances = [frimgpu.phase_variance(each - truth, support).mean() for each in (*ours, dense)]
    return np.array(variances) / frimgpu.phase_variance(truth, support).mean()


if __name__ == "__main__":
    print("pixels modulation dense_error_% same_noise/dense default/dense")
    for pixels, modulation in (map(int, each.split(",")) for each in sys.argv[1:] or CASES):
        with contextlib.redirect_stdout(io.StringIO()):
            frames = frames_of(pixels, modulation)
        same, default, dense = errors(*frames)
        ratios = f"{same / dense:.2f} {default / dense:.2f}"
        print(f"{pixels} {modulation} {100 * dense:.2f} {ratios}", flush=True)

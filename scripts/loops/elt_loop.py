"""An 80 x 80 closed loop on the ELT's six petals, with frimgpu's own simulator."""

import sys
import time

import numpy as np

import frimgpu
from frimgpu.loop import Controller, FriedMirror
from frimgpu.operators.fried import fried

SIZE = 80  # metres, and radians
DIAMETER = 39.0
OBSTRUCTION = 0.28
SPIDER = 0.5
NOISE = 0.3
PRIOR = frimgpu.VonKarman(r0=0.5, outer_scale=25.0)  # median seeing at 1.4 µm
PITCH = DIAMETER / SIZE  # pitches a step: 10 m/s at 1 kHz
SHIFT = 0.02


def elt_mask():
    y, x = (np.indices((8 * SIZE,) * 2) + 0.5) * PITCH / 8 - DIAMETER / 2
    pupil = frimgpu.annulus(8 * SIZE, OBSTRUCTION)
    for angle in np.radians([30, 90, 150]):
        pupil &= abs(y * np.cos(angle) - x * np.sin(angle)) > SPIDER / 2
    return frimgpu.mask_from_pupil(pupil, SIZE, fill=0.7)


def main(steps):
    mask = elt_mask()
    random = np.random.default_rng(0)
    wide = np.ones((SIZE, SIZE + int(steps * SHIFT) + 2), bool)
    screen = frimgpu.simulate(wide, PRIOR, pitch=PITCH, screens="fourier").phase[0]

    start = time.perf_counter()
    reconstructor = frimgpu.Reconstructor(mask, PRIOR, NOISE, PITCH, aliasing=False)
    mirror = FriedMirror(mask)
    controller = Controller(reconstructor, mirror)
    commands = controller.step(np.zeros((2, SIZE, SIZE), "f4"))
    set_up = time.perf_counter() - start
    seconds = []
    residuals = []
    for step in range(steps):
        whole = int(step * SHIFT)
        part = step * SHIFT % 1
        turbulence = (1 - part) * screen[:, whole:][:, : SIZE + 1] + part * screen[:, whole + 1 :][
            :, : SIZE + 1
        ]
        residuals.append(turbulence - mirror.shape(commands))
        slopes = (fried(residuals[-1]) + NOISE * random.normal(size=(2, SIZE, SIZE))).astype("f4")
        start = time.perf_counter()
        commands = controller.step(slopes)
        seconds.append(time.perf_counter() - start)

    variance = frimgpu.phase_variance(np.array(residuals), reconstructor.support)
    print(
        f"{mask.sum()} subapertures, {mirror.count} actuators, "
        f"{reconstructor.backend}, set-up {set_up:.1f} s"
    )
    print(f"residual {variance[0]:.0f} rad² open, {variance[steps // 4 :].mean():.2f} rad² closed")
    print(f"{1 / np.median(seconds):.0f} controller steps a second")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 1000)

"""Measures the default control law in `plain_simulator.py`, beside tuned and fixed gains.

python scripts/loops/self_tuning.py [modal] [boiling] [fading] [plant] [random] [pyramids]

Every figure compares RMS residuals from step 800 on. Those of lenslets have 62 nm of fitting error.
"""

import sys
import warnings
from functools import cache

import numpy as np
from plain_pyramid import PyramidTelescope
from plain_simulator import Telescope, rms

import frimgpu
from frimgpu.loop import Controller

TELESCOPE = Telescope()
STEPS, SETTLED = 1400, slice(800, None)
WINDS = {
    "20 to 30 m/s": ((20, 2), (-8, 24), (21, -21)),
    "10 to 15 m/s": ((10, 1), (-4, 12), (11, -10)),
    "5 to 12 m/s": ((5, 1), (-3, 7), (10, -6)),
}
SEEDS = 1, 2, 3
mirror = cache(TELESCOPE.mirror)


@cache
def sky(winds, seed, steps=STEPS):
    return TELESCOPE.frozen(steps, WINDS[winds], seed)


def controller(noise, delay, gain="auto", cubic=True):
    return Controller(
        TELESCOPE.reconstructor(noise, threads=1), mirror(cubic=cubic), gain, delay=delay
    )


def left_by(step, *loop):
    return rms(TELESCOPE.variances(step, *loop)[SETTLED])


def span(ratios):
    return f"{min(ratios):.2f} to {max(ratios):.2f}"


def over_modal_gains(turbulence, noise, delay):
    theirs = TELESCOPE.modal_integrator(turbulence, noise, delay)
    loop = turbulence, noise, delay
    return left_by(controller(noise, delay).step, *loop) / left_by(theirs, *loop)


def modal():
    print("Over modal gains tuned on the truth, at delays of 1, 2 and 3:")
    for winds in WINDS:
        for noise in 0.3, 3.0:
            ratios = [[over_modal_gains(sky(winds, s), noise, d) for s in SEEDS] for d in (1, 2, 3)]
            print(f"| {winds} | {noise} |", " | ".join(map(span, ratios)), "|", flush=True)
    for hertz in 40, 60, 80:
        skies = [
            TELESCOPE.vibrating(sky(w, s), hertz, 150, s) for w, s in zip(WINDS, SEEDS, strict=True)
        ]
        print(f"a line at {hertz} Hz:", span([over_modal_gains(each, 0.3, 3) for each in skies]))


def boiling():
    ratios = []
    for seed, noise, delay in zip(SEEDS, (0.3, 1.5, 4.0), (1, 2, 3), strict=True):
        loop = TELESCOPE.boiling(STEPS, seed), noise, delay
        # A fixed gain does best if its reconstructor assumes what it leaves of the noise.
        gains = 0.1, 0.15, 0.2, 0.3, 0.45, 0.6, 0.8, 1.0
        fixed = [
            left_by(controller(noise * (g / (2 - g)) ** 0.5, delay, g).step, *loop) for g in gains
        ]
        ratios.append(left_by(controller(noise, delay).step, *loop) / min(fixed))
    print("Boiling, over the best fixed gain:", span(ratios))


def fading():
    ratios = []
    for winds, seed, delay in zip(WINDS, SEEDS, (1, 2, 3), strict=True):
        for bright in 0.2, 0.4:
            turbulence = sky(winds, seed, 2200)
            noise = np.where(np.arange(2200) < 800, bright, 8 * bright)
            faded = TELESCOPE.variances(controller(bright, delay).step, turbulence, noise, delay)
            faint = TELESCOPE.variances(
                controller(8 * bright, delay).step, turbulence, 8 * bright, delay
            )
            ratios.append(rms(faded[1600:2000]) / rms(faint[1600:2000]))
    print("From 800 to 1200 steps after a fade, over a loop that began so:", span(ratios))


def with_errors(turbulence, noise, delay, told, **errors):
    """Return the residual over that of a gain of 0.5 with a linear fit, and the plant found."""
    loop = turbulence, noise, delay, TELESCOPE.influence(**errors)
    ours = controller(noise, told)
    return left_by(ours.step, *loop) / left_by(
        controller(noise, told, 0.5, False).step, *loop
    ), ours.plant


def plant():
    cases = [(2, 1, {}), (1, 2, {}), (3, 2, {}), (2, 3, {})]
    for errors in (
        *({"shift": shift} for shift in ((0.3, 0), (0, -0.5), (0.35, 0.35))),
        *({"turn": 1.0}, {"gain": 0.7}, {"gain": 1.35}),
    ):
        cases += [(1, 1, errors), (2, 2, errors)]
    for delay, told, errors in cases:
        runs = [
            with_errors(sky(w, s), 0.3, delay, told, **errors)
            for w, s in zip(WINDS, SEEDS, strict=True)
        ]
        ratios, plants = zip(*runs, strict=True)
        true = delay, errors.get("gain", 1), errors.get("shift", (0, 0)), errors.get("turn", 0)
        worst = [
            max(np.linalg.norm(p[n] - np.array(t)) for p in plants) for n, t in enumerate(true)
        ]
        print(
            f"delay {delay}, told {told}, {errors}: {span(ratios)};",
            "errors of the delay, gain,",
            "shift and turn:",
            np.round(worst, 3),
            flush=True,
        )


def random(runs=30):
    draws = np.random.default_rng(0)
    ratios = []
    for run in range(runs):
        noise, delay = np.exp(draws.uniform(np.log(0.03), np.log(3))), int(draws.integers(1, 4))
        shift = draws.uniform(0, 0.3) * np.exp(2j * np.pi * draws.random())
        errors = {
            "shift": (shift.real, shift.imag),
            "turn": draws.uniform(-1, 1),
            "gain": draws.uniform(0.7, 1.35),
        }
        told = max(1, delay + int(draws.integers(-1, 2)))
        turbulence = sky(list(WINDS)[run % 3], 4, 10_000)
        ratios.append(with_errors(turbulence, noise, delay, told, **errors)[0])
    print(f"{runs} runs of 10,000 steps with all errors at once:", span(ratios))


def pyramids(runs=24, steps=5000):
    """Draw the seeing, the star, the delay, the modulation and the spiders of a pyramid's loop."""
    ratios = {0: [], 6: []}
    for run in range(runs):
        draws = np.random.default_rng(run)
        spiders = 0 if run % 4 else 6
        telescope = PyramidTelescope(16, draws.choice([1, 2, 3, 5]), spiders)
        strength, photons = np.exp(draws.uniform(np.log([0.5, 2]), np.log([3, 2000])))
        delay = int(draws.integers(1, 4))
        loop = telescope.frozen(steps, list(WINDS.values())[run % 3], run), photons, delay, strength
        parts = telescope.reconstructor(photons, strength, threads=1), telescope.mirror()
        ours, fixed = (
            telescope.residuals(Controller(*parts, gain, delay=delay).step, *loop)[SETTLED].std()
            for gain in ("auto", 0.5)
        )
        ratios[spiders].append(ours / fixed)
    for spiders, own in ratios.items():
        print(f"{len(own)} pyramids with {spiders} spiders, over a gain of 0.5:", span(own))


if __name__ == "__main__":
    warnings.simplefilter("ignore", frimgpu.DataWarning)  # a fixed gain may diverge
    for name in sys.argv[1:] or ("modal", "boiling", "fading", "plant", "random", "pyramids"):
        globals()[name]()

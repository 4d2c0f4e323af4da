"""Measures `estimate_atmosphere` and `error_variance` on the frames of `plain_sky.py`.

python scripts/atmosphere.py [accuracy] [large] [edges] [speed]
"""

import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from plain_sky import PlainSky
from scipy import ndimage
from threadpoolctl import threadpool_limits

import frimgpu
from frimgpu.bench.timing import PeakMemory
from frimgpu.tomography import (
    Atmosphere,
    GuideStar,
    Tomograph,
    elongated_noise,
    estimate_atmosphere,
)
from frimgpu.tomography.budget import budget_of

RATE = 50
TARGETS = (0, 0), (12, 9)


def random_atmosphere(random, thick=False):
    count = int(random.integers(4, 8))
    heights = np.r_[random.uniform(0, 100), np.sort(random.uniform(500, 16e3, count - 1))]
    shares = random.dirichlet(np.r_[6, np.full(count - 1, 2)])
    winds = random.uniform(4, 12 + heights / 700) * np.exp(2j * np.pi * random.random(count))
    if thick:  # a kilometre each, with some shear in the wind
        heights = abs(heights[:, None] + [-500, 0, 500]).ravel()
        shares, winds = shares.repeat(3) / 3, np.outer(winds, [0.9, 1, 1.1]).ravel()
    prior = frimgpu.VonKarman(random.uniform(0.12, 0.22), 25.0)
    return Atmosphere(prior, heights, shares, winds=np.c_[winds.real, winds.imag])


def lasers(size=16, count=4, radius=17, placed=False):
    mask = frimgpu.annulus(size, 0.15)
    stars = []
    for n, at in enumerate(np.exp(2j * np.pi * np.arange(count) / count)):
        star = GuideStar(mask, 0.5, 0.5, (radius * at.real, radius * at.imag), 90e3, "tilt")
        if placed:
            noise = elongated_noise(mask, 0.5, 0.5, (size / 4 * at.real, size / 4 * at.imag))
            star = replace(
                star, noise=noise, rotation=(0, 7, -14, 90)[n % 4], offset=(0.05 * n, -0.04 * n)
            )
        stars.append(star)
    return stars


def error_of(air, stars, slopes, phase):
    """Return the error variance toward each target without tilt, and the one that is predicted."""
    tomograph = Tomograph(air, stars, TARGETS)
    left = (tomograph.reconstruct(slopes).phase - phase)[..., tomograph.support]
    planes = np.linalg.qr(np.c_[np.ones(left.shape[-1]), np.argwhere(tomograph.support)])[0]
    return ((left - left @ planes @ planes.T) ** 2).mean(axis=(0, 2)), tomograph


def trial(seed, stars, seconds=5, thick=False, boiling=None, spoilt=False, side=1024):
    random = np.random.default_rng(seed)
    air = random_atmosphere(random, thick)
    sky = PlainSky(air, stars, TARGETS, seed, side // (2 if boiling else 1), boiling)
    slopes, _ = sky.frames(seconds * RATE, RATE)
    for own in slopes if spoilt else ():
        own += random.normal(size=own.shape[1:])
        own[random.random(own.shape) < 0.02] = np.nan
    short = estimate_atmosphere([own[: 2 * RATE] for own in slopes], stars)
    whole = estimate_atmosphere(slopes, stars, RATE)
    test = PlainSky(air, stars, TARGETS, seed + 100, side).frames(24 * 16 // len(stars[0].mask))
    (best, tomograph), (met, _) = (error_of(each, stars, *test) for each in (air, short))
    return (
        (met / best).max(),
        short.prior.r0 / air.prior.r0,
        short.isoplanatic_angle / air.isoplanatic_angle,
        whole.coherence_time / air.coherence_time,
        (tomograph.error_variance("tilt") / best).mean(),
    )


def show(label, rows):
    spans = (f"{min(each):.3f} to {max(each):.3f}" for each in zip(*rows, strict=True))
    print(f"| {label} |", " | ".join(spans), "|", flush=True)


def accuracy():
    print("The error, r0, θ0, τ0 and the predicted error, each over the true one:")
    for label, stars, options in (
        ("thin layers", lasers(), {}),
        ("thick layers", lasers(), {"thick": True}),
        ("boiling", lasers(), {"boiling": 0.5}),
        ("turned, elongated, gaps and offsets", lasers(placed=True), {"spoilt": True}),
    ):
        show(label, [trial(seed, stars, **options) for seed in range(4)])


def large():
    show("60 across", [trial(0, lasers(60, 6, 35), seconds=2, side=2048)])


def edges():
    """The predicted error over the one that is met, on the sets of three simulators."""
    print("| Set | All corners | Inner corners | All, with the illumination |")
    random = np.random.default_rng(0)
    for name in "oopao", "soapy", "specula":
        data = np.load(Path(__file__).parents[1] / "tests/data/tomography" / f"{name}_a.npz")
        prior = frimgpu.VonKarman(data["r0"], data["L0"])
        air = Atmosphere(prior, data["layer_heights"], data["fractions"])
        slopes = data["slopes"][:, :4].swapaxes(0, 1)
        slopes = list(slopes + random.normal(0, 0.5, slopes.shape))
        truth = np.stack([data["phase_on_axis"], data["phase_off_axis"]], axis=1)
        inner = ndimage.minimum_filter(np.pad(data["illumination"] > 0.9, 1), 2)[1:, 1:]
        ratios = []
        for light, where in (None, None), (None, inner), (data["illumination"], None):
            stars = [
                GuideStar(data["mask"], 0.5, 0.5, xy, 90e3, illumination=light)
                for xy in data["star_directions"][:4]
            ]
            tomograph = Tomograph(air, stars, [(0, 0), data["off_axis_direction"]])
            predicted, met = (
                frimgpu.phase_variance(
                    tomograph.reconstruct(frames).phase - phase,
                    tomograph.support if where is None else where,
                ).mean()
                for frames, phase in (tomograph.simulated_frames(), (slopes, truth))
            )
            ratios.append(f"{predicted / met:.2f}")
        print(f"| {name} |", " | ".join(ratios), "|")


def speed():
    system = frimgpu.load_system("nfiraos")
    few = system.simulate(frames=20, rate=None).slopes
    for frames in 500, 5000:
        slopes = [Repeated(own, frames) for own in few]
        memory, start = PeakMemory(), time.perf_counter()
        estimate_atmosphere(slopes, system.stars)
        seconds = time.perf_counter() - start
        print(f"{frames} frames: {seconds:.1f} s, {memory.mebibytes():.0f} MiB more")
    start = time.perf_counter()
    budget_of(replace(system, targets=np.mgrid[-17:18:17, -17:18:17].reshape(2, 9).T))
    print(f"the budget for nine targets: {time.perf_counter() - start:.1f} s")


class Repeated:
    """Some frames again and again, which take no more memory for that."""

    def __init__(self, frames, count):
        self._frames, self.shape = frames, (count, *frames.shape[1:])

    def __len__(self):
        return self.shape[0]

    def __getitem__(self, part):
        return self._frames[np.arange(len(self))[part] % len(self._frames)]


if __name__ == "__main__":
    with threadpool_limits(1):
        for name in sys.argv[1:] or ("accuracy", "large", "edges", "speed"):
            globals()[name]()

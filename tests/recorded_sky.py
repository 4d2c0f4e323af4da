"""Five seconds of four lasers from an independent simulator, and their truth."""

import numpy as np

import frimgpu
from frimgpu.tomography import Atmosphere, GuideStar, Tomograph
from tests.support import DATA

RECORDED = dict(np.load(DATA / "tomography" / "profile_a.npz"))
AIR = Atmosphere(
    frimgpu.VonKarman(0.16, 25.0),
    RECORDED["layer_heights"],
    RECORDED["fractions"],
    winds=RECORDED["winds"],
)
LASERS = [
    GuideStar(RECORDED["mask"], 0.5, 0.5, xy, 90e3, "tilt") for xy in RECORDED["star_directions"]
]
SLOPES = list(RECORDED["slopes"].astype("f4").swapaxes(0, 1))
SYSTEM = """
diameter = 8.0
wavelength = 589e-9
rate = 100
targets = [[0, 0], [12, 9]]
{atmosphere}
[[stars]]
kind = "laser"
mask = {mask}
noise = 0.5
ring = {{ count = 4, radius = 17.0 }}
"""


def system_text(atmosphere=""):
    return SYSTEM.format(atmosphere=atmosphere, mask=RECORDED["mask"].astype(int).tolist())


def variance_without(errors, support, degree=1):
    """Each target's mean variance, less the polynomials up to that degree."""
    y, x = np.nonzero(support)
    powers = [(i, j) for i in range(degree + 1) for j in range(degree + 1 - i)]
    basis = np.linalg.qr(np.transpose([1.0 * y**i * x**j for i, j in powers]))[0]
    left = errors[..., support]
    return ((left - left @ basis @ basis.T) ** 2).mean(axis=(0, -1))


def error_with(air):
    """Each target's error without tilt on independent frames, when that profile is assumed."""
    tomograph = Tomograph(air, LASERS, RECORDED["target_directions"], backend="numba")
    phase = tomograph.reconstruct(list(RECORDED["test_slopes"].astype("f4").swapaxes(0, 1))).phase
    return variance_without(phase - RECORDED["test_phase"], tomograph.support)

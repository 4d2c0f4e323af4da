"""System files as other programs' users write them, and past every limit."""

from pathlib import Path

import numpy as np
import pytest

import frimgpu

pytestmark = pytest.mark.usefixtures("scratch")
TEXT = """diameter = 8.0
wavelength = 500e-9
[atmosphere]
r0 = 0.16
heights = [0, 4000]
fractions = [0.7, 0.3]
[[stars]]
kind = "laser"
subapertures = 12
noise = 0.3
directions = [[15, 0], [0, 15]]
"""


def load(old, new):
    assert old in TEXT
    Path("system.toml").write_text(TEXT.replace(old, new), "utf-8")
    return frimgpu.load_system("system.toml")


def test_the_diameter_spans_the_lit_subapertures():
    np.save("mask.npy", np.pad(frimgpu.annulus(12), 2))
    assert load("subapertures = 12", 'mask = "mask.npy"').stars[0].pitch == 8 / 12


def test_polar_directions():
    stars = load("directions = [[15, 0], [0, 15]]", "polar_directions = [[15, 90], [4, 180]]").stars
    np.testing.assert_allclose([star.direction for star in stars], [(0, 15), (-4, 0)], atol=1e-9)
    system = load("diameter", "polar_targets = [[2, 270]]\ndiameter")
    np.testing.assert_allclose(system.targets, [(0, -2)], atol=1e-9)
    with pytest.warns(frimgpu.DataWarning, match="polar_directions"):
        load("[0, 15]]", "[15, 120], [15, 240]]")


def test_heights_in_kilometres():
    with pytest.warns(frimgpu.DataWarning, match="metres, not km"):
        load("4000", "4")
    assert load("[0, 4000]", "[30, 140]").atmosphere.heights[0] == 30


def test_capitals():
    (star, _) = load('"laser"', '"LASER"\nignore = ["Tilt", "FOCUS"]').stars
    assert (star.height, star.ignore) == (90e3, ("tilt", "focus"))


LIMITS = {
    "256 layers, not 5000": (
        "[0, 4000]\nfractions = [0.7, 0.3]",
        f"{[0] * 5000}\nfractions = {[2e-4] * 5000}",
    ),
    "4096 targets, not 5000": ("diameter", f"targets = {[[0, 0]] * 5000}\ndiameter"),
    "256 stars, not 300": ("[[15, 0], [0, 15]]", str([[1, 1]] * 300)),
    "more than the allowed 1000 parts": ("diameter", "a." * 20_000 + "b"),
    "nested more than": ("8.0", "[" * 5000 + "]" * 5000),
    "2,000,000 bytes": ("diameter", "#" * 2_000_000 + "\ndiameter"),
    "line 4, column .*, where it has a no-break space": ("r0 =", "r0\xa0="),
}


@pytest.mark.parametrize("message", LIMITS)
def test_limits(message):
    with pytest.raises(frimgpu.InputError, match=message):
        load(*LIMITS[message])


def test_strings_and_comments_are_not_syntax():
    odd = "\xa0" + "a." * 40 + "[" * 40
    assert load("diameter", f'note = "{odd}"  # {odd}\ndiameter').note == odd

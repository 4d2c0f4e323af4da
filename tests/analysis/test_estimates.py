"""Parameters from the data, and refusals of the silent mistakes."""

from pathlib import Path

import numpy as np
import pytest

import frimgpu
from frimgpu import estimate_parameters
from frimgpu.operators.fried import fried
from tests.ideal import ideal_frames
from tests.support import (
    DENSE_ERROR,
    PRIOR,
    SIMULATORS,
    command,
    error_variance,
    lopsided_mask,
    succeeds,
)

pytestmark = pytest.mark.usefixtures("scratch")
MASK = lopsided_mask(20, 20)
MAPS = ideal_frames(MASK, PRIOR, 0.3, frames=4).slopes


@pytest.mark.parametrize("screens", ["fractal", "fourier"])
@pytest.mark.parametrize("noise", [0.1, 0.5, 2.0])
@pytest.mark.parametrize(("frames", "tolerance"), [(30, 0.08), (1, 0.2)])
def test_known_values_are_recovered(draw, screens, noise, frames, tolerance):
    mask, prior = frimgpu.annulus(40, 0.3), frimgpu.VonKarman(0.15, 25.0)
    slopes = ideal_frames(mask, prior, noise, 0.2, frames=frames, screens=screens, seed=draw).slopes
    slopes[..., 3, :] = np.nan
    found = estimate_parameters(slopes.squeeze(), mask, 0.2, outer_scale=25.0)
    assert (found.noise, found.r0) == pytest.approx((noise, 0.15), rel=tolerance)


@pytest.mark.parametrize("kind", ["turbulence", "tilt", "flat"])
def test_noise_free_slopes_are_reconstructed(kind):
    y, x = np.indices((21, 21))
    truth = {
        "turbulence": ideal_frames(MASK, PRIOR).phase[0],
        "tilt": 3.0 * x - y,
        "flat": 0.0 * x,
    }[kind]
    np.savez("a.npz", slopes=fried(truth), mask=MASK)
    assert (
        "Warning"
        not in succeeds("reconstruct", "a.npz", "-o", "b.npz", "--backend", "numpy").stderr
    )
    saved = frimgpu.read_result("b.npz")
    assert saved.converged.all() and error_variance(saved.phase, truth, saved.support) < 0.02


def test_a_mask_too_thin_to_show_the_noise_asks_for_it():
    with pytest.raises(frimgpu.InputError, match="give the noise"):
        estimate_parameters(np.ones((2, 1, 5)), np.ones((1, 5)))
    assert estimate_parameters(np.ones(2), [[1]], noise=0.1).r0 > 0


@pytest.mark.parametrize("name", DENSE_ERROR)
def test_with_only_the_mask_the_simulators_frames_come_close(name):
    data = np.load(SIMULATORS / f"{name}_a.npz")
    np.save("slopes.npy", data["slopes"]), np.save("mask.npy", data["mask"])
    run = succeeds(
        "reconstruct", "slopes.npy", "--mask", "mask.npy", "-o", "a.fits", "--backend", "numba"
    )
    saved = frimgpu.read_result("a.fits")
    assert error_variance(saved.phase, data["phase"], saved.support) < 1.25 * DENSE_ERROR[name]
    assert (
        f"estimated noise {saved.parameters['noise']:g} rad" in run.stderr
        and "Warning" not in run.stderr
    )
    assert saved.parameters["noise_estimated"] and saved.parameters["r0_estimated"]


def refusal_of(slopes, *options, mask=MASK):
    """Return the error with which a run stops, or "" if it has no complaint."""
    np.savez("a.npz", slopes=slopes, mask=mask)
    Path("b.npy").unlink(missing_ok=True)
    run = command("reconstruct", "a.npz", "-o", "b.npy", "--backend", "numpy", *options)
    assert "Warning" not in run.stderr and Path("b.npy").exists() == (run.exit_code == 0)
    return run.stderr.partition("Error: ")[2]


@pytest.mark.parametrize(
    ("slopes", "flags"),
    [
        (MAPS[:, ::-1], "--swap-xy"),
        (MAPS[0, ::-1], "--swap-xy"),
        (MAPS * [[[-1]], [[1]]], "--flip-x"),
        (MAPS * [[[1]], [[-1]]], "--flip-y"),
        (MAPS.swapaxes(2, 3)[:, :, MASK.T].reshape(4, -1), "--order column"),
        (MAPS[:, :, MASK].swapaxes(1, 2).reshape(4, -1), "--layout interleaved"),
        (
            MAPS.swapaxes(2, 3)[:, :, MASK.T].swapaxes(1, 2).reshape(4, -1),
            "--layout interleaved --order column",
        ),
    ],
)
def test_a_wrong_reading_is_refused_with_the_flag_that_mends_it(slopes, flags):
    assert f"with {flags}" in refusal_of(slopes)
    assert refusal_of(slopes, *flags.split()) == ""


def test_a_needless_flag_is_refused():
    assert "without --swap-xy" in refusal_of(MAPS, "--swap-xy")


@pytest.mark.parametrize("name", DENSE_ERROR)
def test_real_sensors_are_refused_only_when_swapped(name):
    data = np.load(SIMULATORS / f"{name}_a.npz")
    model = "--r0", data["r0"], "--pitch", data["pitch"], "--outer-scale", 25, "--noise", 0.5
    assert refusal_of(data["slopes"], *model, mask=data["mask"]) == ""
    assert "--swap-xy" in refusal_of(data["slopes"][:, ::-1], *model, mask=data["mask"])


@pytest.mark.parametrize("seed", range(40))
def test_correct_data_draws_no_warning(draw, seed):
    """Defocus, on a slightly rotated sensor, with any mix of turbulence and noise."""
    seed += 40 * draw
    random = np.random.default_rng(seed)
    size, frames = random.choice([4, 8, 20]), random.choice([1, 6])
    mask = frimgpu.annulus(size)
    y, x = np.indices(mask.shape) - size / 2
    turn = random.choice([0, 0.02])
    slopes = random.choice([0, 1, 1]) * np.stack([x - turn * y, y + turn * x])
    slopes = (
        slopes
        + random.choice([0, 0.01, 1]) * ideal_frames(mask, PRIOR, frames=frames, seed=seed).slopes
    )
    slopes += random.choice([0, 0.1, 3]) * random.normal(size=slopes.shape[seed % 2 :])
    np.save("a.npy", slopes)
    frimgpu.check_layout(frimgpu.open_slopes("a.npy", mask=mask))  # a DataWarning is an error here


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--noise", 0.03, "--no-aliasing"), "far too small"),
        (("--noise", 10), "far too large"),
        (("--noise", 0.3, "--r0", 1, "--scale", 30), "r0 and the pitch imply"),
        (("--noise", 0.3, "--r0", 1, "--scale", 1e-6), "--scale"),
        (("--r0", 1, "--scale", 100), "r0 and the pitch imply"),
    ],
)
def test_a_noise_or_scale_far_off_is_refused(options, message):
    assert message in refusal_of(MAPS, *options)

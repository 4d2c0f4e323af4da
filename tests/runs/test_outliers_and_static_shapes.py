"""Static shapes keep their size, and bad slopes or frames harm nothing else."""

import numpy as np
import pytest

import frimgpu
from frimgpu import Status, estimate_parameters
from frimgpu.loop import Zernike
from frimgpu.model.sensors.shack_hartmann import corners_of
from frimgpu.operators.fried import fried
from tests.ideal import Reconstructor, ideal_frames
from tests.support import PRIOR, error_variance, fails, succeeds

pytestmark = pytest.mark.usefixtures("scratch")
MASK = frimgpu.annulus(20, 0.2)
SUPPORT = corners_of(MASK)
MODES = Zernike(SUPPORT, 10).modes
MODES = (MODES - MODES[:, SUPPORT].mean(axis=1)[:, None, None]) * SUPPORT


def run(slopes, *options):
    np.savez("a.npz", slopes=slopes, mask=MASK)
    arguments = "a.npz", "-o", "b.npz", "--overwrite", "--backend", "numba", *options
    return succeeds("reconstruct", *arguments).stderr, frimgpu.read_result("b.npz")


def gain(phase, shape):
    return np.sum(phase * shape) / np.sum(shape**2)


@pytest.mark.parametrize("frames", [1, 40])
@pytest.mark.parametrize("noll", [2, 4, 5, 8, 11])
def test_a_faint_static_shape_keeps_its_size(draw, noll, frames):
    """The gain is that of the estimator found, so the noise in it cancels."""
    shape = MODES[noll - 2] * 0.15 / fried(MODES[noll - 2])[:, MASK].std(mean=0)
    slopes = fried(shape) + 0.3 * np.random.default_rng(draw).normal(size=(frames, 2, 20, 20))
    found = estimate_parameters(slopes, MASK)
    rec = Reconstructor(MASK, frimgpu.Kolmogorov(found.r0), found.noise, backend="numba")
    assert gain(rec.reconstruct(fried(shape)).phase, shape) == pytest.approx(1, abs=0.05)

    saved = run(slopes)[1]
    again = [
        f"--{name.replace('_', '-')}={saved.parameters[name]}"
        for name in ("noise", "r0", "low_orders")
    ]
    without = run(slopes - fried(shape), *again)[1]
    assert gain((saved.phase - without.phase).mean(0), shape) == pytest.approx(1, abs=0.05)


def test_a_changing_defocus_leaves_no_waffle_even_with_spots_missing(draw):
    random = np.random.default_rng(draw)
    truth = np.multiply.outer([600, -200, 50], MODES[2]) + 0.2 * MODES[6]
    slopes = fried(truth) + 0.002 * random.normal(size=(3, 2, 20, 20))
    slopes[1, :, 5, 9] = np.nan
    assert error_variance(run(slopes)[1].phase, truth, SUPPORT) < 0.005**2
    assert error_variance(run(slopes, "--low-orders", 0)[1].phase, truth, SUPPORT) > 0.1**2


def spoil(slopes, kind, random):
    frame = slopes[3]
    if kind == "noise":
        frame[:] = 50 * random.normal(size=frame.shape)
    elif kind == "sentinel frame":
        frame[:] = -9999
    elif kind == "scrambled":
        frame[:, MASK] = random.permutation(frame[:, MASK], axis=1)
    else:
        y, x = random.permutation(np.argwhere(MASK))[0]
        frame[random.integers(2), y, x] = kind


@pytest.mark.parametrize("kind", [1000.0, -60.0, 1e9, "noise", "sentinel frame", "scrambled"])
def test_one_bad_frame_is_named_and_spoils_no_estimate(draw, kind):
    data = ideal_frames(MASK, PRIOR, 0.1, frames=12, seed=draw)
    clean, slopes = run(data.slopes)[1], data.slopes.copy()
    spoil(slopes, kind, np.random.default_rng(draw))
    message, saved = run(slopes)
    expected = Status.GARBAGE if isinstance(kind, str) else Status.OUTLIERS_LEFT_OUT
    assert saved.status.tolist() == [0, 0, 0, expected] + [0] * 8 and "frame 3" in message
    if expected == Status.GARBAGE:
        assert np.isnan(saved.phase[3]).all() and not saved.converged[3]
    else:
        assert error_variance(saved.phase[3], clean.phase[3], SUPPORT) < 0.01
    found = estimate_parameters(slopes, MASK)
    for name in ("noise", "r0"):
        assert saved.parameters[name] == pytest.approx(clean.parameters[name], rel=0.03)
        assert getattr(found, name) == saved.parameters[name]


def test_a_bad_frame_outside_the_sample_is_named_by_its_number_in_the_input():
    slopes = ideal_frames(MASK, PRIOR, 0.3, frames=900).slopes
    slopes[401, 0, 4, 9] = 300
    assert "left out of frame 401\n" in run(slopes, "--frames", "100:")[0]


def test_a_sharp_poke_is_no_outlier(random):
    poke = np.exp(-np.sum((np.indices((21, 21)) - [[[6]], [[9]]]) ** 2, axis=0))
    slopes = fried(20 * poke) + 0.01 * random.normal(size=(2, 20, 20))
    message, saved = run(slopes, "--reject", 5)
    assert "Warning" not in message and not saved.rejected.any()
    assert error_variance(saved.phase, 20 * poke, SUPPORT) < 0.01


def test_rejection_finds_each_outlier_and_counts_them(draw, backend):
    random = np.random.default_rng(draw)
    slopes = ideal_frames(MASK, PRIOR, 0.1, frames=4, seed=draw).slopes
    marked, places = slopes.copy(), [(3, 9), (10, 3), (16, 11), (6, 15)]
    for frame in range(4):
        for (y, x), size in zip(places[:frame], (1e4, 3.0, np.inf), strict=False):
            slopes[frame, random.integers(2), y, x] += size
            marked[frame, :, y, x] = np.nan
    rec = Reconstructor(MASK, PRIOR, 0.1, backend=backend, dtype="float64")
    result, expected = rec.reconstruct(slopes, reject=5), rec.reconstruct(marked)
    assert result.rejected.tolist() == [0, 1, 2, 3] and expected.rejected is None
    np.testing.assert_allclose(result.phase, expected.phase, atol=0.02)
    assert rec.reconstruct(slopes[2][:, MASK].ravel(), reject=5).rejected == 2


@pytest.mark.gpu
def test_rejection_of_device_and_dask_arrays():
    import cupy
    import dask.array

    slopes = ideal_frames(MASK, PRIOR, 0.1, frames=3).slopes
    slopes[1, 0, 3, 9] = 50
    rec = Reconstructor(MASK, PRIOR, 0.1, backend="numba")
    assert rec.reconstruct(cupy.asarray(slopes), reject=5).rejected.get().tolist() == [0, 1, 0]
    lazy = rec.reconstruct(dask.array.from_array(slopes, chunks=2), reject=5)
    assert lazy.rejected.compute().tolist() == [0, 1, 0]


@pytest.mark.parametrize("reference", [0, 3])
def test_lost_spots_are_missing_in_any_frame_of_a_long_run(reference):
    slopes = ideal_frames(MASK, PRIOR, 0.1, frames=600).slopes + reference
    np.save("reference.npy", np.full((2, 20, 20), reference))
    options = ("--reference", "reference.npy") * bool(reference)
    slopes[301, :, 3, 9] = np.nan
    expected = run(slopes, *options)[1].phase
    slopes[301, :, 3, 9] = 0
    np.testing.assert_array_equal(run(slopes, *options)[1].phase, expected)
    kept = run(slopes, "--keep-zeros", "--reject", "inf", *options)[1]
    assert abs(kept.phase - expected)[301].max() > 0.1


def test_honest_zeros_are_kept():
    y, x = np.indices((21, 21)) - 10.0
    rounded = np.rint(ideal_frames(MASK, PRIOR, 0.1, frames=5).slopes)
    for slopes, mask in ((np.stack([x, y]), None), (rounded, MASK)):
        np.save("a.npy", slopes)
        read = frimgpu.open_slopes("a.npy", mask=mask).read()
        assert read.size == (slopes.size if mask is None else 10 * MASK.sum())
        assert not np.isnan(read).any()


def test_images_of_spots_are_named(random):
    y, x = np.indices((64, 64)) % 8 - 3.5
    images = 900 * np.exp(-(x**2 + y**2) / 1.5) + random.poisson(5, (3, 64, 64))
    np.save("two.npy", images[:2]), np.save("three.npy", images)
    fails("images of spots", "reconstruct", "two.npy", "-o", "a.npy", "--backend", "numba")
    with pytest.raises(frimgpu.InputError, match="images of spots are not supported"):
        frimgpu.open_slopes("three.npy")


def test_quantities_are_converted_or_refused():
    from astropy import units
    from astropy.utils.masked import Masked

    slopes = ideal_frames(MASK, PRIOR, 0.3, frames=2).slopes
    rec = Reconstructor(MASK, PRIOR, 0.3 * units.rad, backend="numpy")
    np.testing.assert_array_equal(
        rec.reconstruct(slopes * units.rad).phase, rec.reconstruct(slopes).phase
    )
    for make in (
        lambda: Reconstructor(MASK, PRIOR, 300 * units.mrad),
        lambda: Reconstructor(MASK, PRIOR, 0.3, pitch=50 * units.cm),
        lambda: frimgpu.Kolmogorov(15 * units.cm),
        lambda: ideal_frames(MASK, PRIOR, 300 * units.mrad),
        lambda: rec.reconstruct(slopes * units.arcsec),
        lambda: rec.reconstruct([frame * units.mrad for frame in slopes]),
        lambda: rec.reconstruct(Masked(slopes * units.mrad)),
        lambda: rec.stream().step(slopes[0] * units.mrad),
        lambda: estimate_parameters(slopes * units.mrad, MASK),
        lambda: frimgpu.phase_variance(np.ones((21, 21)) * units.nm, SUPPORT),
        lambda: frimgpu.open_slopes("a.npy", wavelength=600 * units.nm),
    ):
        with pytest.raises(frimgpu.InputError, match="is a quantity in"):
            make()


def test_masks_survive_lists():
    from astropy.utils.masked import Masked

    slopes = ideal_frames(MASK, PRIOR, 0.3, frames=2).slopes
    slopes[1, 0, 3, 9] = np.nan
    rec, lost = Reconstructor(MASK, PRIOR, 0.3, backend="numpy"), np.isnan(slopes)
    masked = np.ma.array(np.nan_to_num(slopes, nan=99), mask=lost)
    for form in (list(masked), [tuple(frame) for frame in masked], Masked(masked.data, lost)):
        np.testing.assert_array_equal(rec.reconstruct(form).phase, rec.reconstruct(slopes).phase)


@pytest.mark.parametrize("degree", [5, 11])
def test_a_static_shape_of_high_order_keeps_its_size(degree, draw):
    y, x = (np.indices((21, 21)) - 10) / 10
    shape = ((x + 1j * y) ** degree).real * SUPPORT
    shape *= 0.15 / fried(shape)[:, MASK].std()
    slopes = np.random.default_rng(draw).normal(fried(shape), 0.3, (200, 2, 20, 20))
    assert gain(run(slopes)[1].phase.mean(axis=0), shape) == pytest.approx(1, abs=0.1)

"""Inputs that are easy to misread give the true wavefront, or a message that names the cause."""

import shutil

import numpy as np
import pytest

import frimgpu
from frimgpu.model.sensors.shack_hartmann import corners_of
from tests.support import DATA, SIMULATORS, fails, succeeds

pytestmark = pytest.mark.usefixtures("scratch")
OPTICS = "--pitch 0.5 --wavelength 6e-7"


def arguments_of(case, line):
    shutil.copytree(DATA / "mistakes" / case, ".", dirs_exist_ok=True)
    return "reconstruct", *line.split(), "-o", "out.npz", "--backend", "numba"


def errors(frames=slice(None)):
    """The RMS error over the truth's, and the gain."""
    saved, truth = frimgpu.read_result("out.npz"), np.load("truth.npz")
    support = corners_of(truth["mask"])
    ours, true = (
        w.reshape(-1, *support.shape)[frames][:, support] for w in (saved.phase, truth["phase"])
    )
    ours = ours if len(ours) == len(true) else ours.mean(axis=0, keepdims=True)
    ours, true = (w - w.mean(axis=1, keepdims=True) for w in (ours, true))
    return np.std(ours - true) / true.std(), np.sum(ours * true) / np.sum(true**2)


@pytest.mark.parametrize(
    ("case", "line", "error", "note"),
    [
        ("aot_other_fields", "ref.fits --reference own", 0.04, "in rad"),
        ("aot_other_fields", "fileref.fits", 0.04, "in rad"),
        ("aot_padded_mask", "in.fits", 0.04, "(pitch 0.5)"),
        ("fits_binary_table", "in.fits --mask mask.npy --layout interleaved", 0.04, "/Gradients'"),
        ("fits_repeated_extname", "in.fits", 0.04, "6 SLOPES extensions"),
        ("full_index_mask", "in.fits", 0.04, "64 of 8 x 8"),
        ("full_index_mask", "maps.npy --mask index.npy", 0.04, "64 of 8 x 8"),
        ("haso_has", "in.has", 0.003, "in mrad"),
        ("hdf5_structure", "groups.h5 --dataset a/slopes", 0.04, "'a/mask'"),
        ("hdf5_structure", "packed.h5", 0.04, "'mask'"),
        ("hdf5_structure", "early.h5 --frames 0:3", 0.04, "52 of"),
        ("high_chi2_no_warning", "flipped.npy --flip-y", 0.003, "812 of"),
        ("lost_spots_as_zero", "zero.npy", 0.001, "2 that are exactly zero"),
        ("mat_coordinates_taken_as_slopes", "in.mat --dataset slope_u,slope_v", 0.01, "'slope_v'"),
        ("mat_struct", "in.mat", 0.01, "'data/mask'"),
        ("soapy_own_pupil", "in.fits --wavelength 6e-7 --mask mask.npy", 0.04, "from mask.npy"),
        ("specula_version_2", "in.fits --mask subaps.fits --scale 20", 0.04, "scaled by 20"),
        ("spot_list", "in.csv", 0.003, "grid of 12 x 12"),
        ("spot_positions", "x.csv --y-slopes y.csv --reference ref_xy.csv", 0.002, "y.csv"),
        (
            "spot_positions",
            "x.csv --y-slopes y.csv --reference ref_x.csv --y-reference ref_y.csv",
            0.002,
            "y.csv",
        ),
        ("static_tilt_shrunk", "in.npy", 0.025, "--low-orders 1"),
        ("thorlabs_gui_csv", "in.csv --scale 1", 0.01, "lattice of 30 pixels"),
        ("units_ignored", "array.h5", 0.04, "in arcsec"),
        ("units_ignored", f"inherit.fits {OPTICS}", 0.04, "in arcsec"),
        ("units_ignored", f"pixels.npy --plate-scale 0.3 {OPTICS}", 0.04, "in pixel"),
        ("waffle_from_defocus", "in.npy", 0.005 / 280, "--low-orders 4"),
        ("wild_slope_spoils_every_frame", "in.npy --reject 5", 0.03, "112 of"),
        ("wild_slope_spoils_every_frame", "in.npy", 0.03, "left out of frame 0"),
        ("zero_padding_read_as_flat", "x.csv --y-slopes y.csv", 0.005, "928 of"),
    ],
)
def test_the_true_wavefront_comes_out(case, line, error, note):
    run = succeeds(*arguments_of(case, line))
    assert note in run.stderr and "Warning" not in run.stderr
    relative, gain = errors()
    assert relative < error and gain == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(
    ("case", "line", "message"),
    [
        ("csv_tables", "coords_x.csv --y-slopes coords_y.csv", "of 20 x 20 subapertures"),
        ("csv_tables", "first_frame_lost.csv --mask mask6.npy", "no slopes in frame 0"),
        ("hexagonal_lenslets", "in.npy", "fit best with the odd rows shifted by 0.5"),
        ("soapy_own_pupil", "in.fits --wavelength 6e-7", "mask guessed from the annulus"),
        ("zero_padding_read_as_flat", "small_pupil.npy", "208 of 32 x 32"),
    ],
)
def test_what_was_taken_for_what_is_said(case, line, message):
    assert message in succeeds(*arguments_of(case, line)).stderr


@pytest.mark.parametrize(
    ("case", "line", "message"),
    [
        ("aot_other_fields", "gain.fits", "records OPTICAL_GAIN of about 0.5"),
        ("high_chi2_no_warning", "flipped.npy", "times better with --flip-x or with --flip-y"),
        ("high_chi2_no_warning", "oblong.npy", "no wavefront has these slopes"),
        ("spot_positions", "x.csv --y-slopes y.csv", "x.csv: these look like spot positions"),
        ("hdf5_structure", "early.h5", "give --frames 0:3"),
        ("hdf5_structure", "groups.h5", "a/slopes (3, 2, 8, 8), b/slopes"),
        ("mat_coordinates_taken_as_slopes", "in.mat", "slope_u (16, 16), slope_v (16, 16), x"),
        ("mat_coordinates_taken_as_slopes", "in.mat --dataset slope_u --y-slopes in.mat", "X,Y"),
        (
            "pyrtc_wrong_count",
            "in.npy --mask mask.npy",
            "8 x 8 with 52 valid subapertures, which needs 104",
        ),
        ("specula_version_2", "in.fits --mask subaps.fits", "give --scale"),
        ("specula_version_2", "in.fits --mask subaps.fits --dataset 1", "give --scale"),
        ("spot_positions", "x.csv --y-slopes y.csv --reference ref_x.csv", "give --y-reference"),
        ("thorlabs_gui_csv", "in.csv", "--pixel-size and --focal-length"),
    ],
)
def test_a_refusal_says_what_to_do(case, line, message):
    fails(message, *arguments_of(case, line))


@pytest.mark.parametrize("name", ["hcipy", "oopao", "soapy", "specula"])
@pytest.mark.parametrize("frames", [":", *map(str, range(8))])
def test_the_simulators_sets_draw_no_warning_and_lose_no_slope(name, frames):
    options = "--frames", frames, "--backend", "numpy", "--reject", 6
    run = succeeds("reconstruct", SIMULATORS / f"{name}_a.npz", "-o", "a.npz", *options)
    assert run.stderr.count("\n") == 2 and not frimgpu.read_result("a.npz").rejected.any()

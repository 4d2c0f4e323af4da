"""What a file holds under the right name is read, or refused. Nothing is guessed past it."""

import json
from pathlib import Path

import h5py
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from scipy.io import savemat

import frimgpu
from frimgpu.reading.formats.tables import blocks
from tests.support import PRIOR, SIMULATORS, lopsided_mask

pytestmark = pytest.mark.usefixtures("scratch")
MASK = lopsided_mask(10, 10)
MAPS = frimgpu.simulate(MASK, PRIOR, 0.1, frames=3, dtype="float64").slopes
PACKED = MAPS[:, :, MASK].reshape(3, -1)
JUNK = np.where(MASK, MAPS, 7.0)
Y, X = 20.0 * np.indices(MASK.shape).reshape(2, -1) - 90


def check(path, expected=PACKED, **options):
    file = frimgpu.open_slopes(path, **options)
    np.testing.assert_array_equal(file.mask, MASK)
    np.testing.assert_allclose(file.read(dtype="float64"), expected, atol=1e-5)


def refused(message, path, **options):
    with pytest.raises(frimgpu.InputError, match=message):
        frimgpu.open_slopes(path, **options).read()


@pytest.mark.parametrize("kind", [bool, "u1"])
def test_a_mask_in_a_fits_table(kind):
    Table({"slopes": JUNK, "mask": [MASK.astype(kind)] * 3}).write("maps.fits")
    check("maps.fits")
    sx, sy = JUNK[0].reshape(2, -1)
    Table({"x": X, "y": Y, "sx": sx, "sy": sy, "valid": MASK.ravel().astype(kind)}).write("a.fits")
    check("a.fits", PACKED[:1])


def test_an_unreadable_array_of_the_right_name_is_refused():
    np.savez("a.npz", gradients=MAPS.astype(complex), offsets=MAPS)
    savemat("a.mat", {"slopes": np.array([MAPS, MASK], object), "offsets": MAPS})
    Table({"slopes": JUNK, "mask": ["a", "b", "c"]}).write("a.fits")
    with h5py.File("a.h5", "w") as file:
        file.update(slopes=JUNK, valid=MASK.astype(complex))
    for path, name in {"npz": "gradients", "mat": "slopes", "fits": "mask", "h5": "valid"}.items():
        refused(f"{name}' is ", f"a.{path}")
    check("a.h5", mask=MASK)


LINKS = {
    "soft": (h5py.SoftLink("/raw/frames"), None),
    "external": (h5py.ExternalLink("raw.h5", "/frames"), None),
    "broken": (h5py.SoftLink("/gone"), "broken link to /gone"),
    "missing": (h5py.ExternalLink("gone.h5", "/frames"), "gone.h5, which is not beside"),
    "elsewhere": (h5py.ExternalLink("../raw.h5", "/frames"), "only files beside this one"),
}


@pytest.mark.parametrize("kind", LINKS)
def test_an_hdf5_link_counts_under_its_own_name(kind):
    link, message = LINKS[kind]
    with h5py.File("raw.h5", "w") as file:
        file["frames"] = MAPS
    with h5py.File("a.h5", "w") as file:
        file.update({"raw/frames": MAPS, "calibration/slopes": -MAPS, "mask": MASK})
        file["slopes"] = link
        file["raw/circle"] = h5py.SoftLink("/")
    refused(message, "a.h5") if message else check("a.h5")


def test_a_virtual_dataset_with_a_lost_part():
    layout = h5py.VirtualLayout(MAPS.shape, float)
    layout[...] = h5py.VirtualSource("raw.h5", "frames", MAPS.shape)
    with h5py.File("a.h5", "w") as file:
        file.create_virtual_dataset("slopes", layout)
    refused("a part in raw.h5, which is not there", "a.h5")
    with h5py.File("raw.h5", "w") as file:
        file["frames"] = MAPS
    check("a.h5")


def test_two_names_of_one_dataset_are_no_choice():
    with h5py.File("a.h5", "w") as file:
        file["entry/detector/slopes"] = MAPS
        file["entry/data/slopes"] = file["entry/detector/slopes"]
    check("a.h5")


def test_netcdfs_default_fill_is_a_missing_slope():
    fill = np.float32(9.969209968386869e36)
    with h5py.File("a.nc", "w") as file:
        file.create_dataset("slopes", data=np.where(MASK, MAPS, fill), dtype="f4", fillvalue=fill)
    check("a.nc")


@pytest.mark.parametrize("save", [lambda d: savemat("a.dat", d), lambda d: np.savez("a.npz", **d)])
def test_scalars_are_never_the_slopes(save):
    save(
        {
            "dx": 0.5,
            "dy": 0.5,
            "sx": 1,
            "sy": 2,
            "signal": 3,
            "slopes_x": MAPS[0, 0],
            "slopes_y": MAPS[0, 1],
        }
    )
    check(next(Path().iterdir()), PACKED[:1])


def test_little_endian_fits():
    hdu = fits.PrimaryHDU(MAPS.byteswap(), fits.Header({"UNORDERD": True, "LITTLE_E": True}))
    hdu.writeto("a.fits")
    raw = Path("a.fits").read_bytes()
    Path("a.fits").write_bytes(
        raw.replace(b"LITTLE_E=" + b"T".rjust(21), b"LITTLE_E= True".ljust(30))
    )
    check("a.fits")


@pytest.mark.parametrize("matrix", [np.eye(3), np.diag([-1.0, 1, 1])])
def test_an_aot_transformation_is_not_passed_over(matrix, caplog):
    import aotpy

    system = aotpy.AOSystem.read_from_file(SIMULATORS / "aot_a.fits")
    system.wavefront_sensors[0].transformation_matrix = aotpy.Image("M", matrix[None])
    system.write_to_file("a.fits")
    if matrix[0, 0] == 1:
        assert len(frimgpu.open_slopes("a.fits"))
        return
    with caplog.at_level("INFO", "frimgpu"):
        frimgpu.open_slopes("a.fits")
    assert "sensor's own frame" in caplog.text
    with pytest.raises(frimgpu.InputError, match="must share one frame"):
        frimgpu.reconstruct_file(["a.fits"] * 5, "out.npz", system="kapa")


def test_a_references_blank_frames_and_lost_spots_are_left_out():
    flat = 100 + np.stack([X, Y]).reshape(2, 10, 10)
    np.save("a.npy", (MAPS + flat) * MASK)
    frames = np.array([0 * flat, flat, flat])
    frames[1, :, 2, 4] = 0
    check("a.npy", reference=frames)
    lacking = MAPS.copy()
    lacking[..., 2, 4] = np.nan
    check("a.npy", lacking[:, :, MASK].reshape(3, -1), reference=frames[1])
    np.save("a.npy", MAPS)
    check("a.npy", reference=0 * frames)


@pytest.mark.parametrize("header", ["", "x_ref,y_ref,x_spot,y_spot"])
def test_a_list_of_positions(header):
    table = np.c_[X, Y, np.c_[X, Y] + MAPS[0].reshape(2, -1).T]
    np.savetxt("a.csv", table[MASK.ravel()], delimiter=",", header=header, comments="")
    check("a.csv", PACKED[:1])
    mixed = table[MASK.ravel()][:, [3, 0, 2, 1]]
    np.savetxt("b.csv", mixed, delimiter=",", header="y_spot,x_ref,x_spot,y_ref", comments="")
    check("b.csv", PACKED[:1])
    np.savetxt("flags.txt", np.c_[MASK.ravel(), table])
    check("flags.txt", PACKED[:1])


@pytest.mark.parametrize(
    ("unit", "radians"),
    [("nrad", 1e-9), ("nanoradians", 1e-9), ("arcmin", np.pi / 10_800), ("um/mm", 1e-3)],
)
def test_any_angle_is_a_unit(unit, radians):
    with h5py.File("a.h5", "w") as file:
        file.update(slopes=MAPS / radians * 1e-10 / (2 * np.pi * 2e-5), mask=MASK, wavelength=1.0)
        file["wavelength"].attrs["units"] = "Angstrom"
        file["slopes"].attrs["units"] = unit
    check("a.h5", pitch=2e-5)
    check("a.h5", pitch=2e-5, units=unit)
    refused("an angle or one of", "a.h5", units="kg")


def test_other_texts_are_refused_by_name(monkeypatch):
    Path("a.json").write_text(json.dumps({"sx": [1, 2], "sy": [3, 4]}))
    refused("JSON", "a.json")
    Path("a.sdf").write_text("aBCR-0.0\nNumPoints = 2\n*\n1\n2\n")
    refused("surface data file", "a.sdf")
    np.savetxt("x.txt", MAPS[0, 0].ravel())
    np.savetxt("y.txt", MAPS[0, 1].ravel())
    refused("single lines of 100 numbers", "x.txt", y_slopes="y.txt")
    Path("a.csv").write_text("1,2\n" + "3" * 20_000)
    refused("line 2 has a cell of over", "a.csv")
    monkeypatch.setattr(blocks, "LONGEST_LINE", 1000)
    Path("a.csv").write_text("1," * 600)
    refused("a line of over 1,000 characters", "a.csv")

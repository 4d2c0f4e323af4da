import gzip
import os
import pickle
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from astropy.io import fits

import frimgpu
from frimgpu import InputError, open_slopes
from tests.support import PRIOR, SIMULATORS, fails, lopsided_mask, run_python, succeeds

pytestmark = pytest.mark.usefixtures("scratch")
MASK = lopsided_mask(9, 9)
MAPS = frimgpu.simulate(MASK, PRIOR, 0.1, frames=5).slopes
PACKED = MAPS[:, :, MASK].reshape(5, -1)


def write_fits(name, *hdus):
    fits.HDUList([fits.PrimaryHDU(), *hdus, fits.ImageHDU(MASK.astype("u1"), name="MASK")]).writeto(
        name
    )


def scaled_integers(name):
    hdu = fits.ImageHDU(np.rint((PACKED - 2) * 1000).astype("i2"))
    hdu.header.update(BSCALE=1e-3, BZERO=2.0)
    write_fits(name, hdu)


def hdf5(name, **options):
    with h5py.File(name, "w") as file:
        file.create_dataset("wfs/slopes", data=PACKED, **options)
        file["wfs/mask"], file["times"] = MASK, np.arange(5)


def matlab_hdf5(name):
    with h5py.File(name, "w", userblock_size=512) as file:
        file["slopes"], file["mask"] = MAPS.transpose(2, 3, 1, 0).T, MASK.T.astype("u1")
    with open(name, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def npz(name, save=np.savez, **arrays):
    with open(name, "wb") as file:
        save(file, **arrays or {"slopes": PACKED}, mask=MASK)


def gzipped(name):
    WRITERS["FITS"]("plain")
    Path(name).write_bytes(gzip.compress(Path("plain").read_bytes()))


WRITERS = {
    "FITS": lambda name: write_fits(name, fits.ImageHDU(PACKED)),
    "FITS of scaled integers": scaled_integers,
    "tile-compressed FITS": lambda name: write_fits(
        name, fits.CompImageHDU(PACKED, compression_type="GZIP_1", quantize_level=0)
    ),
    "gzipped FITS": gzipped,
    "npz": npz,
    "compressed npz": lambda name: npz(name, np.savez_compressed),
    "npz of x and y": lambda name: npz(name, sx=MAPS[:, 0], sy=MAPS[:, 1]),
    "HDF5": hdf5,
    "compressed HDF5": lambda name: hdf5(name, compression="gzip", chunks=(2, 16)),
    "MATLAB": lambda name: scipy.io.savemat(name, {"s": PACKED.T, "mask": MASK}, appendmat=False),
    "MATLAB of x and y": lambda name: scipy.io.savemat(
        name,
        {"dx": MAPS[:, 0].transpose(1, 2, 0), "dy": MAPS[:, 1].transpose(1, 2, 0), "mask": MASK},
        False,
        do_compression=True,
    ),
    "MATLAB 7.3": matlab_hdf5,
}


@pytest.mark.parametrize("kind", WRITERS)
def test_formats_are_known_by_their_content(kind):
    WRITERS[kind]("misnamed.csv")
    file = pickle.loads(pickle.dumps(open_slopes("misnamed.csv")))
    np.testing.assert_array_equal(file.mask, MASK)
    np.testing.assert_allclose(file.read(slice(1, None, 3)), PACKED[1::3], atol=1e-3)


@pytest.mark.parametrize("share", [0.0, 0.02, 0.3, 0.6])
@pytest.mark.parametrize("kind", WRITERS)
def test_a_truncated_file_is_one_line_of_error(kind, share):
    WRITERS[kind]("cut")
    os.truncate("cut", int(share * os.path.getsize("cut")))
    fails("cut: ", "reconstruct", "cut", "-o", "out.fits", "--backend", "numpy")


def test_vectors_beside_the_only_image_are_passed_over():
    for name, image in (("a.fits", PACKED), ("pupil.fits", np.kron(MASK, np.ones((4, 4))))):
        fits.HDUList(
            [fits.PrimaryHDU(), fits.ImageHDU(image), fits.ImageHDU(np.arange(5))]
        ).writeto(name)
    np.testing.assert_array_equal(
        open_slopes("a.fits", mask="pupil.fits", subapertures=9).read(), PACKED
    )


def test_blank_integers_are_missing_and_the_unit_is_read():
    hdu = fits.ImageHDU(np.array([[[1, -99]], [[3, 4]]], "i2"), name="tilts")
    hdu.header.update(BLANK=-99, BUNIT="mrad")
    fits.HDUList([fits.PrimaryHDU(np.zeros((4, 4))), hdu]).writeto("a.fits")
    with pytest.raises(InputError, match=r"several arrays.*--dataset"):
        open_slopes("a.fits")
    for dataset in ("tilts", "1"):
        file = open_slopes("a.fits", dataset=dataset, wavelength=1e-3 * 2 * np.pi, pitch=1.0)
        np.testing.assert_allclose(file.read(), [[1, np.nan, 3, 4]])
    np.testing.assert_allclose(
        open_slopes("a.fits", dataset="1", units="phase").read(), [[1, np.nan, 3, 4]]
    )


@pytest.mark.parametrize(
    ("name", "file", "options"),
    [
        ("soapy", "soapy_a_slopes.fits", ["--wavelength", 6e-7]),
        (
            "specula",
            "specula_a_slopes.fits",
            ["--mask", SIMULATORS / "specula_a_subaps.fits.gz", "--scale", 25.13274],
        ),
        ("oopao", "aot_a.fits", []),
    ],
)
def test_a_simulators_own_file_gives_the_wavefront_of_its_npz(name, file, options):
    runs = [
        succeeds(
            "reconstruct", SIMULATORS / file, "-o", "native.npy", "--backend", "numpy", *options
        ),
        succeeds(
            "reconstruct", SIMULATORS / f"{name}_a.npz", "-o", "plain.npy", "--backend", "numpy"
        ),
    ]
    np.testing.assert_allclose(np.load("native.npy"), np.load("plain.npy"), atol=1e-3)
    assert not any("Warning" in run.stderr for run in runs)


def test_simulators_files_say_what_they_lack():
    specula = "reconstruct", SIMULATORS / "specula_a_slopes.fits", "-o", "a.npy"
    fails("give --wavelength", "reconstruct", SIMULATORS / "soapy_a_slopes.fits", "-o", "a.npy")
    fails("subapertures or pupils as --mask", *specula)
    fails("give --scale", *specula, "--mask", SIMULATORS / "specula_a_subaps.fits.gz")


def test_specula_goes_by_column_and_may_interleave():
    by_column = MAPS.swapaxes(2, 3)[:, :, MASK.T].swapaxes(1, 2).reshape(5, -1)
    fits.writeto("a.fits", by_column, fits.Header({"OBJ_TYPE": "Slopes", "INTRLVD": 1}))
    np.testing.assert_array_equal(open_slopes("a.fits", mask=MASK, scale=1).read(), PACKED)


def test_a_choice_of_sensor_in_an_aot_file():
    import aotpy

    order = np.full(MASK.shape, -1, "i4")
    order.T[MASK.T] = np.arange(MASK.sum())
    by_column, star = MAPS.swapaxes(2, 3)[:, :, MASK.T], aotpy.NaturalGuideStar("star")
    sensors = [
        aotpy.ShackHartmann(
            uid=f"WFS {n}",
            source=star,
            n_valid_subapertures=int(MASK.sum()),
            measurements=aotpy.Image(f"slopes {n}", by_column * n * 1e-6, unit="rad"),
            ref_measurements=aotpy.Image(f"reference {n}", by_column[0] * n * 1e-6),
            subaperture_mask=aotpy.Image(f"mask {n}", order),
            wavelength=2e-6 * np.pi,
        )
        for n in (1, 2)
    ]
    telescope = aotpy.MainTelescope("T", enclosing_diameter=9.0)
    aotpy.AOSystem(
        ao_mode="SCAO", main_telescope=telescope, sources=[star], wavefront_sensors=sensors
    ).write_to_file("a.fits")
    with pytest.raises(InputError, match=r"'WFS 1'.*'WFS 2'.*--sensor"):
        open_slopes("a.fits")
    for sensor in ("WFS 2", "1"):
        np.testing.assert_allclose(
            open_slopes("a.fits", sensor=sensor).read(), 2 * PACKED, atol=1e-4
        )
    less_reference = open_slopes("a.fits", sensor="WFS 1", reference="own", pitch=3.0).read()
    np.testing.assert_allclose(less_reference, 3 * (PACKED - PACKED[0]), atol=1e-4)


class Trap:
    def __reduce__(self):
        return os.mkdir, ("unpickled",)


def test_nothing_is_unpickled():
    np.save("a.npy", np.array([Trap()]))
    np.savez("b.npz", slopes=np.array([Trap()]))
    Path("c.pkl").write_bytes(pickle.dumps(Trap()))
    for name in ("a.npy", "b.npz", "c.pkl"):
        fails("pickle", "reconstruct", name, "-o", "out.npy")


@pytest.mark.slow
def test_oversized_claims_fail_under_a_memory_cap():
    shapes = {"lying.npy": (10**9, 2, 80, 80), "wide.npy": (1, 2, 20_000, 20_000)}
    for name, shape in shapes.items():
        with open(name, "wb") as file:
            np.lib.format.write_array_header_1_0(
                file, {"descr": "<f4", "fortran_order": False, "shape": shape}
            )
    os.truncate("wide.npy", 4 * 10**9)  # sparse
    header = fits.PrimaryHDU(MAPS).header
    header["NAXIS4"] = 10**9
    Path("lying.fits").write_text(header.tostring())
    with h5py.File("lying.h5", "w") as file:
        file.create_dataset("slopes", (10**9, 2, 80, 80), "f4", chunks=True)
    np.savez_compressed("large.npz", slopes=np.broadcast_to(np.int8(1), (40_000, 2, 80, 80)))
    capped = (
        "import resource; resource.setrlimit(resource.RLIMIT_AS, (2**30,) * 2); "
        "import frimgpu.cli as c; c.main()"
    )
    for name, message in {
        "lying.npy": "header claims",
        "lying.fits": "header claims",
        "lying.h5": "not all written",
        "wide.npy": "limit of 2048 x 2048",
        "large.npz": "cannot be streamed",
    }.items():
        run = run_python(
            "-c", capped, "reconstruct", name, "-o", "out.npy", cwd=".", OPENBLAS_NUM_THREADS="1"
        )
        assert run.returncode == 1 and message in run.stderr and run.stderr.count("\n") == 1, (
            run.stderr
        )


X = [["", "1.5", "-2.25"], ["3e-1", "4", "5.5"], ["6.5", "7.5", ""]]
EXPECTED = [1.5, -2.25, 0.3, 4, 5.5, 6.5, 7.5]


def table(delimiter=",", end="\n", empty="", rows=X):
    return "".join(delimiter.join(cell or empty for cell in row) + end for row in rows)


TEXTS = {
    "plain": table().encode(),
    "byte-order mark": table().encode("utf-8-sig"),
    "UTF-16 with tabs": table("\t", "\r\n").encode("utf-16"),
    "UTF-16 with no mark": table().encode("utf-16-be"),
    "semicolons and decimal commas": table(";").replace(".", ",").encode(),
    "quoted decimal commas": table(
        rows=[[f'"{c}"'.replace(".", ",") for c in row] for row in X]
    ).encode(),
    "spaces": table("   ", empty="NaN").encode(),
    "spaces and decimal commas": table(" ", empty="nan").replace(".", ",").encode(),
    "titles": ("Spot shift (µm),,\nDate,2026-01-02,\n,,\n" + table() + ",,\nEnd of data\n").encode(
        "cp1252"
    ),
    "comments": ("# 3 rows\nsep=,\n\n" + table(", ", empty="N/A")).encode(),
    "trailing commas": table(end=",,\r").encode(),
    "an empty row and margin": (
        "," + table().replace("\n", "\n,,,\n,", 1).replace("\n6", "\n,6")
    ).encode(),
    "a row of units": ("a,b,c\n-,-,-\n" + table()).encode(),
    "a column of notes": table(end=",ok\n").encode(),
    "typeset minus": table().replace("-2", "−2").encode(),
    "pandas": (",0,1,2\n" + table(rows=[[str(n), *row] for n, row in enumerate(X)])).encode(),
}


@pytest.mark.parametrize("kind", TEXTS)
def test_text_as_spreadsheets_save_it(kind):
    Path("x.csv").write_bytes(TEXTS[kind])
    Path("y.csv").write_text(table())
    np.testing.assert_allclose(open_slopes("x.csv", y_slopes="y.csv").read(), [EXPECTED * 2])


@pytest.mark.parametrize("between", ["", "\n", "Y slopes\n"])
def test_both_matrices_in_one_text_file(between):
    Path("a.txt").write_text("X slopes\n" + table() + between + table())
    np.testing.assert_allclose(open_slopes("a.txt").read(), [EXPECTED * 2])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (table().replace("1.5", "1.5x"), "line 1 has '1.5x'"),
        (table().replace("5.5", "#DIV/0!"), "line 2 has '#div/0!'"),
        (table()[:-6], "line 3 has 1 cells"),
        (table(";").replace("5.5", "5,5"), "one decimal mark"),
        (table().replace("1.5", "(1.5)").replace("-2.25", "(2.25)"), r"line 1 has '\(1.5\)'"),
        (table(end=",ok\n").replace(",,ok", ",,7"), "line 1 has 'ok'"),
        ("only words\n", "no numbers"),
    ],
)
def test_text_that_could_be_misread_is_refused(text, message):
    Path("x.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        open_slopes("x.csv", y_slopes="x.csv")

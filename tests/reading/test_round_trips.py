"""Random sensors, written through every format and layout, read back as the same slopes."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from astropy.io import fits
from astropy.table import Table

import frimgpu

pytestmark = pytest.mark.usefixtures("scratch")
PITCH, WAVELENGTH = 1.5e-4, 6e-7
PER_MRAD = 2 * np.pi * PITCH / WAVELENGTH * 1e-3


def random_sensor(random):
    """Sizes are kept apart, so that a shape never fits in two ways."""
    mask = random.random(random.choice(np.arange(7, 14), 2, replace=False)) < random.uniform(0.6, 1)
    mask[[0, -1], 2], mask[2, [0, -1]] = True, True
    maps = random.normal(size=(random.integers(3, 6), 2, *mask.shape))
    maps[random.random(maps.shape) < 0.02] = np.nan
    return mask, np.where(mask, maps, np.nan)


def flat(array):
    return array.reshape(len(array), -1)


def by_column(maps, mask):
    return maps.swapaxes(2, 3)[:, :, mask.T]


LAYOUTS = {
    "maps": lambda s, m: (s, {}),
    "components last": lambda s, m: (np.moveaxis(s, 1, -1), {}),
    "frames last": lambda s, m: (np.moveaxis(s, 0, -1), {}),
    "stacked": lambda s, m: (s.reshape(len(s), -1, m.shape[1]), {}),
    "two rows": lambda s, m: (s[:, :, m], {}),
    "blocked": lambda s, m: (flat(s[:, :, m]), {}),
    "blocked, frames last": lambda s, m: (flat(s[:, :, m]).T, {}),
    "every subaperture": lambda s, m: (flat(s), {}),
    "interleaved": lambda s, m: (flat(s[:, :, m].swapaxes(1, 2)), {"layout": "interleaved"}),
    "by column": lambda s, m: (flat(by_column(s, m)), {"order": "column"}),
    "swapped and flipped": lambda s, m: (
        flat(s[:, ::-1, m] * [[1], [-1]]),
        {"swap_xy": True, "flip_x": True},
    ),
}


def npy(array, mask):
    np.save("a.npy", array * PER_MRAD)
    return "a.npy", {"mask": mask}


def npz(array, mask):
    lengths = {"pitch": PITCH, "wavelength": WAVELENGTH}
    np.savez("a.npz", data=array, mask=mask, units="milliradians", rate=1e3, **lengths)
    return "a.npz", {}


def fits_image(array, mask):
    images = fits.ImageHDU(array, name="SLOPES"), fits.ImageHDU(mask.astype("u1"), name="MASK")
    fits.HDUList([fits.PrimaryHDU(header=fits.Header({"BUNIT": "mrad"})), *images]).writeto(
        "a.fits"
    )
    return "a.fits", {"pitch": PITCH, "wavelength": WAVELENGTH}


def fits_table(array, mask):
    columns = {"Seconds": np.arange(len(array)), "Gradients": array * 1e3}
    Table(columns, units={"Gradients": "urad"}).write("a.fits")
    return "a.fits", {"mask": mask, "pitch": PITCH, "wavelength": WAVELENGTH}


def hdf5_group(array, mask):
    with h5py.File("a.h5", "w") as file:
        stored = np.where(np.isnan(array), -(2**31), np.nan_to_num((array - 2) * 1e6).round())
        file["wfs/slopes"], file["wfs/mask"] = stored.astype("i4"), mask
        file["wfs/slopes"].attrs.update(scale_factor=1e-6, add_offset=2.0, _FillValue=-(2**31))
        file["wfs"].attrs.update(units=np.bytes_("mrad"), pitch=PITCH)
        file["other/slopes"], file["other/mask"], file["wavelength"] = array, ~mask, 600
        file["wavelength"].attrs["units"] = ["nm"]
    return "a.h5", {"dataset": "wfs/slopes"}


def hdf5_records(array, mask):
    records = np.zeros(len(array), [("time", "f8"), ("slopes", "f8", array.shape[1:])])
    records["slopes"] = array * PER_MRAD
    with h5py.File("a.h5", "w") as file:
        file["log"], file["mask"] = records, mask
    return "a.h5", {}


def matlab_struct(array, mask):
    inner = {"slopes": array, "mask": mask, "units": "mrad", "pitch": PITCH}
    scipy.io.savemat("a.mat", {"run": {"wfs": inner}, "wavelength": WAVELENGTH, "rate": 1e3})
    return "a.mat", {}


def text(array, mask):
    np.savetxt("a.txt", array, header="slopes [mrad]")
    return "a.txt", {"mask": mask, "pitch": PITCH, "wavelength": WAVELENGTH}


def logger_csv(array, mask):
    """With a clock, a counter from 100, a comment, empty cells and notes."""
    rows = [
        [f"2026-01-02 10:{n // 60:02}:{n % 60:02}", str(100 + n), *map(repr, row.tolist()), "ok"]
        for n, row in enumerate(array * PER_MRAD)
    ]
    lines = [",".join(row).replace("nan", "") for row in rows]
    Path("a.csv").write_text("\r\n".join([*lines[:2], "# refocused", *lines[2:]]))
    return "a.csv", {"mask": mask}


FORMATS = (
    npy,
    npz,
    fits_image,
    fits_table,
    hdf5_group,
    hdf5_records,
    matlab_struct,
    text,
    logger_csv,
)
FLAT_LAYOUTS = list(LAYOUTS)[5:]


def assert_reads_back(name, options, maps, mask):
    file = frimgpu.open_slopes(name, **options)
    np.testing.assert_array_equal(file.mask, mask)
    np.testing.assert_allclose(file.read(dtype=float), flat(maps[:, :, mask]) * PER_MRAD, atol=2e-6)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("write", "layout"),
    [(w, n) for w in FORMATS for n in (FLAT_LAYOUTS if w in (text, logger_csv) else LAYOUTS)],
)
def test_every_format_and_layout(write, layout, seed, draw):
    mask, maps = random_sensor(
        np.random.default_rng([draw, seed, len(layout), FORMATS.index(write)])
    )
    array, options = LAYOUTS[layout](maps, mask)
    name, more = write(array, mask)
    assert_reads_back(name, options | more, maps, mask)


def cells(rows, end="\n"):
    return "".join(",".join(map(str, row)).replace("nan", "") + end for row in rows)


def two_titled_tables(frame, mask):
    y, x = (cells(each.tolist()) for each in frame[::-1])
    Path("a.csv").write_text(f"Y slopes (mrad)\n{y}\nX slopes (mrad)\n{x}")
    return "a.csv", {"pitch": PITCH, "wavelength": WAVELENGTH}


def maps_with_coordinates(frame, mask):
    for name, values in zip("xy", frame * PER_MRAD, strict=True):
        rows = [[0.15 * n - 1, *row] for n, row in enumerate(values.tolist())]
        Path(name).write_text(cells([["", *(0.15 * np.arange(mask.shape[1]) - 2).tolist()], *rows]))
    return "x", {"y_slopes": "y"}


def spots_of(frame, mask):
    y, x = np.nonzero(mask)
    return np.random.default_rng(0).permutation(np.c_[0.15 * x - 3, 0.15 * y, frame[:, mask].T])


def named_list(frame, mask):
    rows = spots_of(frame, mask)[:, [3, 2, 1, 0]].tolist()
    Path("a.csv").write_text("sy [mrad],sx [mrad],y [mm],x [mm]\n" + cells(rows))
    return "a.csv", {"wavelength": WAVELENGTH}


def bare_list(frame, mask):
    np.save("a.npy", spots_of(frame, mask))
    return "a.npy", {"scale": PER_MRAD}


def list_in_a_fits_table(frame, mask):
    Table(spots_of(frame * PER_MRAD, mask), names=("x", "y", "dx", "dy")).write("a.fits")
    return "a.fits", {}


def positions(frame, mask):
    lattice = 16 + 30.0 * np.indices(mask.shape)[::-1]
    for name, values in zip(
        ("x", "y", "rx", "ry"), [*(lattice + 2 * frame), *lattice], strict=True
    ):
        np.savetxt(name, values, delimiter=",")
    optics = {"pixel_size": 5e-6, "focal_length": 1e-2, "pitch": PITCH, "wavelength": WAVELENGTH}
    return "x", {"y_slopes": "y", "reference": "rx", "y_reference": "ry", **optics}


def thorlabs(frame, mask):
    spots = 15 + 30.0 * np.indices(mask.shape)[::-1] + 2 * frame
    header = f"*** CENTROIDS [pixels] ***\nCentroids X , {mask.shape[1]}\nCentroids Y , {len(mask)}"
    np.savetxt("a.csv", flat(np.moveaxis(spots, 0, -1)), "%.9f", ",", ",\n", header, comments="")
    optics = {"pixel_size": 5e-6, "focal_length": 1e-2, "pitch": PITCH, "wavelength": WAVELENGTH}
    return "a.csv", {"mask": mask, **optics}


def haso(frame, mask):
    x, y = (f"<buffer>{' '.join(map(repr, each.ravel().tolist()))}</buffer>" for each in frame)
    Path("a.has").write_text(
        '<?xml version="1.0"?><haso_slopes_process_manager><raw_slopes><metadata>'
        "<src_wavelength_nm>600"
        f"</src_wavelength_nm></metadata><slopes><size><x>{mask.shape[1]}</x><y>{len(mask)}</y>"
        f"</size><step><x>150</x><y>150</y></step><x_slopes>{x}</x_slopes><y_slopes>{y}</y_slopes>"
        "</slopes></raw_slopes></haso_slopes_process_manager>"
    )
    return "a.has", {}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "write",
    [
        *(two_titled_tables, maps_with_coordinates, named_list, bare_list),
        *(list_in_a_fits_table, positions, thorlabs, haso),
    ],
)
def test_every_format_of_one_frame(write, seed, draw):
    mask, maps = random_sensor(np.random.default_rng([draw, seed]))
    maps = np.where(mask, np.nan_to_num(maps[:1], nan=0.5), np.nan)
    assert_reads_back(*write(maps[0], mask), maps, mask)


@pytest.mark.parametrize("seed", range(12))
def test_zero_padding_of_any_shape_is_left_out(seed, draw):
    random = np.random.default_rng([draw, seed])
    mask = np.pad(
        frimgpu.annulus(random.integers(5, 20), seed % 2 * 0.3), random.integers(0, 15, (2, 2))
    )
    slopes = frimgpu.simulate(
        mask, frimgpu.Kolmogorov(1.0), seed % 3 * 0.1, frames=1 + seed % 4
    ).slopes
    np.save("a.npy", slopes)
    np.testing.assert_array_equal(frimgpu.open_slopes("a.npy").mask, mask)

"""No run destroys a file that it did not write, or trusts an input that has changed."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import zarr
from astropy.table import Table

import frimgpu
from frimgpu.loop import Controller, FriedMirror
from tests import loops
from tests.support import PRIOR, fails, succeeds

pytestmark = pytest.mark.usefixtures("scratch")
MASK = frimgpu.annulus(6)
SLOPES = frimgpu.simulate(MASK, PRIOR, 0.3, frames=6).slopes


def test_a_mask_that_a_system_names_is_an_input():
    np.savez("pupil.npz", mask=MASK), np.save("in.npy", SLOPES)
    Path("s.toml").write_text(
        "diameter = 3.0\nwavelength = 589e-9\n"
        "atmosphere = { r0 = 0.4, heights = [0], fractions = [1] }\n"
        'stars = [{ kind = "natural", mask = "pupil.npz", noise = 0.3 }]'
    )
    flags = "--system", "s.toml", "-o", "pupil.npz", "--overwrite"
    fails("is an input", "reconstruct", "in.npy", *flags)
    fails("is an input", "simulate", *flags)


def test_a_store_of_other_data_is_not_overwritten():
    np.savez("in.npz", slopes=SLOPES, mask=MASK)
    zarr.open_group("old.zarr").create_array("monday/slopes", data=SLOPES)
    fails("old.zarr", "reconstruct", "in.npz", "-o", "old.zarr", "--overwrite")
    np.testing.assert_array_equal(zarr.open_array("old.zarr/monday/slopes"), SLOPES)
    for _ in range(2):
        succeeds("reconstruct", "in.npz", "-o", "ours.zarr", "--overwrite")


def test_the_parts_of_a_virtual_dataset_are_inputs():
    with h5py.File("part.h5", "w") as part, h5py.File("in.h5", "w") as whole:
        layout = h5py.VirtualLayout(SLOPES.shape, SLOPES.dtype)
        layout[:] = h5py.VirtualSource(part.create_dataset("values", data=SLOPES))
        whole.create_virtual_dataset("slopes", layout)
    fails("is an input", "reconstruct", "in.h5", "-o", "part.h5", "--overwrite")
    succeeds(*(job := ("reconstruct", "in.h5", "-o", "out.npz", "--resume")))
    with h5py.File("part.h5", "r+") as part:
        part["values"][2] = -SLOPES[2]
    fails("the input", *job)


@pytest.mark.parametrize("suffix", [".yaml", ".ini"])
def test_a_system_file_that_would_take_for_ever_is_refused(suffix):
    aliases = [f"k{n + 1}: &k{n + 1} [{f'*k{n}, ' * 8}]" for n in range(12)]
    texts = {
        ".yaml": "\n".join(["k0: &k0 1", *aliases, "telescope: {}", "sensor_HO: {WfsType: *k12}"]),
        ".ini": f"[sensor_HO]\nkey{' ' * 500_000}value",
    }
    Path("s" + suffix).write_text(texts[suffix])
    fails("s" + suffix, "info", "--system", "s" + suffix)


def test_a_name_that_looks_like_a_formula_stays_text():
    stated = {"mask": loops.MASK, "pitch": loops.PITCH, "wavelength": loops.WAVELENGTH}
    np.savez("=1+1.npz", slopes=loops.turbulence(100), **stated)
    succeeds("telemetry", "=1+1.npz", "-o", "n.ecsv", "--uncorrected", "--rate", 500)
    assert Path(name := Table.read("n.ecsv")["file"][0]).exists() and name[0] != "="


def test_more_gains_than_mirrors_are_refused_by_name():
    with pytest.raises(frimgpu.InputError, match="gain"):
        Controller(frimgpu.Reconstructor(MASK, PRIOR, 0.3), FriedMirror(MASK), gain=[0.3, 0.6])

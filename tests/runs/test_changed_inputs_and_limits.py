"""Runs whose input changes, whose disk or memory is too small, or whose pupil is not whole."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import frimgpu
from frimgpu.common import memory
from frimgpu.loop import Controller, FriedMirror, Zernike
from frimgpu.operators.fried import fried
from frimgpu.tomography import Tomograph, simulate
from tests.dense_layers import small_system
from tests.support import PRIOR, run_python

pytestmark = pytest.mark.usefixtures("scratch")
MASK = frimgpu.annulus(20)
SLOPES = frimgpu.simulate(MASK, PRIOR, 0.3, frames=10).slopes
OPTIONS = {"mask": MASK, "noise": 0.3, "r0": 1.0, "backend": "numpy", "iterations": 1}


def test_an_input_that_is_replaced_during_the_run_stops_it():
    np.save("in.npy", np.tile(SLOPES, (4, 1, 1, 1)))

    def replace_input(done, total):
        if done == 10:
            np.save("next.npy", np.tile(-SLOPES, (4, 1, 1, 1)))
            os.replace("next.npy", "in.npy")

    with pytest.raises(frimgpu.InputError, match="changed since it was opened"):
        frimgpu.reconstruct_file("in.npy", "out.npz", chunk=5, progress=replace_input, **OPTIONS)
    assert not Path("out.npz").exists()


def test_a_finished_output_older_than_its_input_is_doubted():
    np.save("in.npy", np.tile(SLOPES, (80, 1, 1, 1)))
    for solved in (800, 0):
        assert (
            frimgpu.reconstruct_file("in.npy", "out.npz", resume=True, **OPTIONS).solved == solved
        )
    earlier = Path("in.npy").stat().st_mtime - 10
    os.utime("out.npz", (earlier, earlier))
    with pytest.raises(frimgpu.InputError, match="may have changed"):
        frimgpu.reconstruct_file("in.npy", "out.npz", resume=True, **OPTIONS)


@pytest.mark.parametrize("room", [3000, 15_000])
@pytest.mark.slow
def test_an_hdf5_output_on_a_full_disk(room):
    np.savez("in.npz", slopes=SLOPES, mask=MASK)
    program = (
        f"import resource; resource.setrlimit(resource.RLIMIT_FSIZE, ({room}, {room})); "
        "from frimgpu.cli import main; main('reconstruct in.npz -o out.h5 --backend numpy'.split())"
    )
    run = run_python("-B", "-c", program, cwd=".")
    assert run.returncode == 1 and "Traceback" not in run.stderr
    assert run.stderr.splitlines()[-1].startswith("Error: cannot write out.h5")


@pytest.mark.parametrize("name", ["a\0b", "a\udcffb"])
def test_any_name_goes_into_an_hdf5_output(name):
    system = replace(frimgpu.load_system("kapa"), name=name)
    np.savez("in.npz", **{f"slopes_{n}": s for n, s in enumerate(system.simulate().slopes)})
    frimgpu.reconstruct_file("in.npz", "\udcfe.h5", system=system, iterations=1, backend="numpy")
    assert frimgpu.read_result("\udcfe.h5").parameters["system"] == name
    with pytest.raises(frimgpu.InputError, match="NUL"):
        frimgpu.reconstruct_file("in.npz", "a\0.h5", system=system)


def test_what_would_not_fit_is_refused_beforehand(monkeypatch):
    air, stars = small_system()
    rec = frimgpu.Reconstructor(MASK, PRIOR, 0.3, backend="numpy")
    tomograph = Tomograph(air, stars, backend="numpy")
    many = [np.broadcast_to(s[0], (20_000, *s.shape[1:])) for s in simulate(air, stars).slopes]
    np.savez("in.npz", slopes=np.ones((2, 80, 80)))
    monkeypatch.setattr(memory, "available_bytes", lambda: 20e6)
    jobs = {
        "history of 10 frames.*about 1 frames": lambda: rec.reconstruct(
            SLOPES, 10_000, history=True
        ),
        "layers of 20000 frames": lambda: tomograph.reconstruct(many, layers=True),
        "rays of 4005 stars and targets": lambda: Tomograph(air, stars, np.ones((4000, 2)), 4),
        "a delay of": lambda: Controller(rec, FriedMirror(MASK), delay=10_000),
        "screens of 3 layers": lambda: simulate(air, stars, sampling=32),
        "--zernikes: 500 .* would fit": lambda: frimgpu.reconstruct_file(
            "in.npz", "a.npz", zernikes=500
        ),
    }
    for message, job in jobs.items():
        with pytest.raises(frimgpu.InputError, match=message):
            job()


@pytest.mark.parametrize("suffix", [".npz", ".fits", ".h5"])
def test_a_half_lit_frame_is_named_and_counted(suffix):
    slopes = SLOPES.copy()
    slopes[2, :, 10:] = np.nan
    np.save("in.npy", slopes)
    with pytest.warns(frimgpu.DataWarning, match="no slopes in frame 2; .* is NaN"):
        frimgpu.reconstruct_file("in.npy", "out" + suffix, **OPTIONS | {"iterations": None})
    assert frimgpu.read_result("out" + suffix).valid[1:4].tolist() == [316, 158, 316]


def test_corners_outside_the_disc_do_not_enter_a_zernike_fit():
    support = frimgpu.Reconstructor(MASK, PRIOR, 1).support
    zernike = Zernike(support, 35)
    is_outside = np.hypot(*np.indices(support.shape) - 10) > 10
    assert (support & is_outside).sum() == 40
    phase = zernike.modes[30] + 5 * is_outside
    np.testing.assert_allclose(zernike.coefficients(phase), np.eye(35)[30], atol=1e-9)


def test_a_clipped_pupil_needs_its_disc():
    y, x = (np.indices((21, 21)) - 10) / 10
    defocus = 10 * np.sqrt(3) * (2 * (x**2 + y**2) - 1)
    np.save("in.npy", np.where(MASK, fried(defocus), np.nan)[:, 5:])
    options = {"zernikes": 5, "pitch": 0.5, "backend": "numpy"}
    with pytest.raises(frimgpu.InputError, match="do not fill the disc"):
        frimgpu.reconstruct_file("in.npy", "a.npz", **options)
    run = frimgpu.reconstruct_file(
        "in.npy", "b.npz", zernike_y=-1.25, zernike_diameter=10, **options
    )
    np.testing.assert_allclose(run.zernikes, [[0, 0, 10, 0, 0]], atol=0.02)
    run = frimgpu.reconstruct_file(
        "in.npy", "c.npz", zernike_y=-1.25, zernike_diameter=5, **options
    )
    np.testing.assert_allclose(run.zernikes, [[0, 0, 2.5, 0, 0]], atol=0.02)

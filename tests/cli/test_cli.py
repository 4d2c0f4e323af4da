import json
import os
import pty
import re
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
from astropy.io import fits

import frimgpu
from tests.ideal import Reconstructor, ideal_frames
from tests.support import (
    DATA,
    DENSE_ERROR,
    ROOT,
    SIMULATORS,
    command,
    error_variance,
    fails,
    run_python,
    succeeds,
)

pytestmark = pytest.mark.usefixtures("scratch")
INPUT = SIMULATORS / "soapy_a.npz"
MODEL = "--noise", 0.5, "--r0", 0.25, "--outer-scale", 25, "--no-aliasing", "--backend", "numpy"


def expected_result():
    data = np.load(INPUT)
    rec = Reconstructor(data["mask"], frimgpu.VonKarman(0.25, 25), 0.5, 0.25, backend="numpy")
    return rec, rec.reconstruct(data["slopes"])


@pytest.mark.parametrize("name", DENSE_ERROR)
def test_the_simulators_frames_end_to_end(backend, name):
    data = np.load(SIMULATORS / f"{name}_a.npz")
    model = (
        "--r0",
        data["r0"],
        "--outer-scale",
        data["L0"],
        "--pitch",
        data["pitch"],
        "--noise",
        0.5,
    )
    run = succeeds(
        "reconstruct", SIMULATORS / f"{name}_a.npz", "-o", "a.fits", "--backend", backend, *model
    )
    assert run.stdout.count("\n") == 1 and f"8 frames on {backend}" in run.stdout
    phase, support = fits.getdata("a.fits"), fits.getdata("a.fits", "SUPPORT")
    assert error_variance(phase, data["phase"], support) < 1.15 * DENSE_ERROR[name]


@pytest.mark.parametrize("suffix", [".fits", ".npz", ".h5"])
def test_outputs_carry_everything(suffix):
    awkward = Path("=1+1 'é\"; " + "x" * 90 + "&.npz")
    awkward.write_bytes(INPUT.read_bytes())
    succeeds(
        "reconstruct", awkward, "-o", "a" + suffix, *MODEL, "--output-units", "nm", "--chunk", 3
    )
    saved, (rec, expected) = frimgpu.read_result("a" + suffix), expected_result()
    np.testing.assert_allclose(saved.phase, expected.phase * 600 / (2 * np.pi), rtol=1e-5)
    for name in ("iterations", "converged", "chi2"):
        np.testing.assert_array_equal(getattr(saved, name), getattr(expected, name))
    np.testing.assert_array_equal(saved.support, rec.support)
    recorded = {
        "units": "nm",
        "pitch": 0.25,
        "r0": 0.25,
        "outer_scale": 25,
        "noise": 0.5,
        "format_version": 1,
    }
    recorded |= {
        "frimgpu_version": frimgpu.__version__,
        "inputs": [str(awkward)],
        "backend": "numpy",
    }
    assert saved.parameters.items() >= recorded.items()
    assert sorted(os.listdir()) == sorted([str(awkward), "a" + suffix])


def test_other_programs_can_read_the_outputs():
    for suffix in (".fits", ".npz", ".h5", ".npy"):
        succeeds("reconstruct", INPUT, "-o", "a" + suffix, *MODEL)
    with fits.open("a.fits") as hdus, h5py.File("a.h5") as file:
        hdus.verify("exception")
        header = hdus[0].header
        assert (header["BUNIT"], header["CDELT1"], header["FRIMFMT"]) == ("rad", 0.25, 1)
        assert file.attrs["noise"] == np.load("a.npz")["noise"] == 0.5
        for phase in (hdus[0].data, file["phase"], np.load("a.npz")["phase"], np.load("a.npy")):
            np.testing.assert_array_equal(phase, expected_result()[1].phase)


@pytest.mark.parametrize("suffix", [".fits", ".npz", ".h5"])
def test_files_of_format_1_still_open(suffix):
    simulated = frimgpu.open_slopes(DATA / "format_1" / f"simulation{suffix}")
    saved = frimgpu.read_result(DATA / "format_1" / f"result{suffix}")
    known = saved.parameters
    rec = Reconstructor(
        simulated.mask,
        frimgpu.Kolmogorov(known["r0"]),
        known["noise"],
        simulated.pitch,
        backend="numpy",
    )
    np.testing.assert_allclose(
        saved.phase, rec.reconstruct(simulated.read(), tolerance=1e-6).phase, atol=1e-3
    )
    assert saved.converged.tolist() == [True, True] and saved.support.shape == (5, 5)


@pytest.mark.parametrize("suffix", [".fits", ".npz", ".h5", ".npy"])
def test_reconstruct_reads_what_simulate_writes(suffix):
    succeeds(
        "simulate",
        "-o",
        "a" + suffix,
        "--size",
        20,
        "--frames",
        7,
        "--noise",
        0.2,
        "--seed",
        3,
        "--obstruction",
        0.2,
    )
    assert (
        "Warning"
        not in succeeds("reconstruct", "a" + suffix, "-o", "b.npy", "--backend", "numpy").stderr
    )
    truth = ideal_frames(frimgpu.annulus(20, 0.2), frimgpu.Kolmogorov(1.0), 0.2, frames=7, seed=3)
    assert error_variance(np.load("b.npy"), truth.phase, truth.support) < 0.3
    if suffix == ".npz":
        np.testing.assert_array_equal(np.load("a.npz")["phase"], truth.phase)


def test_the_plot_is_a_picture():
    from matplotlib.image import imread

    succeeds("reconstruct", INPUT, "-o", "a.npy", *MODEL, "--plot", "a.png")
    assert imread("a.png").std() > 0.1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--r0", 0), "r0 must be a positive"),
        (("--pitch", -1), "pitch must be a positive"),
        (("--noise", 0), "noise must be a positive"),
        (("--outer-scale", "nan"), "outer_scale must be a positive"),
        (("--iterations", -1), "iterations must be"),
        (("--mask", "empty.npy"), "mask is empty"),
        (("--mask", "small.npy"), "does not fit a mask"),
        (("--mask", "absent.npy"), "absent.npy: No such file"),
        (("--frames", "8:"), "selects none of the 8"),
        (("--frames", "::-1"), "positive step"),
        (("--workers", 2), "--scheduler local"),
        (("--plot", "a.gif"), "must end in .png"),
        (("-o", "a.txt"), "must end in .fits"),
        (("-o", "absent/a.npy"), "no directory"),
        (("-o", "small.npy"), "--overwrite"),
        (
            ("-o", "small.npy", "--overwrite", "--mask", "small.npy", "--subapertures", 2),
            "does not fit",
        ),
    ],
)
def test_bad_input_is_one_line_and_no_output(options, message):
    np.save("empty.npy", np.zeros((16, 16))), np.save("small.npy", np.ones((3, 3)))
    fails(message, "reconstruct", INPUT, "-o", "a.npy", "--backend", "numpy", *options)


def test_a_mask_that_is_given_twice_is_refused():
    run = command("reconstruct", INPUT, "-o", "a.npy", "--mask", "a", "--mask", "b")
    assert run.exit_code == 2 and "--mask is given 2 times" in run.stderr


def test_an_infinite_slope_deep_in_a_file_is_named_and_leaves_nothing():
    slopes = np.ones((900, 2, 3, 3))
    slopes[851, 1, 1, 1] = np.inf
    np.save("a.npy", slopes)
    options = "--chunk", 100, "--frames", "1:", "--backend", "numpy"
    fails("frame 851 has an infinite slope", "reconstruct", "a.npy", "-o", "b.npy", *options)


def test_inputs_are_never_overwritten_and_outputs_only_on_request():
    Path("a.npz").write_bytes(INPUT.read_bytes())
    os.symlink("a.npz", "link.npz")
    np.save("mask.npy", np.load(INPUT)["mask"])
    for output in ("a.npz", "link.npz", "mask.npy"):
        fails(
            "never overwritten",
            "reconstruct",
            "a.npz",
            "--mask",
            "mask.npy",
            "-o",
            output,
            "--overwrite",
        )
    Path("b.npy").write_text("old")
    succeeds("reconstruct", "a.npz", "-o", "b.npy", "--overwrite", *MODEL)
    assert np.load("b.npy").shape == (8, 17, 17)


def test_a_terminal_gets_a_progress_bar():
    reader, terminal = pty.openpty()
    subprocess.run(["stty", "cols", "100", "rows", "24"], stdin=terminal, check=True)
    arguments = [
        sys.executable,
        "-m",
        "frimgpu",
        "reconstruct",
        INPUT,
        "-o",
        Path("a.npy").absolute(),
        *MODEL,
    ]
    subprocess.run(
        list(map(str, arguments)), stderr=terminal, stdout=subprocess.DEVNULL, cwd=ROOT, check=True
    )
    assert "0/8 [00:00<" in os.read(reader, 4096).decode()
    assert succeeds("reconstruct", INPUT, "-o", "b.npy", *MODEL).stderr.count("\n") == 1


@pytest.mark.gpu
def test_without_a_gpu_info_says_why_and_naming_it_is_an_error():
    hidden = {"CUDA_VISIBLE_DEVICES": "", "cwd": "."}
    info = run_python("-m", "frimgpu", "info", **hidden).stdout
    assert "cupy   unavailable" in info and "NVIDIA GPU" in info and "auto   numba" in info
    run = run_python(
        "-m", "frimgpu", "reconstruct", INPUT, "-o", "a.npy", *MODEL, "--backend", "cupy", **hidden
    )
    assert run.returncode == 1 and "nvidia-smi" in run.stderr and not os.listdir()


@pytest.mark.slow
def test_info_check_passes_a_sound_gpu_and_fails_a_faulty_one(monkeypatch):
    from frimgpu.backends.cupy import tables

    monkeypatch.setattr(sys.modules["frimgpu.cli.info"], "device_count", lambda: 1)
    assert succeeds("info", "--check", "--size", 10).stdout.count(": ok") == 23
    monkeypatch.setattr(tables, "generator_order", lambda fractal: np.arange(fractal.side**2))
    run = command("info", "--check", "--size", 10)
    assert run.exit_code == 1 and "FAILED" in run.stdout


def test_demo():
    report = succeeds("demo", "--frames", 4, "--backend", "numba").stdout
    assert "80 x 80" in report and "frames/s on numba" in report
    assert 0.25 < float(report.split("error")[1].split()[0]) < 0.32


@pytest.mark.slow
def test_bench_compares_like_with_like():
    options = "--size", 12, "--batch", "1,20", "--seconds", 0, "--backend", "numpy,numba"
    report = json.loads(
        succeeds("bench", *options, "--preconditioner", "auto,cholesky", "--peers", "--json").stdout
    )
    assert report["hardware"]["cpu"] and report["format_version"] == 1
    methods = {row["method"] for row in report["results"] + report["skipped"]}
    assert methods >= {"numba", "numpy cholesky", "scipy splu", "cholmod", "dense BLAS", "Fourier"}
    for row in report["results"]:
        iterative = row["method"] in ("numpy", "numba")
        if row["method"] == "Fourier":
            assert 1.1 < row["error_ratio"] < 10
        else:
            assert row["error_ratio"] == pytest.approx(1, abs=0.03 if iterative else 1e-3)
        assert (
            row["frames_per_second"] > 0 and row["latency_p99_ms"] >= row["latency_median_ms"] > 0
        )
    early = succeeds("bench", *options, "--iterations", 1).stdout.splitlines()
    assert "error/exact" in early[-5] and float(early[-1].split()[-1]) > 2


@pytest.mark.slow
def test_bench_counts_the_factor_as_set_up_in_the_rows_that_use_it(monkeypatch):
    from frimgpu.backends import Backend
    from frimgpu.bench import measure

    exact, build = [], Backend.solver

    def watched(backend, method, dtype):
        exact.append(method.name == "cholesky")
        return build(backend, method, dtype)

    monkeypatch.setattr(Backend, "solver", watched)
    # A clock that ticks only when an exact solver is built.
    monkeypatch.setattr(measure, "time", SimpleNamespace(perf_counter=lambda: sum(exact)))
    options = "--size", 24, "--batch", "1,1000,1001", "--seconds", 0, "--backend", "numpy", "--json"
    rows = json.loads(succeeds("bench", *options).stdout)["results"]
    assert [row["setup_seconds"] for row in rows] == pytest.approx([0, 1, 1])


@pytest.mark.gpu
def test_bench_on_a_gpu_gives_both_rates():
    options = "--size", 4, "--batch", 128, "--iterations", 1, "--seconds", 0, "--json"
    (row,) = json.loads(succeeds("bench", "--backend", "cupy", *options).stdout)["results"]
    assert row["device_frames_per_second"] > 0 and row["device_memory_mib"] > 0


def numeric_flags():
    import click

    from frimgpu.cli import main

    for name in ("reconstruct", "simulate", "demo", "bench"):
        for option in main.commands[name].params:
            if isinstance(option.type, click.types.FloatParamType):
                yield (
                    name,
                    option.opts[-1],
                    ("1e300", "1e-300", "1e25", "1e-25", "inf", "nan", "-1"),
                )
            elif isinstance(option.type, click.types.IntParamType):
                yield name, option.opts[-1], (3_000_000_000, 10**30, 0, -1)


@pytest.mark.parametrize(("name", "flag", "values"), list(numeric_flags()))
def test_no_number_ends_in_a_traceback_or_in_advice_that_the_command_lacks(name, flag, values):
    base = {
        "reconstruct": (INPUT, "-o", "a.fits", "--overwrite", "--backend", "numpy", "--frames", 0),
        "simulate": ("-o", "a.fits", "--overwrite", "--size", 4, "--frames", 2),
        "demo": ("--size", 4, "--frames", 2, "--backend", "numpy"),
        "bench": ("--size", 4, "--batch", 1, "--seconds", 0, "--backend", "numpy"),
    }[name]
    known = set(re.findall(r"--[a-z][-\w]+", succeeds(name, "--help").stdout))
    for value in values:
        run = command(name, *base, flag, value)
        assert set(re.findall(r"--[a-z][-\w]+", run.stderr)) <= known, run.stderr
        assert (run.exit_code == 0) != ("Error: " in run.stderr), run.output
        if run.exit_code == 0 and name == "reconstruct":
            saved = frimgpu.read_result("a.fits")
            assert np.isfinite(saved.phase).all() and saved.iterations.min() >= 0
        elif run.exit_code == 0 and name == "simulate":
            assert np.isfinite(frimgpu.open_slopes("a.fits").read()).all()


def test_counts_that_an_output_cannot_hold_are_refused():
    fails("at most 2147483647", "reconstruct", INPUT, "-o", "a.npz", "--iterations", 3 * 10**9)
    with pytest.raises(frimgpu.InputError, match=r"about \d+ would"):
        ideal_frames(frimgpu.annulus(80), frimgpu.Kolmogorov(1), frames=10**9)


@pytest.mark.parametrize("suffix", [".fits", ".npz", ".h5"])
def test_names_that_are_not_utf_8(suffix):
    name = os.fsdecode("caf\xe9".encode("latin-1"))
    Path(name + ".npz").write_bytes(INPUT.read_bytes())
    output = name + "2" + suffix
    succeeds("reconstruct", name + ".npz", "-o", output, "--plot", name + ".png", *MODEL)
    assert frimgpu.read_result(output).parameters["inputs"] == [name + ".npz"]
    assert Path(name + ".png").stat().st_size > 10_000
    fails("caf", "reconstruct", name + ".absent", "-o", "a.npy")


@pytest.mark.parametrize(
    ("slow", "options"),
    [
        ("write", ("--backend", "numba", "--size", 12)),
        ("read", ("--backend", "cupy", "--size", 6, "--iterations", 1)),
        ("write", ("--backend", "numpy", "--system", "kapa", "--iterations", 0)),
    ],
)
@pytest.mark.gpu
def test_bench_names_the_stage_that_limits_a_run(slow, options, monkeypatch, scratch):
    from frimgpu.runs.pipeline import Read
    from frimgpu.writing.cubes import Cube

    owner, name = (Cube, "write") if slow == "write" else (Read, "carry_out")
    stage, clock, delays = getattr(owner, name), time.perf_counter, []
    monkeypatch.setattr(owner, name, lambda *a: delays.append(1000.0) or stage(*a))
    monkeypatch.setattr(time, "perf_counter", lambda: clock() + sum(delays))
    job = "bench", "--folder", ".", "--frames", 20, *options
    (run,) = json.loads(succeeds(*job, "--json").stdout)["runs"]
    on_bus = ["upload", "solve", "download"] if "cupy" in options else ["solve"]
    assert [each["stage"] for each in run["stages"]] == ["read", *on_bus, "write", "whole run"]
    assert run["limit"] == slow and not list(scratch.iterdir())
    fails("no folder", *job, "--folder", "missing")

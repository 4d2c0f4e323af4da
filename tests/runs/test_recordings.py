"""Runs on closed loops, and on files whose conditions differ."""

from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

import frimgpu
from frimgpu.loop import Zernike
from tests import loops
from tests.support import DATA, SIMULATORS, fails, succeeds

pytestmark = pytest.mark.usefixtures("scratch")
LOOP_A = DATA / "telemetry" / "loop_a.fits.gz"
TRUTH = dict(np.load(DATA / "telemetry" / "loop_a_truth.npz"))
MASK = frimgpu.annulus(16)


def inside(phase):
    return (values := phase[:, TRUTH["inside"]].astype(float)) - values.mean(axis=1, keepdims=True)


def gain(found, truth):
    return np.sum(found * truth) / np.sum(truth.astype(float) ** 2)


def test_the_turbulence_of_hcipys_loop(backend):
    frames = slice(0, 40 if backend == "cupy" else None)
    options = {"open_loop": True, "backend": backend, "chunk": 32, "frames": frames}
    frimgpu.reconstruct_file(LOOP_A, "out.fits", **options)
    saved = frimgpu.read_result("out.fits")
    assert np.flatnonzero(~saved.commands_known).tolist() == [0, 1, 2]
    assert np.isnan(saved.phase[:3]).all() and np.isnan(saved.rms[:3]).all()
    assert not saved.converged[:3].any() and saved.converged[3:].all()
    found, truth = inside(saved.phase[3:]), inside(TRUTH["open_loop_phase"][frames][3:])
    assert np.std(found - truth) < 0.68 and abs(gain(found, truth) - 1) < 0.02
    assert saved.parameters["r0"] == pytest.approx(TRUTH["r0_realised"], rel=0.1)
    np.testing.assert_allclose(saved.time[:40] - 1740794400, np.arange(40) / 500, atol=1e-6)
    assert (saved.parameters["delay"], saved.parameters["wavefront"]) == (2.3, "turbulence")


def test_the_residual_says_so_keeps_its_high_orders_and_shows_no_r0():
    run = succeeds("reconstruct", LOOP_A, "-o", "out.fits", "--backend", "numpy")
    assert "records a closed loop" in run.stderr and "the residual" in run.stdout
    assert "R0" not in fits.getheader("out.fits")
    saved = frimgpu.read_result("out.fits")
    assert saved.parameters["r0"] is None and saved.parameters["wavefront"] == "residual"
    assert np.std(inside(saved.phase) - inside(TRUTH["residual_phase"])) < 0.632
    modes = Zernike(saved.support, 35).coefficients(saved.phase)
    assert (
        gain(modes[:, 9:], TRUTH["residual_zernikes"][:, 9:]) > 0.86
    )  # 0.78 by the usual estimate


def test_a_loop_that_was_open_draws_no_such_note():
    loop = loops.closed(loops.turbulence(100))
    loops.write_aot("in.fits", loop.whole, [loops.zonal(loop, closed=False)])
    job = "reconstruct", "in.fits", "--backend", "numpy", "-o"
    assert "residual" not in succeeds(*job, "a.npy").output
    assert "nothing to add back" in succeeds(*job, "b.npy", "--open-loop").output
    assert Path("a.npy").read_bytes() == Path("b.npy").read_bytes()


@pytest.mark.slow
def test_an_open_loop_run_resumes_unless_its_commands_change_and_runs_on_dask():
    loop = loops.closed(loops.turbulence(100))
    np.save("in.npy", loop.residual), np.save("dm.npy", loop.commands)
    options = {"mask": loops.MASK, "backend": "numpy", "chunk": 16, "open_loop": True}
    options |= {"commands": "dm.npy", "interaction_matrix": loop.matrix, "delay": 2}

    def stop(done, total):
        if done:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        frimgpu.reconstruct_file("in.npy", "out.npz", progress=stop, **options)
    for change in ({"delay": 2.1}, {"interaction_matrix": 1.01 * loop.matrix}):
        with pytest.raises(frimgpu.InputError, match="the input"):
            frimgpu.reconstruct_file("in.npy", "out.npz", resume=True, **options | change)
    cluster = {"scheduler": "local", "workers": 1}
    assert (
        frimgpu.reconstruct_file("in.npy", "out.npz", resume=True, **cluster, **options).solved < 80
    )
    frimgpu.reconstruct_file("in.npy", "whole.npz", plot="a.png", **options)
    assert Path("out.npz").read_bytes() == Path("whole.npz").read_bytes()
    with pytest.raises(frimgpu.InputError, match="is an input"):
        frimgpu.reconstruct_file("in.npy", "dm.npy", overwrite=True, **options)


@pytest.mark.parametrize("stored", ["end to end", "an array each"])
def test_the_mirrors_are_added_back_for_each_star(backend, stored):
    Path("s.toml").write_text(
        "diameter = 4.0\nwavelength = 589e-9\nrate = 500\n"
        "atmosphere = { r0 = 0.15, heights = [0, 8000], fractions = [0.7, 0.3], "
        "wind_speeds = [10, 20], wind_angles = [0, 70] }\n"
        'stars = [{ kind = "natural", subapertures = 6, noise = 0.3, '
        "ring = { count = 3, radius = 15.0 } }]"
    )
    system = frimgpu.load_system("s.toml")
    mask = system.stars[0].mask
    whole = np.hstack(
        [each[..., mask].reshape(50, -1) for each in system.simulate(frames=50).slopes]
    )
    mirror = frimgpu.loop.FriedMirror(mask)
    own = mirror.interaction_matrix @ np.eye(mirror.count)
    loop = loops.closed(whole.astype(float), 1.5, np.vstack([own, 0.9 * own, 1.1 * own]))
    by_star = {f"slopes_{n}": each for n, each in enumerate(np.split(loop.residual, 3, axis=1))}
    np.savez("in.npz", **{"slopes": loop.residual} if stored == "end to end" else by_star)
    options = {"commands": loop.commands, "interaction_matrix": loop.matrix, "delay": 1.5}
    options |= {"system": system, "iterations": 3, "chunk": 8, "backend": backend}
    frimgpu.reconstruct_file("in.npz", "out.npy", open_loop=True, **options)
    expected = system.tomograph(backend="numpy").reconstruct(np.split(loop.whole, 3, axis=1), 3)
    np.testing.assert_allclose(np.load("out.npy")[2:], expected.phase[2:], atol=0.01)


def save(name, noise, r0, frames, seed=0):
    data = frimgpu.simulate(MASK, frimgpu.Kolmogorov(r0), noise, frames=frames, seed=seed)
    np.savez(name, slopes=data.slopes, mask=MASK, time=100 * seed + np.arange(frames))
    return data


@pytest.mark.parametrize("frames", [3, 20])
def test_joined_files_are_solved_as_each_would_be_alone(frames, backend):
    names = ["faint.npz", "bright.npz", "calm.npz"]
    for seed, (name, *model) in enumerate(zip(names, (2, 0.1, 0.1), (1, 1, 4), strict=True)):
        save(name, *model, frames, seed)
    options = {"backend": backend, "preconditioner": "cholesky", "chunk": 8, "overwrite": True}
    frimgpu.reconstruct_file(names, "all.h5", frames=slice(1, None), **options)
    joined = frimgpu.read_result("all.h5")
    assert [each["first_frame"] for each in joined.parameters["by_input"]] == [
        0,
        frames - 1,
        2 * frames - 1,
    ]
    assert joined.time[frames - 2 : frames].tolist() == [frames - 1, 100]
    for name, own in zip(names[1:], joined.parameters["by_input"][1:], strict=True):
        alone = frimgpu.reconstruct_file(name, "one.npy", **options).parameters
        assert (own["noise"], own["r0"]) == (alone["noise"], alone["r0"])
        found = joined.phase[own["first_frame"] :][:frames]
        np.testing.assert_allclose(found, np.load("one.npy"), atol=1e-3)

    with pytest.raises(frimgpu.InputError, match=r"faint.npz: chi2.*too small"):
        frimgpu.reconstruct_file(names[:2], "all.h5", noise=0.1, r0=1.0, **options)


def test_single_frames_that_are_alike_share_their_estimates():
    names = [f"{seed}.npz" for seed in range(10)]
    for seed, name in enumerate(names):
        save(name, 0.3, 1, 1, seed)
    summary = frimgpu.reconstruct_file(names, "all.npy", backend="numpy")
    assert len({each["noise"] for each in summary.parameters["by_input"]}) == 1


def test_a_loop_that_closes_in_the_recording_is_no_garbage(draw):
    random = np.random.default_rng(draw)
    still = frimgpu.simulate(MASK, frimgpu.Kolmogorov(0.8), seed=draw)
    slopes = still.slopes * 0.5 ** np.arange(80)[:, None, None, None]
    slopes += 0.5 * random.normal(size=slopes.shape)
    slopes[50] = 20 * random.normal(size=slopes.shape[1:])
    np.savez("in.npz", slopes=slopes, mask=MASK)
    with pytest.warns(frimgpu.DataWarning, match="garbage in frame 50,"):
        run = frimgpu.reconstruct_file("in.npz", "out.npy", backend="numpy", low_orders=0)
    assert run.status[0] == frimgpu.Status.SOLVED_APART and run.converged.sum() == 79
    assert gain(np.load("out.npy")[0], still.phase[0]) == pytest.approx(1, abs=0.05)


def test_times_come_from_specula_and_go_to_xarray():
    import xarray

    options = {"mask": SIMULATORS / "specula_a_subaps.fits.gz", "scale": 30, "backend": "numpy"}
    frimgpu.reconstruct_file(SIMULATORS / "specula_a_slopes.fits", "a.npz", **options)
    ticks = fits.getdata(SIMULATORS / "specula_a_slopes.fits", 1)
    np.testing.assert_array_equal(frimgpu.read_result("a.npz").time, ticks / 1e9)
    succeeds("reconstruct", LOOP_A, "-o", "b.zarr", "--no-phase", "--frames", "250:252")
    assert str(xarray.open_zarr("b.zarr").time.values[0])[:21] == "2025-03-01T02:00:00.5"
    np.save("dm.npy", np.ones((440, 3)))
    job = "reconstruct", LOOP_A, LOOP_A, "-o", "c.npy", "--open-loop", "--commands", "dm.npy"
    fails("goes with one input", *job)

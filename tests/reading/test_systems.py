"""System files, and tomography from the command line."""

import json

import numpy as np
import pytest
from astropy.io import fits

import frimgpu
from frimgpu.reading.options import SlopeOptions
from frimgpu.reading.systems.star_files import StarSource
from frimgpu.reading.systems.system_file import preset_names
from frimgpu.runs.chunks import ChunkSolver
from frimgpu.tomography import GuideStar
from tests.support import DATA, command, fails, run_python, succeeds
from tests.tomography.test_tomography import DENSE_TOMOGRAPHY

pytestmark = pytest.mark.usefixtures("scratch")
SYSTEM = """
name = "=bench"
diameter = 4.0
wavelength = 6e-7
targets = [[0, 0], [9, -4]]

[atmosphere]
r0 = 0.2
outer_scale = 25.0
heights = [0, 8000]
fractions = [0.7, 0.3]

[[stars]]
kind = "laser"
subapertures = 8
noise = 0.3
ring = { count = 3, radius = 12.0 }

[[stars]]
kind = "tilt"
noise = 0.02
"""
MASK = frimgpu.annulus(8)


@pytest.fixture
def case(scratch):
    """Slopes for system.toml, and their phase."""
    (scratch / "system.toml").write_text(SYSTEM)
    system = frimgpu.load_system("system.toml")
    slopes = system.simulate(frames=6).slopes
    return slopes, system.tomograph(backend="numpy").reconstruct(slopes, 8).phase


def reconstructed(*arguments):
    fixed = "--system system.toml -o out.npz --iterations 8 --backend numpy --overwrite"
    succeeds("reconstruct", *arguments, *fixed.split())
    return frimgpu.read_result("out.npz").phase


def as_maps(slopes):
    """(frames, stars, 2, ny, nx), with the tilt star's mean in every subaperture."""
    return np.stack([*slopes[:3], slopes[3][..., None, None] * MASK], axis=1)


@pytest.mark.parametrize("name", DENSE_TOMOGRAPHY)
def test_laser_frames_of_other_simulators_from_file_to_file(scratch, name):
    data = np.load(DATA / "tomography" / f"{name}_a.npz")
    np.savez("in.npz", slopes=data["slopes"][:, :4], mask=data["mask"])
    (scratch / "system.toml").write_text(f"""
        diameter = 8.0
        wavelength = {data["wavelength"]}
        targets = [[0, 0], [9, -4]]
        [atmosphere]
        r0 = {data["r0"]}
        r0_wavelength = {data["wavelength"]}
        outer_scale = {data["L0"]}
        heights = {data["layer_heights"].tolist()}
        fractions = {data["fractions"].tolist()}
        [[stars]]
        kind = "laser"
        subapertures = 16
        noise = 0.5
        ignore = []
        directions = {data["star_directions"][:4].tolist()}
    """)
    flags = "--system", "system.toml", "--backend", "numba", "--overwrite", "-o", "out.fits"
    assert "arning" not in succeeds("reconstruct", "in.npz", *flags).output
    saved = frimgpu.read_result("out.fits")
    error = saved.phase - np.stack([data["phase_on_axis"], data["phase_off_axis"]], axis=1)
    ratios = frimgpu.phase_variance(error, saved.support).mean(axis=0) / DENSE_TOMOGRAPHY[name]
    assert (ratios < [1.2, 1.3]).all() and saved.parameters["format_version"] == 2

    np.savez("in.npz", slopes=data["slopes"][:, [1, 0, 2, 3]], mask=data["mask"])
    fails("stars' order", "reconstruct", "in.npz", *flags)


def test_a_star_axis_packed_frames_and_files_end_to_end(case):
    slopes, expected = case
    packed = as_maps(slopes)[..., MASK].reshape(6, 4, -1)
    flat = np.hstack([*packed.swapaxes(0, 1)[:3], slopes[3]])
    for array in (as_maps(slopes), packed, packed.reshape(6, -1), flat):
        np.save("a.npy", array[:2])
        np.save("b.npy", array[2:])
        np.testing.assert_allclose(reconstructed("a.npy", "b.npy"), expected, atol=2e-3)


def test_a_file_for_each_star_with_units_of_its_own(case):
    slopes, expected = case
    np.save("0.npy", slopes[0])
    np.savez("1.npz", slopes=slopes[1] / 2, wavelength=12e-7)
    angles = slopes[2] * 6e-7 / (2 * np.pi * 0.5) * 648_000 / np.pi
    fits.writeto("2.fits", angles, fits.Header({"BUNIT": "arcsec"}))
    np.savetxt("3.csv", slopes[3], delimiter=",")
    found = reconstructed("0.npy", "1.npz", "2.fits", "3.csv", "--frames", "1::2")
    np.testing.assert_allclose(found, expected[1::2], atol=2e-3)


def test_a_stars_oblong_maps_may_be_stored_column_by_column(random):
    maps, star = random.normal(size=(3, 2, 4, 7)), GuideStar(np.ones((4, 7), bool), 0.5, 0.3)
    np.savez("a.npz", slopes=maps.swapaxes(2, 3), mask=star.mask.T)
    source = StarSource("a.npz", SlopeOptions(order="column"), star, 6e-7, None)
    np.testing.assert_allclose(source.read(slice(None), float), maps.reshape(3, -1))


def test_an_aot_file_of_several_sensors(case):
    import aotpy

    slopes, expected = case
    radians, sensors = 6e-7 / (2 * np.pi * 0.5), []
    for name, each in zip("dabc", [slopes[3], *slopes[:3]], strict=True):
        mask = MASK if each.ndim == 4 else np.ones((1, 1), bool)
        packed = each[:, :, MASK] if each.ndim == 4 else each[..., None]
        order = np.where(mask, mask.cumsum().reshape(mask.shape) - 1, -1)
        sensors.append(
            aotpy.ShackHartmann(
                uid=name,
                source=aotpy.NaturalGuideStar(f"star {name}"),
                n_valid_subapertures=int(mask.sum()),
                measurements=aotpy.Image(f"slopes {name}", packed * radians, unit="rad"),
                subaperture_mask=aotpy.Image(f"mask {name}", order),
                wavelength=7e-7,
            )
        )
    aotpy.AOSystem(
        ao_mode="LTAO",
        main_telescope=aotpy.MainTelescope("T", enclosing_diameter=4.0),
        sources=[sensor.source for sensor in sensors],
        wavefront_sensors=sensors,
    ).write_to_file("aot.fits")
    np.testing.assert_allclose(
        reconstructed("aot.fits", "--sensor", "a,b,c,d"), expected, atol=2e-3
    )
    refused = command("reconstruct", "aot.fits", "--system", "system.toml", "-o", "other.npz")
    assert refused.exit_code and "order of the stars" in refused.output


def test_a_soapy_file_of_sensors_of_two_sizes(case):
    slopes, expected = case
    pixels = -6e-7 / (2 * np.pi) * 648_000 / np.pi / 0.25
    columns = [each[:, :, MASK].reshape(6, -1) * pixels / 0.5 for each in slopes[:3]]
    columns.append(slopes[3].repeat(4, axis=1) * pixels / 0.5 * 2)
    header = {"INSTRUME": "SOAPY", "TELDIAM": 4.0, "TELOBS": 0.0, "NSUB": 3 * int(MASK.sum()) + 4}
    header |= {"WFSSUBX": "[8, 8, 8, 2]"} | {f"PIXARC{n}": 0.25 / (1 + n // 3) for n in range(4)}
    fits.writeto("slopes.fits", np.hstack(columns), fits.Header(header))
    np.testing.assert_allclose(reconstructed("slopes.fits"), expected, atol=2e-3)
    second = frimgpu.open_slopes("slopes.fits", sensor="1", wavelength=6e-7).read()
    np.testing.assert_allclose(second, slopes[1][:, :, MASK].reshape(6, -1), atol=1e-4)
    with pytest.raises(frimgpu.InputError, match="--sensor, from 0 to 3, or give --system"):
        frimgpu.open_slopes("slopes.fits")


@pytest.mark.parametrize("suffix", ["npy", "npz", "fits", "h5"])
def test_simulate_writes_what_reconstruct_reads(case, suffix):
    succeeds("simulate", "--system", "system.toml", "-o", f"in.{suffix}", "--frames", 6)
    np.testing.assert_allclose(reconstructed(f"in.{suffix}"), case[1], atol=2e-3)


def test_simulations_hold_each_slope_once_and_no_nan(case):
    succeeds("simulate", "--system", "system.toml", "-o", "stars.npz", "--frames", 1)
    succeeds("simulate", "--size", 8, "-o", "one.npz", "--frames", 1)
    assert "slopes" not in np.load("stars.npz") and np.isfinite(np.load("one.npz")["slopes"]).all()


def test_a_run_resumes_unless_its_system_has_changed(case, scratch, monkeypatch):
    np.save("in.npy", as_maps(case[0]))
    options = {"system": "system.toml", "iterations": 8, "backend": "numpy", "chunk": 2}
    solve = ChunkSolver.solve

    def interrupted(task, chunk, *arrays):
        if chunk.start == 4:
            raise KeyboardInterrupt
        return solve(task, chunk, *arrays)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(ChunkSolver, "solve", interrupted)
        frimgpu.reconstruct_file("in.npy", "out.h5", **options)
    (scratch / "system.toml").write_text(SYSTEM.replace("0.3\nring", "0.4\nring"))
    with pytest.raises(frimgpu.InputError, match="noise"):
        frimgpu.reconstruct_file("in.npy", "out.h5", resume=True, **options)
    (scratch / "system.toml").write_text(SYSTEM)
    for left in (2, 0):
        assert frimgpu.reconstruct_file("in.npy", "out.h5", resume=True, **options).solved == left
    np.testing.assert_allclose(frimgpu.read_result("out.h5").phase, case[1], atol=2e-3)


def test_on_a_cluster_with_a_picture(case, scratch):
    np.save("in.npy", as_maps(case[0]))
    flags = "--scheduler local --workers 1 --chunk 4 --plot p.png --zernikes 3"
    np.testing.assert_allclose(reconstructed("in.npy", *flags.split()), case[1], atol=2e-3)
    assert (scratch / "p.png").stat().st_size > 20_000


@pytest.mark.slow
def test_demo_and_bench(case):
    flags = "--system", "system.toml", "--backend", "numba"
    assert "4 stars, 2 layers" in succeeds("demo", *flags, "--frames", 3).output
    report = json.loads(succeeds("bench", *flags, "--seconds", 0, "--peers", "--json").stdout)
    cold, warm, matrix, dense, dense_batch = report["results"]
    assert matrix["batch"] == dense_batch["batch"] == 2048 and dense["batch"] == 1
    assert matrix["method"] == "numba matrix" and 0.97 < matrix["error_ratio"] < 1.03
    assert 0.8 < cold["error_ratio"] < 1.2 and warm["method"] == "numba warm"
    assert dense["error_ratio"] is None


@pytest.mark.slow
def test_the_benchmark_script_runs():
    run = run_python("scripts/tomography.py", "--quick")
    assert run.returncode == 0 and "error over converged" in run.stdout, run.stderr


@pytest.mark.parametrize("name", preset_names())
def test_presets_say_that_they_are_approximations(name):
    system = frimgpu.load_system(name.upper())
    assert "approximation" in system.note and len(system.stars) > 4


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("fractions", "fraction", "unknown key 'fraction'; did you mean 'fractions'"),
        ("diameter = 4.0", "", "needs 'diameter'"),
        ("[0, 8000]", "[91000, 95000]", "every layer is above a laser"),
        ("0.7, 0.3", "70, 30", "sum to 100"),
        ("count = 3", "count = 4", "4 stars on axis 1, and the system has 5"),
        ("subapertures = 8", "subapertures = 9", "9"),
        ("6e-7", "600", "metres"),
        ("[[stars]]", "[stars]", "not valid TOML"),
        ("diameter = 4.0", "diameter = 4.0\nformat = 3", "upgrade"),
        ("noise = 0.3", 'noise = "low"', "number 1: noise"),
        ("diameter = 4.0", "diameter = 4.0\nzenith_angle = [1, 2]", "zenith_angle"),
    ],
)
def test_mistakes_in_a_system_file(case, scratch, old, new, message):
    np.save("in.npy", as_maps(case[0]))
    (scratch / "system.toml").write_text(SYSTEM.replace(old, new))
    run = command("reconstruct", "in.npy", "--system", "system.toml", "-o", "out.npz")
    assert run.exit_code and message in run.output
    assert not list(scratch.glob("*out*"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("reconstruct one.npy --system system.toml -o o.npz", "give 4 files"),
        ("reconstruct one.npy --system system.toml -o o.npz --r0 1", "set it in the system's file"),
        ("reconstruct one.npy --system keck -o o.npz", "none of the presets"),
        ("simulate --system kapa -o o.npz --size 8", "--size does not go with --system"),
    ],
)
def test_mistakes_on_the_command_line(case, arguments, message):
    np.save("one.npy", case[0][0])
    run = command(*arguments.split())
    assert run.exit_code and message in run.output

"""TIPTOP's and pyTomoAO's files, the newer keys of our own, and frimgpu info --system."""

import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
import yaml

import frimgpu
from frimgpu.tomography import TiltStar
from tests.support import DATA, fails, succeeds

SYSTEMS = DATA / "systems"
TIPTOP = (SYSTEMS / "tiptop.ini").read_text()
PYTOMOAO = yaml.safe_load((SYSTEMS / "pytomoao.yaml").read_text())
OURS = (SYSTEMS / "tiptop.toml").read_text()


def loaded(text, name="system.toml"):
    Path(name).write_text(text, "utf-8")
    return frimgpu.load_system(name)


def assert_alike(one, other, noise=1e-6):
    for name in ("wavelength", "rate", "mirror_heights"):
        assert getattr(one, name) == getattr(other, name)
    np.testing.assert_allclose(one.targets, other.targets, atol=1e-6)
    for name in ("heights", "fractions", "winds", "zenith_angle"):
        np.testing.assert_allclose(*(getattr(s.atmosphere, name) for s in (one, other)), atol=1e-6)
    assert vars(one.atmosphere.prior) == pytest.approx(vars(other.atmosphere.prior), rel=1e-3)
    for a, b in zip(one.stars, other.stars, strict=True):
        assert (type(a), a.height, a.ignore) == (type(b), b.height, b.ignore)
        np.testing.assert_array_equal(a.mask, b.mask)
        np.testing.assert_allclose(a.noise, b.noise, rtol=noise)
        placed = [np.r_[s.direction, s.pitch, s.rotation, s.offset, s.gain] for s in (a, b)]
        np.testing.assert_allclose(*placed, atol=1e-2)


@pytest.mark.parametrize("name", ["tiptop.ini", "pytomoao.yaml"])
def test_a_file_reads_as_its_translation_and_says_what_it_assumed(name, scratch):
    system = frimgpu.load_system(SYSTEMS / name)
    assert_alike(system, frimgpu.load_system((SYSTEMS / name).with_suffix(".toml")), noise=0.4)
    assert "assuming that" in system.note and "noise" in system.note
    shutil.copy(SYSTEMS / name, "no suffix")
    assert_alike(system, frimgpu.load_system("no suffix"))

    shown = succeeds("info", "--system", SYSTEMS / name, "-o", "ours.toml", "--plot", "stars.png")
    assert "108 of 12 x 12 subapertures" in shown.output and "assuming" in shown.output
    assert Path("stars.png").read_bytes().startswith(b"\x89PNG")
    assert_alike(system, frimgpu.load_system("ours.toml"))
    assert frimgpu.load_system("ours.toml").exposure == system.exposure
    fails("exists", "info", "--system", SYSTEMS / name, "-o", "ours.toml")


def test_tiptops_mirror_pitches_and_science_wavelength_survive_the_translation(scratch):
    Path("a.ini").write_text(TIPTOP.replace("Wavelength = [1650e-9]", "Wavelength = [1250e-9]", 1))
    succeeds("info", "--system", "a.ini", "-o", "ours.toml", "--no-budget")
    for system in map(frimgpu.load_system, ("a.ini", "ours.toml")):
        assert system.mirror_pitches == (0.667,) and system.science_wavelength == 1.25e-6


def test_tiptops_other_ways_to_say_things(scratch):
    text = TIPTOP.replace("Seeing = 0.7", "  r0_Value= 0.2 ; m").replace(
        "Height = 90e3", "Height = 0"
    )
    text = text.replace("NumberLenslets = [1]", "NumberLenslets = [2]")
    text = text.replace("Zenith = [10.0]", "Zenith = [[10, 20],\n  [30, 40]]")
    text = text.replace("Azimuth = [120.0]", "Azimuth = [[0, 90], [5, 5]]")
    system = loaded(text.replace("[0.65, 0.2, 0.15]", "[6, 0, 2]"), "a.ini")
    assert system.atmosphere.prior.r0 == pytest.approx(0.2 * (589 / 500) ** 1.2)
    assert system.atmosphere.fractions.tolist() == [0.75, 0.25]
    assert np.isinf(system.stars[0].height) and not system.stars[0].ignore
    np.testing.assert_allclose(
        [s.direction for s in system.stars[4:]], [(10, 0), (0, 20)], atol=1e-9
    )
    assert system.stars[5].mask.shape == (2, 2) and system.exposure == (1, 1, 1, 1, 2, 2)
    assert "first asterism" in system.note


def test_tiptops_photons_give_a_centroids_noise(scratch, random):
    text = TIPTOP.replace("NoiseVariance = [0.25]", "").replace("SigmaRON = 0.5", "SigmaRON = 0")
    star = loaded(text.replace("PixelScale = 800", "PixelScale = 1"), "a.ini").stars[0]
    width = 589e-9 * np.hypot(1 / star.pitch, 1 / (0.1438 * (589 / 500) ** 1.2))
    centroids = random.normal(0, width / 2.355, (4000, 300)).mean(axis=1)
    assert star.noise == pytest.approx(centroids.std() * 2 * np.pi * star.pitch / 589e-9, rel=0.05)


def test_pytomoaos_turned_sensors_and_field(scratch):
    sensor = {
        "wfsLensletsRotation": [0, np.pi / 6, 0],
        "wfsLensletsOffset": [[0, 0, 1 / 64], [0] * 3],
    }
    config = PYTOMOAO | {"tomography_parameters": {"fovOptimization": 20, "nFitSrc": 3}}
    config["lgs_wfs_parameters"] = config["lgs_wfs_parameters"] | sensor
    system = loaded(yaml.safe_dump(config).replace("5.89e-07", "589e-9"), "a.yml")
    assert system.stars[1].rotation == pytest.approx(30)
    assert system.stars[2].offset == pytest.approx((-system.stars[2].pitch / 4, 0))
    assert len(system.targets) == 9 and system.targets.max() == 10 and system.wavelength == 589e-9


def test_our_files_place_each_sensor_and_take_other_units(scratch):
    keys = 'rotation = [0, 10, 20, 30]\noffset = [0.1, 0]\ngain = 2\npitch = 0.7\nnoise = "20 mas"'
    text = OURS.replace("noise = 0.5", keys).replace("noise = 0.02", 'exposure = 3\nnoise = "5nm"')
    system = loaded(text.replace("r0 = 0.1438", "seeing = 0.7"))
    laser, tilt = system.stars[3:]
    assert (laser.rotation, laser.offset, laser.gain, laser.pitch) == (30, (0.1, 0), 2, 0.7)
    assert laser.noise == pytest.approx(np.radians(0.02 / 3600) * 0.7 * 2 * np.pi / 589e-9)
    assert isinstance(tilt, TiltStar) and tilt.noise == pytest.approx(2 * np.pi * 5 / 589)
    assert system.atmosphere.prior.r0 == pytest.approx(0.1438 * (589 / 500) ** 1.2, rel=1e-3)

    succeeds("simulate", "--system", "system.toml", "-o", "stars.npz", "--frames", 4)
    succeeds(
        "reconstruct", "--system", "system.toml", "stars.npz", "-o", "out.npz", "--backend", "numpy"
    )
    truth, result = np.load("stars.npz"), frimgpu.read_result("out.npz")
    assert np.std(result.phase - truth["phase"]) < 0.3 * np.std(truth["phase"])
    assert [np.array_equal(each, truth["slopes_4"][0]) for each in truth["slopes_4"]] == [
        1,
        1,
        1,
        0,
    ]


def test_a_slower_star_gives_the_mean_of_its_frames():
    system = frimgpu.load_system(SYSTEMS / "tiptop.toml")
    stars = [system.stars[0], *[TiltStar(system.stars[0].mask, 8 / 12, 1e-9)] * 2]
    _, quick, slow = frimgpu.tomography.simulate(
        system.atmosphere, stars, frames=4, rate=100, exposure=[1, 1, 3], dtype="float64"
    ).slopes
    np.testing.assert_allclose(slow[3], quick[1:].mean(axis=0), atol=1e-6)


def test_a_turned_sensors_spots_stretch_away_from_the_launcher(scratch):
    keys = "noise = 0.5\nelongation = { launcher_radius = 4 }\nrotation = "
    upright, turned = (
        loaded(OURS.replace("noise = 0.5", keys + a)).stars[0].noise for a in ("0", "90")
    )
    np.testing.assert_allclose(turned[..., 0, 0], np.rot90(upright[..., 1, 1]))


def test_a_written_system_holds_its_masks_and_any_text(scratch):
    np.save("mask.npy", np.random.default_rng(0).permutation(16).reshape(4, 4))
    note = 'note = "a \\"quote\\", a \\\\, é and\\n[[stars]]\\u007f"\n'
    system = loaded(note + OURS.replace("subapertures = 12", 'mask = "mask.npy"'))
    succeeds("info", "--system", "system.toml", "-o", "whole.toml")
    Path("mask.npy").unlink()
    assert_alike(system, frimgpu.load_system("whole.toml"))
    assert tomllib.loads(Path("whole.toml").read_text("utf-8"))["note"] == system.note
    fails("is an input", "info", "--system", "whole.toml", "-o", "whole.toml", "--overwrite")
    fails("give --system", "info", "--plot", "a.png")


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.ini", TIPTOP.replace("'Shack-Hartmann'", "'Pyramid'"), "WfsType is 'Pyramid'"),
        (
            "a.ini",
            TIPTOP.replace("TelescopeDiameter", "D"),
            r"\[telescope\] needs TelescopeDiameter",
        ),
        ("a.ini", TIPTOP.replace("0.7", "open('x')"), "Seeing in .* must be a number"),
        ("a.ini", TIPTOP.replace("0.7", "[" * 999), "Seeing in .* must be a number"),
        ("a.ini", TIPTOP.replace("[7., 10., 25.]", "[7, 10]"), "WindSpeed .* 3 numbers"),
        ("a.ini", TIPTOP.replace("225, 315", "225"), "an Azimuth for each Zenith"),
        ("a.ini", "D = 8", "not a valid .ini file"),
        ("a.ini", "[telescope]", r"needs the section \[atmosphere\]"),
        ("a.yaml", "a: [", "not valid YAML"),
        ("a.yaml", "a: " + "[" * 5000, "over 32 deep"),
        ("a.yaml", "a: !!python/name:os.getcwd", "not valid YAML"),
        ("a.yaml", "main: {class: SimulParams}", "neither pyTomoAO's"),
        ("a.yaml", yaml.safe_dump(PYTOMOAO).replace("nLenslet: 12", "nLenslet: 10"), "10 x 10"),
        ("a.toml", OURS.replace("r0 =", "seeing = 1\nr0 ="), "'r0' or 'seeing', and not both"),
        ("a.toml", OURS.replace("noise = 0.5", 'noise = "3 px"'), '"30 mas" or "50 nm"'),
        ("a.toml", OURS.replace("noise = 0.5", "noise = 1\nrotation = [1, 2]"), "each of the 4"),
        ("a.toml", OURS.replace("subapertures = 12", "mask = [[1], [1, 1]]"), "one length"),
    ],
    ids=lambda each: each[:30].strip(),
)
def test_bad_files_are_refused(name, text, message, scratch):
    with pytest.raises(frimgpu.InputError, match=message):
        loaded(text, name)


@pytest.mark.parametrize("is_last", [False, True])
def test_the_data_tell_where_x_and_y_are_in_a_frame_of_two_by_two(is_last, scratch, draw):
    text = OURS.replace('kind = "tilt"', 'kind = "natural"\nsubapertures = 2').replace(
        "rate = 800", ""
    )
    slopes = loaded(text).simulate(frames=12, seed=draw).slopes[-1]
    np.save("star.npy", np.moveaxis(slopes, 1, -1) if is_last else slopes)
    found = frimgpu.open_slopes("star.npy", mask=np.ones((2, 2), bool)).read()
    np.testing.assert_array_equal(found.reshape(slopes.shape), slopes)
    found = frimgpu.open_slopes("star.npy", mask=np.ones((2, 2), bool), layout="maps").read()
    assert np.array_equal(found.reshape(slopes.shape), slopes) != is_last

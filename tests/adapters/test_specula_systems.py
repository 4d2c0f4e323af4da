"""Small systems with the settings that SPECULA's own files use, run from a parameter file."""

import importlib
from pathlib import Path

import numpy as np
import pytest
import yaml

import frimgpu

pytestmark = pytest.mark.simulators

OPTICS = """
main: {class: SimulParams, pixel_pupil: 60, pixel_pitch: 0.04, total_time: 0.04, time_step: 0.001}
seeing: {class: WaveGenerator, constant: 0.67}
speed: {class: WaveGenerator, constant: [6]}
heading: {class: WaveGenerator, constant: [30]}
star: {class: Source, polar_coordinates: [0, 0], magnitude: 4, wavelengthInNm: 750}
science: {class: Source, polar_coordinates: [0, 0], magnitude: 4, wavelengthInNm: 750}
pupil: {class: Pupilstop, simul_params_ref: main}
atmo: {class: AtmoEvolution, simul_params_ref: main, L0: 25, heights: [0], Cn2: [1],
  inputs: {seeing: seeing.output, wind_speed: speed.output, wind_direction: heading.output}}
prop: {class: AtmoPropagation, simul_params_ref: main, source_dict_ref: [star, science],
  inputs: {atmo_layer_list: [atmo.layer_list], common_layer_list: [pupil, "dm.out_layer:-1"]}}
sh: {class: SH, wavelengthInNm: 750, subap_wanted_fov: 2.6, sensor_pxscale: 0.325,
  subap_on_diameter: 10, subap_npx: 8, inputs: {in_ef: prop.out_star_ef}}
camera: {class: CCD, simul_params_ref: main, size: [80, 80], dt: 0.001, bandw: 100,
  inputs: {in_i: sh.out_i}}
slopec: {class: ShSlopec, inputs: {in_pixels: camera.out_pixels}}
dm: {class: DM, simul_params_ref: main, height: 0, nmodes: 70, inputs: {}}
"""
SLOW_STAR = """
low_sh: {class: SH, wavelengthInNm: 1650, subap_wanted_fov: 2.4, sensor_pxscale: 0.1,
  subap_on_diameter: 3, subap_npx: 24, rotAnglePhInDeg: 20, inputs: {in_ef: prop.out_science_ef}}
low_camera: {class: CCD, simul_params_ref: main, size: [72, 72], dt: 0.003, bandw: 100,
  inputs: {in_i: low_sh.out_i}}
low_slopec: {class: ShSlopec, inputs: {in_pixels: low_camera.out_pixels}}
"""
KINDS = ["FrimController", "FrimTomography"]


@pytest.fixture
def started(monkeypatch, scratch):
    """Gives the simulation after its first step, with `changes` to the objects of those names."""
    script = importlib.import_module("specula_file")

    def start(kind, more="", **changes):
        config = yaml.safe_load(OPTICS + more)
        for name in changes.keys() & config.keys():
            config[name] |= changes[name]
        script.make_stand_ins(config, Path.cwd())
        config = script.with_frimgpu(config, delay=0, gain=0.6, may_be_single=kind == KINDS[0])
        config["control"]["options"] |= changes.get("options", {})
        simul = script.started(config)
        assert residual(simul, 0) > 200
        return simul

    return start


def residual(simul, steps=40):
    """In nm."""
    for _ in range(steps):
        simul.loop.iter()
    field = simul.objs["prop"].outputs["out_science_ef"]
    return field.phaseInNm[field.A > 0].std()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "changes",
    [
        {"sh": {"rotAnglePhInDeg": 14.2}},
        {"sh": {"rotAnglePhInDeg": -90}},
        {"sh": {"xShiftPhInPixel": 3, "yShiftPhInPixel": -2, "rotAnglePhInDeg": 40}},
        {"slopec": {"weightedPixRad": 0.7, "interleave": True}},
        {"slopec": {"thr_ratio_value": 0.3, "weight_int_pixel_dt": 0.02}},
        {"dm": {"sign": 1}, "options": {"delay": 2.5}},
    ],
    ids=str,
)
def test_the_loop_closes(started, kind, changes):
    simul = started(kind, **changes)
    residual(simul, 20)
    assert np.mean([residual(simul, 1) for _ in range(60)]) < 97  # one frame's varies by 8 nm


def test_a_filtered_sensor_leaves_tilt_and_focus_to_a_slower_coarse_one(started):
    simul = started(KINDS[1], SLOW_STAR, slopec={"filtmat_data": "first_3_modes"})
    assert simul.objs["control"].loop.tomograph.stars[0].ignore == ("tilt", "focus")
    assert residual(simul, 60) < 100


@pytest.mark.parametrize("delay", [1, 3, 2.25])
def test_the_commands_leave_as_late_as_an_integrators(started, delay):
    beside = f"""
one: {{class: WaveGenerator, constant: [1]}}
own: {{class: Integrator, int_gain: [1], delay: {delay - 1}, inputs: {{delta_comm: one.output}}}}
"""
    simul = started(KINDS[0], beside, options={"delay": delay})
    ours, theirs = [], []
    for _ in range(3):
        ours.append(simul.objs["control"].out_comm.value.any())
        theirs.append(simul.objs["own"].out_comm.value.any())
        simul.loop.iter()
    assert ours == theirs and ours[-1]


@pytest.mark.parametrize("kind", KINDS)
def test_a_mirror_with_a_short_stroke_does_not_wind_up(started, kind):
    simul = started(kind, dm={"stroke": 30.0})
    first = residual(simul, 3)
    residual(simul)
    commands = next(iter(simul.objs["control"].outputs.values())).value
    assert 30 < abs(commands).max() < 2 * first


def test_what_cannot_be_followed_is_refused_by_name(started):
    simul = started(KINDS[0])
    simul.objs["sh"].update_interpolator_parameters(rotAnglePhInDeg=5)
    with pytest.raises(frimgpu.InputError, match="turned, shifted or magnified after the set-up"):
        simul.loop.iter()

    from frimgpu.adapters.specula import FrimController

    sh, slopec, dm = (simul.objs[name] for name in ("sh", "slopec", "dm"))
    dm.layer.rotInDeg = 3
    with pytest.raises(frimgpu.InputError, match="mirror 0 has a rotInDeg"):
        FrimController(sh, slopec, dm, 0.15)
    with pytest.raises(frimgpu.InputError, match="sensor 0 is a CCD"):
        FrimController(simul.objs["camera"], slopec, dm, 0.15)


def test_a_filter_of_other_modes_is_refused(started, random):
    modes = random.normal(size=(2, 2 * frimgpu.annulus(10).sum()))
    with pytest.raises(frimgpu.InputError, match="filters 2 modes"):
        started(KINDS[1], slopec={"filtmat": [modes.T.tolist(), np.linalg.pinv(modes).tolist()]})

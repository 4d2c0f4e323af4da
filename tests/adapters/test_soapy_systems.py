"""Small systems of the kinds that soapy's users run, in soapy's own loop."""

from pathlib import Path

import numpy as np
import pytest
import yaml

import frimgpu

pytestmark = [pytest.mark.simulators, pytest.mark.usefixtures("scratch")]

SENSOR = {"GSPosition": [0, 0], "wavelength": 7e-7, "nxSubaps": 8, "pxlsPerSubap": 12}
SENSOR |= {"subapFOV": 2.9, "fftwFlag": "FFTW_ESTIMATE"}
PIEZO = {"type": "FastPiezo", "nxActuators": 9, "iMatValue": 100, "gain": 0.6}
TIP_TILT = {"type": "TT", "iMatValue": 0.05}
SLOW_TILT = SENSOR | {"nxSubaps": 1, "exposureTime": 0.004, "subapFieldStop": True}
LASER = SENSOR | {"GSHeight": 90000, "removeTT": True}
AIR = {"scrnNo": 2, "scrnHeights": [0, 6000], "scrnStrengths": [7, 3], "windDirs": [30, 100]}
AIR |= {"windSpeeds": [6, 8], "wholeScrnSize": 256, "r0": 0.15, "L0": [25, 25], "randomSeed": 3}


def simulation(sensors, mirrors, target=(0, 0), **settings):
    import soapy

    camera = {"position": list(target), "FOV": 1.0, "wavelength": 1.6e-6, "pxls": 16}
    config = {"pupilSize": 64, "nIters": 45, "loopTime": 0.001, "verbosity": 0, "Atmosphere": AIR}
    config |= {"nGS": len(sensors), "WFS": dict(enumerate(sensors))}
    config |= {"nDM": len(mirrors), "DM": dict(enumerate(mirrors))}
    config |= {"nSci": 1, "Science": {0: camera | {"fftwFlag": "FFTW_ESTIMATE"}}}
    config["Telescope"] = {"telDiam": 2.4, "obsDiam": 0.0, "mask": "circle"}
    config["Reconstructor"] = {"type": "FrimReconstructor", "loadModule": "frimgpu.adapters.soapy"}
    Path("loop.yaml").write_text(yaml.safe_dump(config | settings))
    sim = soapy.Sim("loop.yaml")
    sim.aoinit()
    return sim


def residual(sim):
    """In nm at the science camera."""
    sim.makeIMat()
    left = []
    for _ in range(45):
        sim.loopFrame()
        left.append(sim.sciCams[0].los.residual[sim.mask > 0].std())
    assert left[0] > 200
    return np.mean(left[-10:])


@pytest.mark.parametrize(
    ("sensors", "mirrors"),
    [
        pytest.param([SENSOR], [TIP_TILT, PIEZO | {"type": "Piezo"}], id="a tip-tilt mirror"),
        pytest.param([SENSOR], [TIP_TILT, PIEZO | {"closed": False}], id="half open"),
        pytest.param([SENSOR], [{"type": "Zernike", "nxActuators": 9}, PIEZO], id="a woofer"),
        pytest.param([SENSOR | {"pxlsPerSubap": 2}], [PIEZO], id="four pixels"),
        pytest.param([SENSOR | {"pxlsPerSubap": 2, "centMethod": "quadCell"}], [PIEZO], id="quad"),
        pytest.param([SENSOR | {"exposureTime": 0.002}], [PIEZO], id="a slow sensor"),
        pytest.param([SLOW_TILT, LASER], [TIP_TILT, PIEZO], id="a laser and a slow tilt star"),
    ],
)
def test_the_loop_closes(sensors, mirrors):
    assert residual(simulation(sensors, mirrors)) < 100


def test_a_high_mirror_corrects_the_camera_that_looks_off_the_axis():
    sensors = [SENSOR | {"GSPosition": yx} for yx in ([0, 12], [10, -6], [-10, -6])]
    high = PIEZO | {"altitude": 6000, "diameter": 3.3, "nxActuators": 12}
    assert residual(simulation(sensors, [PIEZO, high], target=(8, -4))) < 100


def test_the_tip_tilt_mirror_takes_the_tilt(monkeypatch):
    monkeypatch.setitem(AIR, "randomSeed", 1)  # a screen with tilt
    sim = simulation([SENSOR], [PIEZO, TIP_TILT])
    residual(sim)
    piezo, tilt = (dm.dm_screen[1:-1, 1:-1][sim.mask[1:-1, 1:-1] > 0] for dm in sim.dms.values())
    tilt_of_piezo = np.corrcoef(piezo, tilt)[0, 1] * piezo.std()
    assert tilt.std() > 80 and abs(tilt_of_piezo) < 0.5 * tilt.std()


def test_the_set_up_reports_to_soapy():
    calls = []
    simulation([SENSOR], [PIEZO]).makeIMat(progressCallback=lambda *told: calls.append(told))
    assert ("poking DM 0", 81, 81) in calls


def test_another_kind_of_sensor_is_refused_by_name():
    sim = simulation([SENSOR, SENSOR], [PIEZO])
    sim.config.wfss[1].type = "Pyramid"
    with pytest.raises(frimgpu.InputError, match="WFS 1 has the type Pyramid"):
        type(sim.recon)(sim.config, sim.dms, sim.wfss, sim.atmos)

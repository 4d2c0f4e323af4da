"""A recording whose slopes and commands make no closed loop around turbulence is refused."""

import numpy as np
import pytest
from scipy.signal import lfilter

import frimgpu
from frimgpu.loop import Controller, FriedMirror
from tests.loops import (
    MASK,
    NOISE,
    PITCH,
    R0,
    RATE,
    WAVELENGTH,
    closed,
    turbulence,
    write_aot,
    zonal,
)
from tests.support import succeeds

pytestmark = pytest.mark.usefixtures("scratch")
WHOLE = turbulence(400)
LOOP = closed(WHOLE)
OPTICS = {"pitch": PITCH, "wavelength": WAVELENGTH}
MIDDLE = int(np.linalg.norm(LOOP.matrix[:, :-2], axis=0).argmax())  # an actuator


def turbulence_of(slopes=LOOP.residual, commands=LOOP.commands, matrix=LOOP.matrix, **options):
    np.savez("in.npz", slopes=slopes, dm=commands, im=matrix, mask=MASK, **options.pop("more", {}))
    options = {"commands": "dm", "interaction_matrix": "im", "delay": 2} | options
    return frimgpu.reconstruct_file(
        "in.npz", "out.npz", open_loop=True, backend="numpy", overwrite=True, **options
    )


def with_mirror(taken):
    loop = closed(WHOLE, taken=taken)
    return {"slopes": loop.residual, "commands": loop.commands}


FAULTS = {
    "far too large": lambda: {"commands": 1e3 * LOOP.commands},
    "far too small": lambda: {"commands": 1e-6 * LOOP.commands},
    "would be unstable": lambda: {"mirror_sign": -1},
    "only repeat the measured": lambda: {"commands": -0.3 * LOOP.residual @ LOOP.control.T},
    "did not see the mirror": lambda: {
        "slopes": LOOP.whole,
        "commands": lfilter([-0.4], [1, -0.6], LOOP.whole @ LOOP.control.T, axis=0),
    },
    "from about row": lambda: {
        "slopes": LOOP.residual[:340],
        "commands": np.delete(LOOP.commands, np.s_[200:240], axis=0),
    },
    "dead or clipped": lambda: with_mirror(lambda sent: sent * (np.arange(len(sent)) != MIDDLE)),
    "the mirror's flat": lambda: {
        "commands": LOOP.commands + 20 * np.sin(np.arange(len(LOOP.control)) ** 2)
    },
}


@pytest.mark.parametrize("cause", FAULTS)
def test_each_fault_is_named_and_nothing_is_written(cause, scratch):
    with pytest.raises(frimgpu.InputError, match=cause):
        turbulence_of(**FAULTS[cause]())
    assert [each.name for each in scratch.iterdir()] == ["in.npz"]


def test_a_forced_run_records_its_doubt():
    with pytest.warns(frimgpu.DataWarning, match="unstable"):
        turbulence_of(mirror_sign=-1, force=True)
    assert "unstable" in frimgpu.read_result("out.npz").parameters["doubts"][0]


def test_a_flat_and_several_mirrors_may_be_given(random):
    flat = 20 * random.normal(size=len(LOOP.control))
    expected = turbulence_of().rms
    found = turbulence_of(commands=LOOP.commands + flat, more={"offsets": flat}, flat="offsets")
    np.testing.assert_allclose(found.rms, expected, rtol=1e-3)
    parts = {"dm": LOOP.commands[:, :-2], "tt": LOOP.commands[:, -2:]}
    parts |= {"of_dm": LOOP.matrix[:, :-2], "of_tt": LOOP.matrix[:, -2:]}
    np.savez("two.npz", slopes=LOOP.residual, mask=MASK, **parts)
    flags = "--commands dm --commands tt --interaction-matrix of_dm --interaction-matrix of_tt"
    succeeds("reconstruct", "two.npz", "-o", "b.npz", "--open-loop", "--delay", 2, *flags.split())
    np.testing.assert_allclose(frimgpu.read_result("b.npz").rms, expected, rtol=1e-2)


@pytest.mark.parametrize("gain", [0.2, 0.6, 1.0])
def test_the_sign_of_our_own_loop_is_found(gain):
    rec = frimgpu.Reconstructor(MASK, frimgpu.VonKarman(R0, 25.0), NOISE, PITCH, backend="numpy")
    controller = Controller(rec, FriedMirror(MASK), gain=gain, delay=2)
    matrix = controller.interaction_matrix()
    slopes, commands = WHOLE[:200].copy(), np.zeros((200, matrix.shape[1]))
    for t, frame in enumerate(slopes):
        frame -= matrix @ commands[t - 2]
        commands[t] = controller.step(frame)
    np.save("in.npy", slopes[20:])
    given = {"commands": commands[20:], "interaction_matrix": matrix, "delay": 2}
    given["frames_axis"] = "first"
    found = frimgpu.open_slopes("in.npy", mask=MASK, open_loop=True, **given).read()
    np.testing.assert_allclose(found[2:], WHOLE[22:200], atol=1e-3)


def test_time_stamps_show_dropped_frames():
    kept = np.delete(np.arange(200), [70, 71, 72, 73])
    run = turbulence_of(LOOP.residual[kept], LOOP.commands[kept], more={"time": kept / RATE})
    assert kept[run.status == frimgpu.Status.COMMANDS_UNKNOWN].tolist() == [0, 1, 74, 75]


def test_a_residual_that_does_not_say_so_gets_no_r0():
    np.savez("in.npz", slopes=LOOP.residual, mask=MASK, **OPTICS)
    assert frimgpu.reconstruct_file("in.npz", "o.npy", backend="numpy").parameters["r0"] is None
    with pytest.raises(frimgpu.InputError, match="closed loop's residual"):
        frimgpu.analyse_telemetry("in.npz", rate=RATE, uncorrected=True)


def test_an_aot_loop_whose_commands_stand_still_was_open():
    write_aot("in.fits", LOOP.whole, [zonal(LOOP._replace(commands=0 * LOOP.commands))])
    found = frimgpu.reconstruct_file("in.fits", "o.npy", backend="numpy").parameters["r0"]
    assert found == pytest.approx(R0, rel=0.2)


def test_frames_that_a_faster_counter_numbers_are_not_taken_as_dropped():
    write_aot(
        "in.fits", LOOP.residual[:80], [zonal(LOOP._replace(commands=LOOP.commands[:80]))], step=4
    )
    found = frimgpu.open_slopes("in.fits", open_loop=True).read()
    np.testing.assert_allclose(found[2:], LOOP.whole[2:80], atol=1e-3)

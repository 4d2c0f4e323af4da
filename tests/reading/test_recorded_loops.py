"""Mirrors added back to a closed loop's slopes, from files as their makers write them."""

import pickle

import numpy as np
import pytest

import frimgpu
from tests.loops import MASK, TO_ANGLE, VALID, as_rows, closed, turbulence, write_aot, zonal
from tests.support import fails

pytestmark = pytest.mark.usefixtures("scratch")
LOOP = closed(turbulence(100))
HIGH, TILT = slice(-2), slice(-2, None)
MIXING = np.random.default_rng(0).normal(size=(LOOP.matrix.shape[1],) * 2)  # modes to commands


def assert_whole(file, loop=LOOP, unknown=2, atol=1e-3):
    found = file.read(dtype=float)
    assert np.isnan(found[:unknown]).all()
    np.testing.assert_allclose(found[unknown:], loop.whole[unknown:], atol=atol)
    np.testing.assert_allclose(file.read(slice(3, None, 19), float), found[3::19], atol=1e-9)


def modal(**matrices):
    return {"modes_to_measurements": as_rows(LOOP.matrix @ MIXING) * TO_ANGLE} | matrices


AS_WRITTEN = {
    "zonal": [zonal(LOOP)],
    "the other sign": [zonal(LOOP._replace(matrix=-LOOP.matrix))],
    "two mirrors of opposite signs": [
        zonal(LOOP, HIGH),
        zonal(LOOP._replace(commands=-LOOP.commands), TILT),
    ],
    "modal": [modal(commands=LOOP.commands, commands_to_modes=np.linalg.inv(MIXING))],
    "modal, one way": [modal(commands=LOOP.commands, modes_to_commands=MIXING)],
    "modal coefficients": [modal(modal_coefficients=LOOP.commands @ np.linalg.inv(MIXING).T)],
    "a tilt mirror with only a control matrix": [
        zonal(LOOP, HIGH),
        {
            "commands": LOOP.commands[:, TILT],
            "control_matrix": as_rows(np.linalg.pinv(LOOP.matrix[:, TILT]).T).T / TO_ANGLE,
        },
    ],
    "commands with their flat": [
        zonal(LOOP._replace(commands=LOOP.commands + 30 * MIXING[0]), ref_commands=30 * MIXING[0])
    ],
    "commands without it": [zonal(LOOP, ref_commands=30 * MIXING[0])],
    "a mirror at rest": [zonal(LOOP), {"commands": LOOP.commands[:, :3], "closed": False}],
}


@pytest.mark.parametrize("name", AS_WRITTEN)
def test_an_aot_file_with_no_delay_and_no_unit(name, caplog):
    caplog.set_level("INFO", "frimgpu")
    loops = [each | {"delay": None} for each in AS_WRITTEN[name]]
    write_aot("in.fits", LOOP.residual, loops, unit=None)
    job = "reconstruct", "in.fits", "-o", "o.npz", "--open-loop"
    fails("give --units or --scale", *job)
    fails("give --delay", *job, "--units", "rad")
    file = frimgpu.open_slopes("in.fits", open_loop=True, units="rad", delay=2)
    assert ("sign reversed" in caplog.text) == ("sign" in name)
    assert_whole(file), assert_whole(pickle.loads(pickle.dumps(file)))


@pytest.mark.parametrize(("delay", "unknown"), [(1, 1), (1.4, 2), (2.75, 3)])
def test_the_delay_is_the_files_unless_it_is_given(delay, unknown):
    loop = closed(turbulence(100), delay)
    write_aot("in.fits", loop.residual, [zonal(loop, delay=delay)])
    assert_whole(frimgpu.open_slopes("in.fits", open_loop=True), loop, unknown)
    write_aot("in.fits", loop.residual, [zonal(loop, delay=5)])
    assert_whole(frimgpu.open_slopes("in.fits", open_loop=True, delay=delay), loop, unknown)


def test_frames_after_dropped_ones_or_lost_commands_are_unknown():
    kept = np.delete(np.arange(80), [30, 31, 32])
    loop = LOOP._replace(commands=LOOP.commands[kept])
    loop.commands[50, 3] = np.nan
    write_aot("in.fits", LOOP.residual[kept], [zonal(loop)], numbers=kept + 7000)
    found = frimgpu.open_slopes("in.fits", open_loop=True).read()
    is_unknown = np.isnan(found).all(axis=1)
    assert kept[is_unknown].tolist() == [0, 1, 33, 34, 55]
    np.testing.assert_allclose(found[~is_unknown], LOOP.whole[kept[~is_unknown]], atol=1e-3)


def test_each_lack_names_its_one_flag():
    job = "reconstruct", "in.fits", "-o", "o.npz", "--open-loop"
    write_aot("in.fits", LOOP.residual, [zonal(LOOP, HIGH), {"commands": LOOP.commands[:, TILT]}])
    fails("fits mirror 1; give --interaction-matrix", *job)
    for part in (TILT, slice(None)):
        matrix = as_rows(LOOP.matrix[:, part]) * TO_ANGLE
        assert_whole(frimgpu.open_slopes("in.fits", open_loop=True, interaction_matrix=matrix))
    write_aot("in.fits", LOOP.residual, [{"interaction_matrix": zonal(LOOP)["interaction_matrix"]}])
    fails("lacks the commands of mirror 0; give --commands", *job)
    assert_whole(frimgpu.open_slopes("in.fits", open_loop=True, commands=LOOP.commands))
    write_aot("in.fits", LOOP.residual, [])
    fails("give --commands and --interaction-matrix", *job)
    fails("--delay goes with --open-loop", *job[:-1], "--delay", 2)


@pytest.mark.parametrize("layout", ["blocked", "interleaved", "maps"])
def test_other_formats_take_the_commands_and_the_matrix(layout):
    def stored(packed):
        pairs = packed.reshape(len(packed), 2, VALID) * [[-2], [2]]
        maps = np.zeros((len(packed), 2, *MASK.shape))
        maps[..., MASK] = pairs
        flat = (pairs if layout == "blocked" else pairs.swapaxes(1, 2)).reshape(len(packed), -1)
        return maps if layout == "maps" else flat

    matrix = stored(LOOP.matrix.T).reshape(LOOP.matrix.shape[1], -1).T
    reference = stored(LOOP.whole[:1])
    np.savez("in.npz", slopes=stored(LOOP.residual) + reference, dm=LOOP.commands, im=matrix)
    np.save("commands.npy", LOOP.commands.T), np.save("matrix.npy", matrix.T)
    options = {"mask": MASK, "layout": layout, "flip_x": True, "scale": 0.5, "open_loop": True}
    options |= {"reference": reference[0], "delay": 2}
    for commands, response in (("dm", "im"), ("commands.npy", "matrix.npy")):
        given = {"commands": commands, "interaction_matrix": response}
        assert_whole(frimgpu.open_slopes("in.npz", **options, **given))


def test_commands_or_a_matrix_that_are_not_the_slopes_are_not_taken_in_silence(random):
    np.save("in.npy", LOOP.residual)
    options = {"mask": MASK, "open_loop": True, "delay": 2}
    other = closed(turbulence(100, seed=1)).commands
    with pytest.raises(frimgpu.InputError, match="do not follow the slopes"):
        frimgpu.open_slopes("in.npy", commands=other, interaction_matrix=LOOP.matrix, **options)
    shuffled = LOOP.matrix.reshape(2, VALID, -1)[:, random.permutation(VALID)].reshape(
        2 * VALID, -1
    )
    with pytest.raises(frimgpu.InputError, match="order"):
        frimgpu.open_slopes(
            "in.npy", commands=LOOP.commands, interaction_matrix=shuffled, **options
        )
    with pytest.raises(frimgpu.InputError, match="slopes by actuators"):
        frimgpu.open_slopes("in.npy", commands=other, interaction_matrix=LOOP.matrix[1:], **options)


def out_of_step(lag, sign=1, **options):
    """Frames 10 to 70, with the commands of each stored `lag` rows after it."""
    np.save("in.npy", LOOP.residual[10:70])
    options |= {"commands": LOOP.commands[10 - lag : 70 - lag]}
    return frimgpu.open_slopes(
        "in.npy", mask=MASK, open_loop=True, interaction_matrix=sign * LOOP.matrix, **options
    )


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("lag", [-2, -1, 0, 1, 2])
def test_commands_that_are_stored_out_of_step_keep_their_sign(lag, sign):
    found = out_of_step(lag, sign, delay=2 - lag).read()
    np.testing.assert_allclose(found[4:], LOOP.whole[14:70], atol=1e-3)


@pytest.mark.parametrize("lag", [-9, -6, -5, -4, 5, 6, 7, 9])
def test_commands_far_out_of_step_are_refused(lag):
    with pytest.raises(frimgpu.InputError, match=r"do not follow|--delay"):
        out_of_step(lag, delay=2)


def test_a_stated_delay_is_doubted_if_the_commands_are_stored_late():
    late = LOOP._replace(commands=LOOP.commands[:-1])
    write_aot("in.fits", LOOP.residual[1:], [zonal(late, delay=2)])
    with pytest.raises(frimgpu.InputError, match="give --delay 1"):
        frimgpu.open_slopes("in.fits", open_loop=True)


def test_a_matrix_that_is_not_finite_is_named():
    np.save("in.npy", LOOP.residual)
    matrix = LOOP.matrix.copy()
    given = {"mask": MASK, "open_loop": True, "commands": LOOP.commands, "delay": 2}
    matrix[7, 3] = np.nan
    found = frimgpu.open_slopes("in.npy", interaction_matrix=matrix, **given).read()
    assert np.flatnonzero(np.isnan(found[2:]).any(axis=0)).tolist() == [7]
    for place, value in ((7, 3), np.inf), (np.s_[:, 3], np.nan):
        matrix[place] = value
        with pytest.raises(frimgpu.InputError, match="is not finite"):
            frimgpu.open_slopes("in.npy", interaction_matrix=matrix, **given)

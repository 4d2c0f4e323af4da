"""A quick closed loop on simulated slopes, and files of it as observatories write them."""

from functools import cache
from typing import NamedTuple

import numpy as np

import frimgpu
from frimgpu.loop import FriedMirror, TiltMirror
from frimgpu.tomography import Atmosphere, GuideStar, simulate
from tests.support import lopsided_mask

MASK = lopsided_mask(9, 10)
VALID = int(MASK.sum())
PITCH, WAVELENGTH, RATE, START = 0.3, 6e-7, 500.0, 1.74e9
R0, NOISE = 0.2, 0.3
TO_ANGLE = WAVELENGTH / (2 * np.pi * PITCH)


class Loop(NamedTuple):
    """Slopes are packed radians. `matrix` is (slopes, actuators), and the last two are a tilt."""

    whole: np.ndarray
    residual: np.ndarray
    commands: np.ndarray
    matrix: np.ndarray
    control: np.ndarray


@cache
def turbulence(frames, seed=0):
    air = Atmosphere(frimgpu.VonKarman(R0, 25.0), [0, 0], [0.5, 0.5], winds=[(11, 4), (-6, 15)])
    star = GuideStar(MASK, PITCH, NOISE)
    data = simulate(air, [star], [(0, 0)], frames=frames, rate=RATE, seed=seed)
    return data.slopes[0][..., MASK].reshape(frames, -1).astype(float)


def closed(whole, delay=2.0, matrix=None, gain=0.3, taken=lambda sent: sent):
    """Close a leaky integrator's loop. `taken` gives the commands that the mirror carries out."""
    mirrors = FriedMirror(MASK, rings=0), TiltMirror(MASK)
    if matrix is None:
        matrix = np.hstack(
            [np.asarray(each.interaction_matrix @ np.eye(each.count)) for each in mirrors]
        )
    control = np.linalg.pinv(matrix, 0.05)
    commands = np.zeros((len(whole) + 5, matrix.shape[1]))
    residual = np.zeros_like(whole)
    late = delay % 1
    for t, frame in enumerate(whole):
        applied = (1 - late) * commands[t - int(delay)] + late * commands[t - int(delay) - 1]
        residual[t] = frame + matrix @ taken(applied)
        commands[t] = 0.995 * commands[t - 1] - gain * control @ residual[t]
    return Loop(whole[20:], residual[20:], commands[20:-5], matrix, control)


def as_rows(matrix):
    """From (slopes, n) to AOT's (valid, 2, n), by columns of subapertures as ESO counts them."""
    maps = np.zeros((2, *MASK.shape, matrix.shape[1]))
    maps[:, MASK] = matrix.reshape(2, VALID, -1)
    return maps.swapaxes(1, 2)[:, MASK.T].swapaxes(0, 1)


def write_aot(
    path,
    slopes,
    loops,
    unit="rad",
    numbers=None,
    elevation=90.0,
    start=START,
    has_mask=True,
    step=1,
):
    """Each of `loops` has keywords of aotpy's ControlLoop. Arrays become images.

    The delay is 2 frames, unless a loop states another or None. The counter goes up by `step`.
    """
    import aotpy

    numbers = np.arange(len(slopes)) if numbers is None else numbers
    clock = aotpy.Time(
        "t", timestamps=list(start + numbers / RATE), frame_numbers=list(step * numbers)
    )
    order = np.where(MASK.T, MASK.T.cumsum().reshape(MASK.T.shape) - 1, -1).T
    telescope = aotpy.MainTelescope("tel", enclosing_diameter=10 * PITCH, elevation=elevation)
    star = aotpy.NaturalGuideStar("star")
    sensor = aotpy.ShackHartmann(
        "wfs",
        source=star,
        n_valid_subapertures=VALID,
        measurements=aotpy.Image("slopes", as_rows(slopes.T).T * TO_ANGLE, unit=unit, time=clock),
        subaperture_mask=aotpy.Image("mask", order) if has_mask else None,
        wavelength=WAVELENGTH,
    )
    system = aotpy.AOSystem(ao_mode="SCAO", main_telescope=telescope)
    system.sources, system.wavefront_sensors = [star], [sensor]
    for n, given in enumerate(loops):
        given = {"delay": 2} | given
        mirror = aotpy.DeformableMirror(f"mirror {n}", telescope=telescope, n_valid_actuators=1)
        own = {k: aotpy.Image(f"{k} {n}", v) if np.ndim(v) else v for k, v in given.items()}
        parts = {"input_sensor": sensor, "commanded_corrector": mirror, "time": clock}
        system.loops.append(aotpy.ControlLoop(f"loop {n}", **parts, framerate=RATE, **own))
        system.wavefront_correctors.append(mirror)
    system.write_to_file(str(path), overwrite=True)


def zonal(loop, part=slice(None), **more):
    matrix = as_rows(loop.matrix[:, part]) * TO_ANGLE
    return {"commands": loop.commands[:, part], "interaction_matrix": matrix} | more

"""Finds a recording's mirrors from what it states and from the options."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.arrays import host_array
from frimgpu.common.errors import InputError
from frimgpu.common.messages import Finding, note
from frimgpu.model.outliers import circulation
from frimgpu.model.sensors.shack_hartmann import ShackHartmann
from frimgpu.reading.formats import naming_file, read_contents
from frimgpu.reading.loops.matrices import Found, StarRows, given_matrix, stated_matrix
from frimgpu.reading.loops.mirrors import Commands, Mirrors
from frimgpu.reading.options import SlopeOptions, as_path
from frimgpu.reading.storage.clocks import loop_frames
from frimgpu.reading.storage.contents import Contents, Recording, StatedMirror
from frimgpu.reading.storage.stored import Loaded, Stored, Transposed

_NAMES = {
    "commands": ("commands", "command", "positions", "voltages", "dm"),
    "interaction_matrix": ("interaction_matrix", "imat", "im", "matrix"),
    "flat": ("flat", "offset", "ref_commands"),
}
_SAMPLE_FRAMES = 64
_MOST_CURL = 0.15  # of the mirror's slopes' mean square; slopes in a wrong order have about 1
_FEW_ACTUATORS = 3
_MOST_LACKING = 0.5  # of the slopes; one actuator's NaN takes them all


class Measured(NamedTuple):
    """The file's slopes, as far as they are needed to find its mirrors."""

    frames: int
    sensor: ShackHartmann
    pack: Callable[[NDArray], NDArray | None]  # a matrix with the actuators first, likewise
    shares: tuple[StarRows, ...]


class _Recorded(NamedTuple):
    name: str
    commands: Commands
    response: NDArray | None
    origin: str


def mirrors_of(
    contents: Contents, options: SlopeOptions, slopes: Measured, findings: list[Finding]
) -> Mirrors | None:
    """Return the mirrors, or None if the file says its loop was open. Doubts go to `findings`.

    The signs of their matrices are still to be found.
    """
    recording = contents.recording
    if options.commands is None and recording.is_closed is False:
        return None
    stated = [each for each in recording.mirrors if each.is_closed]
    numbers = loop_frames(recording)
    if options.commands is not None:
        delay = stated[0].delay if stated else None
        given = [
            _frames_first(each, slopes.frames) for each in _arrays("commands", contents, options)
        ]
        zonal = [_response(each, False, slopes)[0] for each in stated]
        known = [each for each in zonal if each is not None]
        ends = np.cumsum([each.shape[1] for each in given])
        responses: list[Any] = [None] * len(given)
        if sum(map(len, known)) == ends[-1]:
            responses = np.split(np.vstack(known), ends[:-1])
        names = ["the mirror"] if len(given) == 1 else [f"mirror {n}" for n in range(len(given))]
        mirrors = [
            _Recorded(name, _commands(stored, numbers, delay, options), response, "its own matrix")
            for name, stored, response in zip(names, given, responses, strict=True)
        ]
    elif stated:
        mirrors = [_stated(each, recording, options, slopes, findings) for each in stated]
    else:
        both = "" if options.interaction_matrix is not None else " and --interaction-matrix"
        raise InputError(f"it records no commands for this sensor's loop; give --commands{both}")
    if recording.other_mirrors and options.commands is None:
        findings.append(
            Finding(
                f"{' and '.join(recording.other_mirrors)} followed other sensors, and cannot "
                "be added back",
                "if this sensor saw that, give all mirrors' --commands and --interaction-matrix",
            )
        )
    matrices = _arrays("interaction_matrix", contents, options)
    if len(matrices) > 1:
        if len(matrices) != len(mirrors):
            raise InputError(
                f"give one --interaction-matrix, or one for each of the {len(mirrors)} mirrors"
            )
        mirrors = [
            _with_matrix([each], matrix, slopes)[0]
            for each, matrix in zip(mirrors, matrices, strict=True)
        ]
    elif matrices:
        mirrors = _with_matrix(mirrors, matrices[0], slopes)
    if options.flat is not None:
        mirrors = _with_flats(mirrors, contents, options)
    return _joined(mirrors, numbers, slopes, findings)


def _arrays(option: str, contents: Contents, options: SlopeOptions) -> list[Stored]:
    return [_array(option, given, contents) for given in options.each(option)]


def _array(option: str, given: Any, contents: Contents) -> Stored:
    """Open what an option names: an array, a file, or an array in the input."""
    flag = "--" + option.replace("_", "-")
    if (path := as_path(given)) is None:
        return Loaded.of(host_array(option, given))
    if not Path(path).exists() and (key := contents.find(str(given))) is not None:
        return contents.arrays[key]
    with naming_file(path):
        own = read_contents(path, SlopeOptions())
        fix = f"save the one for {flag} alone, or call it {option}"
        return next(own.arrays[own.choose(_NAMES[option], (), option, fix)].readings()).stored


def _frames_first(commands: Stored, frames: int) -> Stored:
    if len(commands.shape) != 2 or frames not in commands.shape:
        raise InputError(
            f"the commands have shape {commands.shape}, and its slopes {frames} frames; give "
            "--commands as (frames, actuators)"
        )
    return commands if commands.shape[0] == frames else Transposed(commands)


def _commands(
    stored: Stored, numbers: NDArray | None, stated_delay: float | None, options: SlopeOptions
) -> Commands:
    delay = stated_delay if options.delay is None else options.delay
    if delay is None:
        raise InputError(
            "it does not state the loop's delay, which the data cannot tell; give --delay, the "
            "frames from a row of commands to the first slopes that show it, such as 2"
        )
    return Commands(stored, numbers, float(delay), np.zeros(stored.shape[1]))


def _stated(
    mirror: StatedMirror,
    recording: Recording,
    options: SlopeOptions,
    slopes: Measured,
    findings: list[Finding],
) -> _Recorded:
    zonal = mirror.image("COMMANDS")
    stored = zonal or mirror.image("MODAL_COEFFICIENTS")
    if stored is None:
        raise InputError(f"it lacks the commands of {mirror.name}; give --commands")
    numbers = loop_frames(recording, mirror.frame_numbers)
    if numbers is None or len(numbers) != stored.shape[0]:
        stored, numbers = _frames_first(stored, slopes.frames), loop_frames(recording)
    commands = _commands(stored, numbers, mirror.delay, options)
    response, found = _response(mirror, zonal is None, slopes)
    if found is None or response is None or len(response) != stored.shape[1]:
        return _Recorded(mirror.name, commands, None, "")
    if found.is_inverted and options.interaction_matrix is not None:
        return _Recorded(mirror.name, commands, None, "")
    if found.is_inverted and len(response) > _FEW_ACTUATORS:
        findings.append(
            Finding(
                f"it has no interaction matrix for {mirror.name}, and {found.origin} "
                "overstates any mode that the loop damps",
                "give --interaction-matrix if you have it",
            )
        )
    flat = None if zonal is None else mirror.image("REF_COMMANDS")
    if flat is not None and math.prod(flat.shape) == len(response):
        commands = _less_offset(commands, flat.whole().astype(float).ravel(), response)
    return _Recorded(mirror.name, commands, response, found.origin)


def _response(
    mirror: StatedMirror, is_modal: bool, slopes: Measured
) -> tuple[NDArray | None, Found | None]:
    found = stated_matrix(mirror, is_modal)
    return None if found is None else slopes.pack(found.matrix), found


def _less_offset(commands: Commands, flat: NDArray, response: NDArray) -> Commands:
    """Subtract the reference commands, if the stored ones include them.

    AOT does not say whether they do. Commands that include the reference lie nearer to it than to
    zero.
    """
    sample = _sample_of(commands)
    known = np.nan_to_num(response)
    with_it, without = (np.sum(((sample - each) @ known) ** 2) for each in (0, flat))
    return commands._replace(offset=flat) if without < with_it else commands


def _sample_of(commands: Commands) -> NDArray:
    step = -(-commands.stored.shape[0] // _SAMPLE_FRAMES)
    sample = commands.stored.take(0, slice(None, None, step)).astype(float)
    return sample[np.isfinite(sample).all(axis=1)]


def _with_flats(
    mirrors: list[_Recorded], contents: Contents, options: SlopeOptions
) -> list[_Recorded]:
    """Give the mirrors the commands at which they are flat."""
    counts = [len(each.commands.offset) for each in mirrors]
    word = options.flat if isinstance(options.flat, str) else None
    if word == "mean":
        flat = np.concatenate([_sample_of(each.commands).mean(axis=0) for each in mirrors])
    elif word == "zero":
        flat = np.zeros(sum(counts))
    else:
        flat = np.concatenate([each.whole().ravel() for each in _arrays("flat", contents, options)])
    if len(flat) != sum(counts) or not np.isfinite(flat).all():
        raise InputError(f"--flat must hold {sum(counts)} finite commands, or be mean or zero")
    parts = np.split(flat.astype(float), np.cumsum(counts[:-1], dtype=int))
    return [
        each._replace(commands=each.commands._replace(offset=part))
        for each, part in zip(mirrors, parts, strict=True)
    ]


def _with_matrix(mirrors: list[_Recorded], stored: Stored, slopes: Measured) -> list[_Recorded]:
    """Apply the user's matrix to the mirrors that lack one, or else to all of them side by side."""
    everyone = list(range(len(mirrors)))
    for chosen in filter(None, ([n for n in everyone if mirrors[n].response is None], everyone)):
        ends = np.cumsum([len(mirrors[n].commands.offset) for n in chosen])
        ways = given_matrix(stored, int(ends[-1]), slopes.shares)
        response = next((each for each in map(slopes.pack, ways) if each is not None), None)
        if response is not None:
            own = dict(zip(chosen, np.split(response, ends[:-1]), strict=True))
            return [
                each._replace(response=own[n], origin="the given matrix") if n in own else each
                for n, each in enumerate(mirrors)
            ]
    count = slopes.shares[0].total if slopes.shares else 2 * slopes.sensor.valid
    raise InputError(
        f"the interaction matrix has shape {stored.shape}; give --interaction-matrix as "
        f"({count}, {ends[-1]}): slopes by actuators"
    )


def _joined(
    mirrors: list[_Recorded], numbers: NDArray | None, slopes: Measured, findings: list[Finding]
) -> Mirrors:
    every = np.arange(slopes.frames) if numbers is None else numbers
    frames = every[:: -(-slopes.frames // _SAMPLE_FRAMES)]
    responses = []
    for name, commands, response, _ in mirrors:
        if response is None:
            raise InputError(f"it has no matrix that fits {name}; give --interaction-matrix")
        _check_finite(name, response, findings)
        applied = commands.applied(frames)
        if not np.isfinite(applied).all(axis=1).any():
            has_gaps = np.diff(every).max(initial=1) > 1
            cause = "its frame numbers show that it skips frames" if has_gaps else "check --delay"
            raise InputError(
                f"it lacks the commands of {name} from {commands.delay:g} frames before each of "
                f"its own; {cause}"
            )
        _check_curl(name, applied @ response, slopes.sensor, findings)
        responses.append(response)
    accounts = [f"{each.name} by {each.origin}" for each in mirrors]
    return Mirrors([each.commands for each in mirrors], np.vstack(responses), numbers, accounts)


def _check_finite(name: str, response: NDArray, findings: list[Finding]) -> None:
    lacking = np.isnan(response).any(axis=0)
    if np.isinf(response).any() or lacking.mean() > _MOST_LACKING:
        raise InputError(f"the matrix of {name} is not finite; give a mended --interaction-matrix")
    if lacking.any():
        findings.append(
            note(
                f"the matrix of {name} has NaN for {lacking.sum()} of the slopes, which are "
                "left out"
            )
        )


def _check_curl(name: str, slopes: NDArray, sensor: ShackHartmann, findings: list[Finding]) -> None:
    """Doubt a matrix whose slopes are no gradient: its rows are then in a wrong order."""
    maps = sensor.unpack(slopes, np.nan)
    loops = circulation(maps)
    if np.isfinite(loops).any() and np.nanmean(loops**2) > _MOST_CURL * np.nanmean(maps**2):
        findings.append(
            Finding(
                f"the matrix gives {name} slopes that no wavefront has",
                "check that the matrix's rows are in the order of the slopes",
            )
        )

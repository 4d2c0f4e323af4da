"""Finds a recording's mirrors from what it states, from the options, and from its own frames."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.arrays import host_array
from frimgpu.common.errors import InputError
from frimgpu.common.messages import Finding
from frimgpu.model.outliers import circulation
from frimgpu.model.sensors.shack_hartmann import ShackHartmann
from frimgpu.reading.formats import naming_file, read_contents
from frimgpu.reading.loops.following import following_of, stored_at
from frimgpu.reading.loops.matrices import Found, StarRows, given_matrix, stated_matrix
from frimgpu.reading.loops.mirrors import Commands, Mirrors
from frimgpu.reading.options import SlopeOptions, as_path
from frimgpu.reading.storage.contents import Contents, Recording, StatedMirror
from frimgpu.reading.storage.stored import Loaded, Stored, Transposed

USUAL_DELAY = 2.0
_NAMES = {
    "commands": ("commands", "command", "positions", "voltages", "dm"),
    "interaction_matrix": ("interaction_matrix", "imat", "im", "matrix"),
}
_SAMPLE_FRAMES = 64
_MOST_CURL = 0.15  # of the mirror's slopes' mean square; slopes in a wrong order have about 1
_FEW_ACTUATORS = 3
_MOST_LACKING = 0.5  # of the slopes; one actuator's NaN takes them all


class Measured(NamedTuple):
    """The file's slopes, as far as they are needed to find its mirrors."""

    frames: int
    sensor: ShackHartmann
    read: Callable[[slice], NDArray]  # packed, in radians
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
    """Return the mirrors, or None if the file says its loop was open. Doubts go to `findings`."""
    recording = contents.recording
    if options.commands is None and recording.is_closed is False:
        return None
    stated = [each for each in recording.mirrors if each.is_closed]
    if options.commands is not None:
        delay = stated[0].delay if stated else None
        given = _frames_first(_array("commands", contents, options), slopes.frames)
        commands = _commands(given, _rising(recording.frame_numbers), delay, options)
        zonal = [_response(each, False, slopes)[0] for each in stated]
        known = [each for each in zonal if each is not None]
        response = np.vstack(known) if sum(map(len, known)) == given.shape[1] else None
        mirrors = [_Recorded("the mirror", commands, response, "its own matrix")]
    elif stated:
        numbers = _rising(recording.frame_numbers)
        mirrors = [_stated(each, numbers, options, slopes, findings) for each in stated]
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
    if options.interaction_matrix is not None:
        mirrors = _with_matrix(mirrors, _array("interaction_matrix", contents, options), slopes)
    return _joined(mirrors, recording, slopes, findings)


def _array(option: str, contents: Contents, options: SlopeOptions) -> Stored:
    """Open what an option names: an array, a file, or an array in the input."""
    given: Any = getattr(options, option)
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
    delays = {"given": options.delay, "stated": stated_delay, "assumed": USUAL_DELAY}
    origin, delay = next((origin, each) for origin, each in delays.items() if each is not None)
    return Commands(stored, numbers, float(delay), np.zeros(stored.shape[1]), origin)


def _rising(numbers: NDArray | None) -> NDArray | None:
    """Return frame numbers only if they rise. A counter that wraps or stands still is of no use."""
    return numbers if numbers is not None and (np.diff(numbers) > 0).all() else None


def _stated(
    mirror: StatedMirror,
    frame_numbers: NDArray | None,
    options: SlopeOptions,
    slopes: Measured,
    findings: list[Finding],
) -> _Recorded:
    zonal = mirror.image("COMMANDS")
    stored = zonal or mirror.image("MODAL_COEFFICIENTS")
    if stored is None:
        raise InputError(f"it lacks the commands of {mirror.name}; give --commands")
    numbers = _rising(mirror.frame_numbers) if frame_numbers is not None else None
    if numbers is None or len(numbers) != stored.shape[0]:
        stored, numbers = _frames_first(stored, slopes.frames), frame_numbers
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
    step = -(-commands.stored.shape[0] // _SAMPLE_FRAMES)
    sample = commands.stored.take(0, slice(None, None, step))
    sample = sample[np.isfinite(sample).all(axis=1)]
    known = np.nan_to_num(response)
    with_it, without = (np.sum(((sample - each) @ known) ** 2) for each in (0, flat))
    return commands._replace(offset=flat) if without < with_it else commands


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
    mirrors: list[_Recorded], recording: Recording, slopes: Measured, findings: list[Finding]
) -> Mirrors:
    has_numbers = any(each.commands.numbers is not None for each in mirrors)
    numbers = recording.frame_numbers if has_numbers else None
    step = -(-slopes.frames // _SAMPLE_FRAMES)
    first = min(max(step, 2), slopes.frames - 1)
    sample = slice(first, None, step)
    frames = (np.arange(slopes.frames) if numbers is None else numbers)[sample]
    with np.errstate(invalid="ignore"):
        changes = (
            slopes.read(sample) - slopes.read(slice(max(first - 1, 0), None, step))[: len(frames)]
        )
    commands_of_all, responses, accounts = [], [], []
    for name, commands, response, origin in mirrors:
        if response is None:
            raise InputError(f"it has no matrix that fits {name}; give --interaction-matrix")
        _check_finite(name, response, findings)
        applied = commands.applied(frames)
        if not np.isfinite(applied).all(axis=1).any():
            raise InputError(
                f"it lacks the commands of {name} from {commands.delay:g} frames before each of "
                "its own; check --delay"
            )
        _check_curl(name, applied @ response, slopes.sensor, findings)
        sign, lag = following_of(name, commands, response, frames, changes, findings)
        commands = _in_step(name, commands, lag, findings)
        commands_of_all.append(commands)
        responses.append(sign * response)
        turned = ", with its sign reversed" if sign < 0 else ""
        stored = f", {stored_at(lag)}" if lag else ""
        accounts.append(f"{name} by {origin}{turned}{stored}, {commands.delay:g} frames late")
    is_delay_assumed = any(each.delay_origin == "assumed" for each in commands_of_all)
    assumed = " (assumed; see --delay)" if is_delay_assumed else ""
    account = f"added back {' and '.join(accounts)}{assumed}"
    return Mirrors(commands_of_all, np.vstack(responses), numbers, account, is_delay_assumed)


def _in_step(name: str, commands: Commands, lag: int, findings: list[Finding]) -> Commands:
    """Shorten an assumed delay by the `lag`, which commands stored late already include."""
    rest = max(commands.delay - lag, 0.0)
    if lag and commands.delay_origin == "stated":
        findings.append(
            Finding(
                f"the commands of {name} are {stored_at(lag)}",
                f"if its delay of {commands.delay:g} counts from those slopes, give --delay "
                f"{rest:g}",
            )
        )
    return commands._replace(delay=rest) if commands.delay_origin == "assumed" else commands


def _check_finite(name: str, response: NDArray, findings: list[Finding]) -> None:
    lacking = np.isnan(response).any(axis=0)
    if np.isinf(response).any() or lacking.mean() > _MOST_LACKING:
        raise InputError(f"the matrix of {name} is not finite; give a mended --interaction-matrix")
    if lacking.any():
        findings.append(
            Finding(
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
                f"the slopes that {name} gives are no wavefront's",
                "check that the matrix's rows are in the order of the slopes",
            )
        )

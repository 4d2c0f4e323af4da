"""Opens a run's input as the frames of its sensors, whatever their kind.

To add a kind of sensor, write a function that returns an `Instrument`, and list it in `_KINDS`.
"""

import hashlib
import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.analysis.estimation import slope_variance
from frimgpu.common.checks import magnitude
from frimgpu.common.errors import InputError
from frimgpu.common.messages import Doubts, Finding, flag_of, logger
from frimgpu.model.outliers import ENORMOUS
from frimgpu.model.sensors.base import Sensor
from frimgpu.model.sensors.pyramid import Pyramid
from frimgpu.model.sensors.shack_hartmann import ShackHartmann
from frimgpu.model.tomography.parts import TiltStar
from frimgpu.reading.checks import FAR_BETTER, misfits_of
from frimgpu.reading.diagnosis import staggered
from frimgpu.reading.formats import read_contents, stated_in
from frimgpu.reading.options import SlopeOptions, as_path, require_own_commands
from frimgpu.reading.sensors import array_from, places_in, sensor_from_matrix
from frimgpu.reading.slopes.frames import Frames, MeanFrames, Sample
from frimgpu.reading.slopes.other_sources import ListedSource, PyramidSource, VectorSource
from frimgpu.reading.slopes.source import SlopeSource, Source
from frimgpu.reading.slopes.spot_lists import packing_mask
from frimgpu.reading.storage.input_file import sharing_files
from frimgpu.reading.systems.star_files import star_sources
from frimgpu.reading.systems.system_file import load_system
from frimgpu.runs.lenslets import GRIDS, HEXAGONAL_ROWS, LensletArray
from frimgpu.runs.options import RunOptions
from frimgpu.tomography.system import System, announce_system

TRIAL_FRAMES = 16  # in the sample of a sensor whose checks and estimates must solve it
_CLEARLY_WORSE = 1.2  # times the misfit of the best geometry
_PLACING = {"row": LensletArray.in_rows, "column": LensletArray.in_columns}
_WILD_TILT = 10.0  # deviations of one subaperture's slope
_OF_THE_MODEL = ("noise", "r0", "outer_scale")
_OF_SQUARE_LENSLETS = ("low_orders",)
_OF_ANGLES = ("units", "plate_scale", "pixel_size", "focal_length")
_OF_PAIRS = ("y_slopes", "y_reference", "layout", "order", "swap_xy", "flip_x", "flip_y", "turn")
_OF_MASKS = ("subapertures", "obstruction", "fill")


@dataclass(frozen=True)
class Instrument:
    """The sensors of a run, and their frames.

    Attributes
    ----------
    frames
        The frames of each sensor.
    sensor
        The first sensor, on whose corners the phase is given.
    system
        For tomography, the stars and the atmosphere.
    described
        What the output records about a sensor that is not a square Shack-Hartmann.
    other_inputs
        The files that were read besides the frames', which the output must not replace.
    name
        What messages call this kind of sensor.
    findings
        Any doubts about the sensor's geometry.
    illumination
        The light on one sensor's square lenslets, if it was given.
    """

    frames: list[Frames]
    sensor: Sensor
    system: System | None = None
    described: dict[str, Any] = field(default_factory=dict)
    other_inputs: tuple[Path, ...] = ()
    name: str = ""
    findings: Sequence[Finding] = ()
    illumination: NDArray | None = None

    @property
    def files(self) -> list[Source]:
        return [file for frames in self.frames for file in frames.files]

    @property
    def has_square_lenslets(self) -> bool:
        return isinstance(self.sensor, ShackHartmann)


class _Kind(NamedTuple):
    """A kind of sensor. The first of its own `options` selects it."""

    name: str
    options: tuple[str, ...]
    refused: tuple[str, ...]
    open: Callable[[list[Path], RunOptions], Instrument]


@sharing_files()
def open_instrument(paths: list[Path], options: RunOptions, doubts: Doubts) -> Instrument:
    """Open the input as the kind of sensor that the options, or else the first file, call for."""
    if not paths:
        raise InputError("give at least one input file")
    kind = _kind_for(paths[0], options)
    for name in filter(options.is_given, kind.refused):
        is_stated = options.system is not None and name in _OF_THE_MODEL
        fix = "set it in the system's file" if is_stated else "leave it out"
        raise InputError(f"{flag_of(name)} does not go with {kind.name}; {fix}")
    for name in filter(options.is_given, _OF_THE_MODEL):
        magnitude(name, getattr(options, name), allow_infinite=name == "outer_scale")
    if options.system is None:
        if len(paths) > 1 and options.reading.y_slopes is not None:
            raise InputError("--y-slopes goes with one input file")
        require_own_commands(len(paths), options.reading)

    with doubts.from_warnings():
        instrument = kind.open(paths, options)
    # A night's files are mostly alike, so each account is given only once.
    accounts: dict[Any, Source] = {}
    for file in instrument.files:
        accounts.setdefault((file.account, *file.doubts), file)
    for file in accounts.values():
        file.announce(doubts)
    doubts.heed(instrument.findings)
    if len(counts := {len(frames) for frames in instrument.frames}) > 1:
        raise InputError(f"every sensor must give the same frames, not {sorted(counts)}")
    named = (getattr(options, name) for name in (*kind.options, "illumination"))
    files = [Path(each) for each in named if isinstance(each, str | os.PathLike)]
    others = (*instrument.other_inputs, *filter(os.path.isfile, files))
    return replace(instrument, other_inputs=others, name=kind.name)


def _kind_for(first_input: Path, options: RunOptions) -> _Kind:
    asked = [kind for kind in _KINDS if getattr(options, kind.options[0]) is not None]
    if not asked and _stated_modulation(first_input, options.reading) is not None:
        asked = [_PYRAMID]
    kind = asked[0] if asked else _SQUARE
    for other in _KINDS:
        for name in filter(options.is_given, other.options if other is not kind else ()):
            if other in asked:
                raise InputError(f"{flag_of(name)} does not go with {flag_of(kind.options[0])}")
            raise InputError(f"{flag_of(name)} goes with {flag_of(other.options[0])}")
    return kind


def _square_lenslets(paths: list[Path], options: RunOptions) -> Instrument:
    files = [SlopeSource(path, options.reading) for path in paths]
    frames = Frames(files, options.frames)
    if not any(map(options.is_given, (*_OF_SQUARE_LENSLETS, "force"))) and _are_hexagonal(frames):
        return _other_lenslets(paths, replace(options, lenslets="hexagonal"))
    light = _given_light(options)
    sensor = ShackHartmann.from_mask(files[0].mask)
    return Instrument([frames], sensor, described=_of_light(light), illumination=light)


def _given_light(options: RunOptions) -> NDArray | None:
    given = options.illumination
    return None if given is None else array_from(given, "illumination")


def _of_light(light: NDArray | None) -> dict[str, Any]:
    return {} if light is None else {"illumination_digest": _digest(light)}


def _are_hexagonal(frames: Frames[SlopeSource]) -> bool:
    """Tell whether the slopes look staggered, and fit a regular hexagonal grid clearly best."""
    sample = Sample(frames, TRIAL_FRAMES)
    if not staggered(np.where(abs(sample.maps) < ENORMOUS, sample.maps, np.nan)):
        return False
    mask = frames.files[0].mask
    data = sample.sensor.pack(sample.screened.maps)

    def least_misfit(spacing: float, shifts: tuple[float, ...]) -> float:
        ways = (place(mask, spacing, shift) for place in _PLACING.values() for shift in shifts)
        return min(misfits_of(each.sensor(), [data])[0] for each in ways)

    return least_misfit(1.0, (0, 0.5, -0.5)) > _CLEARLY_WORSE * least_misfit(
        HEXAGONAL_ROWS, (0.5, -0.5)
    )


def _system(paths: list[Path], options: RunOptions) -> Instrument:
    system = options.system
    assert system is not None
    if not isinstance(system, System):
        system = load_system(system)
    announce_system(system)
    sources = star_sources(paths, options.reading, system)
    require_own_commands(len(sources[0]), options.reading)
    frames: list[Frames] = []
    stars = []
    for star, files in zip(system.stars, sources, strict=True):
        is_tilt = isinstance(star, TiltStar)
        frames.append(own := (MeanFrames if is_tilt else Frames)(files, options.frames))
        if isinstance(own, MeanFrames):
            air = system.atmosphere
            usual = star.gain * (air.airmass * slope_variance(air.prior, star.pitch)) ** 0.5
            own.largest = _WILD_TILT * math.hypot(usual, float(np.max(star.noise)))
        stars.append(star if is_tilt else replace(star, mask=files[0].mask))
    if (light := _given_light(options)) is not None:
        placed_alike = {(each.grid.shape, each.pitch, each.rotation, each.offset) for each in stars}
        if len(placed_alike) > 1:
            raise InputError("--illumination is for a system whose sensors all lie alike")
        stars = [replace(each, illumination=light) for each in stars]
    sensor = ShackHartmann.from_mask(sources[0][0].mask)
    return Instrument(
        frames, sensor, replace(system, stars=stars), other_inputs=tuple(map(Path, system.files))
    )


def _pyramid(paths: list[Path], options: RunOptions) -> Instrument:
    """Open a pyramid's slopes. The input may state the modulation and the illumination."""
    reading, modulation = options.reading, options.modulation
    files = [PyramidSource(path, reading) for path in paths]
    if modulation is None:
        stated = {_stated_modulation(path, reading) for path in paths}
        if len(stated) > 1:
            raise InputError("the inputs differ in their modulation; reconstruct them apart")
        (modulation,) = stated
    assert modulation is not None
    if options.illumination is None:
        light = stated_in(paths[0], reading, "illumination")
    else:
        light = array_from(options.illumination, "illumination")
    sensor = Pyramid(files[0].mask, modulation, light)
    if _has_y_first(files, sensor, options):
        logger.info("SPECULA stores a pyramid's y slopes first")
        files = [PyramidSource(path, replace(reading, swap_xy=True)) for path in paths]
    lit = "all valid pixels fully lit" if light is None else "the illumination of each pixel"
    logger.info("a pyramid with a modulation of %g λ/D, and %s", modulation, lit)
    described = {
        "sensor_kind": "pyramid",
        "modulation": sensor.modulation,
        "sensor_digest": _digest(sensor.illumination),
    }
    findings = []
    if reading.mask is None and light is None and files[0].mask.all():
        cause = "every pixel has slopes, so they do not show which ones the pupil lights"
        findings = [Finding(cause, "give --mask")]
    frames = Frames(files, options.frames)
    return Instrument([frames], sensor, described=described, findings=findings)


def _has_y_first(files: list[PyramidSource], sensor: Pyramid, options: RunOptions) -> bool:
    """Tell whether the mask's format has y first, and the slopes are still in that order."""
    path = as_path(options.reading.mask)
    if options.reading.swap_xy or not (path and read_contents(path, SlopeOptions()).is_y_first):
        return False
    data = Sample(Frames(files, options.frames), TRIAL_FRAMES, sensor).data
    as_stored, swapped = misfits_of(sensor, [data, data[:, ::-1]])
    return not swapped > FAR_BETTER * as_stored


def _other_lenslets(paths: list[Path], options: RunOptions) -> Instrument:
    given, reading = options.lenslets, options.reading
    word = given if isinstance(given, str) else None
    described: dict[str, Any] = {}
    findings: list[Finding] = []
    if word in GRIDS:
        frames = Frames([SlopeSource(path, reading) for path in paths], options.frames)
        lenslets, described, findings = _on_a_grid(word, frames, options)
    elif options.row_pitch is not None or options.row_shift is not None:
        raise InputError("--row-pitch and --row-shift go with --lenslets hexagonal or oblong")
    else:
        is_own = word == "own"
        files, places = (
            _own_places(paths, reading) if is_own else _listed_places(paths, reading, given)
        )
        frames = Frames(files, options.frames)
        lenslets = LensletArray.listed(places)
        findings = _are_the_places(frames, places, lenslets)
    described |= {"sensor_kind": "lenslets", "sensor_digest": _digest(lenslets.places)}
    return Instrument([frames], lenslets.sensor(), described=described, findings=findings)


def _matrix_sensor(paths: list[Path], options: RunOptions) -> Instrument:
    reading = options.reading
    sensor = sensor_from_matrix(options.sensor_matrix, reading.mask, paths[0], reading)
    files = [VectorSource(path, reading, sensor.count) for path in paths]
    probe = np.random.default_rng(0).normal(size=(1, *sensor.support.shape))
    digest = _digest(sensor.forward(probe).astype(np.float32), sensor.support)
    described = {"sensor_kind": "matrix", "sensor_digest": digest}
    return Instrument([Frames(files, options.frames)], sensor, described=described)


_SQUARE = _Kind("square lenslets", (), (), _square_lenslets)
_PYRAMID = _Kind("a pyramid", ("modulation",), (*_OF_SQUARE_LENSLETS, *_OF_ANGLES), _pyramid)
_KINDS = (
    _Kind(
        "--system",
        ("system", "profile"),
        (*_OF_THE_MODEL, "low_orders", "space", "root", "path"),
        _system,
    ),
    _Kind(
        "--sensor-matrix",
        ("sensor_matrix",),
        (*_OF_SQUARE_LENSLETS, *_OF_ANGLES, *_OF_PAIRS, *_OF_MASKS, "open_loop", "illumination"),
        _matrix_sensor,
    ),
    _Kind(
        "--lenslets",
        ("lenslets", "row_pitch", "row_shift"),
        (*_OF_SQUARE_LENSLETS, "illumination"),
        _other_lenslets,
    ),
    _PYRAMID,
)


def _stated_modulation(path: Path, reading: SlopeOptions) -> float | None:
    stated = stated_in(path, reading, "modulation")
    return float(stated.item()) if stated is not None and stated.size == 1 else None


def _on_a_grid(
    grid: str, frames: Frames[SlopeSource], options: RunOptions
) -> tuple[LensletArray, dict[str, Any], list[Finding]]:
    """Place the lenslets of a hexagonal or oblong grid, and describe them for the output.

    On a hexagonal grid, the data tell whether the rows or the columns are staggered, and which way.
    """
    first = frames.files[0]
    rows, shift = options.row_pitch, options.row_shift
    if rows is None and grid == "oblong":
        raise InputError("give --row-pitch: how far apart the rows are, in the pitch's unit")
    pitch = HEXAGONAL_ROWS if rows is None else magnitude("row_pitch", rows) / (first.pitch or 1)
    if not 1 / 8 <= pitch <= 8:
        raise InputError(f"--row-pitch is {pitch:g} pitches; give it in the unit of --pitch")
    if shift is not None and not (isinstance(shift, Real) and abs(float(shift)) < 1):
        raise InputError(f"--row-shift is a share of the pitch, from -1 to 1, not {shift!r}")
    lines = {"hexagonal": ("row", "column")[: 2 if shift is None else 1], "oblong": ("row",)}
    shifts = (0.5, -0.5) if shift is None and grid != "oblong" else (float(shift or 0),)
    ways = {
        (line, each): _PLACING[line](first.mask, pitch, each)
        for line in lines.get(grid, ("column",))
        for each in shifts
    }
    best, findings = next(iter(ways)), []
    if len(ways) > 1:
        data = Sample(frames, TRIAL_FRAMES, ways[best].sensor()).data
        misfits = {way: misfits_of(each.sensor(), [data])[0] for way, each in ways.items()}
        best, second = sorted(ways, key=misfits.__getitem__)[:2]
        if misfits[second] > _CLEARLY_WORSE * misfits[best]:
            logger.info("the slopes fit best with the odd %ss shifted by %g (--row-shift)", *best)
        else:
            cause = "the slopes do not show whether rows or columns are staggered, nor which way"
            fix = "give --row-shift, and for columns --lenslets hexagonal-columns"
            findings = [Finding(cause, fix)]
    described = {"row_pitch": pitch * (first.pitch or 1), "row_shift": best[1]}
    return (
        ways[best],
        described | ({"staggered": "columns"} if best[0] == "column" else {}),
        findings,
    )


def _are_the_places(frames: Frames, places: NDArray, lenslets: LensletArray) -> list[Finding]:
    """Doubt values that each lie within half a pitch of their lenslet's listed place."""
    file = frames.files[0]
    pitch = np.ptp(places[0]) / np.ptp(lenslets.places[0])
    distances = abs(frames.read(slice(1), float)[0] / file.scale - places.ravel())
    if np.isnan(distances).all() or not np.nanquantile(distances, 0.9) < pitch / 2:
        return []
    cause = "the values lie at the listed places, so they look like spot positions and not slopes"
    return [Finding(cause, "give the reference positions with --reference")]


def _own_places(paths: list[Path], reading: SlopeOptions) -> tuple[list[Any], NDArray]:
    if reading.order or reading.mask is not None:
        raise InputError("--lenslets own takes the list as it is; leave out --mask and --order")
    files = [ListedSource(path, reading) for path in paths]
    for other in files[1:]:
        if not np.array_equal(other.places, files[0].places):
            raise InputError(f"{other.path} lists other places than {paths[0]}; run them apart")
    return files, files[0].places


def _listed_places(
    paths: list[Path], reading: SlopeOptions, given: Any
) -> tuple[list[Any], NDArray]:
    """Open slopes whose lenslets are listed apart: in their packed order, or row by row."""
    if isinstance(given, str) and not os.path.exists(given):
        raise InputError(f"--lenslets is {', '.join(GRIDS)}, own or a file, not {given!r}")
    places = places_in(given)
    count = places.shape[1]
    stated = stated_in(paths[0], reading, "mask")
    has_mask = reading.mask is not None or (stated is not None and stated.ndim == 2)
    if not has_mask:
        reading = replace(reading, mask=packing_mask(count), order="row")
    files = [SlopeSource(path, reading) for path in paths]
    is_packed = all(f.frames.template.frame in ("M", "CV", "VC") for f in files)
    if not (has_mask or is_packed):
        raise InputError(
            f"the list has {count} lenslets, so each frame must be {2 * count} packed slopes; "
            "check both, or give --mask for maps"
        )
    if (valid := files[0].sensor.valid) != count:
        raise InputError(f"{paths[0]} has {valid} valid lenslets, and the list {count}")
    if is_packed:
        places = places[:, np.argsort(np.argsort(files[0].decoder.positions[:count]))]
    return files, places


def _digest(*arrays: NDArray) -> str:
    return hashlib.sha256(b"".join(each.tobytes() for each in arrays)).hexdigest()[:32]

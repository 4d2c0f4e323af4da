"""Finds each star of a system in the input: a file of its own, or a share of one file."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.errors import InputError
from frimgpu.model.tomography.parts import GuideStar, TiltStar
from frimgpu.reading.formats import naming_file, read_contents
from frimgpu.reading.loops.matrices import StarRows
from frimgpu.reading.options import ANY_SENSOR, SlopeOptions
from frimgpu.reading.slopes.selection import Scaling, Selected, slopes_in, with_stated
from frimgpu.reading.slopes.source import SlopeSource, find_signs
from frimgpu.reading.storage.contents import MASK_NAMES, Contents
from frimgpu.reading.storage.input_file import sharing_files
from frimgpu.reading.storage.stored import Part
from frimgpu.tomography.system import System

_PITCH_LEEWAY = 0.1
_POINT = np.ones((1, 1), bool)


class Place(NamedTuple):
    """Where a star is in its file: the options that pick its array, and an index along axis 1."""

    options: dict[str, Any]
    part: int | slice | None = None


class StarSource(SlopeSource):
    """One star's slopes, in radians at the system's wavelength across the star's pitch.

    The system supplies the mask, pitch and wavelength where the file and the options are silent.
    """

    def __init__(
        self,
        path: Path,
        given: SlopeOptions,
        star: GuideStar,
        wavelength: float,
        index: int | slice | None,
    ) -> None:
        self._star = star
        self._wanted = wavelength
        self._index = index
        super().__init__(path, given)
        shape = star.grid.shape
        pitch = self.options.pitch
        assert pitch
        if not isinstance(star, TiltStar) and (
            self.mask.shape != shape or abs(star.pitch / pitch - 1) > _PITCH_LEEWAY
        ):
            raise InputError(
                f"{path} has {self.mask.shape} subapertures of {pitch:g} m, and the system's "
                f"star {shape} of {star.pitch:g} m; check the system and the order of the stars"
            )

    def __reduce__(self) -> tuple[Any, ...]:
        kind, arguments, state = super().__reduce__()
        return kind, (*arguments, self._star, self._wanted, self._index), state

    def _zeros_are_measured(self, stored: NDArray) -> bool:
        """Take a star that is zero throughout as lost, since the system gives it noise."""
        return bool(np.nan_to_num(stored).any()) and super()._zeros_are_measured(stored)

    def _scaling(self, contents: Contents) -> Scaling:
        factor, account = super()._scaling(contents)
        assert self.pitch and self.wavelength
        factor *= self._star.pitch / self.pitch * self.wavelength / self._wanted
        self.pitch = self._star.pitch
        self.wavelength = self._wanted
        return Scaling(factor, account)

    def _select(self, contents: Contents) -> tuple[Selected, SlopeOptions]:
        slopes = slopes_in(self.path, contents, self.given)
        star = self._star
        if contents.is_in_own_frame:
            raise InputError(
                "its TRANSFORMATION_MATRIX says that a sensor is mirrored, turned or shifted, and "
                "a system's stars must share one frame; save the slopes in the telescope's frame"
            )
        if self._index is not None:
            slopes = slopes._replace(stored=Part(slopes.stored, self._index))
        options = with_stated(self.given, contents, slopes)
        fallback: dict[str, Any] = {"pitch": star.pitch, "wavelength": self._wanted}
        if self._index is not None:
            fallback["frames_axis"] = "first"
        own_mask = slopes.key.lower().replace("slopes_", "mask_")
        if slopes.stored.shape[1:] in ((2,), (2, 1)):
            options = replace(options, mask=_POINT, frames_axis="first", layout="blocked")
        elif own_mask.startswith("mask_") and contents.called(own_mask):
            fallback["mask"] = contents.arrays[contents.called(own_mask)[0]].whole()
        elif (
            slopes.stored.shape[1:] == (2 * star.grid.valid,)
            if contents.mask_is_guess
            else not (contents.mask or contents.nearest(slopes.key, *MASK_NAMES))
        ):
            contents.mask = lambda: star.mask
            contents.mask_origin = "from the system"
        return slopes, options.over(fallback)


@sharing_files()
def star_sources(
    paths: list[Path], options: SlopeOptions, system: System
) -> list[list[SlopeSource]]:
    """Open each star's files. Files that each hold all the stars are joined end to end."""
    by_star = _opened(paths, options, system)
    for files in zip(*by_star, strict=True):
        packed = [2 * each.sensor.valid for each in files]
        stored = [math.prod(each.frames.stored.shape) // len(each) for each in files]
        for ends in (np.cumsum([0, *widths]).tolist() for widths in (stored, packed)):
            for file, start, stop in zip(files, ends, ends[1:], strict=False):
                file.shares += (StarRows(start, stop, ends[-1]),)
        find_signs(files)
    return by_star


def has_one_star(path: Path, options: SlopeOptions, system: System) -> bool:
    """Tell whether a file can be read, and holds a single sensor's slopes."""
    try:
        return not _places(path, options, system.stars)
    except InputError:
        return False


def _opened(paths: list[Path], options: SlopeOptions, system: System) -> list[list[SlopeSource]]:
    stars = system.stars
    if options.y_slopes is not None:
        raise InputError("--y-slopes does not go with --system; put x and y in one file")

    def source(path: Path, star: GuideStar, place: Place) -> SlopeSource:
        given = replace(options, **place.options)
        return StarSource(path, given, star, system.wavelength, place.part)

    found = [_places(path, options, stars) for path in paths]
    if all(found):
        by_star = zip(stars, zip(*found, strict=True), strict=True)
        return [list(map(source, paths, [star] * len(paths), places)) for star, places in by_star]
    if len(paths) == len(stars) and not any(found):
        return [[source(path, star, Place({}))] for path, star in zip(paths, stars, strict=True)]
    raise InputError(
        f"the system has {len(stars)} stars, and {paths[found.index([])]} does not hold them all; "
        f"give {len(stars)} files in the stars' order, or a star axis after the frames'"
    )


def _places(path: Path, options: SlopeOptions, stars: list[GuideStar]) -> list[Place]:
    """Find each star in a file, or return an empty list if the file seems to hold only one."""
    with naming_file(path):
        contents = read_contents(path, replace(options, sensor=ANY_SENSOR))
        if len(contents.sensors) > 1:
            names = str(options.sensor).split(",") if options.sensor else contents.sensors
            return _counted([Place({"sensor": name.strip()}) for name in names], stars, "sensors")
        if options.dataset is None and contents.called("slopes_0"):
            names = [f"slopes_{n}" for n in range(len(contents.arrays))]
            places = [Place({"dataset": name}) for name in names if contents.called(name)]
            return _counted(places, stars, "arrays of slopes")
        shape = slopes_in(path, contents, options).stored.shape
        is_packed = len(shape) == 3 and shape[2] == 2 * stars[0].grid.valid and shape[2] > 2
        if len(shape) == 5 or is_packed or (len(shape) == 3 and shape[1] == len(stars) > 2):
            return _counted([Place({}, n) for n in range(shape[1])], stars, "stars on axis 1")
        for sensors in ([star.sensor for star in stars], [star.grid for star in stars]):
            ends = np.cumsum([0] + [2 * sensor.valid for sensor in sensors]).tolist()
            if len(stars) > 1 and shape[1:] == (ends[-1],):
                return [Place({}, stretch) for stretch in map(slice, ends, ends[1:])]
        return []


def _counted(places: list[Place], stars: list[GuideStar], what: str) -> list[Place]:
    if len(places) != len(stars):
        fix = ", or list them in order with --sensor A,B" if what == "sensors" else ""
        raise InputError(
            f"it has {len(places)} {what}, and the system has {len(stars)} stars; give a system "
            f"with a star for each{fix}"
        )
    return places

"""The plans of runs with a pyramid, with lenslets that lie anywhere, or with a sensor's matrix."""

import hashlib
import logging
import os
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from frimgpu.common.checks import magnitude
from frimgpu.common.devices import Array, namespace
from frimgpu.common.errors import InputError
from frimgpu.model.sensors.base import Sensor
from frimgpu.model.sensors.pyramid import Pyramid
from frimgpu.reading.options import SlopeOptions
from frimgpu.reading.sensors import array_from, places_in, sensor_from_matrix, stated_in
from frimgpu.reading.slopes.other_sources import ListedSource, UnitlessSource, VectorSource
from frimgpu.reading.slopes.source import Source
from frimgpu.reading.slopes.spot_lists import packing_mask
from frimgpu.runs.any_sensor import AnySensorPlan
from frimgpu.runs.frames import FrameSequence
from frimgpu.runs.lenslets import GRIDS, HEXAGONAL_ROWS, LensletArray

logger = logging.getLogger("frimgpu")
_OF_ANGLES = ("units", "plate_scale", "pixel_size", "focal_length")
_OF_PAIRS = ("y_slopes", "y_reference", "layout", "order", "swap_xy", "flip_x", "flip_y", "turn")


class PyramidPlan(AnySensorPlan):
    """The input may state its `modulation` and `illumination` as arrays of those names."""

    model_options = (*AnySensorPlan.model_options, "modulation", "illumination")
    flag = "a pyramid"
    refused = _OF_ANGLES

    def open_sensor(self, paths: list[Path], reading: SlopeOptions) -> tuple[FrameSequence, Sensor]:
        files = [UnitlessSource(path, reading) for path in paths]
        modulation, light = (self.options[name] for name in ("modulation", "illumination"))
        if modulation is None:
            stated = {stated_modulation(path, reading) for path in paths}
            if len(stated) > 1:
                raise InputError("the inputs differ in their modulation; reconstruct them apart")
            (modulation,) = stated
        if light is None:
            light = stated_in(paths[0], reading, "illumination")
        else:
            light = array_from(light, "illumination")
        sensor = Pyramid(files[0].mask, modulation, light)
        lit = "all valid pixels fully lit" if light is None else "the illumination of each pixel"
        logger.info("a pyramid with a modulation of %g λ/D, and %s", modulation, lit)
        self.described = {
            "sensor_kind": "pyramid",
            "modulation": sensor.modulation,
            "sensor_digest": _digest(sensor.illumination),
        }
        return FrameSequence(files, self.options["frames"]), sensor

    def least_noise(self, finest_deviation: float) -> float:
        return self.sensor.default_noise(finest_deviation)


class LensletPlan(AnySensorPlan):
    model_options = (*AnySensorPlan.model_options, "lenslets", "row_pitch", "row_shift")
    flag = "--lenslets"

    def open_sensor(self, paths: list[Path], reading: SlopeOptions) -> tuple[FrameSequence, Sensor]:
        given = self.options["lenslets"]
        word = given if isinstance(given, str) else None
        if word in GRIDS:
            frames = FrameSequence(
                [Source(path, reading) for path in paths], self.options["frames"]
            )
            lenslets = self._in_rows(word, frames)
        elif self.options["row_pitch"] is not None or self.options["row_shift"] is not None:
            raise InputError("--row-pitch and --row-shift go with --lenslets hexagonal or oblong")
        else:
            files, places = (
                _own(paths, reading) if word == "own" else _listed(paths, reading, given)
            )
            frames = FrameSequence(files, self.options["frames"])
            lenslets = LensletArray.listed(places)
        self.described |= {"sensor_kind": "lenslets", "sensor_digest": _digest(lenslets.places)}
        return frames, lenslets.sensor()

    def _in_rows(self, grid: str, frames: FrameSequence) -> LensletArray:
        """Which rows of a hexagonal grid stand out is told from the data."""
        first = frames.files[0]
        rows, shift = self.options["row_pitch"], self.options["row_shift"]
        if rows is None and grid == "oblong":
            raise InputError("give --row-pitch: how far apart the rows are, in the pitch's unit")
        rows = HEXAGONAL_ROWS if rows is None else magnitude("row_pitch", rows) / (first.pitch or 1)
        if not 1 / 8 <= rows <= 8:
            raise InputError(f"--row-pitch is {rows:g} pitches; give it in the unit of --pitch")
        if shift is not None and not (isinstance(shift, Real) and abs(float(shift)) < 1):
            raise InputError(f"--row-shift is a share of the pitch, from -1 to 1, not {shift!r}")
        if shift is None and grid == "hexagonal":
            ways = {way: LensletArray.in_rows(first.mask, rows, way) for way in (0.5, -0.5)}
            shift = min(ways, key=lambda way: self.misfit_with(ways[way].sensor(), frames))
            logger.info("the slopes fit best with the odd rows shifted by %g (--row-shift)", shift)
        self.described = {"row_pitch": rows * (first.pitch or 1), "row_shift": float(shift or 0)}
        return LensletArray.in_rows(first.mask, rows, float(shift or 0))


class MatrixPlan(AnySensorPlan):
    model_options = (*AnySensorPlan.model_options, "sensor_matrix")
    flag = "--sensor-matrix"
    refused = (*_OF_ANGLES, *_OF_PAIRS, "subapertures", "obstruction", "fill", "open_loop")
    has_pairs = False

    def open_sensor(self, paths: list[Path], reading: SlopeOptions) -> tuple[FrameSequence, Sensor]:
        sensor = sensor_from_matrix(self.options["sensor_matrix"], reading.mask, paths[0], reading)
        files = [VectorSource(path, reading, sensor.count) for path in paths]
        probe = np.random.default_rng(0).normal(size=(1, *sensor.support.shape))
        self.described = {
            "sensor_kind": "matrix",
            "sensor_digest": _digest(sensor.forward(probe).astype(np.float32), sensor.support),
        }
        return VectorFrames(files, self.options["frames"]), sensor


class VectorFrames(FrameSequence):
    """Of a `VectorSource`."""

    def read(self, part: slice, dtype: DTypeLike) -> NDArray:
        twice = super().read(part, dtype)
        return twice[:, : twice.shape[1] // 2].copy()

    def reduced(self, packed: Array, valid: Array) -> tuple[Array, Array]:
        return namespace(packed).ascontiguousarray(packed[:, : packed.shape[1] // 2]), valid


def stated_modulation(path: Path, reading: SlopeOptions) -> float | None:
    stated = stated_in(path, reading, "modulation")
    return float(stated.item()) if stated is not None and stated.size == 1 else None


def _own(paths: list[Path], reading: SlopeOptions) -> tuple[list[Any], NDArray]:
    if reading.order or reading.mask is not None:
        raise InputError("--lenslets own takes the list as it is; leave out --mask and --order")
    files = [ListedSource(path, reading) for path in paths]
    for other in files[1:]:
        if not np.array_equal(other.places, files[0].places):
            raise InputError(f"{other.path} lists other places than {paths[0]}; run them apart")
    return files, files[0].places


def _listed(paths: list[Path], reading: SlopeOptions, given: Any) -> tuple[list[Any], NDArray]:
    """Packed slopes are in the list's order. Those of maps are listed row by row."""
    if isinstance(given, str) and not os.path.exists(given):
        raise InputError(f"--lenslets is {', '.join(GRIDS)}, own or a file, not {given!r}")
    places = places_in(given)
    count = places.shape[1]
    stated = stated_in(paths[0], reading, "mask")
    has_mask = reading.mask is not None or (stated is not None and stated.ndim == 2)
    if not has_mask:
        reading = replace(reading, mask=packing_mask(count), order="row")
    files = [Source(path, reading) for path in paths]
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

"""A file of slopes, read frame by frame in frimgpu's conventions."""

import hashlib
import logging
import os
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from frimgpu import arrays
from frimgpu.errors import InputError
from frimgpu.estimation import sample_step
from frimgpu.model.sensor import Sensor
from frimgpu.reading import layouts, masks, units
from frimgpu.reading.contents import Contents
from frimgpu.reading.formats import blaming, read_contents
from frimgpu.reading.options import SlopeOptions
from frimgpu.reading.selection import slopes_in
from frimgpu.reading.stored import Loaded

logger = logging.getLogger("frimgpu")
_FILE_OPTIONS = ("mask", "y_slopes", "reference")
_FINGERPRINT_BYTES = 1 << 20


class _Decoder(NamedTuple):
    """From flattened frames to packed slopes: (frames[:, positions] - reference) * factors."""

    mask: NDArray
    positions: NDArray
    factors: NDArray


class SlopeFile:
    """Made by `open_slopes`. `len()` counts the frames.

    `mask` is boolean (ny, nx). `pitch` and `wavelength` are in metres, or None if unknown.
    `scale` is the factor that turned the file's numbers into radians.
    """

    def __init__(self, path: str | os.PathLike, options: SlopeOptions) -> None:
        self.path, self._given = Path(path), options
        if options.scale is not None and options.units is not None:
            raise InputError("give --scale or --units, not both")
        with blaming(self.path):
            contents = read_contents(self.path, options)
            name, self._stored = slopes_in(contents, options)
            self._options = options = options.over(_said(contents, name, options))
            self._template, self._sensor = self._arrange(contents)
            if contents.needs.get("scale") and options.scale is None and options.units is None:
                raise InputError(contents.needs["scale"])
            self.pitch, self.wavelength = options.pitch, options.wavelength
            self.scale = options.scale or contents.sign * units.to_radians(
                options.units or "phase", options.wavelength, options.pitch, options.plate_scale
            )
        self._reference = self._read_reference(contents)
        self._decoder = self._decoder_for(self._options)
        self.mask = self._decoder.mask

    def __len__(self) -> int:
        axis = self._template.frames_axis
        return 1 if axis is None else self._stored.shape[axis]

    def read(self, frames: slice = slice(None), dtype: DTypeLike = "float32") -> NDArray:
        """Packed slopes (frames, 2 * valid) in radians, row-major over `mask`."""
        with blaming(self.path):
            return self._decode(self._rows(frames), self._decoder, arrays.float_type(dtype))

    def _as_stored(self, frames: slice) -> NDArray | None:
        """The frames with no copy, if a Reconstructor can take them as the file has them."""
        if self._ready_shape is None:
            return None
        with blaming(self.path):
            return self._rows(frames).reshape(-1, *self._ready_shape)

    @cached_property
    def _ready_shape(self) -> tuple[int, ...] | None:
        mask, positions, factors = self._decoder
        if self._reference is not None or (factors != 1).any():
            return None
        packed, cells = self._template.frame in ("M", "CV", "VC"), np.flatnonzero(mask)
        own = np.arange(len(positions)) if packed else np.r_[cells, cells + mask.size]
        if not np.array_equal(positions, own):
            return None
        return (len(positions),) if packed else (2, *mask.shape)

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the file's name and not its frames."""
        paths: dict[str, Any] = {
            name: path.absolute()
            for name in _FILE_OPTIONS
            if (path := _as_path(getattr(self._given, name))) is not None
        }
        return SlopeFile, (self.path.absolute(), replace(self._given, **paths))

    def _sources(self) -> list[Path]:
        """Every file that this one's slopes depend on."""
        named = (getattr(self._given, name) for name in _FILE_OPTIONS)
        return [self.path, *filter(None, map(_as_path, named))]

    def _fingerprint(self) -> dict[str, Any]:
        """Changes when the frames or their meaning do. Large files are only sampled."""
        digest = hashlib.sha256(
            repr((self._template, self._given.dataset, self._given.sensor)).encode()
        )
        for part in (*self._decoder, np.zeros(0) if self._reference is None else self._reference):
            digest.update(np.ascontiguousarray(part).tobytes())
        stamps = []
        for path in filter(None, (self.path, _as_path(self._given.y_slopes))):
            status = path.stat()
            stamps.append([status.st_size, status.st_mtime_ns])
            with path.open("rb") as file:
                digest.update(file.read(_FINGERPRINT_BYTES))
                file.seek(max(0, status.st_size - _FINGERPRINT_BYTES))
                digest.update(file.read())
        return {"stamps": stamps, "digest": digest.hexdigest()}

    def _readings(self, frames: slice) -> tuple[NDArray, list[tuple[dict[str, Any], Any]]]:
        """Maps of `frames` as read, and a lazy reading for each other way to read them."""
        with blaming(self.path):
            rows = self._rows(frames)

        def maps(changes: dict[str, Any]) -> NDArray:
            decoder = self._decoder_for(replace(self._options, **changes))
            packed = self._decode(rows, decoder, np.dtype(float))
            return Sensor.from_mask(decoder.mask).unpack(packed, np.nan)

        now, own_order = self._options, self._options.order or "row"
        layout = now.layout or self._template.layouts[0]
        other_layouts = [{"layout": name} for name in self._template.layouts if name != layout]
        orders = [name for name in ("row", "column") if name != own_order or self._is_indexed()]
        every = [
            {**a, **b, **c, **d}
            for a in ({}, *other_layouts)
            for b in ({}, *({"order": name} for name in orders))
            for c in ({}, {"swap_xy": not now.swap_xy})
            for d in ({}, {"flip_x": not now.flip_x}, {"flip_y": not now.flip_y})
        ]
        return maps({}), [(changes, partial(maps, changes)) for changes in every if changes]

    def _is_indexed(self) -> bool:
        return self._options.order is None and not self._sensor.is_row_major

    def _arrange(self, contents: Contents) -> tuple[layouts.Template, Sensor]:
        shape, options = self._stored.shape, self._options
        if 0 in shape or not shape:
            raise InputError(f"its array of shape {shape} holds no slopes")
        unmasked = layouts.matching(shape, None, options)
        size = max(unmasked[0].map_shape or (0,)) if len(unmasked) == 1 else None
        mask = masks.given_mask(options, contents, size)
        if mask is None:
            if "mask" in contents.needs:
                raise InputError(contents.needs["mask"])
            self._template = layouts.only(unmasked, shape, None)
            return self._template, self._sensor_from_frames()

        if mask.ndim == 2 and mask.min(initial=0) >= 0 and contents.order and not options.order:
            self._options = replace(options, order=contents.order)
        if (
            mask.ndim == 2
            and len(mask) == 2 * mask.shape[1]
            and (mask == np.roll(mask, mask.shape[1], 0)).all()
        ):
            half = Sensor.from_mask(mask[: mask.shape[1]])  # pyRTC stacks it like the slopes
            if len(found := layouts.matching(shape, half, options)) == 1 and not (
                mask.all() and layouts.matching(shape, Sensor.from_mask(mask), options)
            ):
                return found[0], half
        sensor = Sensor.from_mask(mask)
        return layouts.only(layouts.matching(shape, sensor, options), shape, sensor), sensor

    def _sensor_from_frames(self) -> Sensor:
        assert self._template.map_shape
        everywhere = Sensor.from_mask(np.ones(self._template.map_shape, bool))
        rows = self._rows(slice(None, None, sample_step(len(self), everywhere.valid)))
        maps = rows[:, self._template.positions(everywhere, None, None)].astype(float)
        sensor = Sensor.from_mask(masks.lit_subapertures(maps))
        logger.info(
            "%s: no mask given; %d of %d subapertures hold slopes",
            *(self.path.name, sensor.valid, everywhere.valid),
        )
        return sensor

    def _rows(self, frames: slice) -> NDArray:
        chosen, axis = range(len(self))[frames], self._template.frames_axis
        if chosen.step < 0:
            raise InputError("frames must run forwards")
        if axis is None:
            values = self._stored.whole()[None][: len(chosen)]
        else:
            part = slice(chosen.start, max(chosen.start, chosen.stop), chosen.step)
            values = np.moveaxis(self._stored.take(axis, part), axis, 0)
        return values.reshape(len(chosen), int(np.prod(values.shape[1:])))

    def _decoder_for(self, options: SlopeOptions) -> _Decoder:
        mask = self._sensor.mask
        positions = self._template.positions(self._sensor, options.layout, options.order)
        if self._template.map_shape and options.order == "column":  # maps indexed [x, y]
            mask, positions = mask.T, positions.swapaxes(1, 2)
        positions = positions[::-1] if options.swap_xy else positions
        signs = [-1.0 if flipped else 1.0 for flipped in (options.flip_x, options.flip_y)]
        factors = np.repeat(signs, self._sensor.valid) * self.scale
        return _Decoder(mask, positions[:, mask].ravel(), factors)

    def _decode(self, rows: NDArray, decoder: _Decoder, dtype: np.dtype) -> NDArray:
        slopes = rows.take(decoder.positions, axis=1)
        if self._reference is not None:
            slopes = slopes - self._reference[decoder.positions]
        with np.errstate(over="ignore"):  # the reconstructor names the frame
            if (decoder.factors != 1).any():
                slopes = slopes * decoder.factors.astype(np.result_type(slopes.dtype, dtype))
            return slopes.astype(dtype, copy=False)

    def _read_reference(self, contents: Contents) -> NDArray | None:
        """One flattened frame, in the file's own units and layout; several are averaged."""
        reference = self._options.reference
        if reference is None:
            if contents.find("reference"):
                logger.info(
                    "%s holds reference slopes; --reference own subtracts them", self.path.name
                )
            return None
        with blaming(_as_path(reference) or self.path):
            if isinstance(reference, str) and reference == "own":
                if (name := contents.find("reference")) is None:
                    raise InputError('it holds no array called "reference"')
                stored = contents.arrays[name]
            elif (path := _as_path(reference)) is not None:
                stored = slopes_in(read_contents(path, SlopeOptions()), SlopeOptions())[1]
            else:
                stored = Loaded.of(arrays.host_array("reference", reference))
            loose = replace(self._options, layout=None, frames_axis=None)
            template = layouts.only(
                layouts.matching(stored.shape, self._sensor, loose), stored.shape, self._sensor
            )
            values = stored.whole().astype(float)
            if template.frames_axis is not None:
                values = values.mean(axis=template.frames_axis)
        layout, order, mask = self._options.layout, self._options.order, self._sensor.mask
        own = self._template.positions(self._sensor, layout, order)[:, mask]
        theirs = template.positions(self._sensor, layout if template.frame in "MA" else None, order)
        frame = np.zeros(2 * mask.size)
        frame[own] = values.ravel()[theirs[:, mask]]
        return frame


def open_slopes(path: str | os.PathLike, **options: Any) -> SlopeFile:
    """Open a file of slopes in any supported format. The options are listed in docs/inputs.md."""
    return SlopeFile(path, SlopeOptions(**options))


def _said(contents: Contents, name: str, options: SlopeOptions) -> dict[str, Any]:
    said = {key: contents.number(key) for key in ("pitch", "wavelength")} | contents.options
    if name in contents.units and options.scale is None and options.units is None:
        said["units"] = units.unit_named(contents.units[name], contents.radians_mean)
    return {key: value for key, value in said.items() if value is not None}


def _as_path(value: Any) -> Path | None:
    keyword = isinstance(value, str) and value in ("nan", "annulus", "own")
    return Path(value) if isinstance(value, str | os.PathLike) and not keyword else None

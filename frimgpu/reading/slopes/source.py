"""A file of slopes, with all that was settled about how to read it."""

import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from frimgpu.common.arrays import float_type
from frimgpu.common.errors import DataWarning, InputError
from frimgpu.common.once import computed_once
from frimgpu.common.wording import encodable
from frimgpu.model.decoding import Decoder, RowFormat
from frimgpu.model.sensors.shack_hartmann import ShackHartmann
from frimgpu.reading.formats import naming_file, read_contents
from frimgpu.reading.loops.matrices import StarRows, packed_matrix
from frimgpu.reading.loops.mirrors import Mirrors
from frimgpu.reading.loops.settling import Measured, mirrors_of
from frimgpu.reading.options import LOOP_OPTIONS, SlopeOptions, as_path
from frimgpu.reading.slopes.arrangement import Arrangement, arrange
from frimgpu.reading.slopes.decoding import decoder_of, is_packed_already
from frimgpu.reading.slopes.reference import reference_frame
from frimgpu.reading.slopes.scaling import Scaling, scaling_of, with_stated
from frimgpu.reading.slopes.selection import Selected, slopes_in
from frimgpu.reading.slopes.times import with_times
from frimgpu.reading.storage.contents import Contents

logger = logging.getLogger("frimgpu")
_RESIDUAL = (
    "; its loop was closed, so the wavefront is the residual, which tells nothing of the "
    "atmosphere's r0. --open-loop gives the turbulence"
)


class Source:
    """One sensor's frames in one file. Making it settles the array, layout, mask, unit and
    reference.

    `given` holds the caller's options, and `options` adds what the file states. `account` tells the
    user what was taken and assumed. `frames` has the numbers as they are stored, and `decoder`
    turns them into radians. `raw` says where they lie among those of the file's other sensors.
    """

    def __init__(self, path: str | os.PathLike, given: SlopeOptions) -> None:
        self.path = Path(path)
        self.given = given
        if given.scale is not None and given.units is not None:
            raise InputError("give --scale or --units, not both")
        with naming_file(self.path):
            self._stamps = {self.path: _stamp(self.path)}
            contents = read_contents(self.path, given)
            slopes, options = self._select(contents)
            others = filter(None, (as_path(given.y_slopes), *contents.other_files))
            self._stamps = {each: _stamp(each) for each in others} | self._stamps
            arranged = self._arrange(slopes, contents, options)
            self.frames, self.sensor, options = arranged[:3]
            self.scale, unit = self._scaling(options, contents)
            self._reference = self._reference_frame(contents, slopes, options)
        remarks = [arranged.remark, *contents.remarks]
        if options.reference is None and contents.nearest(slopes.key, "reference"):
            remarks.append("it holds reference slopes, which --reference own subtracts")
        taken = f"slopes from {slopes.label}", unit, arranged.account
        self.account = "; ".join([*taken, *filter(None, remarks)])
        self.has_inferred_mask = arranged.has_inferred_mask
        self.warnings = contents.warnings
        self._states_modulation = any(map(contents.is_scalar, contents.called("modulation")))
        self._contents = contents if given.open_loop else None
        self.recording = with_times(contents, slopes.key, len(self.frames))
        self.shares: tuple[StarRows, ...] = ()  # of a matrix for several stars
        self._other_files = contents.other_files
        self.options = options
        self.pitch = options.pitch
        self.wavelength = options.wavelength
        self._convert()
        self.decoder = self.decoder_for(options)
        self.mask = self.decoder.mask
        self._is_packed = is_packed_already(self.decoder, self.frames.template)
        self.raw = self.frames.raw()

    def __len__(self) -> int:
        return len(self.frames)

    @computed_once
    def mirrors(self) -> Mirrors | None:
        """Those to add back, if that was asked for."""
        if self._contents is None:
            return None
        pack = partial(packed_matrix, self.frames.template, self.sensor, self.options, self.scale)
        read = partial(self.measured, dtype=float)
        sensor = ShackHartmann.from_mask(self.mask)
        with self._reading():
            slopes = Measured(len(self), sensor, read, pack, self.shares)
            found = mirrors_of(self._contents, self.options, slopes, self.warnings)
            self._stamps |= {path: _stamp(path) for path in self._loop_files()}
        return found

    @property
    def is_residual(self) -> bool:
        return bool(self.recording.is_closed and not self.given.open_loop)

    @property
    def loop_account(self) -> str:
        if self.mirrors:
            return f"; {self.mirrors.account}"
        if self.given.open_loop:
            return "; its loop was open, so there is nothing to add back"
        return _RESIDUAL if self.is_residual else ""

    def check_kind(self) -> None:
        """For what takes its slopes as a Shack-Hartmann sensor's."""
        if self._states_modulation:
            raise InputError(
                f"{self.path} states a modulation, so it is a pyramid's; reconstruct it on its "
                "own, with no --system or --lenslets"
            )

    def announce(self) -> None:
        # A log cannot take a name that is not valid UTF-8.
        line = f"{self.path.name}: {self.account}{self.loop_account}"
        logger.info("%s", encodable(line))
        for message in self.warnings:
            warnings.warn(f"{self.path.name}: {message}", DataWarning, stacklevel=3)

    def decoder_for(self, options: SlopeOptions) -> Decoder:
        return decoder_of(self.frames.template, self.sensor, options, self.scale, self._reference)

    def rows(self, frames: slice) -> NDArray:
        """As the file has them, each flattened."""
        with self._reading():
            return self.frames.rows(frames)

    def read(self, frames: slice, dtype: DTypeLike, out: NDArray | None = None) -> NDArray:
        """As `measured`, with any mirrors added back; NaN where their commands are unknown."""
        slopes = self.measured(frames, dtype, out)
        if self.mirrors:
            self.add_back(frames, slopes)
        return slopes

    def add_back(self, frames: slice, slopes: NDArray) -> None:
        """As `Mirrors.add_back`."""
        assert self.mirrors
        with self._reading():
            self.mirrors.add_back(range(len(self))[frames], slopes)

    def applied(self, frames: slice) -> tuple[NDArray, NDArray]:
        """As `Mirrors.applied`."""
        assert self.mirrors
        with self._reading():
            return self.mirrors.applied(range(len(self))[frames])

    def measured(self, frames: slice, dtype: DTypeLike, out: NDArray | None = None) -> NDArray:
        """Packed slopes (frames, 2 * valid) in radians, row-major over `mask`.

        A file that holds them just so is read straight into a contiguous `out`.
        """
        with self._reading():
            dtype = float_type(dtype)
            if out is not None and self._is_packed and out.flags.c_contiguous:
                self.frames.fill(frames, out)
                if self.decoder.lost_in(out) is None:
                    return out
            slopes = self.decoder.decode(self.frames.rows(frames), dtype)
        if out is None:
            return slopes
        out[...] = slopes
        return out

    @computed_once
    def row_format(self) -> RowFormat:
        """Of the rows that `read_raw` gives. A type that kernels lack is read as float64."""
        with self._reading():
            dtype = self.raw.stored.dtype
        is_known = dtype.kind in "iu" or dtype.str[1:] in ("f4", "f8")
        own = dtype if is_known else np.dtype(float)
        return RowFormat(own, self.raw.start, self.raw.packing, self.decoder)

    def read_raw(self, frames: slice, out: NDArray) -> None:
        """The rows of `raw.stored`, which may hold other sensors too, with nothing converted."""
        with self._reading():
            self.raw.stored.fill(frames, out)

    def slope_paths(self) -> list[Path]:
        """The files that hold the frames."""
        own = filter(None, (self.path, as_path(self.given.y_slopes), *self._other_files))
        return [*own, *(self._loop_files() if self.mirrors else ())]

    def paths(self) -> list[Path]:
        """Every file that the slopes depend on."""
        return [*self.slope_paths(), *self.given.named_files().values()]

    def recipe(self) -> tuple[Path, SlopeOptions]:
        """Its arguments, with every file's name made absolute."""
        paths: dict[str, Any] = {
            name: path.absolute() for name, path in self.given.named_files().items()
        }
        return self.path.absolute(), replace(self.given, **paths)

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the file's name and not its frames."""
        return type(self), self.recipe(), {"shares": self.shares}

    @contextmanager
    def _reading(self) -> Iterator[None]:
        """Each read opens the file anew, so it has to make sure that it is still the same."""
        with naming_file(self.path):
            try:
                yield
            finally:
                for path, stamp in self._stamps.items():
                    if _stamp(path) != stamp:
                        name = "it" if path == self.path else path.name
                        raise InputError(
                            f"{name} has changed since it was opened; wait until it is complete, "
                            "and start again"
                        )

    def _select(self, contents: Contents) -> tuple[Selected, SlopeOptions]:
        slopes = slopes_in(self.path, contents, self.given)
        return slopes, with_stated(self.given, contents, slopes)

    def _arrange(self, slopes: Selected, contents: Contents, options: SlopeOptions) -> Arrangement:
        return arrange(slopes, contents, options)

    def _scaling(self, options: SlopeOptions, contents: Contents) -> Scaling:
        return scaling_of(self.given, options, contents)

    def _reference_frame(
        self, contents: Contents, slopes: Selected, options: SlopeOptions
    ) -> NDArray | None:
        return reference_frame(contents, slopes, self.frames.template, self.sensor, options)

    def _convert(self) -> None:
        """A subclass may change `scale`, `pitch` and `wavelength` before any frame is decoded."""

    def _loop_files(self) -> list[Path]:
        named = [path for name, path in self.given.named_files().items() if name in LOOP_OPTIONS]
        return [*named, *dict.fromkeys(self.recording.linked_files or ())]


def _stamp(path: Path) -> tuple[int, int, int]:
    status = path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns

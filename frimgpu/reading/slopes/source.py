"""One sensor's frames in one file, and everything that was decided about how to read them."""

import hashlib
import math
import os
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from frimgpu.common.arrays import float_type
from frimgpu.common.errors import InputError
from frimgpu.common.folders import extent_of, files_of
from frimgpu.common.messages import Doubts, Finding, counted, note
from frimgpu.common.once import computed_once
from frimgpu.model.decoding import Decoder, RowFormat, fit_their_neighbours
from frimgpu.model.outliers import stuck_slopes
from frimgpu.model.sensors.shack_hartmann import ShackHartmann
from frimgpu.reading.formats import naming_file, read_contents
from frimgpu.reading.loops.closure import LoopSample, close_the_loop
from frimgpu.reading.loops.matrices import StarRows, packed_matrix
from frimgpu.reading.loops.mirrors import Mirrors
from frimgpu.reading.loops.recorded import Measured, mirrors_of
from frimgpu.reading.options import LOOP_ARRAYS, SlopeOptions, as_path
from frimgpu.reading.slopes.layouts import StoredFrames, arrange, decoder_of, is_packed_already
from frimgpu.reading.slopes.reference import reference_frame
from frimgpu.reading.slopes.selection import Scaling, Selected, scaling_of, slopes_in, with_stated
from frimgpu.reading.storage.clocks import with_times
from frimgpu.reading.storage.contents import Contents

SAMPLED_BYTES = 1 << 20  # at each end of a file, for its fingerprint
_JUDGED_FRAMES = 16
_SAMPLED_FILES = 16  # of a folder
_RESIDUAL = (
    "; it records a closed loop, so the wavefront is the residual, which tells nothing of the "
    "atmosphere's r0. --open-loop gives the turbulence"
)


class Source(ABC):
    """The frames of any sensor in one file. Making one finds their array, layout and unit.

    Attributes
    ----------
    given, options
        The caller's options, and the same with what the file states added.
    frames
        The numbers as they are stored.
    decoder
        It turns stored frames into packed ones, in the sensor's unit.
    points
        The size of the sensor's grid, or else the number of measurements in a frame.
    findings
        What the readers assumed, left out or found doubtful.
    """

    frames: StoredFrames
    decoder: Decoder
    scale: float

    def __init__(self, path: str | os.PathLike, given: SlopeOptions) -> None:
        self.path = Path(path)
        self.given = given
        if given.scale is not None and given.units is not None:
            raise InputError("give --scale or --units, not both")
        with naming_file(self.path):
            self._stamps = {self.path: _stamp(self.path)}
            contents = read_contents(self.path, given)
            slopes, self.options = self._select(contents)
            others = filter(None, (as_path(given.y_slopes), *contents.other_files))
            self._stamps = {each: _stamp(each) for each in others} | self._stamps
            self.pitch = self.options.pitch
            self.wavelength = self.options.wavelength
            self._how_read = [f"slopes from {slopes.label}", *self._arrange(slopes, contents)]
        self.findings: list[Finding] = contents.findings
        if self.options.reference is None and contents.nearest(slopes.key, "reference"):
            self.findings.append(note("it holds reference slopes, which --reference own subtracts"))
        self.recording = contents.recording
        if self.recording.times is None and (clock := contents.clock_beside(slopes.key, len(self))):
            self.recording = with_times(contents, clock)
        commands = (contents.arrays.get(key) for key in contents.called("commands"))
        if any(each and len(each.shape) == 2 and len(self) in each.shape for each in commands):
            self.recording = self.recording._replace(has_commands=len(self) > 1)
        self.points = self.decoder.mask.size
        self.raw = self.frames.raw()
        self._other_files = contents.other_files

    @abstractmethod
    def _arrange(self, slopes: Selected, contents: Contents) -> list[str]:
        """Set `frames`, `scale` and `decoder`, and return phrases that tell the user how."""

    def __len__(self) -> int:
        return len(self.frames)

    @property
    def mirrors(self) -> Mirrors | None:
        """The mirrors of a closed loop, if they are to be added back to the slopes."""
        return None

    @property
    def is_residual(self) -> bool:
        """Whether the frames are the residual of a closed loop, and not the turbulence."""
        is_closed = self.recording.is_closed
        is_closed = self.recording.has_commands if is_closed is None else is_closed
        return is_closed and not self.given.open_loop

    @property
    def account(self) -> str:
        """One line that tells the user what was read, and what was assumed."""
        loop = _RESIDUAL if self.is_residual else ""
        if self.mirrors:
            loop = f"; {self.mirrors.account}"
        elif self.given.open_loop:
            loop = "; its loop was open, so there is nothing to add back"
        notes = [each.message for each in self.findings if not each.is_doubt]
        return "; ".join(filter(None, [*self._how_read, *notes])) + loop

    @property
    def doubts(self) -> list[Finding]:
        """The findings that may make the wavefront wrong, with those about the mirrors."""
        self.mirrors  # noqa: B018
        return [each for each in self.findings if each.is_doubt]

    def announce(self, doubts: Doubts) -> None:
        doubts.heed([note(self.account), *self.doubts], self.path.name)

    def rows(self, frames: slice) -> NDArray:
        """Read frames as the file stores them, each flattened."""
        with self._reading():
            return self.frames.rows(frames)

    def decoded(self, frames: slice, rows: NDArray, dtype: DTypeLike) -> NDArray:
        """Turn the `rows` of those `frames` into packed frames, with any mirrors added back."""
        return self.decoder.decode(rows, float_type(dtype))

    def read(self, frames: slice, dtype: DTypeLike, out: NDArray | None = None) -> NDArray:
        """Read packed frames (frames, measurements), with any mirrors added back."""
        packed = self.decoded(frames, self.rows(frames), dtype)
        if out is None:
            return packed
        out[...] = packed
        return out

    def slope_paths(self) -> list[Path]:
        """List the files that hold the frames."""
        own = filter(None, (self.path, as_path(self.given.y_slopes), *self._other_files))
        return [*own, *(self._loop_files() if self.mirrors else ())]

    def paths(self) -> list[Path]:
        """List every file that the slopes depend on."""
        return [*self.slope_paths(), *self.given.named_files()]

    def fingerprint(self) -> dict[str, Any]:
        """Return values that change when the frames or their meaning do.

        A large file is only sampled.
        """
        given = self.given
        digest = hashlib.sha256(repr((self.frames.template, given.dataset, given.sensor)).encode())
        for part in self.decoder:
            digest.update(b"" if part is None else np.ascontiguousarray(part).tobytes())
        if mirrors := self.mirrors:
            sizes = abs(np.nan_to_num(mirrors.response)).sum(axis=0)
            digest.update(f"{sizes.sum():.5g} {sizes @ np.arange(len(sizes)):.5g}".encode())
            for each in given.each("commands"):
                digest.update(b"" if as_path(each) else np.ascontiguousarray(each).data)
            for commands in mirrors.commands:
                digest.update(np.r_[commands.delay, commands.offset].tobytes())
        stamps = []
        for path in self.slope_paths():
            extent = extent_of(path)
            stamps.append([extent.size, extent.modified_ns])
            files = files_of(path)
            for each in files[:: math.ceil(len(files) / _SAMPLED_FILES)]:
                with each.open("rb") as file:
                    digest.update(file.read(SAMPLED_BYTES))
                    file.seek(max(0, each.stat().st_size - SAMPLED_BYTES))
                    digest.update(file.read())
        return {"stamps": stamps, "digest": digest.hexdigest()}

    def recipe(self) -> tuple[Path, SlopeOptions]:
        """Return the arguments that open it again, with every path made absolute."""
        return self.path.absolute(), self.given.with_absolute_paths()

    @contextmanager
    def _reading(self) -> Iterator[None]:
        """Name the file in any error, and make sure that it has not changed since it was opened."""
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
        """Pick the array of slopes, and complete the options from what the file states."""
        slopes = slopes_in(self.path, contents, self.given)
        return slopes, with_stated(self.given, contents, slopes)

    def _loop_files(self) -> list[Path]:
        named = self.given.named_files(*LOOP_ARRAYS)
        return [*named, *dict.fromkeys(self.recording.linked_files or ())]


class SlopeSource(Source):
    """Frames of x and y slopes on a grid. Packed, they run row by row over the `mask`."""

    def _arrange(self, slopes: Selected, contents: Contents) -> list[str]:
        arranged = arrange(slopes, contents, self.options)
        self.frames, self.sensor, self.options = arranged[:3]
        self.has_inferred_mask = arranged.has_inferred_mask
        self.scale, unit = self._scaling(contents)
        self.scale /= self.options.optical_gain or 1
        template = self.frames.template
        self._reference = None
        if self.options.reference is not None:
            self._reference = reference_frame(contents, slopes, template, self.sensor, self.options)
        self._stuck = np.zeros(0, int)
        self.decoder = self.decoder_for(self.options)
        self._judge_constant_slopes(contents)
        self.mask = self.decoder.mask
        self.shares: tuple[StarRows, ...] = ()  # of an interaction matrix for several stars
        self.signs: tuple[int, ...] | None = None  # of the mirrors' matrices, once they are known
        self._is_packed = is_packed_already(self.decoder, template)
        self._states_modulation = any(map(contents.is_scalar, contents.called("modulation")))
        self._contents = contents if self.given.open_loop else None
        return [unit, arranged.account, arranged.remark]

    def _judge_constant_slopes(self, contents: Contents) -> None:
        """Decide from a sample whether zeros are measurements, and leave out stuck lenslets."""
        if self.frames.stored.raw().stored.span > 1:  # one unpacking serves all later samples
            self.frames.rows(self.frames.sample(self.decoder.mask.size))
        part = self.frames.sample(self.decoder.mask.size, _JUDGED_FRAMES)
        stored = self.frames.rows(part)[:, self.decoder.positions].astype(float)
        if not self.options.keep_zeros and self._zeros_are_measured(stored):
            self.options = replace(self.options, keep_zeros=True)
        if (is_stuck := stuck_slopes(stored).reshape(2, -1).any(axis=0)).any():
            self._stuck = self.decoder.positions[np.tile(is_stuck, 2)]
            count = counted(int(is_stuck.sum()), "subaperture")
            contents.findings.append(note(f"left out {count} whose slopes never change"))
        self.decoder = self.decoder_for(self.options)

    def _zeros_are_measured(self, stored: NDArray) -> bool:
        return fit_their_neighbours(
            ShackHartmann.from_mask(self.decoder.mask).unpack(stored, np.nan)
        )

    @computed_once
    def mirrors(self) -> Mirrors | None:  # type: ignore[override]
        if self.signs is None:
            find_signs([self])
        recorded = self.recorded_mirrors
        return recorded and recorded.signed(self.signs or ())

    @computed_once
    def recorded_mirrors(self) -> Mirrors | None:
        """The mirrors, with their matrices as they were given."""
        if self._contents is None:
            return None
        pack = partial(packed_matrix, self.frames.template, self.sensor, self.options, self.scale)
        slopes = Measured(len(self), ShackHartmann.from_mask(self.mask), pack, self.shares)
        self._contents.recording = self.recording
        with self._reading():
            found = mirrors_of(self._contents, self.options, slopes, self.findings)
            self._stamps |= {path: _stamp(path) for path in self._loop_files()}
        return found

    def check_kind(self) -> None:
        """Refuse a pyramid's file, where a Shack-Hartmann sensor's is expected."""
        if self._states_modulation:
            raise InputError(
                f"{self.path} states a modulation, so it is a pyramid's; reconstruct it on its "
                "own, with no --system or --lenslets"
            )

    def decoder_for(self, options: SlopeOptions) -> Decoder:
        reference = self._reference
        if len(self._stuck):  # a reference of NaN leaves a slope out
            reference = (
                np.zeros(2 * self.sensor.mask.size) if reference is None else reference.copy()
            )
            reference[self._stuck] = np.nan
        return decoder_of(self.frames.template, self.sensor, options, self.scale, reference)

    def decoded(self, frames: slice, rows: NDArray, dtype: DTypeLike) -> NDArray:
        slopes = super().decoded(frames, rows, dtype)
        if self.mirrors:
            self.add_back(frames, slopes)
        return slopes

    def read(self, frames: slice, dtype: DTypeLike, out: NDArray | None = None) -> NDArray:
        slopes = self.measured(frames, dtype, out)
        if self.mirrors:
            self.add_back(frames, slopes)
        return slopes

    def measured(self, frames: slice, dtype: DTypeLike, out: NDArray | None = None) -> NDArray:
        """Read packed slopes (frames, 2 * valid) in radians, without adding any mirror back.

        A file that stores them in just that form is read straight into a contiguous `out`.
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

    def add_back(self, frames: slice, slopes: NDArray) -> None:
        """Add the mirrors back in place. A frame whose commands are unknown becomes NaN."""
        assert self.mirrors
        with self._reading():
            self.mirrors.add_back(range(len(self))[frames], slopes)

    def applied(self, frames: slice) -> tuple[NDArray, NDArray]:
        """Read the commands that were on the mirrors, as `Mirrors.applied` returns them."""
        assert self.mirrors
        with self._reading():
            return self.mirrors.applied(range(len(self))[frames])

    @computed_once
    def row_format(self) -> RowFormat:
        """The format of the rows from `read_raw`. A type that the kernels lack becomes float64."""
        with self._reading():
            dtype = self.raw.stored.dtype
        is_known = dtype.kind in "iu" or dtype.str[1:] in ("f4", "f8")
        own = dtype if is_known else np.dtype(float)
        return RowFormat(own, self.raw.start, self.raw.packing, self.decoder)

    def read_raw(self, frames: slice, out: NDArray) -> None:
        """Read the stored rows, which may hold other sensors too, and convert nothing."""
        with self._reading():
            self.raw.stored.fill(frames, out)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the file's name, and not its frames."""
        return type(self), self.recipe(), {"shares": self.shares, "signs": self.signs}

    def _scaling(self, contents: Contents) -> Scaling:
        return scaling_of(self.given, self.options, contents)


def find_signs(sources: Sequence[SlopeSource]) -> None:
    """Test the loop that these sensors recorded together, and give each the mirrors' signs."""
    looped = [(each, mirrors) for each in sources if (mirrors := each.recorded_mirrors)]
    if not looped:
        return
    first = looped[0][0]
    if len({(len(each), len(mirrors.commands)) for each, mirrors in looped}) > 1:
        for each, _ in looped:  # each sensor has loops of its own
            find_signs([each])
        return
    with naming_file(first.path):
        samples = [
            LoopSample.of(mirrors, len(each), partial(each.measured, dtype=float))
            for each, mirrors in looped
        ]
    signs, findings = close_the_loop(
        samples, first.given.mirror_sign, first.given.delay is not None
    )
    first.findings += findings
    for each, _ in looped:
        each.signs = signs


def _stamp(path: Path) -> tuple[int, int, int]:
    status = path.stat()
    return status.st_ino, status.st_size, status.st_mtime_ns

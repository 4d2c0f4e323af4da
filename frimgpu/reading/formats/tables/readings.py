"""The ways to read a block of numbers: which rows and columns are slopes, and which are labels."""

import itertools
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.errors import InputError
from frimgpu.common.messages import counted, first_few
from frimgpu.reading.formats.tables.blocks import Block
from frimgpu.reading.storage.stored import Reading, Stored

_LABEL_NAME = re.compile(
    r"(t|n|id|idx|no|#|index|count(er)?|sec(ond)?s?"
    r"|(frame|time|date|elapsed|stamp|unnamed)[\w .:#]*)"
    r"( ?[\[(].*)?"
)
_X_OR_Y = re.compile(r"(?:^|[^a-z])(?:s|d|g|slopes?)?([xy])(?:slopes?)?(?:[^a-z]|$)")
_PLACE = re.compile(r"ref|nominal|^\W*[xy]\W*(?:[\[(]|$)")
_MOST_CLOCKS = 3
_MOST_PADDING = 64
_ROWS_TO_JUDGE = 4096


class _Cells(Stored):
    """Some rows and columns of a table, with no copy until they are asked for."""

    def __init__(self, values: NDArray, rows: NDArray, columns: NDArray) -> None:
        self.shape = (len(rows), len(columns))
        self._values = values
        self._rows = rows
        self._columns = columns

    def take(self, axis: int, part: slice) -> NDArray:
        rows = self._rows[part] if axis == 0 else self._rows
        columns = self._columns[part] if axis == 1 else self._columns
        return self._values[_as_slice(rows)][:, _as_slice(columns)]


def _as_slice(indices: NDArray | range) -> slice | NDArray:
    if isinstance(indices, range):
        return slice(indices.start, indices.stop, indices.step)
    is_run = len(indices) and (np.diff(indices) == 1).all()
    return slice(indices[0], indices[-1] + 1) if is_run else indices


class _Lines(NamedTuple):
    """One choice of a table's rows, or of its columns. The other fields are as in `Reading`."""

    indices: Any  # an array, or a range
    remark: str = ""
    needs_mask: bool = False
    rows_are_frames: bool | None = None


class Table(_Cells):
    """A block of numbers.

    As an array it is its likeliest reading. With `by_name`, a header gives the order of x and y.
    """

    def __init__(self, block: Block, by_name: bool) -> None:
        self._block = block
        self._by_name = by_name
        found = []
        for heading, columns in self._column_choices():
            for rows in self._row_choices(heading):
                part = _Cells(block.values, rows.indices, columns.indices)
                remark = "; ".join(filter(None, (rows.remark, columns.remark)))
                needs_mask = rows.needs_mask or columns.needs_mask
                if 0 not in part.shape:
                    found.append(
                        (Reading(part, remark, needs_mask, rows.rows_are_frames), rows, columns)
                    )
        # Sensors are square far more often than not, which tells spacing from unlit lenslets.
        found.sort(key=lambda each: each[0].needs_mask or not _is_square(each[0].stored.shape))
        self._readings = [reading for reading, _, _ in found]
        super().__init__(block.values, found[0][1].indices, found[0][2].indices)

    def readings(self) -> Iterator[Reading]:
        return iter(self._readings)

    def _row_choices(self, heading: bool) -> Iterator[_Lines]:
        block = self._block
        if not block.empty:
            yield _Lines(range(int(heading), block.rows))
            return
        every = np.arange(block.rows)
        filled = np.delete(every, list(block.empty))
        if heading:
            every = every[every > filled[0]]
            filled = filled[1:]
        if len(filled) in (0, len(every)):
            yield _Lines(every)
            return
        inner = every[(every >= filled[0]) & (every <= filled[-1])]
        spacing = "rows of empty cells were taken as spacing"
        has_gaps = len(inner) > len(filled)
        if not has_gaps or _is_square((len(filled), int(block.written.sum()))):
            yield _Lines(filled, spacing, rows_are_frames=False)
        else:
            yield _Lines(filled, spacing, needs_mask=True, rows_are_frames=False)
        unlit = "rows of empty cells were taken as unlit"
        if has_gaps:
            yield _Lines(inner, unlit, rows_are_frames=False)
        yield _Lines(every, unlit, rows_are_frames=False)

        # Next to a title or a footer an empty row is spacing; next to a header, it is a frame.
        is_under_title = block.titles and not heading and not block.names
        frames = every[(every >= filled[0]) | (not is_under_title)]
        frames = frames[(frames <= filled[-1]) | (not block.is_followed_by_text)]
        lost = [block.empty[row] for row in frames if row in block.empty]
        remark = f"lost frames, with no numbers, at line {first_few(lost, 5)}" if lost else ""
        yield _Lines(frames, remark, needs_mask=True, rows_are_frames=True)

    def _column_choices(self) -> Iterator[tuple[bool, _Lines]]:
        """Yield each choice of columns, and whether the first row is then a heading."""
        block = self._block
        names = dict(enumerate(block.names))
        named = {n for n, name in names.items() if _LABEL_NAME.fullmatch(name)}
        named = named if len(named) <= _MOST_CLOCKS else set()  # or the columns are the frames
        kept = np.setdiff1d(np.arange(len(block.written)), [*block.notes, *named])
        used = np.flatnonzero(block.written[kept])
        if len(used) == 0:
            raise InputError("its table holds only times and notes")
        passed = [
            repr(names[n]) if names.get(n) else str(n + 1) for n in sorted({*block.notes, *named})
        ]
        remark = f"left out as labels or notes: column {', '.join(passed)}" if passed else ""

        plain = kept[used[0] : used[-1] + 1]
        for heading, clocks, more, needs_mask in self._labels(plain):
            start = used[0] + clocks
            remarks = "; ".join(filter(None, (remark, more)))
            # Empty columns are a margin or padding, unless the mask needs them as dead slopes.
            firsts = dict.fromkeys((start if clocks else 0, start))
            extras = range(min(len(kept) - used[-1], _MOST_PADDING))
            for first, extra in dict.fromkeys([(start, 0), *itertools.product(firsts, extras)]):
                columns = kept[first : used[-1] + 1 + extra]
                columns, order = self._in_named_order(columns, names)
                both = "; ".join(filter(None, (remarks, order)))
                yield heading, _Lines(columns, both, needs_mask or extra > 0)

    def _labels(self, columns: NDArray) -> Iterator[tuple[bool, int, str, bool]]:
        """Yield each way to take labels: (has a heading, label columns, remark, needs a mask)."""
        block = self._block
        rows = np.setdiff1d(
            np.arange(min(block.rows, len(block.empty) + _ROWS_TO_JUDGE)), list(block.empty)
        )
        top = block.values[rows[:2]][:, columns]
        side = block.values[np.ix_(rows, columns[: _MOST_CLOCKS + 1])].T
        heading = len(top) == 2 and _labels_its_neighbour(top[0, 1:], top[1, 1:])
        counter = len(side) > 1 and _labels_its_neighbour(*side[:2, int(heading) :])
        has_corner = np.isnan(top[0, 0]) or (heading and counter)
        heading = heading and bool(has_corner or _labels_its_neighbour(*top))
        # Whole numbers throughout may be an index map.
        is_whole = not (
            np.nan_to_num(block.values[rows[1:64]][:, columns[1:]], posinf=0, neginf=0) % 1
        ).any()
        labelled = []
        if heading or counter:
            which = "row and column" if heading and counter else "row" if heading else "column"
            remark = f"its first {which} held labels"
            if heading and counter and side[0, 2] < side[0, 1]:
                remark += " (y falls from row to row: if the y slopes follow it, give --flip-y)"
            labelled = [(heading, int(counter), remark, False)]
        as_it_is = [(False, 0, "", False)]
        yield from (
            as_it_is + labelled if is_whole and not np.isnan(top[0, 0]) else labelled + as_it_is
        )

        for clocks, times in enumerate(side[:-1], 1):
            times = times[~np.isnan(times)]
            if len(times) < 3 or not (np.diff(times) >= 0).all() or times[0] == times[-1]:
                return
            yield False, clocks, f"{counted(clocks, 'rising column')} taken as time", True

    def _in_named_order(self, columns: NDArray, names: dict[int, str]) -> tuple[NDArray, str]:
        if not (self._by_name and names):
            return columns, ""
        axes = [axis_named_in(names.get(n, "")) for n in columns]
        if not axes.count("x") == axes.count("y") == len(axes) / 2:
            return columns, ""
        if len(axes) == 4 and not re.search(r"\d", "".join(names.values())):
            # A list of places and spots, and no frames of two subapertures.
            is_spot = [not _PLACE.search(names[n]) for n in columns]
            if sum(is_spot) == 2:
                columns = columns[sorted(range(4), key=lambda n: (is_spot[n], axes[n] == "y"))]
            return columns, ""
        digits = [re.findall(r"\d+", names[n]) for n in columns]
        are_numbered = all(len(each) == 1 for each in digits)
        keys = [
            (str(a), int(d[0]) if are_numbered else 0) for a, d in zip(axes, digits, strict=True)
        ]
        order = sorted(range(len(keys)), key=keys.__getitem__)
        return columns[order], "" if order == sorted(
            order
        ) else "its header gave the order of the columns"


def axis_named_in(text: str) -> str | None:
    """Return "x" or "y" if a name or a title has just one of them, as in "sx3" and "y slopes"."""
    found = set(_X_OR_Y.findall(re.sub(r"\d x \d", "", text)))
    return found.pop() if len(found) == 1 else None


def _is_square(shape: tuple[int, ...]) -> bool:
    return shape[0] in (shape[1], 2 * shape[1])


def _labels_its_neighbour(line: NDArray, neighbour: NDArray) -> bool:
    """Tell whether `line` steps evenly, like a counter, and its neighbour does not."""
    known = np.flatnonzero(np.isfinite(line))
    steps = np.diff(line[known]) / np.diff(known)
    if len(steps) < max(2, 0.7 * (len(line) - 1)) or not steps.any():
        return False
    if np.ptp(steps) > 0.02 * abs(steps.mean()):
        return False
    others = np.diff(np.nan_to_num(neighbour, nan=np.nan, posinf=0, neginf=0))
    others = others[~np.isnan(others)]
    return not (len(others) > 1 and abs(others - steps.mean()).max() < 0.5 * abs(steps.mean()))

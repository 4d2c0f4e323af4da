"""Splits a text into blocks of numbers and the titles between them, in one pass.

Lines are parsed one by one until a block has shown its shape. From then on NumPy takes them in
batches, and hands back any batch that is not plain.
"""

import re
from collections.abc import Iterator
from functools import partial
from typing import IO

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.errors import InputError
from frimgpu.reading.formats.tables import cells
from frimgpu.reading.formats.tables.cells import FAILURE, ODD_NUMBER, Row
from frimgpu.reading.storage.input_file import InputFile, as_text
from frimgpu.reading.storage.stored import require_loadable

LONGEST_LINE = 32_000_000  # characters: a frame of 800 x 800 subapertures in full precision
LONGEST_CELL = 10_000
_LONG_CELL = re.compile(rf"(?<![^\s,;|])[^\s,;|]{{{LONGEST_CELL + 1}}}")
_SAMPLE_LINES = 8
_BATCH_CHARACTERS = 1 << 19
_SAMPLE_CHARACTERS = 1 << 16
_STAMP_REACH = 100  # characters into a line
_DATE_AND_TIME = re.compile(
    r"(\d{4}[-/.]\d\d[-/.]\d\d[\st_,;]{1,2})?\d\d?:\d\d:\d\d([.:]\d+)?( ?[ap]m|[-+]\d\d:\d\d)?",
    re.IGNORECASE,
)
_TIME_STAMP = re.compile(r".*\d\d:\d\d:\d\d.*")
_SUMMARY = re.compile(r"\s*(total|sum|mean|average|median|std|rms|min|max):?\s*", re.IGNORECASE)


class Block:
    """Rows of numbers, with NaN where there is none.

    `empty` maps each row that holds no number to its line. `written` marks the columns that hold
    anything, `notes` are those of text, and `names` come from a header.
    """

    def __init__(self, titles: list[Row], columns: int) -> None:
        self.titles = titles
        self.values = np.empty((0, columns))
        self.rows = 0
        self.written = np.zeros(columns, bool)
        self.empty: dict[int, int] = {}
        self.notes: dict[int, Row] = {}
        self.stamps: list[str] = []  # those of the rows that have one
        self.shortest: Row | None = None
        self.is_followed_by_text = False

    @property
    def names(self) -> list[str]:
        """The column names: the cells of the last title with a different word over each column."""
        columns = np.flatnonzero(self.written)[1:]  # that of the index often has no name
        for title in reversed(self.titles):
            named = {title.cells[n] for n in columns if n in title.words}
            if len(named) == len(columns) > 0:
                return title.cells
        return []

    def is_summed_up_by(self, row: Row) -> bool:
        """Tell whether a row has a label such as "Total", and the block's first row has none."""
        labelled = (row, *self.notes.values())
        own, *others = (any(map(_SUMMARY.fullmatch, each.words.values())) for each in labelled)
        return own and row.numbers > 0 and not any(others)

    def add_row(self, row: Row, is_lost: bool) -> None:
        values = np.full(max(len(self.written), row.width), np.nan)
        if len(values) > len(self.written):
            more = len(values) - len(self.written)
            self.values = np.pad(self.values, ((0, 0), (0, more)), constant_values=np.nan)
            self.written = np.pad(self.written, (0, more))
        values[: row.width] = row.values[: row.width]
        self.stamps += _stamps_in([row.text]) if row.words else []
        if not is_lost:
            self.written[: row.width] |= [
                bool(cell) and n not in row.words for n, cell in enumerate(row.cells[: row.width])
            ]
            for column in row.words:
                self.notes.setdefault(column, row)
            if self.shortest is None or len(row.cells) < len(self.shortest.cells):
                self.shortest = row
        elif not row.numbers:
            self.empty[self.rows] = row.line
        self.add(values[None])

    def add(self, values: NDArray) -> None:
        """Append rows.

        The array grows in place, which keeps the memory near the size of the numbers.
        """
        end = self.rows + len(values)
        if end > len(self.values):
            if self.values.nbytes > _BATCH_CHARACTERS:
                require_loadable(self.values.nbytes / 2, "a text file")
            self.values.resize((end + end // 8, len(self.written)), refcheck=False)
        self.values[self.rows : end] = values
        self.rows = end

    def close(self) -> None:
        """Finish the block. Raise if text stands among the numbers, or a row is cut short."""
        self.values.resize((self.rows, len(self.written)), refcheck=False)
        numeric = np.flatnonzero(self.written)
        for column, row in sorted(self.notes.items(), key=lambda item: item[1].line):
            word = row.words[column]
            is_meant = ODD_NUMBER.fullmatch(word) or word.startswith("#")
            if self.written[column] or (is_meant and not _TIME_STAMP.fullmatch(word)):
                raise InputError(
                    f"line {row.line} has {word!r} among its numbers; correct it, or leave the "
                    "cell empty if there is no slope"
                )
        if self.shortest and len(self.shortest.cells) <= numeric[-1]:
            raise InputError(
                f"line {self.shortest.line} has {len(self.shortest.cells)} cells where others have "
                f"{numeric[-1] + 1}; the file may be cut short"
            )


def read_blocks(input_file: InputFile) -> tuple[list[Block], list[str]]:
    """Return the blocks of numbers, still to be closed, and all other lines in lower case."""
    with as_text(input_file.open(), input_file.head) as file:
        sample: list[str] = []
        size = 0
        while (size < _SAMPLE_CHARACTERS or len(sample) < _SAMPLE_LINES) and (line := _line(file)):
            sample.append(line)
            size += len(line)
            _require_short_cells(line, len(sample))
        splitter = _Splitter(sample)
        while text := file.read(_BATCH_CHARACTERS) + _line(file):
            splitter.take(text.removesuffix("\n"))
    return [block for block in splitter.blocks if block.written.any()], splitter.titles


def _line(file: IO[str]) -> str:
    line = file.readline(LONGEST_LINE + 1)
    if len(line) > LONGEST_LINE:
        raise InputError(
            f"it has a line of over {LONGEST_LINE:,} characters; save such frames as .npy or FITS"
        )
    return line


def _require_short_cells(line: str, number: int) -> None:
    if len(line) > LONGEST_CELL and _LONG_CELL.search(line):
        raise InputError(
            f"line {number} has a cell of over {LONGEST_CELL:,} characters; is it a table?"
        )


class _Splitter:
    """Takes the lines of a text in turn, and sorts them into `blocks` of numbers and `titles`.

    The first lines, the `sample`, settle the delimiter and how wide a row of numbers is.
    """

    def __init__(self, sample: list[str]) -> None:
        self._delimiter = cells.delimiter_of(sample)
        self._line = 0
        self.blocks: list[Block] = []
        self.titles: list[str] = []
        self._open: Block | None = None
        self._pending: list[Row] = []  # titles of the next block
        self._marks: dict[str, int] = {}  # the first line with each decimal mark
        rows = list(self._parsed(sample))
        plain = [row for row in rows if row.numbers > len(row.words)]
        self._width = max((row.width - len(row.words) for row in plain), default=1)
        self._note_columns = {column for row in plain[-2:] for column in row.words}
        for row in rows:
            self._take_row(row)

    def take(self, text: str) -> None:
        if not self._take_batch(text):
            for row in self._parsed(text.split("\n")):
                self._take_row(row)

    def _parsed(self, lines: list[str]) -> Iterator[Row]:
        for line in lines:
            self._line += 1
            _require_short_cells(line, self._line)
            yield cells.parse(line, self._line, self._delimiter)

    def _take_row(self, row: Row) -> None:
        if not row.cells or (self._open and self._open.is_summed_up_by(row)):
            return
        is_full = len(row.cells) >= self._width and not row.is_comment
        words = [word for word in row.words.values() if not ODD_NUMBER.fullmatch(word)]
        failures = sum(bool(FAILURE.fullmatch(word)) for word in words)
        is_stamped = any(map(_TIME_STAMP.fullmatch, words)) and set(row.words) <= self._note_columns
        has_failed = failures > row.numbers and (is_full or self._open or self._pending)
        is_lost = not row.is_comment and (row.width == 0 or (is_full and is_stamped))
        is_lost = (is_lost and not row.numbers) or (
            bool(has_failed) and len(words) - failures <= len(self._note_columns)
        )
        only_notes = self._open is not None and set(row.words) <= set(self._open.notes)
        is_data = not row.words or (is_full and (only_notes or 2 * len(words) < row.width))
        if row.is_comment and self._open and not re.search(r"\b(y|sy|dy)\b", row.text):
            return
        if row.is_comment or not (is_data or is_lost):
            if self._open:
                self._open.is_followed_by_text = True
            self._open = None
            self._pending.append(row)
            self.titles.append(row.text.replace('"', ""))
            return
        if self._open is None:
            if self.blocks and not self.blocks[-1].written.any():  # it was spacing between titles
                self._pending = self.blocks.pop().titles + self._pending
            self._open = Block(self._pending, len(row.cells))
            self._pending = []
            self.blocks.append(self._open)
        self._note_marks([cell for n, cell in enumerate(row.cells) if n not in row.words], row.line)
        self._open.add_row(row, is_lost or (not row.numbers and len(words) == len(row.words)))

    def _note_marks(self, numbers: list[str], line: int) -> None:
        for mark in set("".join(numbers)) & {".", ","}:
            self._marks.setdefault(mark, line)
        if len(self._marks) == 2:
            raise InputError(
                f"line {self._marks['.']} has decimal points and line {self._marks[',']} has "
                "commas in its numbers; use one decimal mark, and no thousands separator"
            )

    def _take_batch(self, text: str) -> bool:
        """Take many lines at once if all are plain rows of the open block, and tell if so."""
        block = self._open
        delimiter = self._delimiter
        if block is None or not block.written.any() or not text.strip():
            return False
        if "," in self._marks:
            if delimiter == "," or "." in text:
                return False
            text = text.replace(",", ".")
        notes = dict.fromkeys(block.notes, _no_number) or None
        load = partial(np.loadtxt, comments=None, ndmin=2, converters=notes)
        try:
            values = load(lines := text.split("\n"), delimiter=delimiter.strip(" ") or None)
        except ValueError:
            try:
                values = load(_with_nan(text, delimiter).split("\n"), delimiter=delimiter)
            except ValueError:
                return False
        missing = np.isnan(values)
        has_gaps = missing.any()
        if values.shape[1] != len(block.written) or (has_gaps and missing.all(axis=1).any()):
            return False
        block.written |= ~missing.all(axis=0) if has_gaps else True
        block.stamps += _stamps_in(lines) if block.notes else []
        block.add(values)
        self._line += len(lines)
        return True


def _stamps_in(lines: list[str]) -> list[str]:
    return [found[0] for line in lines if (found := _DATE_AND_TIME.search(line[:_STAMP_REACH]))]


def _no_number(cell: str) -> float:
    is_odd = ODD_NUMBER.fullmatch(cell.strip()) and not _TIME_STAMP.fullmatch(cell)
    if is_odd or _SUMMARY.fullmatch(cell):
        raise ValueError(cell)
    return np.nan


def _with_nan(text: str, delimiter: str) -> str:
    """Write "nan" into the empty cells."""
    if delimiter == " ":
        raise ValueError("spaces leave no cell empty")
    text = f"\n{text}\n"
    for before, after in ((delimiter, delimiter),) * 2 + (("\n", delimiter), (delimiter, "\n")):
        text = text.replace(before + after, f"{before}nan{after}")
    return text[1:-1]

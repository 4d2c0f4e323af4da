"""Finds a table's delimiter, and splits a line of text into cells."""

import csv
import re
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

_DELIMITERS = (";", "\t", ",", "|", " ")
_WORDS = dict.fromkeys(
    ("", "nan", "-nan", "-nan(ind)", "na", "n/a", "#n/a", "#num!", "null", "none", "-", "--"),
    np.nan,
) | {"true": 1.0, "false": 0.0, "inf": np.inf, "+inf": np.inf, "-inf": -np.inf}
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?")
# Such as (1.5), 1.5-, 1,234.5 and "1.5 mm": a number was meant.
ODD_NUMBER = re.compile(r"\(?[-+$€£]?(\d+([.,' ]\d{3})*)?[.,]?\d+(e[-+]?\d+)?[-)%]? ?[a-zµμ]{0,6}")
FAILURE = re.compile(r"err(or)?|fail(ed)?|lost|bad|invalid|missing|timeout|\?+|\*+|#\S+[!?]")
_COMMENT = re.compile(r"\s*(#(?!value!|div/0!|ref!|n/a|num!|name\?)|%|//)", re.IGNORECASE)
_PLAIN_SIGNS = str.maketrans(
    {"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\ufeff": "", "\x1a": ""}
)
_LINES_TO_SNIFF = 60
_CHARACTERS_TO_SNIFF = 2000


class Row(NamedTuple):
    """A line of a table. `words` has its text by column, and `values` has NaN for text and gaps."""

    line: int
    text: str
    cells: list[str]
    values: NDArray
    words: dict[int, str]
    is_comment: bool

    @property
    def width(self) -> int:
        """The number of cells, without the empty ones at the end."""
        return next((n for n in range(len(self.cells), 0, -1) if self.cells[n - 1]), 0)

    @property
    def numbers(self) -> int:
        """How many cells hold a number, or NaN spelt out."""
        return 0 if self.is_comment else len(self.cells) - self.cells.count("") - len(self.words)


def delimiter_of(lines: list[str]) -> str:
    """Return the delimiter that finds the most cells in rows of numbers."""
    sample = [line[:_CHARACTERS_TO_SNIFF] for line in lines if re.search(r"\d", line)]
    sample = (
        sample[: _LINES_TO_SNIFF // 2] + sample[_LINES_TO_SNIFF // 2 :][-_LINES_TO_SNIFF // 2 :]
    )

    def cells_found(delimiter: str) -> tuple[int, int]:
        rows = [parse(line, 0, delimiter) for line in sample]
        return sum(r.width for r in rows if r.numbers > len(r.words)), sum(r.numbers for r in rows)

    return max(_DELIMITERS, key=cells_found)


def parse(line: str, number: int, delimiter: str) -> Row:
    text = (line if line.isascii() and "\x1a" not in line else line.translate(_PLAIN_SIGNS)).lower()
    text = text.rstrip("\r\n")
    comment = _COMMENT.match(text.lstrip('"'))
    body = text.lstrip('"')[comment.end() :] if comment else re.sub(r" +#( .*)?$", "", text)
    if delimiter == " " or not body.strip(" "):
        cells = body.split()
    elif '"' in body:
        cells = next(csv.reader([body], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = body.split(delimiter)
    cells = [cell.strip().strip("\"'") for cell in cells]
    is_rule = set("".join(cells)) == {"-"}  # under a heading, or a row of no units
    values = [None if is_rule and cell else _value(cell) for cell in cells]
    words = {n: cells[n] for n, value in enumerate(values) if value is None}
    return Row(number, text.strip(), cells, np.array(values, float), words, bool(comment))


def _value(cell: str) -> float | None:
    return float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else _WORDS.get(cell)

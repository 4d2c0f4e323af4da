"""Reads tables in CSV or plain text, as spreadsheets, loggers and bench sensors save them."""

import re

from frimgpu.common.errors import InputError
from frimgpu.common.messages import note
from frimgpu.reading import units
from frimgpu.reading.formats import thorlabs
from frimgpu.reading.formats.tables.blocks import Block, read_blocks
from frimgpu.reading.formats.tables.readings import Table, axis_named_in
from frimgpu.reading.options import SlopeOptions
from frimgpu.reading.storage.clocks import seconds_in_text
from frimgpu.reading.storage.contents import PAIR_NAMES, Contents
from frimgpu.reading.storage.input_file import InputFile, text_in
from frimgpu.reading.storage.stored import Loaded

_MOST_LIST_COLUMNS = 16
_BRACKETED = re.compile(r"[\[(]([^\[\]()]+)[\])]")
_ABOUT_SLOPES = re.compile(
    r"slope|gradient|tilt|shift|deviation|displacement|centroid|^\W*[sd]?[xy]\b"
)
_UNIT_IN_TITLE = re.compile(r"(?:\bunits?\W+|[\[(]|\bin )([^\s,;:=\[\]()]+)")


def recognises(head: bytes) -> bool:
    text = text_in(head)
    return not re.search(r"[\x00-\x08\x0e-\x19]", text)


def read(input_file: InputFile, options: SlopeOptions) -> Contents:
    _refuse_other_formats(input_file.head)
    blocks, titles = read_blocks(input_file)
    if not blocks:
        raise InputError("it holds no numbers")
    if thorlabs.recognises(titles):
        return thorlabs.read(blocks, titles, options)
    for block in blocks:
        block.close()
    # Flags that say where x and y are outrank the file's own words.
    by_name = options.layout is None and not options.swap_xy
    tables = [Table(block, by_name) for block in blocks]
    if len(blocks) == 1:
        contents = _named_columns(blocks[0]) or Contents({})
        contents.arrays["table"] = tables[0]
    elif len(blocks) == 2 and tables[0].shape == tables[1].shape:
        axes = [axis_named_in(block.titles[-1].text) if block.titles else None for block in blocks]
        is_y_first = (
            not options.swap_xy and (axes[0] == "y" or axes[1] == "x") and len(set(axes)) > 1
        )
        contents = Contents(
            dict(zip(("sy", "sx") if is_y_first else ("sx", "sy"), tables, strict=True))
        )
        contents.findings.append(
            note(f"the {'second' if is_y_first else 'first'} table was taken as x")
        )
    else:
        raise InputError(
            f"it holds {len(blocks)} tables of numbers between lines of text, such as line "
            f"{blocks[1].titles[0].line}; give one table, or an x and a y table of one size, and "
            "start any comment with #"
        )
    contents.add_clock("time", seconds_in_text(blocks[0].stamps))
    if not contents.units:
        _note_unit(contents, blocks, options)
    return contents


def _refuse_other_formats(head: bytes) -> None:
    """Refuse JSON and SDF, which are text too, and would pass for a table of the wrong shape."""
    start = text_in(head).lstrip("\ufeff \t\r\n")
    if re.match(r'(\[\s*)?\{\s*"|\[\s*\[', start):
        raise InputError("it is JSON, which is not read; save its arrays in a .npz, or as CSV")
    if re.match(r"a(BCR|ISO)-\d", start):
        raise InputError(
            "it is a surface data file (SDF), which is not read; save its numbers in the shape "
            "(NumProfiles, NumPoints), as .npy or CSV"
        )


def _named_columns(block: Block) -> Contents | None:
    """Make each column an array of its own, if the names show the table to be a list of spots."""
    names = [re.sub(r"\W+", "_", _BRACKETED.sub("", name).strip()) for name in block.names]
    if len(names) > _MOST_LIST_COLUMNS or not {"x", "y"} < set(names):
        return None
    if not any(set(pair) <= set(names) for pair in PAIR_NAMES) and len(names) == 4:
        return None  # they go by their order
    contents = Contents({})
    for column, (name, heading) in enumerate(zip(names, block.names, strict=True)):
        if column < len(block.written) and block.written[column]:
            contents.arrays[name] = Loaded.of(block.values[:, column])
            if unit := _BRACKETED.search(heading):
                contents.units[name] = unit[1]
    return contents


def _note_unit(contents: Contents, blocks: list[Block], options: SlopeOptions) -> None:
    """Record the unit that a header or a title gives for the slopes."""
    if options.units or options.scale:
        return
    found = set()
    for block in blocks:
        headings = [name for name in block.names if axis_named_in(name)]
        lines = [title.text for title in block.titles if title.cells != block.names]
        for text in headings[-1:] + lines:
            is_about = (
                text in headings or _ABOUT_SLOPES.search(text) or re.match(r"\W*units?\b", text)
            )
            words = _UNIT_IN_TITLE.findall(text) if is_about else []
            for word in filter(units.is_garbled, words):
                raise InputError(f"its title names a garbled unit, {word!r}; give it with --units")
            found |= set(filter(units.is_of_slopes, map(units.spelt, words)))
    if not found:
        return
    if len(found) > 1:
        raise InputError(f"its titles name {' and '.join(sorted(found))}; say which with --units")
    unit = found.pop()
    if unit in units.SHIFTS and options.focal_length is None:  # it could as well be the pitch's
        contents.findings.append(
            note(f"a title names {unit}: for shifts of spots, give --focal-length")
        )
    else:
        contents.units[""] = unit

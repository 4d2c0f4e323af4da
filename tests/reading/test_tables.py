"""Logs of many frames as text."""

import shutil
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

from frimgpu import InputError, open_slopes
from tests.support import lopsided_mask

pytestmark = pytest.mark.usefixtures("scratch")
MASK = lopsided_mask(5, 6)
VALID = int(MASK.sum())
NAMES = [f"{axis}{n}" for axis in "xy" for n in range(VALID)]


@pytest.fixture(params=[6, 4000], ids=["short", "long"])
def frames(request, random):
    """A long table takes the reader's quick path."""
    return random.normal(size=(request.param, 2 * VALID)).round(4)


def lines_of(values, delimiter=","):
    return [delimiter.join(map(repr, row)).replace("nan", "") for row in values.tolist()]


def read(lines, **options):
    Path("a.csv").write_text("\n".join(lines) + "\n")
    return open_slopes("a.csv", mask=MASK, **options).read(dtype=float)


@pytest.mark.parametrize("header", [[], [",".join(NAMES)]])
@pytest.mark.parametrize("lost", ["," * (2 * VALID - 1), ",".join(["ERR"] * 2 * VALID)])
def test_lost_frames_keep_their_place(frames, header, lost):
    lines = lines_of(frames)
    for n in (0, -3, -1):
        lines[n], frames[n] = lost, np.nan
    np.testing.assert_array_equal(read(header + lines), frames)


def test_a_lost_frame_may_keep_its_time(frames):
    frames[[0, -1]] = np.nan
    for clock in (lambda n: f"{0.001 * n:.3f}", lambda n: f"12:00:{n % 60:02}.5"):
        lines = [f"{clock(n)},{line}" for n, line in enumerate(lines_of(frames))]
        np.testing.assert_array_equal(read(lines), frames)


def test_dead_slopes_at_either_end_keep_their_columns(frames):
    frames[:, [0, -2, -1]] = np.nan
    np.testing.assert_array_equal(read(lines_of(frames)), frames)
    np.testing.assert_array_equal(read([line + "," for line in lines_of(frames)]), frames)


def test_an_uneven_clock_and_a_counter_are_no_slopes(frames, random):
    clocks = np.c_[random.random(len(frames)).cumsum(), 100 + np.arange(len(frames))]
    np.testing.assert_array_equal(read(lines_of(np.c_[clocks, frames])), frames)
    header = ",".join([*NAMES, "Time (s)"])
    np.testing.assert_array_equal(read([header, *lines_of(np.c_[frames, clocks[:, 0]])]), frames)


def test_a_header_tells_x_from_y_unless_flags_do(frames):
    mixed = np.arange(2 * VALID).reshape(2, -1)[::-1].T.ravel()
    lines = [",".join(np.take(NAMES, mixed)), *lines_of(frames[:, mixed])]
    np.testing.assert_array_equal(read(lines), frames)
    np.testing.assert_array_equal(read(lines, layout="interleaved", swap_xy=True), frames)
    backwards = [",".join(NAMES[::-1]), *lines_of(frames[:, ::-1])]
    np.testing.assert_array_equal(read(backwards), frames)


def test_decimal_commas_and_late_comments(frames):
    lines = [line.replace(".", ",") for line in lines_of(frames, ";")]
    np.testing.assert_array_equal(read([*lines[:-1], "# 2 clouds, 1 bird", lines[-1]]), frames)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda line: line.rpartition(",")[0], "has .* cells where others"),
        (lambda line: "oops," + line.partition(",")[2], "has 'oops' among its numbers"),
        (lambda line: "shutter closed", "start any comment with #"),
    ],
)
def test_a_late_fault_is_named_by_its_line(frames, change, message):
    lines = lines_of(frames)
    lines[-2] = change(lines[-2])
    with pytest.raises(InputError, match=f"line {len(lines) - 1}.*{message}"):
        read(lines)


def test_wide_rows_take_little_more_memory_than_their_numbers(random):
    frames = random.normal(size=(300, 2 * 64 * 64))
    np.savetxt("a.txt", frames)
    tracemalloc.start()
    file = open_slopes("a.txt", mask=np.ones((64, 64)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * frames.nbytes
    np.testing.assert_array_equal(file.read(dtype=float), frames)


@pytest.mark.parametrize(
    ("x_of", "y_step", "message"),
    [
        (lambda y, x: x + y % 2 / 2, 0.866, "give --lenslets own"),
        (lambda y, x: x, 1.2, "1 apart in x and 1.2 in y"),
        (lambda y, x: x // 2, 1.0, "a place more than once"),
    ],
)
def test_lists_that_are_on_no_square_grid(x_of, y_step, message, random):
    y, x = np.indices((6, 6)).reshape(2, -1)
    rows = np.c_[x_of(y, x), y_step * y, random.normal(size=(36, 2))]
    for header in ([], ["x,y,sx,sy"]):
        Path("a.csv").write_text("\n".join(header + lines_of(rows)))
        with pytest.raises(InputError, match=message):
            open_slopes("a.csv")


def test_a_gap_in_a_heading_leaves_it_a_heading(random):
    values, steps = random.normal(size=(8, 8)), 0.15 * np.arange(8)
    table = np.block([[np.nan, steps], [steps[:, None], values]])
    table[0, 1] = np.nan
    for name in "xy":
        Path(name).write_text("\n".join(lines_of(table)))
    np.testing.assert_array_equal(
        open_slopes("x", y_slopes="y").read(dtype=float)[0, :64], values.flat
    )


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le", "cp1252", "cp1251"])
def test_a_micro_sign_is_read_in_any_encoding_that_the_manual_names(encoding):
    Path("x.csv").write_bytes(("x slopes [µrad]\n" + "1,2,3\n" * 3).encode(encoding))
    found = open_slopes("x.csv", y_slopes=copy_of("x.csv"), pitch=1.0, wavelength=1e-6)
    assert found.scale == pytest.approx(2 * np.pi)


@pytest.mark.parametrize(
    "unit", ["µrad".encode("cp437"), "μrad".encode("cp932"), "Âµrad".encode(), b"?rad", b"\xeb"]
)
def test_a_garbled_unit_is_never_passed_over(unit):
    Path("x.csv").write_bytes(b"x slopes [" + unit + b"]\n" + b"1,2,3\n" * 3)
    with pytest.raises(InputError, match=r"garbled unit.*--units"):
        open_slopes("x.csv", y_slopes=copy_of("x.csv"))
    assert open_slopes("x.csv", y_slopes=copy_of("x.csv"), units="waves").scale == 2 * np.pi


def test_an_accent_in_a_title_is_no_garbled_unit():
    Path("x.csv").write_bytes(("x slopes (côté) in München\n" + "1,2,3\n" * 3).encode("cp1252"))
    assert open_slopes("x.csv", y_slopes=copy_of("x.csv")).scale == 1


def copy_of(name):
    return shutil.copy(name, "copy.csv")

"""The second table of `frimgpu bench --backend cupy --peers`, with all arrays on the device."""

from collections.abc import Callable, Iterable
from dataclasses import asdict
from typing import Any

from frimgpu.common.errors import FrimError

_SAME_ERROR = 1.005  # a peer within this of frimgpu's error variance is as accurate
_HEADING = (
    "\nOn the device, in microseconds a frame. The floor is set by the card's bandwidth.\n"
    " size job             method             precision         time      floor error/exact"
    "  speed-up"
)


def bench_device(
    cases: Iterable[Any],
    variants: list[dict[str, Any]],
    batches: list[int],
    seconds: float,
    report: dict[str, Any],
    say: Callable[[str], object],
) -> None:
    """Print the rows of each case and each reconstructor's options, and add them to the report."""
    from frimgpu.bench.on_device import measure_on_device

    say(_HEADING)
    report["on_device"] = []
    for case in cases:
        judged = case.judged_frames()
        for options in variants:
            rows: list[dict[str, Any]] = []
            try:
                for measured in measure_on_device(judged, batches, seconds, **options):
                    rows.append(asdict(measured))
            except FrimError as error:  # something does not fit, and the other rows still hold
                report["skipped"].append(
                    {"size": case.size, "method": "dense", "reason": str(error)}
                )
                say(f"{case.size:5d} skipped the rest: {error}")
            jobs = [row["job"] for row in rows]
            for row in sorted(rows, key=lambda row: jobs.index(row["job"])):
                row["speed_up"] = _speed_up(row, rows)
                report["on_device"].append(row)
                say(_line(row))


def _speed_up(ours: dict[str, Any], rows: list[dict[str, Any]]) -> float | None:
    """Compare one of frimgpu's rows with the quickest dense product that is as accurate."""
    times = [
        row["microseconds"]
        for row in rows
        if row["method"] == "dense" != ours["method"]
        and row["job"] == ours["job"]
        and row["error_ratio"] <= _SAME_ERROR * max(1.0, ours["error_ratio"])
    ]
    return min(times) / ours["microseconds"] if times else None


def _line(row: dict[str, Any]) -> str:
    numbers = (
        ("microseconds", 12, 3),
        ("floor_microseconds", 10, 3),
        ("error_ratio", 11, 4),
        ("speed_up", 9, 2),
    )
    cells = [
        "-".rjust(width) if row[name] is None else f"{row[name]:{width}.{digits}f}"
        for name, width, digits in numbers
    ]
    names = f"{row['size']:5d} {row['job']:<15} {row['method']:<18} {row['precision']:<9}"
    return " ".join([names, *cells])

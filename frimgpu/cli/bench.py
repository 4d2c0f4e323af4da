"""The command `frimgpu bench`."""

import itertools
import json
import math
from collections.abc import Callable, Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import click
from click import option

from frimgpu.backends import open_backend
from frimgpu.cli import shared
from frimgpu.cli.bench_device import bench_device
from frimgpu.cli.bench_files import bench_files
from frimgpu.common.checks import LARGEST_COUNT, whole_number
from frimgpu.common.errors import FrimError, InputError
from frimgpu.model.sensors.base import MATRIX
from frimgpu.reading.systems.system_file import load_system
from frimgpu.solvers.methods import Cholesky
from frimgpu.tomography.system import System

_SYSTEM_BATCH = 2048
_DEVICE_BATCH = 16384
# Heading, field of a row, and format.
_COLUMNS = (
    ("size", "size", "5d"),
    ("method", "method", "<15"),
    ("dtype", "dtype", "7"),
    ("batch", "batch", "6d"),
    ("frames/s", "frames_per_second", "10.1f"),
    ("on device", "device_frames_per_second", "10.1f"),
    ("median ms", "latency_median_ms", "9.3f"),
    ("p99 ms", "latency_p99_ms", "8.3f"),
    ("set-up s", "setup_seconds", "8.2f"),
    ("host MiB", "peak_memory_mib", "8.0f"),
    ("GPU MiB", "device_memory_mib", "7.0f"),
    ("error/exact", "error_ratio", "11.3f"),
)


class _Trials(NamedTuple):
    """These are the flags that every kind of sensor takes."""

    backends: list[str]
    dtypes: list[str]
    iterations: int | None
    threads: int | None
    seconds: float
    peers: bool
    cases: list[Any]  # gets each one that is measured

    @property
    def has_a_dense_peer_on_the_cpu(self) -> bool:
        return self.peers and self.backends != ["cupy"]


def _several(*names: str, kind: click.ParamType, default: str, help: str) -> Callable:
    """Return an option that takes a comma-separated list, or is repeated."""

    def split(context: click.Context, parameter: click.Parameter, texts: tuple[str, ...]) -> list:
        words = ",".join(texts).split(",")
        return list(dict.fromkeys(kind.convert(word.strip(), parameter, context) for word in words))

    return option(
        *names, multiple=True, default=[default], callback=split, metavar="LIST", help=help
    )


@click.command(context_settings={"show_default": True})
@_several(
    "--size",
    "sizes",
    kind=click.IntRange(4),
    default="40,80,128",
    help="The numbers of subapertures across the pupil.",
)
@_several(
    "--batch",
    "batches",
    kind=click.IntRange(1),
    default="256",
    help="The numbers of frames in a call.",
)
@_several(
    "--backend",
    "backends",
    kind=shared.BACKEND_NAMES,
    default=shared.RECONSTRUCTOR["backend"],
    help="The back ends: cupy, numba or numpy.",
)
@_several(
    "--dtype",
    "dtypes",
    kind=shared.DTYPES,
    default=shared.RECONSTRUCTOR["dtype"],
    help="The precisions: float32 or float64.",
)
@_several(
    "--preconditioner",
    "preconditioners",
    kind=shared.PRECONDITIONER_NAMES,
    default=shared.RECONSTRUCTOR["preconditioner"],
    help="The ways to solve. cholesky is the exact solver.",
)
@shared.modulation
@shared.system
@option("--noise", default=0.3, help="The standard deviation of a slope, in radians.")
@option("--iterations", type=int, help="Run exactly this many iterations, and not until converged.")
@option(
    "--threads",
    type=int,
    help="The number of threads for frimgpu and BLAS. By default, all cores are used.",
)
@option(
    "--seconds",
    type=click.FloatRange(0, 1e5),
    default=1.0,
    help="The seconds to spend on each timing.",
)
@option("--peers", is_flag=True, help="Also run splu, CHOLMOD, Fourier and dense solvers.")
@option("--folder", type=shared.FILE, help="Time a run from file to file in this folder instead.")
@option(
    "--frames",
    type=click.IntRange(1),
    help="The number of frames in that run. By default it has up to 1 GiB of slopes.",
)
@option("--json", "as_json", is_flag=True, help="Print JSON instead of a table.")
@shared.advising("lower --batch or --size")
def bench(
    sizes: list[int],
    batches: list[int],
    backends: list[str],
    dtypes: list[str],
    preconditioners: list[str],
    modulation: float | None,
    system: str | None,
    noise: float,
    iterations: int | None,
    threads: int | None,
    seconds: float,
    peers: bool,
    folder: Path | None,
    frames: int | None,
    as_json: bool,
) -> None:
    """Measure throughput, latency, set-up time, memory and error on this machine.

    Lists are comma-separated. The pupil is an annulus, and r0 equals the pitch. A batch of 1
    solves frame by frame, and its latency is from host array to host array.

    With --system it times cold solves and a warm stream, and gives their errors relative to a
    converged solve. --peers then builds the matrix too, and times batches of 2048 frames beside a
    bare product.

    With --modulation it times a pyramid: cold batches, and a controller's whole step with the
    mirror's fit. --peers then times a dense control matrix too.

    With --backend cupy, --peers also runs dense products on the GPU, in float32, TF32 and float16.
    A second table times batches of 16384, one frame and a control step, with arrays on the device.

    With --folder it writes temporary files there, by default for 80 subapertures across. It gives
    the rate of a whole run and of each stage alone, and names the stage that limits the run.
    """
    from threadpoolctl import threadpool_limits

    from frimgpu.bench import measure

    if math.isnan(seconds):
        raise InputError("--seconds must be a number")
    threads = threads if threads is None else whole_number("threads", threads, 1, LARGEST_COUNT)
    backends = list(dict.fromkeys(open_backend(name).name for name in backends))
    settings: dict[str, Any] = {"iterations": iterations, "threads": threads}
    if modulation is not None and (folder is not None or shared.is_given("preconditioners")):
        raise InputError("--modulation goes with neither --folder nor --preconditioner")
    if folder is not None:
        bench_files(click.get_current_context().params | {"backends": backends})
        return
    if frames is not None:
        raise InputError("--frames goes with --folder; --batch sets the frames in a call")
    on_device = batches if shared.is_given("batches") else [_DEVICE_BATCH]
    how = _Trials(backends, dtypes, iterations, threads, seconds, peers, [])
    if system is None and modulation is not None:
        given = noise if shared.is_given("noise") else None
        settings = {"modulation": modulation, "noise": given} | settings
        title = f"a pyramid with a modulation of {modulation:g}"
        entries = _of_a_pyramid(sizes, batches, modulation, given, how)
    elif system is None:
        settings = {"noise": noise} | settings
        title = f"noise {noise} rad"
        entries = _of_one_sensor(sizes, batches, preconditioners, noise, how)
    else:
        shared.refuse_beside_system("sizes", "preconditioners", "noise", "modulation")
        loaded = load_system(system)
        settings["system"] = loaded.name
        title = loaded.name
        if not shared.is_given("batches"):
            batches = [_SYSTEM_BATCH]
        elif not peers:
            raise InputError("--batch does not go with --system, unless with --peers")
        entries = _of_a_system(loaded, batches, how)
    report: dict[str, Any] = {"format_version": measure.REPORT_VERSION, "settings": settings}
    report |= {"hardware": measure.hardware(backends, threads), "results": [], "skipped": []}

    shown = [column for column in _COLUMNS if "cupy" in backends or "device" not in column[1]]
    say = (lambda text: None) if as_json else click.echo
    say("\n".join(f"{name:8} {text}" for name, text in report["hardware"].items()))
    say(f"{title}, {iterations or 'converged'} iterations\n")
    say(" ".join(_cell(heading, style) for heading, _, style in shown))
    with threadpool_limits(threads):
        for entry in entries:
            report["skipped" if "reason" in entry else "results"].append(entry)
            if "reason" in entry:
                say(f"{entry['size']:5d} {entry['method']:<15} skipped: {entry['reason']}")
            else:
                say(" ".join(_cell(entry[field], style) for _, field, style in shown))
        if peers and "cupy" in backends:
            variants = itertools.product(dtypes, preconditioners)
            options = [{"dtype": dtype, "preconditioner": name} for dtype, name in variants]
            bench_device(how.cases, options, on_device, seconds, report, say)
    if as_json:
        click.echo(json.dumps(report, indent=1))


def _of_one_sensor(
    sizes: list[int],
    batches: list[int],
    preconditioners: list[str],
    noise: float,
    how: _Trials,
) -> Iterator[dict[str, Any]]:
    """Return an iterator over the rows for one sensor.

    Bad settings are refused before the first row.
    """
    from frimgpu.bench import contenders, measure
    from frimgpu.bench.case import Case
    from frimgpu.model.sensors.shack_hartmann import check_size

    check_size(max(sizes), max(sizes))
    variants = []
    for backend, dtype, name in itertools.product(how.backends, how.dtypes, preconditioners):
        count = None if name in (Cholesky.name, MATRIX) else how.iterations
        variants.append((backend, count, {"dtype": dtype, "preconditioner": name}))
    warm_up = Case(min(sizes[0], 16), noise)
    for backend, count, options in variants:  # so that no set-up time includes compiling
        contenders.ours(warm_up, backend, count, **options).set_up()(warm_up.slopes[:1])

    def entries() -> Iterator[dict[str, Any]]:
        for size in sizes:
            case = Case(size, noise)
            how.cases.append(case)
            ours = [contenders.ours(case, b, n, threads=how.threads, **o) for b, n, o in variants]
            others = contenders.peers(case) if how.peers else []
            for contender in ours + others:
                if contender.skipped:
                    yield {"size": size, "method": contender.name, "reason": contender.skipped}
                else:
                    yield from map(asdict, measure.measure(case, contender, batches, how.seconds))

    return entries()


def _of_a_pyramid(
    sizes: list[int],
    batches: list[int],
    modulation: float,
    noise: float | None,
    how: _Trials,
) -> Iterator[dict[str, Any]]:
    from frimgpu.bench import contenders, measure, pyramid

    warm_up = pyramid.PyramidCase(8, 3, noise)
    for size in sizes:
        case = pyramid.PyramidCase(size, modulation, noise)
        how.cases.append(case)
        for backend, dtype in itertools.product(how.backends, how.dtypes):
            options = {"dtype": dtype, "preconditioner": "auto", "threads": how.threads}
            compiling = contenders.ours(warm_up, backend, how.iterations, **options)
            compiling.set_up()(warm_up.slopes[:1])
            ours = contenders.ours(case, backend, how.iterations, **options)
            yield from map(asdict, measure.measure(case, ours, batches, how.seconds))
            yield asdict(
                pyramid.measure_step(case, how.iterations, how.seconds, backend=backend, **options)
            )
        if how.has_a_dense_peer_on_the_cpu:
            yield asdict(pyramid.measure_control_matrix(case, how.seconds))


def _of_a_system(
    system: System,
    batches: list[int],
    how: _Trials,
) -> Iterator[dict[str, Any]]:
    from frimgpu.bench.system import SystemCase, measure_dense, measure_matrix, measure_system

    case = SystemCase(system)
    how.cases.append(case)
    for backend, dtype in itertools.product(how.backends, how.dtypes):
        options = {"backend": backend, "dtype": dtype, "threads": how.threads}
        yield from map(asdict, measure_system(case, how.iterations, how.seconds, **options))
        try:
            yield from map(
                asdict, measure_matrix(case, batches, how.seconds, **options) if how.peers else ()
            )
        except FrimError as error:  # it does not fit
            yield {"size": case.size, "method": f"{backend} matrix", "reason": str(error)}
    if how.has_a_dense_peer_on_the_cpu:
        yield from map(asdict, measure_dense(case, batches, how.seconds))


def _cell(value: Any, style: str) -> str:
    if value is None or (isinstance(value, str) and style[-1] in "df"):
        return (value or "-").rjust(len(format(0, style)))
    return format(value, style)

"""The command `frimgpu bench --folder`."""

import itertools
import json
from collections.abc import Iterator
from typing import Any

import click
import numpy as np
from numpy.typing import NDArray

from frimgpu.cli import shared
from frimgpu.common.errors import InputError
from frimgpu.reading.systems.system_file import load_system

_SIZE = 80
_SYSTEM_FRAMES = 16
_ADVICE = {
    "read": "put the input on a faster disk, or store it as 16-bit integers",
    "upload": "store the input as 16-bit integers, or add a GPU",
    "solve": "add cores, GPUs or workers",
    "download": "give --no-phase if each frame's numbers are enough",
    "write": "put the output on a faster disk, or give --no-phase if each frame's numbers will do",
}


def bench_files(asked: dict[str, Any]) -> None:
    """Run the benchmark from file to file. `asked` has the parameters of the running command."""
    from frimgpu.bench import files, measure

    for name, flag in (("batches", "--batch"), ("peers", "--peers"), ("seconds", "--seconds")):
        if shared.is_given(name):
            raise InputError(f"{flag} does not go with --folder; leave it out")
    hardware = measure.hardware(asked["backends"], asked["threads"])
    say = (lambda text: None) if asked["as_json"] else click.echo
    say("\n".join(f"{name:8} {text}" for name, text in hardware.items()))
    runs = []
    lists = asked["backends"], asked["dtypes"], asked["preconditioners"]
    for (title, sample, model), how in itertools.product(_cases(asked), itertools.product(*lists)):
        options = dict(zip(("backend", "dtype", "preconditioner"), how, strict=True))
        options |= {name: asked[name] for name in ("iterations", "threads")}
        found = files.measure_files(asked["folder"], sample, asked["frames"], model | options)
        stages = [each._asdict() for each in found.stages]
        runs.append({"case": title, "dtype": how[1], **found._asdict(), "stages": stages})
        say(f"\n{title}, {found.frames} frames, {found.method}, {how[1]}")
        say(f"{'stage':10} {'frames/s':>10} {'MB/s':>8}")
        for stage, rate, megabytes in found.stages:
            say(f"{stage:10} {rate:10.1f} {'-' if megabytes is None else round(megabytes):>8}")
        say(f"The limit is the {found.limit}: {_ADVICE[found.limit]}.")
    if asked["as_json"]:
        report = {"format_version": measure.REPORT_VERSION, "hardware": hardware, "runs": runs}
        click.echo(json.dumps(report, indent=1))


def _cases(asked: dict[str, Any]) -> Iterator[tuple[str, NDArray, dict[str, Any]]]:
    """Yield each case's title, some packed frames, and the options that describe them."""
    from frimgpu.bench.case import Case

    if asked["system"] is not None:
        shared.refuse_beside_system("sizes", "noise")
        system = load_system(asked["system"])
        pairs = zip(system.stars, system.simulate(frames=_SYSTEM_FRAMES).slopes, strict=True)
        packed = [each if each.ndim == 2 else star.grid.pack(each) for star, each in pairs]
        yield system.name, np.hstack(packed), {"system": system}
        return
    for size in asked["sizes"] if shared.is_given("sizes") else [_SIZE]:
        case = Case(size, asked["noise"])
        packed_frames = case.slopes[..., case.mask].reshape(len(case.slopes), -1)
        yield f"size {size}", packed_frames, {"mask": case.mask, "noise": case.noise, "r0": 1.0}

"""frimgpu info"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import click
import numpy as np

from frimgpu._version import __version__
from frimgpu.backends import BACKENDS, open_backend
from frimgpu.backends.cupy.backend import device_count
from frimgpu.cli import shared
from frimgpu.cli.system_report import report_system
from frimgpu.common.errors import BackendError, FrimError, InputError
from frimgpu.model.priors import VonKarman
from frimgpu.model.sensors.shack_hartmann import annulus
from frimgpu.reading.systems.system_file import load_system
from frimgpu.reconstructor import Reconstructor
from frimgpu.simulation import simulate
from frimgpu.solvers.methods import Cholesky

_TOLERANCES = {"float32": 1e-4, "float64": 1e-9}  # of the phase's deviation


@click.command()
@click.option(
    "--check", is_flag=True, help="Compare each GPU, or else the CPU kernels, with NumPy."
)
@shared.system
@click.option(
    "-o", "--output", type=shared.FILE, help="Write the system as a .toml file of frimgpu's."
)
@click.option(
    "--plot", type=shared.FILE, help="Draw its stars and their footprints: .png, .pdf or .svg."
)
@shared.overwrite
def info(
    check: bool, system: str | None, output: Path | None, plot: Path | None, overwrite: bool
) -> None:
    """Show the back ends and devices, and why any is missing; or what a --system holds."""
    if system is not None:
        shared.refuse_beside_system("check")
        report_system(system, output, plot, overwrite)
        return
    if output or plot:
        raise InputError("--output and --plot are for a system; give --system")
    click.echo(f"frimgpu {__version__}")
    working: list[tuple[str, int | None]] = []
    for name in BACKENDS:
        try:
            for device in range(device_count()) if name == "cupy" else [None]:
                click.echo(f"{name:6} {open_backend(name, device=device).describe()}")
                working.append((name, device))
        except BackendError as error:
            click.echo(f"{name:6} unavailable: {error}")
    best = working[0][0]
    click.echo(f"auto   {best}")
    if check and best == "numpy":
        raise BackendError("there is no back end but NumPy to check")
    if check and not all([_agrees(name, device) for name, device in working if name == best]):  # noqa: C419
        raise BackendError(f"the {best} back end disagrees with NumPy here; use another --backend")


def _agrees(backend: str, device: int | None) -> bool:
    mask = annulus(80, 0.3)
    prior = VonKarman(1.0, 50.0)
    slopes = simulate(mask, prior, 0.3, frames=3).slopes
    slopes[1, 0, 20] = np.nan
    system = load_system("kapa")
    one_sensor = partial(Reconstructor, mask, prior, 0.3)
    stars = system.simulate(frames=2).slopes
    on_gpu = backend == "cupy"
    cases: dict[str, tuple[Callable[..., Any], Any, Any]] = {
        path: (partial(one_sensor, path=path), slopes, slopes[1])
        for path in (("levels", "fused") if on_gpu else ("auto",))
    }
    cases["exact"] = partial(one_sensor, preconditioner=Cholesky.name), slopes, slopes[1]
    cases["tomography"] = system.tomograph, stars, [each[1] for each in stars]

    agreed = True
    for dtype, tolerance in list(_TOLERANCES.items())[: 2 if on_gpu else 1]:
        for name, (make, frames, second) in cases.items():
            words = (
                backend,
                f"GPU {device}" if on_gpu else "",
                "" if name == "auto" else name,
                dtype,
            )
            label = f"check  {' '.join(filter(None, words))}:"
            if name == "fused" and not _fused_fits(len(mask) + 1, dtype, device):
                click.echo(f"{label} skipped (this GPU has too little shared memory for it)")
                continue
            reference = make(backend="numpy", dtype=dtype)
            expected = reference.reconstruct(frames, 5).phase
            expected_step = reference.stream(5).step(second).phase
            try:
                ours = make(backend=backend, dtype=dtype, device=device)
                # The second solve replays a graph, and the step goes through a stream.
                found = [ours.reconstruct(frames, 5).phase for _ in range(2)]
                step = ours.stream(5).step(second).phase
            except FrimError as failure:
                click.echo(f"{label} FAILED ({failure})")
                agreed = False
                continue
            error = np.max([abs(found - expected).max(), abs(step - expected_step).max()])
            error /= expected.std()
            click.echo(
                f"{label} {'ok' if error < tolerance else 'FAILED'} (differs by {error:.1e})"
            )
            agreed &= bool(error < tolerance)
    return agreed


def _fused_fits(side: int, dtype: str, gpu: int | None) -> bool:
    from frimgpu.backends.cupy import path_choice

    return path_choice.grid_fits(side, np.dtype(dtype), gpu or 0)

"""The command `frimgpu reconstruct`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import numpy as np
from click import Choice, option

from frimgpu.backends import PATHS
from frimgpu.cli import reading, shared
from frimgpu.cli.groups import GroupedCommand, group
from frimgpu.common.messages import counted
from frimgpu.common.signatures import defaults_of
from frimgpu.model.fractal import ROOTS
from frimgpu.model.problem import SPACES
from frimgpu.reconstructor import Reconstructor
from frimgpu.runs.options import PROFILES
from frimgpu.runs.run import Summary, reconstruct_file
from frimgpu.writing.record import OUTPUT_UNITS, SAMPLES, Presentation

_DEFAULTS = (
    shared.RECONSTRUCTOR | defaults_of(Reconstructor.reconstruct) | defaults_of(Presentation)
)
_EXAMPLES = """
A file that states its mask and units, with a picture:
  frimgpu reconstruct telemetry.fits -o phase.fits --plot phase.png

Angles from a bench, to nanometres and Zernike modes:
  frimgpu reconstruct slopes.npy -o opd.fits --units arcsec --pitch 0.5 \\
      --wavelength 6e-7 --output-units nm --zernikes 10

Every tenth frame of two files, in a run that can be stopped and resumed:
  frimgpu reconstruct a.fits b.fits -o phase.h5 --frames ::10 --resume

The turbulence behind a closed loop's telemetry:
  frimgpu reconstruct loop.fits -o turbulence.fits --open-loop

Hexagonal lenslets, a pyramid, and any other linear sensor:
  frimgpu reconstruct slopes.npy -o phase.fits --lenslets hexagonal
  frimgpu reconstruct slopes.npy -o phase.fits --modulation 3
  frimgpu reconstruct data.npy -o phase.fits --sensor-matrix matrix.npz

Laser tomography:
  frimgpu reconstruct stars.npz -o phase.npz --system kapa
"""
_MODE_NAMES = {
    2: "tip (x)",
    3: "tilt (y)",
    4: "defocus",
    5: "oblique astigmatism",
    6: "astigmatism",
    7: "coma (y)",
    8: "coma (x)",
    9: "trefoil (y)",
    10: "trefoil (x)",
    11: "spherical",
}


def _with_default(flag: str, kind: Any, help: str = "") -> Callable:
    """Return an option whose help shows the default, which is left to the library to apply."""
    default = _DEFAULTS[flag.removeprefix("--").replace("-", "_")]
    return option(flag, type=kind, help=f"{help} [default: {default}]".lstrip())


def _frame_range(context: click.Context, parameter: click.Parameter, text: str | None) -> Any:
    if text is None:
        return None
    try:
        numbers = [int(part) if part.strip() else None for part in text.split(":")]
        return slice(*numbers) if len(numbers) > 1 else slice(int(text), int(text) + 1 or None)
    except (ValueError, TypeError):
        raise click.BadParameter("write it as START:STOP:STEP, such as 0:1000 or ::10") from None


@click.command(cls=GroupedCommand, epilog=_EXAMPLES)
@click.argument("inputs", nargs=-1, required=True, type=shared.FILE)
@group(
    "Output",
    shared.output,
    _with_default(
        "--output-units",
        Choice(OUTPUT_UNITS),
        "Write a phase (rad, waves) or an optical path (nm, um).",
    ),
    _with_default("--samples", Choice(SAMPLES), "Where on the subapertures the phase is given."),
    option("--zernikes", type=int, help="Also fit this many Zernike modes, from tip on."),
    option(
        "--zernike-diameter",
        type=float,
        help="The diameter of the Zernike disc, in the unit of the pitch.",
    ),
    option(
        "--zernike-x", type=float, help="The x of the disc's centre, from the middle of the grid."
    ),
    option(
        "--zernike-y", type=float, help="The y of the disc's centre, from the middle of the grid."
    ),
    option("--no-phase", is_flag=True, help="Write only each frame's RMS, chi2 and Zernikes."),
    option("--plot", type=shared.FILE, help="Draw the first frame to this .png."),
    shared.overwrite,
    shared.force,
)
@reading.where_the_slopes_are(
    option(
        "--frames",
        callback=_frame_range,
        metavar="START:STOP:STEP",
        help="Reconstruct only these frames, counted across all inputs.",
    ),
)
@reading.valid_subapertures
@group(
    "Other sensors than square lenslets",
    option(
        "--lenslets",
        metavar="GRID|own|FILE",
        help="Where the lenslets are: on a hexagonal, hexagonal-columns or oblong grid, at the "
        "input's own x and y columns, or at the x and y listed in a file.",
    ),
    option(
        "--row-pitch",
        type=float,
        help="The distance between that grid's rows, in the unit of the pitch.",
    ),
    option(
        "--row-shift",
        type=float,
        help="The shift of the odd rows, in pitches. By default it is found from the data.",
    ),
    shared.modulation,
    option(
        "--illumination",
        type=shared.FILE,
        help="A map of the lit share of each square lenslet, or of a pyramid's pixels.",
    ),
    option(
        "--sensor-matrix",
        type=shared.FILE,
        help="The matrix from the corners' phase to the data, dense or as a SciPy sparse .npz.",
    ),
)
@reading.order_and_signs
@reading.units
@reading.closed_loops(
    option(
        "--open-loop",
        is_flag=True,
        help="Add the mirrors' slopes back, to reconstruct the turbulence and not the residual.",
    )
)
@group(
    "Turbulence and noise",
    option(
        "--noise",
        type=float,
        help="The standard deviation of a slope, in radians of phase. By default it is estimated.",
    ),
    option(
        "--r0",
        type=float,
        help="The Fried parameter, in the unit of the pitch. By default it is estimated.",
    ),
    option(
        "--aliasing/--no-aliasing",
        default=True,
        help="Add to a given noise as much aliasing as the slopes show. [default: on]",
    ),
    shared.outer_scale,
    option(
        "--low-orders",
        type=int,
        help="Fit polynomials up to this degree, 0 to 8, without the prior. By default the "
        "degree is found from the data.",
    ),
    shared.system,
    option(
        "--profile",
        type=click.Choice(PROFILES),
        help="Whether to learn a system's Cn² profile from the slopes. By default it is learnt if "
        "the system has none, or is a preset whose own is plainly worse. [default: auto]",
    ),
)
@group(
    "Bad slopes",
    option(
        "--reject",
        type=float,
        help="Search every frame for slopes that miss the fit by this many standard deviations, "
        "such as 5. By default only frames with a high chi2 are searched, and with inf none.",
    ),
    reading.keep_zeros,
)
@group(
    "Solver",
    _with_default(
        "--preconditioner",
        shared.PRECONDITIONER_NAMES,
        "How to solve. cholesky is the exact solver, and matrix is a dense matrix.",
    ),
    option(
        "--iterations",
        type=int,
        help="Run exactly this many iterations. [default: until converged]",
    ),
    _with_default("--tolerance", float, "Multiply the convergence thresholds by this."),
    option("--max-iterations", type=int, help="Give up on a frame after this many iterations."),
    _with_default("--dtype", shared.DTYPES, "The precision of the solver and the output."),
    _with_default("--space", Choice(SPACES), "Solve for the generators u, or for the phase w."),
    _with_default(
        "--root", Choice(ROOTS), "The fractal's root. corners gives the paper's 2^p + 1 grid."
    ),
)
@group(
    "Hardware",
    shared.backend,
    option("--threads", type=int, help="The number of CPU threads. [default: all cores]"),
    option("--device", type=int, help="The index of the GPU."),
    _with_default(
        "--path", Choice(PATHS), "On a GPU, launch a kernel for each level, or one fused kernel."
    ),
)
@group(
    "Long runs",
    option("--resume", is_flag=True, help="Continue an interrupted run."),
    option(
        "--chunk", type=int, help="The number of frames that are read, solved and saved at a time."
    ),
    option(
        "--scheduler", metavar="local|ADDRESS", help="Run on a new local Dask cluster, or join one."
    ),
    option(
        "--workers",
        type=int,
        help="The number of workers in a local cluster. [default: one a GPU, or one a core]",
    ),
)
def reconstruct(inputs: tuple[Path, ...], output: Path, **options: Any) -> None:
    """Turn files of slopes into one file of wavefronts.

    It reads FITS (plain, AOT, soapy, SPECULA), .npy, .npz, HDF5, Zarr, MATLAB, HASO, Thorlabs and
    text files. Flags override what a file says. Several inputs are joined end to end. With
    --system, each input may hold one star instead.
    """
    advice = shared.advising(
        "use fewer frames at a time (--chunk)", "It goes on from its finished chunks with --resume."
    )
    with advice, shared.progress_bar("frames") as progress:
        summary = reconstruct_file(inputs, output, progress=progress, **shared.given(options))
    if summary.solved == 0:
        click.echo(f"{output}: finished; there were no frames left to solve")
        return
    frames = len(summary.converged)
    known = summary.parameters
    chi2 = summary.chi2 if summary.chi2_estimate is None else summary.chi2_estimate
    click.echo(
        f"{output}: {counted(frames, 'frame')} on {known['backend']} "
        f"({known['preconditioner']}), {_speed(summary)}, "
        f"{summary.iterations.mean():.1f} iterations, {summary.converged.sum()} converged, "
        f"chi2 {_median(chi2):.2g}, {_model(known)}"
        + _expected_error(known)
        + ("" if summary.rejected is None else f", {summary.rejected.sum()} subapertures rejected")
    )
    _print_zernikes(summary)


def _expected_error(known: dict[str, Any]) -> str:
    errors = np.sort(np.ravel(known.get("error_variance", [])))
    ends = dict.fromkeys(f"{each:.2g}" for each in (*errors[:1], *errors[-1:]))
    return f", expected error {' to '.join(ends)} rad^2" if ends else ""


def _median(values: np.ndarray) -> float:
    known = values[~np.isnan(values)]
    return float(np.median(known)) if len(known) else np.nan


def _model(known: dict[str, Any]) -> str:
    if "system" in known:
        return f"{known['system']}, r0 {known['r0']:g}"

    def span(name: str) -> str:
        values = sorted({each[name] for each in known.get("by_input", [known])} - {None})
        return " to ".join(f"{each:g}" for each in dict.fromkeys(values[:1] + values[-1:]))

    without_r0 = "the residual" if known.get("wavefront") == "residual" else "no r0"
    unit = "" if known.get("sensor_kind") in ("pyramid", "matrix") else " rad"
    return f"noise {span('noise')}{unit}, " + (f"r0 {span('r0')}" if span("r0") else without_r0)


def _speed(summary: Summary) -> str:
    seconds = summary.seconds - summary.compiling
    aside = f" after {summary.compiling:.1f} s of compiling" if summary.compiling >= 0.05 else ""
    return f"{seconds:.2f} s{aside}, {summary.solved / seconds:.1f} frames/s"


def _print_zernikes(summary: Summary) -> None:
    """Print a single frame's Zernike coefficients. Those of many frames are in the output."""
    if summary.zernikes is None or summary.zernikes.size != summary.zernikes.shape[-1]:
        return
    click.echo(f"Noll  {summary.parameters['units'] + ' RMS':>12}")
    errors = np.array(summary.parameters.get("zernike_errors", []), float).ravel()
    for noll, value in enumerate(summary.zernikes.ravel(), 2):
        error = f" +- {errors[noll - 2]:<8.2g}" if len(errors) else ""
        click.echo(f"{noll:4d}  {value:12.5g}{error}  {_MODE_NAMES.get(noll, '')}".rstrip())

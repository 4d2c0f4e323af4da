"""The command `frimgpu demo`."""

import math
import time
from typing import Any

import click

from frimgpu.analysis.metrics import phase_variance
from frimgpu.backends import open_backend
from frimgpu.cli import shared
from frimgpu.cli.system_report import budget_lines
from frimgpu.common.memory import require_frames_fit
from frimgpu.model.priors import Kolmogorov, Prior, VonKarman
from frimgpu.model.sensors.shack_hartmann import annulus
from frimgpu.reading.systems.system_file import load_system
from frimgpu.reconstructor import Reconstructor
from frimgpu.simulation import simulate
from frimgpu.simulation.one_sensor import faint_pyramid

_DIAMETER = 39.0  # the ELT, and a fairly bright star
_OBSTRUCTION = 0.28
_FITTING = 0.23  # rad² that the mirror cannot make, for an r0 of one pitch
_NOISE = 0.3
_PRIOR = VonKarman(r0=0.5, outer_scale=25.0)  # median seeing at 1.4 µm


@click.command(context_settings={"show_default": True})
@click.option("--size", default=80, help="The number of subapertures across the pupil.")
@click.option(
    "--frames", type=int, show_default="500, or 20 of a system", help="The number of frames."
)
@shared.modulation
@shared.system
@shared.backend
@shared.advising("lower --frames or --size")
def demo(
    size: int, frames: int | None, modulation: float | None, system: str | None, backend: str
) -> None:
    """Simulate and reconstruct an ELT-size sensor or a system.

    It prints the error and the speed.
    """
    backend = open_backend(backend).name  # it shows the speed, so it waits for the compiler
    if system is not None:
        shared.refuse_beside_system("size", "modulation")
        loaded = load_system(system)
        tomograph = loaded.tomograph(backend=backend)
        data = loaded.simulate(frames=20 if frames is None else frames)
        counts = f"{len(loaded.stars)} stars, {len(tomograph.layers)} layers"
        click.echo(f"system     {loaded.name}, {counts}; {loaded.note}")
        _show(tomograph, data)
        click.echo("\n".join(["", *budget_lines(loaded)]))
        return
    mask = annulus(size, _OBSTRUCTION)
    frames = 500 if frames is None else frames
    pitch = _DIAMETER / size
    sensor: Any = mask
    prior: Prior = _PRIOR
    noise = _NOISE
    described = f"{mask.sum()} subapertures, noise {noise} rad"
    if modulation is not None:
        sensor, r0, noise = faint_pyramid(mask, modulation)
        prior = Kolmogorov(r0 * pitch)
        described = f"a pyramid of {mask.sum()} pixels, noise {noise:.2g}, in its linear range"
    reconstructor = Reconstructor(sensor, prior, noise, pitch, backend=backend)
    require_frames_fit(frames, 48 * (size + 1) ** 2, "lower --frames or --size")
    frames_of_one = simulate(sensor, prior, noise, pitch, frames=frames)
    click.echo(f"sensor     {size} x {size} on {_DIAMETER:g} m, {described}")
    error = _show(reconstructor, frames_of_one)
    if modulation is None:
        fitting = _FITTING * (pitch / _PRIOR.r0) ** (5 / 3)
        click.echo(
            f"Strehl     {math.exp(-error - fitting):.2f} at 1400 nm, with the fitting error of a "
            "mirror of this pitch and no delay"
        )


def _show(reconstructor: Any, data: Any) -> float:
    """Print the error and the speed. Return the error's variance at the subapertures' centres."""
    reconstructor.reconstruct(data.slopes)  # sets up and compiles
    start = time.perf_counter()
    result = reconstructor.reconstruct(data.slopes)
    rate = len(data.phase) / (time.perf_counter() - start)

    error = result.phase - data.phase
    support = data.support
    whole, left = (phase_variance(each, support).mean() for each in (data.phase, error))
    more = 2 * int(whole < 1)  # digits
    click.echo(
        f"wavefront  {whole:.{1 + more}f} rad^2\n"
        f"error      {left:.{3 + more}f} rad^2 after {result.iterations.mean():.0f} iterations\n"
        f"speed      {rate:.0f} frames/s on {reconstructor.backend}"
    )
    rows = error[..., 1:, :] + error[..., :-1, :]
    centres = (rows[..., 1:] + rows[..., :-1]) / 4
    is_inside = support[1:, 1:] & support[:-1, :-1] & support[1:, :-1] & support[:-1, 1:]
    return float(phase_variance(centres, is_inside).mean())

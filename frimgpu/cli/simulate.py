"""The command `frimgpu simulate`."""

from pathlib import Path
from typing import Any

import click
from click import option

from frimgpu import simulation
from frimgpu.cli import shared
from frimgpu.common.memory import require_frames_fit
from frimgpu.common.signatures import defaults_of
from frimgpu.model.priors import turbulence
from frimgpu.model.sensors.shack_hartmann import annulus
from frimgpu.reading.systems.system_file import load_system
from frimgpu.simulation.one_sensor import faint_pyramid
from frimgpu.tomography.system import System
from frimgpu.writing.atomic import check_target
from frimgpu.writing.containers import container_for
from frimgpu.writing.simulated import write_simulation, write_stars

_DEFAULTS = defaults_of(simulation.simulate)


@click.command(context_settings={"show_default": True})
@shared.output
@shared.system
@shared.modulation
@option("--size", default=80, help="The number of subapertures across the pupil.")
@option(
    "--obstruction",
    default=1 / 3,
    show_default="1/3",
    help="The central obstruction, as a fraction of the diameter.",
)
@option("--noise", default=0.3, help="The standard deviation of a slope, in radians.")
@option("--frames", default=100, help="The number of frames.")
@option(
    "--seed",
    type=click.IntRange(0, 2**63 - 1),
    default=_DEFAULTS["seed"],
    help="The seed of the random numbers.",
)
@option(
    "--pitch", default=_DEFAULTS["pitch"], help="The width of a subaperture, in any unit of length."
)
@option(
    "--r0",
    type=float,
    show_default="the pitch",
    help="The Fried parameter, in the unit of the pitch.",
)
@shared.outer_scale
@option(
    "--screens",
    type=click.Choice(simulation.SCREENS),
    default=_DEFAULTS["screens"],
    help="Make the phase screens with the fractal operator, or by Fourier transform.",
)
@option(
    "--aliasing/--no-aliasing",
    default=_DEFAULTS["aliasing"],
    help="Simulate real lenslets, or the paper's ideal sensor.",
)
@shared.overwrite
@shared.advising("lower --frames or --size")
def simulate(
    output: Path,
    system: str | None,
    modulation: float | None,
    size: int,
    obstruction: float,
    noise: float,
    frames: int,
    seed: int,
    pitch: float,
    r0: float | None,
    outer_scale: float | None,
    screens: str,
    aliasing: bool,
    overwrite: bool,
) -> None:
    """Write turbulent slopes, their mask and the true phase, ready for reconstruct.

    A pyramid's slopes are those of its linear model, with the noise in their unit. By default its
    turbulence is weak enough for that, and its noise is lower to match.
    """
    container_for(output)
    check_target(output, overwrite)
    if system is not None:
        shared.refuse_beside_system(
            "modulation",
            "size",
            "obstruction",
            "noise",
            "pitch",
            "r0",
            "outer_scale",
            "screens",
            "aliasing",
        )
        _simulate_system(output, load_system(system), frames, seed, overwrite)
        return
    mask = annulus(size, obstruction)
    sensor: Any = mask
    usual_r0 = 1.0
    if modulation is not None:
        sensor, usual_r0, usual_noise = faint_pyramid(mask, modulation)
        noise = noise if shared.is_given("noise") else usual_noise
    prior = turbulence(usual_r0 * pitch if r0 is None else r0, outer_scale)
    require_frames_fit(frames, 24 * (size + 1) ** 2, "write several files, by --seed")
    result = simulation.simulate(
        sensor, prior, noise, pitch, frames=frames, seed=seed, screens=screens, aliasing=aliasing
    )
    finite_scale = outer_scale if prior.variance else None
    parameters: dict[str, Any] = {
        "pitch": pitch,
        "r0": prior.r0,
        "outer_scale": finite_scale,
        "noise": noise,
    }
    parameters |= {"seed": seed, "screens": screens, "aliasing": aliasing}
    write_simulation(output, result, parameters, overwrite, modulation)
    cells = "subapertures" if modulation is None else "pixels of a pyramid"
    click.echo(f"{output}: {frames} frames of {size} x {size} {cells}, {mask.sum()} valid")


def _simulate_system(output: Path, system: System, frames: int, seed: int, overwrite: bool) -> None:
    check_target(output, overwrite, system.files)
    write_stars(output, system, system.simulate(frames=frames, seed=seed), seed, overwrite)
    click.echo(f"{output}: {frames} frames of {system.name}'s {len(system.stars)} stars")

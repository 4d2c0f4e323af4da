"""Decides which turbulence profile a tomographic run uses, and learns one from its frames."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.checks import one_of
from frimgpu.common.errors import InputError
from frimgpu.common.messages import logger, quietly
from frimgpu.model.priors import turbulence
from frimgpu.model.tomography.parts import Atmosphere
from frimgpu.reading.slopes.frames import Sample
from frimgpu.reconstructor.expected_error import frames_for, solved_plainly, variance_of
from frimgpu.reconstructor.setup import setup_of
from frimgpu.runs.instruments import Instrument
from frimgpu.runs.options import PROFILES, RunOptions
from frimgpu.tomography.profile.estimation import (
    CHUNK,
    TooLittleToTell,
    measure_atmosphere,
)
from frimgpu.tomography.profile.spectra import comparable_stars
from frimgpu.tomography.system import System

_SAMPLED = 384  # frames, spread evenly over the run
_FEWEST = 16  # frames, for a look that nobody asked for
_TARGETS = 4  # the most that a profile is judged toward
_PLAINLY_WORSE = 1.05  # times the error variance


def with_chosen_profile(
    instrument: Instrument, options: RunOptions, samples: dict[int, Sample]
) -> Instrument:
    """Return the instrument with the profile that the run is to use, and tell the user which.

    A stated profile is first judged on the stars' `samples`, which spares reading more if it suits.
    """
    system = instrument.system
    assert system is not None
    asked = one_of("profile", options.profile or PROFILES[0], PROFILES)
    is_unknown = system.profile == "unknown"
    if asked == "stated":
        if is_unknown:
            raise InputError(f"the system {system.name} states no profile; leave out --profile")
        return instrument
    is_needed = is_unknown or asked == "learn"
    is_kept = "the stated profile is kept"
    try:
        if any(file.is_residual for file in instrument.files):
            raise TooLittleToTell("a closed loop's residual shows no profile without --open-loop")
        if not is_needed:
            if len(instrument.frames[0]) < _FEWEST:
                return instrument
            sampled = [samples[n].packed for n in comparable_stars(system.stars)]
            if _cost(system, _measured(system, [sampled], options)) < _PLAINLY_WORSE:
                logger.info("%s, and suits the slopes", is_kept)
                return instrument
        found = _measured(system, _spread_frames(instrument, system), options)
    except TooLittleToTell as error:
        if is_unknown:
            raise InputError(f"{error}; state heights and fractions in the system's file") from None
        if is_needed:
            logger.warning("%s, since %s", is_kept, error)
        return instrument

    if not is_needed:
        cost = _cost(system, found)
        saving = f"would lower the error variance by about {100 - 100 / cost:.0f} %"
        if cost < _PLAINLY_WORSE:
            logger.info("%s, and suits the slopes", is_kept)
            return instrument
        if system.profile != "preset":
            logger.info("%s; --profile learn %s", is_kept, saving)
            return instrument
        logger.info("the preset's profile does not suit the slopes, and their own %s", saving)
    learnt = _rounded(found)
    layers = zip(learnt.heights, learnt.fractions, strict=True)
    logger.info(
        "learnt r0 %.3g m at the slopes' wavelength, and the profile %s",
        getattr(learnt.prior, "r0", np.nan),
        ", ".join(f"{height:.0f} m: {100 * share:.0f} %" for height, share in layers),
    )
    return replace(instrument, system=replace(system, atmosphere=learnt, profile="learnt"))


def _spread_frames(instrument: Instrument, system: System) -> Iterator[list[NDArray]]:
    count = len(instrument.frames[0])
    step = -(-count // _SAMPLED)
    for first in range(0, count, step * CHUNK):
        part = slice(first, first + step * CHUNK, step)
        yield [instrument.frames[n].read(part, np.float32) for n in comparable_stars(system.stars)]


def _measured(system: System, chunks: Iterable[list[NDArray]], options: RunOptions) -> Atmosphere:
    """Estimate the atmosphere from chunks of the comparable stars' packed frames."""
    backend = "auto" if options.backend in (None, "auto", "cupy") else "numpy"
    by_axes = ([own.reshape(len(own), 2, -1) for own in chunk] for chunk in chunks)
    return measure_atmosphere(by_axes, system.stars, system.atmosphere, None, backend)


def _cost(system: System, found: Atmosphere) -> float:
    """Return the error variance with the system's profile, over that with the one that is found.

    Both reconstruct the same few frames, which are simulated with the latter. Tilt is left out.
    """
    system = replace(system, targets=system.targets[:: -(-len(system.targets) // _TARGETS)])
    true = replace(system, atmosphere=found, profile="learnt")
    frames = frames_for(system.stars[0].grid.support) // 8
    with quietly():
        data = true.simulate(frames=frames, rate=None)
        stated, best = (
            solved_plainly(setup_of(each.tomograph()), data.slopes) for each in (system, true)
        )
    errors = [variance_of(each - data.phase, data.support, "tilt") for each in (stated, best)]
    return float(errors[0].mean() / errors[1].mean())


def _rounded(air: Atmosphere) -> Atmosphere:
    """Drop the digits that depend on the machine, so that a run can resume on another."""
    r0 = float(f"{getattr(air.prior, 'r0', np.nan):.3g}")
    fractions = air.fractions.round(3)
    prior = turbulence(r0, getattr(air.prior, "outer_scale", None))
    is_kept = fractions > 0
    return Atmosphere(prior, air.heights.round(-1)[is_kept], fractions[is_kept], air.zenith_angle)

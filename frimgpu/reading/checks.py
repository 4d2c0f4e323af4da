"""The checks that every command makes on a sample of its input, for every kind of sensor.

A check takes a `Sample` and yields `Finding`s. It yields none for a sensor that it does not suit.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.messages import Finding, note
from frimgpu.model.priors import Prior, turbulence
from frimgpu.model.sensors.base import Sensor
from frimgpu.model.sensors.shack_hartmann import ShackHartmann
from frimgpu.reading.diagnosis import diagnose_file
from frimgpu.reading.loops.turbulence import uneven_mirrors
from frimgpu.reading.slopes.frames import Sample
from frimgpu.reading.slopes.source import SlopeSource
from frimgpu.reconstructor import Reconstructor
from frimgpu.reconstructor.planning import JobOutline, plan, prepared_for
from frimgpu.reconstructor.setup import setup_of
from frimgpu.simulation import simulate
from frimgpu.solvers.protocol import Job, Measurements

_TRIAL_NOISE = 0.1  # of the slopes that the prior gives, when two readings are compared
FAR_BETTER = 2.0
_COMPARED_FRAMES = 4  # at the most
_COMPARED_SLOPES = 1 << 14  # which are enough
_TRIAL_TOLERANCE = 30.0  # a trial needs χ², which settles long before the phase
# Each matrix turns the slopes that were read into x and y.
_OTHER_READINGS = {
    "--flip-x or --flip-y": [[-1, 0], [0, 1]],
    "--swap-xy": [[0, 1], [1, 0]],
    "--swap-xy and a flip": [[0, -1], [1, 0]],
}


def check_sample(sample: Sample) -> list[Finding]:
    return [finding for check in CHECKS for finding in check(sample)]


def _misread_gradients(sample: Sample) -> Iterator[Finding]:
    """Test whether square lenslets' slopes are a gradient, and if not, find the likeliest cause."""
    if isinstance(sample.sensor, ShackHartmann):
        for each in sample.of_each_file():
            ((file, rows),) = each.rows
            if finding := diagnose_file(file, rows):
                yield finding


def _misread_pairs(sample: Sample) -> Iterator[Finding]:
    """Test whether any other sensor's x and y slopes fit better when swapped or flipped."""
    if isinstance(sample.sensor, ShackHartmann) or not isinstance(sample.file, SlopeSource):
        return
    count = min(_COMPARED_FRAMES, -(-_COMPARED_SLOPES // sample.sensor.count))
    data = sample.data[:: -(-len(sample.data) // count) or 1]
    pairs = data.reshape(len(data), 2, sample.sensor.measured.size // 2)
    others = [(np.array(mixing) @ pairs).reshape(data.shape) for mixing in _OTHER_READINGS.values()]
    own, *of_others = misfits_of(sample.sensor, [data, *others])
    misfits = dict(zip(_OTHER_READINGS, of_others, strict=True))
    best = min(misfits, key=misfits.__getitem__)
    if own > FAR_BETTER * misfits[best]:
        yield Finding(f"the slopes fit a wavefront far better with a change of {best}")


def _lost_spots(sample: Sample) -> Iterator[Finding]:
    found = (file.decoder.lost_in(rows) for file, rows in sample.rows)
    # A frame of nothing but zeros is named as a whole, later.
    if lost := sum(int(each[~each.all(axis=1)].sum()) for each in found if each is not None):
        yield note(
            f"{lost} spots of the frames sampled are exactly zero",
            "such spots are taken as lost, unless --keep-zeros is given",
        )


def _positions(sample: Sample) -> Iterator[Finding]:
    """Test whether lenslets off a square grid give their spots' positions, and not their shifts."""
    sensor = sample.sensor
    has_reference = sample.file.options.reference is not None
    if not getattr(sensor, "has_lenslets", False) or has_reference or len(sample.data) == 0:
        return
    y, x = np.indices(sensor.support.shape, float)
    places = sensor.forward((x**2 + y**2)[None] / 2).reshape(2, -1)  # a defocus has those slopes
    for at, values in zip(places, sample.data[:1].reshape(2, -1), strict=True):
        at, values = at[~np.isnan(values)], values[~np.isnan(values)]
        if len(values) < 4 or not np.ptp(at) > 1:
            return
        step, start = np.polyfit(at, values, 1)
        keeps_its_sign = min(values.max(), -values.min()) <= abs(step) / 2
        if not (np.std(values - start - step * at) < 0.2 * abs(step) and keeps_its_sign):
            return
    yield Finding(
        "these look like spot positions and not slopes",
        "give the reference positions with --reference",
    )


def _uneven_mirrors(sample: Sample) -> Iterable[Finding]:
    return uneven_mirrors(sample) if sample.file.mirrors else ()


CHECKS = (_misread_gradients, _positions, _misread_pairs, _lost_spots, _uneven_mirrors)


def misfits_of(sensor: Sensor, readings: list[NDArray]) -> list[float]:
    """Return each reading's median χ², under a model that serves only to compare them."""
    prior = turbulence(1.0, None)
    if sensor.count > _COMPARED_SLOPES / 2:  # the rim of so large a pyramid matters little
        sensor = sensor.for_few_iterations()
    signal = simulate(sensor, prior, frames=4, aliasing=False).slopes
    noise = _TRIAL_NOISE * float(np.sqrt(np.mean(sensor.pack(signal) ** 2)))
    solve = trial_solver(sensor, prior, noise, 1.0)
    return [float(np.median(solve(data)[1])) if len(data) else 0.0 for data in readings]


def trial_solver(
    sensor: Sensor, prior: Prior, noise: float, pitch: float, tolerance: float = _TRIAL_TOLERANCE
) -> Callable[[NDArray], tuple[NDArray, NDArray]]:
    """Make a rough solver from frames to their phase and χ², which takes every frame as it is.

    It is the same on every machine, so that a resumed run estimates alike.
    """
    options: dict[str, Any] = {"aliasing": False, "backend": "numpy", "dtype": "float64"}
    setup = setup_of(Reconstructor(sensor, prior, noise, pitch, **options))

    def solve(data: NDArray) -> tuple[NDArray, NDArray]:
        prepared = prepared_for(setup, plan(setup, JobOutline(len(data), phase_only=False)))
        limit, stop = (prepared.method.max_iterations,), prepared.stop(tolerance)
        solution = prepared.solver.solve(Job((Measurements(data),), limit, stop, True))
        return solution.phase[0], solution.chi2[0]

    return solve

"""The checks that every command makes on a sample of its input, for every kind of sensor.

A check takes a `Sample` and yields `Finding`s. It yields none for a sensor that it does not suit.
"""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.errors import DataWarning
from frimgpu.common.messages import Finding, note
from frimgpu.model.priors import Prior, turbulence
from frimgpu.model.sensors.base import Sensor
from frimgpu.model.sensors.shack_hartmann import ShackHartmann
from frimgpu.reading.diagnosis import diagnose_file
from frimgpu.reading.slopes.frames import Sample
from frimgpu.reading.slopes.source import SlopeSource
from frimgpu.reconstructor import Reconstructor
from frimgpu.simulation import simulate

_TRIAL_NOISE = 0.1  # of the slopes that the prior gives, when two readings are compared
_FAR_BETTER = 2.0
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
    data = sample.data
    pairs = data.reshape(len(data), 2, sample.sensor.measured.size // 2)
    misfits = {
        flags: misfit_of(sample.sensor, (np.array(mixing) @ pairs).reshape(data.shape))
        for flags, mixing in _OTHER_READINGS.items()
    }
    best = min(misfits, key=misfits.__getitem__)
    if misfit_of(sample.sensor, data) > _FAR_BETTER * misfits[best]:
        yield Finding(f"the slopes fit a wavefront far better with a change of {best}")


def _lost_spots(sample: Sample) -> Iterator[Finding]:
    found = (file.decoder.lost_in(rows) for file, rows in sample.rows)
    if lost := sum(int(each.sum()) for each in found if each is not None):
        yield note(
            f"{lost} spots of the frames sampled are exactly zero",
            "such spots are taken as lost, unless --keep-zeros is given",
        )


CHECKS = (_misread_gradients, _misread_pairs, _lost_spots)


def misfit_of(sensor: Sensor, data: NDArray) -> float:
    """Return the median χ² of `data`, under a model that serves only to compare two readings."""
    prior = turbulence(1.0, None)
    signal = simulate(sensor, prior, frames=4).slopes
    noise = _TRIAL_NOISE * float(np.sqrt(np.mean(sensor.pack(signal) ** 2)))
    chi2 = trial_solver(sensor, prior, noise, 1.0)(data).chi2
    return float(np.median(chi2)) if len(chi2) else 0.0


def trial_solver(
    sensor: Sensor, prior: Prior, noise: float, pitch: float
) -> Callable[[NDArray], Any]:
    """Make a solver that is the same on every machine, so that a resumed run estimates alike."""
    reconstructor = Reconstructor(sensor, prior, noise, pitch, backend="numpy", dtype="float64")

    def solve(data: NDArray) -> Any:
        with warnings.catch_warnings(action="ignore", category=DataWarning):  # of another scale
            return reconstructor.reconstruct(data)

    return solve

"""Predicts a reconstructor's error, by reconstructing simulated frames of its own model.

A minimum-variance estimator is linear, so its error depends on the model alone. Frames with finer
turbulence than its grid make that error honest, which the posterior covariance would not be.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.checks import one_of
from frimgpu.reconstructor.batch import Request, reconstruct_batch
from frimgpu.reconstructor.setup import Setup

_POINTS = 30_000  # of the phase toward one target, over all frames
_FRAMES = 16, 128
_IGNORABLE = ("tilt", "focus")


def frames_for(support: NDArray) -> int:
    """Return how many frames to simulate. A large pupil averages within each frame."""
    return int(np.clip(_POINTS / support.sum(), *_FRAMES))


def solved_plainly(setup: Setup, slopes: list[NDArray]) -> NDArray:
    """Reconstruct each sensor's simulated frames, with no search for faults in them.

    The CPU does it, since making these few frames there has taken longer already.
    """
    problem = setup.problem
    # A sensor that saturates would refuse strong frames, though they are of its linear model.
    scale = 1.0 if all(sensor.is_linear for sensor in problem.sensors) else 0.1 / slopes[0].std()
    slopes = [scale * each for each in slopes]
    named = problem.by_sensor("slopes", slopes if problem.takes_lists else slopes[0])
    request = Request(
        iterations=None, tolerance=1.0, max_iterations=None, reject=np.inf, is_quiet=True
    )
    return reconstruct_batch(setup.on_the_cpu(), named, request).phase / scale


def variance_of(errors: NDArray, support: NDArray, ignore: Any = ()) -> Any:
    """Return the mean variance of errors (frames, ..., ny + 1, nx + 1), less the ignored modes."""
    words = ignore if isinstance(ignore, list | tuple | set) else [ignore]
    words = [one_of("each of ignore", word, _IGNORABLE) for word in words]
    y, x = (at - at.mean() for at in np.nonzero(support))
    modes = [np.ones(len(x)), *[x, y] * ("tilt" in words), *[x**2 + y**2] * ("focus" in words)]
    basis = np.linalg.qr(np.transpose(modes))[0]
    values = errors[..., support].astype(float)
    return ((values - values @ basis @ basis.T) ** 2).mean(axis=(0, -1))

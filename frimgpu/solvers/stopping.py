"""Decides when a frame has converged. Every back end applies this one rule.

Two kinds of error outlast the others, and each has its own test.

- Smooth errors show in the phase: a step's variance must be small beside the noise variance.
  An outer scale below the root's step leaves the coarse generators rough, such errors then fade
  slowly, and the test tightens, the more so on a large grid. So it does where spiders cut the
  pupil, since the petals find their relative pistons slowly.
- Waffle-like errors, which the sensor barely sees, show in the cost. They carry α₀² of variance
  for each unit of cost and fade over about α₀/σ steps, whence the cube of σ/α₀.

The thresholds in capitals are fitted to simulations by `scripts/refit.py`, and
`scripts/convergence.py` measures what they deliver.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.model.problem import SensorProblem
from frimgpu.model.tomography.problem import TomographyProblem

QUIET_STEPS = 2
SMOOTH_STEP = 8e-3
ROUGH_STEP = 1.5e-4
CUT_STEP = 1e-4
WAFFLE_STEP = 0.16
FACTOR_STEP = 1e-5
LAYERS_STEP = 0.04
NARROW_FIELD = 0.045  # `Geometry.beam_shear`
TILT_STARS_TIGHTENING = 0.12
BRIGHT_STARS = 0.7  # `TomographyProblem.noise_ratio`
MOST_TIGHTENING = 0.008
_RELATIVE_STEP = 1e-4
_EXACT_FLOOR = 1e-19  # one step of an exact solver gets below it
_CUT_OUTLINE = 1.55  # an annulus has 1 plus its obstruction
# It multiplies the tolerance for a frame with a hole. Convergence then has long plateaus, which the
# usual rule would take for the end.
ACROSS_HOLES = 1e-3


class Stop(NamedTuple):
    """A step is quiet when all three hold:

    - its piston-removed phase variance is at most `variance` (rad²);
    - it lowers the cost χ² + |u|² by at most `energy`;
    - and by at most `relative` times the χ² of a flat wavefront, so faint signals are solved too.

    A frame has converged after QUIET_STEPS quiet steps in a row, or once rᵀ Q r has fallen to
    `floor` times its first value, where rounding leaves nothing to gain.
    """

    variance: float
    energy: float
    relative: float
    floor: float

    def times(self, tolerance: float) -> "Stop":
        variance, energy, relative, floor = self
        return Stop(tolerance * variance, tolerance * energy, tolerance * relative, floor)


def stop_for(problem: SensorProblem, tolerance: float, dtype: np.dtype) -> Stop:
    """Return the rule for iterating with one sensor, with its thresholds times `tolerance`."""
    levels = problem.fractal.levels
    valid = problem.sensor.count / 2  # subapertures
    smoothness = min(1.0, 4 * levels[0].square.along) ** 10 if levels else 1.0
    rough = ROUGH_STEP * 128 / problem.fractal.cells
    step = rough + (SMOOTH_STEP - rough) * smoothness
    if _outline(problem.sensor.lit_cells(problem.weights)) > _CUT_OUTLINE:
        step = min(step, CUT_STEP)
    return Stop(
        variance=float(tolerance * step * problem.noise_variance),
        energy=tolerance * WAFFLE_STEP * valid * (valid / 1000) ** 0.12 * problem.noise_ratio**3,
        relative=tolerance * _RELATIVE_STEP,
        floor=1e-4 * float(np.finfo(dtype).eps) ** 2,
    )


def stop_for_factor(problem: SensorProblem, tolerance: float, dtype: np.dtype) -> Stop:
    """Return the exact solver's rule: one step that lowers the cost by at most `energy` ends it.

    Missing slopes leave modes that only the prior holds, and those show in the cost by (σ/α₀)².
    """
    energy = FACTOR_STEP * problem.sensor.valid * min(1.0, problem.noise_ratio**2)
    return Stop(
        variance=math.inf,
        energy=tolerance * energy,
        relative=tolerance * _RELATIVE_STEP,
        floor=np.finfo(dtype).eps.item() ** 2,
    )


def stop_for_close(energy: float, tolerance: float, dtype: np.dtype) -> Stop:
    """Return the rule for a preconditioner close to A⁻¹.

    A step then gains about all the cost that is left. A remaining cost of ε adds at most the share
    ε to the error variance of any mode.
    """
    floor = max((10 * float(np.finfo(dtype).eps)) ** 2, _EXACT_FLOOR * min(tolerance, 1))
    return Stop(math.inf, tolerance * energy, tolerance * _RELATIVE_STEP, floor)


def stop_for_layers(problem: TomographyProblem, tolerance: float, dtype: np.dtype) -> Stop:
    """Return the rule for tomography, which watches only the cost.

    The errors that fade last are those that the stars barely see. In a narrow field they hardly
    reach the targets. They do where the beams part in the turbulence, or where only tilt stars tell
    the layers' curvatures apart, so there the rule is tighter. It is tighter for bright stars too,
    whose steps are shorter.
    """
    geometry = problem.geometry
    _, slopes = problem.matrix_shape
    tightening = (NARROW_FIELD / max(NARROW_FIELD, geometry.beam_shear)) ** 8
    lacks_tilt = any("tilt" in star.ignore for star in geometry.stars)
    if lacks_tilt and sum("tilt" not in star.ignore for star in geometry.stars) > 1:
        tightening *= TILT_STARS_TIGHTENING
    tightening = min(tightening, (problem.noise_ratio / BRIGHT_STARS) ** 2)
    return Stop(
        variance=math.inf,
        energy=tolerance * max(tightening, MOST_TIGHTENING) * LAYERS_STEP * slopes**0.5,
        relative=tolerance * _RELATIVE_STEP,
        floor=1e-4 * float(np.finfo(dtype).eps) ** 2,
    )


def _outline(mask: NDArray) -> float:
    """Return the length of the mask's edge, divided by that of its bounding box."""
    padded = np.pad(mask, 1)
    edge = sum(np.count_nonzero(np.diff(padded, axis=axis)) for axis in (0, 1))
    return edge / sum(2 * (np.ptp(along) + 1) for along in np.nonzero(mask))

"""Deformable mirrors: from a phase on the sensor's corners to commands, and back to slopes.

A mirror's shape is the phase that it takes away, so commands make it equal to the turbulence.
"""

import math
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from frimgpu._pickles import Picklable, plain_matrix, restored_matrix
from frimgpu.common.arrays import (
    Array,
    floating,
    host_array,
    on_the_arrays_gpu,
    placed_like,
    real_array,
)
from frimgpu.common.checks import positive
from frimgpu.common.errors import InputError
from frimgpu.common.once import computed_once
from frimgpu.loop import sampling
from frimgpu.model.sensors.shack_hartmann import ShackHartmann
from frimgpu.operators.chebyshev import Chebyshev
from frimgpu.operators.linear_map import LinearMap

WARM_REDUCTION = 0.05  # of a fit's error, by the one sweep that a control step makes
NEGLIGIBLE_INFLUENCE = 1e-5


class Mirror(Picklable):
    """What the controller needs of a mirror. It is centred on the axis.

    The commands that fit a phase w solve H c = `projection` w, by `solver`. Without a solver, H is
    the identity. These matrices list the commands in `order`, which runs across the pupil as the
    corners do and so makes their products quick. `interaction_matrix` has the user's order.

    `count` is the number of commands. The mirror is conjugate to `height`, in metres. The cells of
    its mask are `pitch` metres wide, or as wide as the first star's.
    """

    count: int
    height: float
    pitch: float | None
    order: NDArray
    projection: LinearMap
    solver: Chebyshev | None = None
    is_cubic = False  # whether it is fitted to a cubic interpolation between the corners
    interaction_matrix: Any  # (2 * valid, count): slopes, packed row-major, of each unit command
    _image: "ShapeImage"

    def __init__(self, mask: ArrayLike, height: float, pitch: float | None) -> None:
        given = ShackHartmann.from_mask(mask)
        self.sensor = ShackHartmann.from_mask(given.mask)
        if not isinstance(height, Real) or not math.isfinite(height):
            raise InputError(f"a mirror's height is a number of metres, not {height!r}")
        self.height = float(height)
        self.pitch = pitch if pitch is None else positive("pitch", pitch)

    @on_the_arrays_gpu
    def commands(self, phase: Any) -> Array:
        """Fit the mirror to a phase.

        Parameters
        ----------
        phase
            The phase (ny + 1, nx + 1), in radians.

        Returns
        -------
        array
            The commands, (count,), whose shape comes closest to it.
        """
        wanted = self.projection(_vector("phase", phase, self.sensor.support.shape))
        if self.solver is None:
            return wanted
        commands = self.solver.solve(wanted)
        return commands[placed_like(commands, np.argsort(self.order))]

    def phase_at(self, y: NDArray, x: NDArray) -> Any:
        """Return the phase of each unit command. This serves the Controller, and is not public.

        Parameters
        ----------
        y, x
            The coordinates of some points, in cells from the mirror's first corner.

        Returns
        -------
        array
            The phases (points, count), dense or sparse.
        """
        influence, known, origin, width, scale = self._image
        weights = sampling.extrapolated(known, origin[0] + y * width, origin[1] + x * width)
        return product_with(scale * weights, influence)

    def phase_on_corners(self) -> Any:
        """Do as `phase_at` does on the mirror's own corners. This is not public either.

        Returns
        -------
        array
            The phases (corners of the support, count), dense or sparse.
        """
        return self.phase_at(*np.nonzero(self.sensor.support))

    @property
    def resolution(self) -> float:
        """The number of points across a cell at which its shape is known."""
        return self._image.width

    def slopes_over(self, y: NDArray, x: NDArray, mask: NDArray, light: Any = None) -> Any:
        """Return the interaction matrix for another sensor, or None if that overhangs the mirror.

        Its corners meet the mirror at `y` and `x`, in cells from the mirror's first corner. Those
        are vectors for an upright sensor. With `light`, see `sampling.gradient_under`.
        """
        influence, known, origin, width, scale = self._image
        y = origin[0] + y * width
        x = origin[1] + x * width
        if light is None:
            gradient = sampling.gradient_over(known, y, x, mask)
        else:
            gradient = sampling.gradient_under(known, y, x, light, mask)
        return (
            None if gradient is None else without_tails(product_with(scale * gradient, influence))
        )

    def _saved(self) -> dict[str, Any]:
        solver = self.solver
        influence, *placement = self._image
        parts = {
            "mask": self.sensor.mask,
            "projection": plain_matrix(self.projection.matrix),
            "solver": solver
            and (plain_matrix(solver.iteration.matrix), solver.scale, solver.weights),
            "interaction_matrix": plain_matrix(self.interaction_matrix),
            "image": (plain_matrix(influence), *placement),
        }
        taken = "sensor", "_image", *parts
        return parts | {"attributes": {k: v for k, v in super()._saved().items() if k not in taken}}

    def _load(self, saved: dict[str, Any]) -> None:
        vars(self).update(saved["attributes"])
        self.sensor = ShackHartmann.from_mask(saved["mask"])
        self.projection = LinearMap(restored_matrix(saved["projection"]))
        if saved["solver"] is not None:
            iteration, scale, weights = saved["solver"]
            self.solver = Chebyshev(LinearMap(restored_matrix(iteration)), scale, weights)
        self.interaction_matrix = restored_matrix(saved["interaction_matrix"])
        influence, *placement = saved["image"]
        self._image = ShapeImage(restored_matrix(influence), *placement)


class ShapeImage(NamedTuple):
    """The influence functions on a grid of points, with the mirror's first corner at `origin`."""

    influence: Any  # (points, count)
    known: NDArray  # boolean map of the points
    origin: tuple[float, float] = (0.0, 0.0)
    width: float = 1.0  # of a cell, in points
    scale: float = 1.0  # to radians


class CornerMirror(Mirror):
    """A mirror whose shape is known at the sensor's corners."""

    @on_the_arrays_gpu
    def shape(self, commands: Any) -> Array:
        """Give the phase that the mirror takes away.

        Parameters
        ----------
        commands
            The commands, (count,).

        Returns
        -------
        array
            The phase (ny + 1, nx + 1) in radians, which is zero outside the support.
        """
        phase = self._influence(_vector("commands", commands, (self.count,)))
        return phase.reshape(self.sensor.support.shape)

    @computed_once
    def _influence(self) -> LinearMap:
        on_support = sparse.diags_array(self.sensor.support.ravel().astype(float))
        return LinearMap(on_support @ self._image.influence)

    def _set_influence(self, matrix: Any) -> None:
        self.count = matrix.shape[1]
        self.order = np.arange(self.count)
        self.interaction_matrix = self.sensor.matrix() @ matrix
        self._image = ShapeImage(matrix.copy(), self.sensor.support)


def _vector(name: str, values: Any, shape: tuple[int, ...]) -> Array:
    values = real_array(name, values)
    if values.shape != shape:
        raise InputError(f"{name} must have shape {shape}, not {values.shape}")
    return floating(values).ravel()


def checked_matrix(name: str, matrix: Any) -> Any:
    matrix = sparse.csr_array(matrix) if sparse.issparse(matrix) else host_array(name, matrix)
    if (
        matrix.ndim != 2
        or not np.isfinite(matrix.data if sparse.issparse(matrix) else matrix).all()
    ):
        raise InputError(f"{name} must be a 2-D matrix of finite numbers")
    return matrix


def product_with(matrix: Any, influence: Any) -> Any:
    if sparse.issparse(influence) or influence.flags.c_contiguous:
        return matrix @ influence
    return np.transpose([matrix @ each for each in influence.T])  # SciPy would copy it all first


def without_tails(influence: Any) -> sparse.csr_array:
    cutoff = NEGLIGIBLE_INFLUENCE * abs(influence).max()
    return sparse.csr_array(influence * (abs(influence) > cutoff), dtype=float)

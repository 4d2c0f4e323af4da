"""Deformable mirrors: from a phase on the sensor's corners to commands, and back to slopes.

A mirror's shape is the phase that it takes away, so commands make it equal to the turbulence.
"""

import math
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from frimgpu.common.arrays import host_array, real_array
from frimgpu.common.checks import positive, whole_number
from frimgpu.common.devices import Array, namespace, placed_like
from frimgpu.common.errors import InputError
from frimgpu.loop import sampling
from frimgpu.loop.linear import Chebyshev, LinearMap
from frimgpu.model.matrices import fried_matrix
from frimgpu.model.sensor import Sensor

_WARM_REDUCTION, _COLD_SWEEPS = 0.05, 4
_FIT_CONDITION = 300  # weaker modes follow with a lag, which keeps noise out of them
_FIT_POINTS = 4  # across a subaperture; more pixels would only slow the set-up
_NEGLIGIBLE_INFLUENCE = 1e-5


class Mirror:
    """`count` is the number of commands. A mirror is conjugate to `height`, in metres, and centred
    on the axis. The cells of its mask are `pitch` metres wide, or as wide as the first star's.

    The commands, in this `order`, are `target` times the phase, solved by `solver` if there is one.
    """

    count: int
    height: float
    pitch: float | None
    order: NDArray
    target: LinearMap
    solver: Chebyshev | None = None
    response: Any  # (2 * valid, count): slopes, packed row-major, of each unit command
    _image: "_Image"

    def __init__(self, mask: ArrayLike, height: float, pitch: float | None) -> None:
        given = Sensor.from_mask(host_array("the mask", mask))
        self.sensor = Sensor.from_mask(given.mask)
        if not isinstance(height, Real) or not math.isfinite(height):
            raise InputError(f"a mirror's height is a number of metres, not {height!r}")
        self.height, self.pitch = (
            float(height),
            pitch if pitch is None else positive("pitch", pitch),
        )

    def commands(self, phase: Any) -> Array:
        """Fit the mirror to a phase.

        Parameters
        ----------
        phase
            (ny + 1, nx + 1), in radians.

        Returns
        -------
        array
            The commands, (count,), whose shape comes closest to it.
        """
        wanted = self.target(_vector("phase", phase, self.sensor.support.shape))
        if self.solver is None:
            return wanted
        commands = namespace(wanted).zeros_like(wanted)
        for _ in range(_COLD_SWEEPS):
            commands = self.solver.sweep(wanted, commands)
        return commands[placed_like(commands, np.argsort(self.order))]

    def slopes_over(self, y: NDArray, x: NDArray, mask: NDArray) -> Any:
        """As `response`, for a sensor whose corners meet the mirror at `y` and `x`, in cells
        from its own first corner. None if a subaperture misses it.
        """
        influence, known, origin, width, scale = self._image
        gradient = sampling.gradient_over(known, origin[0] + y * width, origin[1] + x * width, mask)
        return None if gradient is None else without_tails(_product(scale * gradient, influence))


class _Image(NamedTuple):
    """The mirror's shape on a grid, on which its first corner is at `origin`."""

    influence: Any  # (points, count)
    known: NDArray  # boolean map of the points
    origin: tuple[float, float] = (0.0, 0.0)
    width: float = 1.0  # of a cell, in points
    scale: float = 1.0  # to radians


class _CornerMirror(Mirror):
    """A mirror whose shape is known at the sensor's corners."""

    def shape(self, commands: Any) -> Array:
        """Give the phase that the mirror takes away.

        Parameters
        ----------
        commands
            (count,).

        Returns
        -------
        array
            (ny + 1, nx + 1) in radians, zero outside the support.
        """
        phase = self._influence(_vector("commands", commands, (self.count,)))
        return phase.reshape(self.sensor.support.shape)

    def _set_influence(self, matrix: Any) -> None:
        on_support = sparse.diags_array(self.sensor.support.ravel().astype(float))
        self._influence, self.count = LinearMap(on_support @ matrix), matrix.shape[1]
        self.response, self.order = fried_matrix(self.sensor) @ matrix, np.arange(self.count)
        self._image = _Image(matrix, self.sensor.support)


class FriedMirror(_CornerMirror):
    """A mirror with a Gaussian actuator on each corner of the subapertures.

    A command is the phase at its own actuator, in radians.

    Parameters
    ----------
    mask
        The valid subapertures, (ny, nx). For a high mirror, take `Tomograph.metapupil`.
    coupling
        The share of a poke that is seen at the next actuator.
    rings
        How many rings of further actuators surround the pupil.
    height
        For tomography: the distance that it is conjugate to, in metres.
    pitch
        For tomography: the width of a cell of `mask`, in metres; by default the first star's.

    Attributes
    ----------
    count
        The number of commands.
    actuators
        Boolean (ny + 1 + 2 rings, nx + 1 + 2 rings). The commands run over it row by row.

    Examples
    --------
    >>> import frimgpu
    >>> from frimgpu.loop import FriedMirror
    >>> data = frimgpu.simulate(frimgpu.annulus(16), frimgpu.Kolmogorov(r0=1.0))
    >>> mirror = FriedMirror(data.mask)
    >>> left = data.phase[0] - mirror.shape(mirror.commands(data.phase[0]))
    >>> print(frimgpu.phase_variance(left, data.support) < 0.01)
    True
    """

    def __init__(
        self,
        mask: ArrayLike,
        coupling: float = 0.2,
        rings: int = 1,
        *,
        height: float = 0.0,
        pitch: float | None = None,
    ) -> None:
        super().__init__(mask, height, pitch)
        if not 0 <= coupling <= 0.5:
            raise InputError(f"coupling must be between 0 and 0.5, not {coupling!r}")
        support = self.sensor.support
        self.actuators = sampling.grow(support, whole_number("rings", rings, 0))
        kept = np.flatnonzero(self.actuators)
        steps = [k for k in range(-5, 6) if coupling ** (k * k) > _NEGLIGIBLE_INFLUENCE]
        profile = [float(coupling) ** (k * k) for k in steps]
        along = [
            sum(
                p * sparse.eye_array(n, k=k)
                for k, p in zip(steps, profile, strict=True)
                if abs(k) < n
            )
            for n in self.actuators.shape
        ]
        coupled = sparse.csr_array(sparse.kron(*along))[:, kept]
        corners = np.flatnonzero(np.pad(np.ones_like(support), rings))
        self._set_influence(coupled[corners])
        # The mirror is made to pass through the phase, continued outward, at every actuator.
        self.target = LinearMap(sampling.continuation(support, rings)[kept])
        waffle = np.dot(profile, (-1.0) ** np.array(steps))
        self.solver = Chebyshev(coupled[kept], waffle**2, sum(profile) ** 2, _WARM_REDUCTION)


class MatrixMirror(_CornerMirror):
    """A mirror given by your own matrices, dense or SciPy sparse.

    Their points are those of the support, or all corners, row by row.

    Parameters
    ----------
    mask
        The valid subapertures, (ny, nx).
    projection
        (commands, points): from a phase in radians to the commands.
    influence
        (points, commands): from the commands to a phase. By default it is the pseudo-inverse of
        `projection`.
    height
        For tomography: the distance that it is conjugate to, in metres.
    pitch
        For tomography: the width of a cell of `mask`, in metres; by default the first star's.

    Attributes
    ----------
    count
        The number of commands.
    """

    def __init__(
        self,
        mask: ArrayLike,
        projection: Any,
        influence: Any = None,
        *,
        height: float = 0.0,
        pitch: float | None = None,
    ) -> None:
        super().__init__(mask, height, pitch)
        projection = self._over_corners("projection", _matrix("projection", projection))
        self.target = LinearMap(projection)
        if influence is None:
            dense = projection.toarray() if sparse.issparse(projection) else projection
            influence = np.linalg.pinv(dense * self.sensor.support.ravel())
        influence = self._over_corners("influence", _matrix("influence", influence).T).T
        if influence.shape[1] != projection.shape[0]:
            raise InputError(
                f"projection has {projection.shape[0]} commands and influence {influence.shape[1]}"
            )
        self._set_influence(influence)

    def _over_corners(self, name: str, matrix: Any) -> Any:
        support = self.sensor.support
        if matrix.shape[1] == support.size:
            return matrix
        if matrix.shape[1] != support.sum():
            raise InputError(
                f"{name} has {matrix.shape[1]} points; give the support's {support.sum()} or all "
                f"{support.size} corners"
            )
        return matrix @ sparse.eye_array(support.size, format="csr")[np.flatnonzero(support)]


class SampledMirror(Mirror):
    """A mirror whose influence functions are images, as simulators have them.

    Parameters
    ----------
    mask
        The valid subapertures, (ny, nx).
    influence
        (pixels, commands), dense or sparse, over the pixels of `pupil` row by row.
    pupil
        A 2-D image of the transmission.
    width
        Of a subaperture, in pixels. By default the sensor spans the image.
    origin
        The sensor's first corner, [y, x] in pixels from the image's corner.
    scale
        Turns `influence` into radians.
    height
        For tomography: the distance that it is conjugate to, in metres.
    pitch
        For tomography: the width of a cell of `mask`, in metres; by default the first star's.

    Attributes
    ----------
    count
        The number of commands.
    illumination
        The lit share of each subaperture, (ny, nx).
    """

    def __init__(
        self,
        mask: ArrayLike,
        influence: Any,
        pupil: ArrayLike,
        width: float | None = None,
        origin: tuple[float, float] = (0.0, 0.0),
        scale: float = 1.0,
        *,
        height: float = 0.0,
        pitch: float | None = None,
    ) -> None:
        super().__init__(mask, height, pitch)
        sensor, light = self.sensor, host_array("pupil", pupil).astype(float)
        influence = _matrix("influence", influence)
        if light.ndim != 2 or influence.shape[0] != light.size:
            raise InputError(
                f"influence has {influence.shape[0]} pixels, but the pupil has shape {light.shape}"
            )
        lit, self.count = light >= light.max() / 2, influence.shape[1]
        width = positive("width", light.shape[1] / sensor.shape[1] if width is None else width)
        y, x = (np.indices(lit.shape) + 0.5 - np.reshape(origin, (2, 1, 1))) / width
        ny, nx = sensor.shape
        row, column = (
            np.clip(np.floor(y), -1, ny).astype(int),
            np.clip(np.floor(x), -1, nx).astype(int),
        )
        cells = np.pad(sensor.order, 1, constant_values=-1)[row + 1, column + 1]
        lit_pixels = np.bincount(cells[lit & (cells >= 0)], minlength=sensor.valid)
        if not lit_pixels.all():
            raise InputError("some valid subapertures get no light from this pupil; check the mask")
        self.illumination = sensor.unpack(np.tile(lit_pixels / width**2, 2))[0]
        gradient = scale * sampling.mean_gradient(sensor, lit, cells, width)
        self.response = without_tails(_product(gradient, influence))
        self._image = _Image(influence, lit, (origin[0] - 0.5, origin[1] - 0.5), width, scale)

        # Least squares over the lit pixels, against the phase interpolated between the corners.
        grown = sampling.grow(sensor.support, 1)
        known = grown[:-1, :-1] & grown[:-1, 1:] & grown[1:, :-1] & grown[1:, 1:]
        used = (
            lit & known[row + 1, column + 1] & (y >= -1) & (x >= -1) & (y <= ny + 1) & (x <= nx + 1)
        )
        stride = max(1, int(width / _FIT_POINTS))
        used &= (np.indices(lit.shape) % stride == stride // 2).all(axis=0)
        seen = scale * without_tails(influence[np.flatnonzero(used)])
        if seen.nnz > 0.1 * np.prod(seen.shape):  # modes or splines, which BLAS does much faster
            seen = seen.toarray()
        to_pixels = sampling.bilinear(grown.shape, y[used] + 1, x[used] + 1)
        gram, pull = (without_tails(seen.T @ other) for other in (seen, to_pixels))
        # Actuators at the edge are sped up, but not those that are barely seen.
        energy = gram.diagonal()
        inverse = sparse.diags_array(1 / np.maximum(energy, 0.1 * energy.max()))
        scaled = sparse.csr_array(inverse @ gram) + 1e-6 * sparse.eye_array(self.count)
        # The products are quickest when the commands run row by row, as the corners do.
        self.order = order = np.argsort(abs(pull).argmax(axis=1), kind="stable")
        scaled = scaled[order][:, order]
        self.target = LinearMap(
            (inverse @ pull).tocsr()[order] @ sampling.continuation(sensor.support, 1)
        )
        highest = abs(scaled).sum(axis=1).max()
        self.solver = Chebyshev(scaled, highest / _FIT_CONDITION, highest, _WARM_REDUCTION)


def _vector(name: str, values: Any, shape: tuple[int, ...]) -> Array:
    values = real_array(name, values)
    if values.shape != shape:
        raise InputError(f"{name} must have shape {shape}, not {values.shape}")
    return values.astype(
        np.result_type(values.dtype.newbyteorder("="), np.float32), copy=False
    ).ravel()


def _matrix(name: str, matrix: Any) -> Any:
    matrix = sparse.csr_array(matrix) if sparse.issparse(matrix) else host_array(name, matrix)
    if (
        matrix.ndim != 2
        or not np.isfinite(matrix.data if sparse.issparse(matrix) else matrix).all()
    ):
        raise InputError(f"{name} must be a 2-D matrix of finite numbers")
    return matrix


def _product(matrix: Any, influence: Any) -> Any:
    if sparse.issparse(influence) or influence.flags.c_contiguous:
        return matrix @ influence
    return np.transpose([matrix @ each for each in influence.T])  # SciPy would copy it all first


def without_tails(influence: Any) -> sparse.csr_array:
    cutoff = _NEGLIGIBLE_INFLUENCE * abs(influence).max()
    return sparse.csr_array(influence * (abs(influence) > cutoff), dtype=float)

"""A mirror whose influence functions are images."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse

from frimgpu.common.arrays import host_array
from frimgpu.common.checks import positive
from frimgpu.common.errors import InputError
from frimgpu.loop import sampling
from frimgpu.loop.mirror import (
    WARM_REDUCTION,
    Mirror,
    ShapeImage,
    checked_matrix,
    product_with,
    without_tails,
)
from frimgpu.operators.chebyshev import Chebyshev
from frimgpu.operators.linear_map import LinearMap
from frimgpu.operators.sampling import bicubic, bilinear

_FIT_CONDITION = 300  # weaker modes follow with a lag, which keeps noise out of them
_FLAT = 0.01  # the deviation of a mode that is a piston, over its mean
_FIT_POINTS = 4  # across a subaperture; more pixels would only slow the set-up
_EVEN_LIGHT = 0.05  # the most by which an inner corner's light differs from the usual
_RESTRAINT = 0.002  # keeps the corners that are barely lit near their samples
_CORNER_SWEEPS = 3


class SampledMirror(Mirror):
    """A mirror whose influence functions are images, as simulators have them.

    Parameters
    ----------
    mask
        The valid subapertures, (ny, nx).
    influence
        The influence functions (pixels, commands), dense or sparse, over the pixels of `pupil` row
        by row.
    pupil
        A 2-D image of the transmission.
    width
        The width of a subaperture, in pixels. By default the sensor spans the image.
    origin
        The sensor's first corner, [y, x] in pixels from the image's corner.
    scale
        The factor that turns `influence` into radians.
    height
        The height to which the mirror is conjugate, in metres. It needs a Tomograph.
    pitch
        The width of a cell of `mask`, in metres; by default the sensor's, or the first star's.
    cubic
        Fit the mirror to a cubic interpolation of the corners' phases. False takes a linear one,
        which blurs the fine scales. That suits only a reconstructor that assumes too little noise.
    region
        A boolean image like `pupil`: the pixels over which the mirror is fitted. By default it is
        all that are lit. Give it for a high mirror that has parts which no beam crosses.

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
        cubic: bool = True,
        region: ArrayLike | None = None,
    ) -> None:
        super().__init__(mask, height, pitch)
        sensor = self.sensor
        light = host_array("pupil", pupil).astype(float)
        influence = checked_matrix("influence", influence)
        if light.ndim != 2 or influence.shape[0] != light.size:
            raise InputError(
                f"influence has {influence.shape[0]} pixels, but the pupil has shape {light.shape}"
            )
        lit = light >= light.max() / 2
        fitted = lit if region is None else host_array("region", region) != 0
        if fitted.shape != lit.shape or not (fitted & lit).any():
            raise InputError(
                f"region must have the pupil's shape, {lit.shape}, and some lit pixels"
            )
        self.count = influence.shape[1]
        self.is_cubic = cubic
        width = positive("width", light.shape[1] / sensor.shape[1] if width is None else width)
        edges = [
            start + width * np.arange(n + 1) for start, n in zip(origin, sensor.shape, strict=True)
        ]
        in_rows, in_columns = map(sampling.pixel_shares, edges, lit.shape)
        self.illumination = in_rows @ lit.astype(float) @ in_columns.T / width**2 * sensor.mask
        if not self.illumination[sensor.mask].all():
            raise InputError("some valid subapertures get no light from this pupil; check the mask")

        gradient = scale * sampling.mean_gradient(sensor, lit, *edges)
        self.interaction_matrix = without_tails(product_with(gradient, influence))
        self._image = ShapeImage(influence, lit, (origin[0] - 0.5, origin[1] - 0.5), width, scale)

        # Least squares over the lit pixels, against the phase interpolated between the corners.
        seen, to_pixels, continuation = self._fitted_pixels(fitted & lit, cubic)
        filled = seen.nnz / np.prod(seen.shape)
        if filled > 0.1:  # modes or splines, which BLAS does much faster
            seen = seen.toarray()
        if filled > 0.5 and (seen.std(axis=0) >= _FLAT * abs(seen.mean(axis=0))).all():
            seen -= seen.mean(axis=0)  # modes may have a piston, and none is there to take it away
        gram, cross = (without_tails(seen.T @ other) for other in (seen, to_pixels))
        # Actuators at the edge are sped up, but not those that are barely seen.
        energy = gram.diagonal()
        inverse = sparse.diags_array(1 / np.maximum(energy, 0.1 * energy.max()))
        scaled = sparse.csr_array(inverse @ gram) + 1e-6 * sparse.eye_array(self.count)
        # The products are quickest when the commands run row by row, as the corners do.
        self.order = order = np.argsort(abs(cross).argmax(axis=1), kind="stable")
        scaled = scaled[order][:, order]
        self.projection = LinearMap((inverse @ cross).tocsr()[order] @ continuation)
        highest = abs(scaled).sum(axis=1).max()
        self.solver = Chebyshev.of(scaled, highest / _FIT_CONDITION, highest, WARM_REDUCTION)

    def phase_on_corners(self) -> Any:
        """Return the corners' phases whose interpolation comes closest to each command's shape.

        Plain samples would not do, since the fit to them overshoots by some per cent. A pyramid
        that is saturated somewhere cannot correct that, and the commands would grow in every step.
        This serves the Controller, and is not public.

        Returns
        -------
        array
            The phases (corners of the support, count), dense or sparse.
        """
        seen, to_pixels, continuation = self._fitted_pixels(self._image.known, cubic=True)
        continuation = continuation[:, np.flatnonzero(self.sensor.support)]
        gram = continuation.T @ (to_pixels.T @ to_pixels) @ continuation
        wanted = continuation.T @ (to_pixels.T @ seen)
        # The inner corners converge at once. Those at the rim hang together, and are solved for.
        light = gram.sum(axis=1)
        is_rim = abs(light / np.median(light) - 1) > _EVEN_LIGHT
        at_rim = sparse.eye_array(len(light), format="csr")[np.flatnonzero(is_rim)]
        restraint = _RESTRAINT * light.max() * np.eye(is_rim.sum())
        for_rim = np.linalg.inv((at_rim @ gram @ at_rim.T).toarray() + restraint)
        for_inner = sparse.diags_array(~is_rim / (abs(gram).sum(axis=1) + is_rim))
        phase = without_tails(super().phase_on_corners())
        for step in [for_inner, at_rim.T @ without_tails(for_rim) @ at_rim] * _CORNER_SWEEPS:
            phase = without_tails(phase + step @ (wanted - gram @ phase))
        return phase

    def _fitted_pixels(self, lit: NDArray, cubic: bool) -> tuple[Any, Any, Any]:
        """Return three sparse matrices for the `lit` pixels, over which the mirror is fitted.

        They are the influence functions (pixels, count), the interpolation (pixels, padded corners)
        and the continuation of the phase beyond the support (padded corners, corners).
        """
        influence, _, origin, width, scale = self._image
        y, x = (np.indices(lit.shape) - np.reshape(origin, (2, 1, 1))) / width
        ny, nx = self.sensor.shape
        row = np.clip(np.floor(y), -1, ny).astype(int)
        column = np.clip(np.floor(x), -1, nx).astype(int)
        grown = sampling.grow(self.sensor.support, 1)
        known = grown[:-1, :-1] & grown[:-1, 1:] & grown[1:, :-1] & grown[1:, 1:]
        used = (
            lit & known[row + 1, column + 1] & (y >= -1) & (x >= -1) & (y <= ny + 1) & (x <= nx + 1)
        )
        stride = max(1, int(width / _FIT_POINTS))
        used &= (np.indices(lit.shape) % stride == stride // 2).all(axis=0)
        rings, between = (2, bicubic) if cubic else (1, bilinear)
        shape = ny + 1 + 2 * rings, nx + 1 + 2 * rings
        return (
            scale * without_tails(influence[np.flatnonzero(used)]),
            between(shape, y[used] + rings, x[used] + rings),
            sampling.continuation(self.sensor.support, rings),
        )

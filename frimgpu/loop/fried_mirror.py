"""A mirror with an actuator on each corner of the subapertures."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from frimgpu.common.checks import whole_number
from frimgpu.common.errors import InputError
from frimgpu.loop import sampling
from frimgpu.loop.mirror import NEGLIGIBLE_INFLUENCE, WARM_REDUCTION, CornerMirror
from frimgpu.operators.chebyshev import Chebyshev
from frimgpu.operators.linear_map import LinearMap


class FriedMirror(CornerMirror):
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
        The height to which the mirror is conjugate, in metres. It needs a Tomograph.
    pitch
        The width of a cell of `mask`, in metres; by default the sensor's, or the first star's.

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
        steps = [k for k in range(-5, 6) if coupling ** (k * k) > NEGLIGIBLE_INFLUENCE]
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
        self.projection = LinearMap(sampling.continuation(support, rings)[kept])
        waffle = np.dot(profile, (-1.0) ** np.array(steps))
        self.solver = Chebyshev.of(coupled[kept], waffle**2, sum(profile) ** 2, WARM_REDUCTION)

"""The fractal operator K and its relatives, for use on their own."""

from collections.abc import Callable
from functools import partial
from typing import Any

from numpy.typing import DTypeLike

from frimgpu._pickles import Picklable
from frimgpu.backends import open_backend
from frimgpu.common.arrays import Array, float_type, namespace, placed_like, real_array, to_host
from frimgpu.common.checks import whole_number
from frimgpu.common.errors import InputError
from frimgpu.common.once import once_in
from frimgpu.model.fractal import build_fractal
from frimgpu.model.priors import Prior
from frimgpu.model.sensors.shack_hartmann import check_size


class FractalOperator(Picklable):
    """The operator K, which turns white noise into a turbulent screen in O(N).

    K Kᵀ approximates the covariance of `prior`. Its input, the generators, has unit variance. Every
    method takes and returns NumPy or CuPy arrays.

    Parameters
    ----------
    n
        The number of cells along a side, so the grid has (n + 1)² points. With root="corners" it is
        a power of two, and with root="auto" a power of two times 1 to 7.
    prior
        A `Kolmogorov`, `VonKarman` or `StructureFunction`.
    pitch
        The distance between points, in the unit of the prior's lengths.
    root, backend, dtype
        As for `Reconstructor`.

    Examples
    --------
    >>> import numpy as np
    >>> import frimgpu
    >>> k = frimgpu.FractalOperator(16, frimgpu.Kolmogorov(r0=1.0))
    >>> generators = np.random.default_rng(0).normal(size=(17, 17))
    >>> screen = k.apply(generators)
    >>> np.allclose(k.apply_inverse(screen), generators)
    True
    """

    def __init__(
        self,
        n: int,
        prior: Prior,
        pitch: float = 1.0,
        root: str = "corners",
        backend: str = "auto",
        dtype: DTypeLike = "float64",
    ) -> None:
        check_size(whole_number("n", n), n)
        self._fractal = build_fractal(n, prior, pitch, root)
        self._dtype = float_type(dtype)
        if self._fractal.cells != n:
            raise InputError(
                f'root="{root}" has no grid of {n} cells a side; the next is {self._fractal.cells}'
            )
        self._backend = open_backend(backend)
        self._arguments = {
            "n": n,
            "prior": prior,
            "pitch": pitch,
            "root": root,
            "backend": backend,
            "dtype": self._dtype.name,
        }
        self._operators: dict[str, Callable[[Array], Array]] = {}

    @property
    def backend(self) -> str:
        """The name of the back end in use."""
        return self._backend.name

    def apply(self, u: Any) -> Array:
        """Apply K: turn generators into a screen.

        Parameters
        ----------
        u
            Generators, (..., n + 1, n + 1).

        Returns
        -------
        array
            The phase in radians, of the same shape.
        """
        return self._run("apply", u)

    def apply_transpose(self, w: Any) -> Array:
        """Apply Kᵀ.

        Parameters
        ----------
        w
            Values on the points, (..., n + 1, n + 1).

        Returns
        -------
        array
            Values on the generators, of the same shape.
        """
        return self._run("apply_transpose", w)

    def apply_inverse(self, w: Any) -> Array:
        """Apply K⁻¹: find the generators of a screen.

        Parameters
        ----------
        w
            A phase in radians, (..., n + 1, n + 1).

        Returns
        -------
        array
            The generators, of the same shape.
        """
        return self._run("apply_inverse", w)

    def apply_inverse_transpose(self, u: Any) -> Array:
        """Apply K⁻ᵀ.

        Parameters
        ----------
        u
            Values on the generators, (..., n + 1, n + 1).

        Returns
        -------
        array
            Values on the points, of the same shape.
        """
        return self._run("apply_inverse_transpose", u)

    def _saved(self) -> dict[str, Any]:
        return self._arguments

    def _load(self, saved: dict[str, Any]) -> None:
        type(self).__init__(self, **saved)

    def _run(self, name: str, values: Any) -> Array:
        values = real_array("the operand", values)
        side = self._fractal.side
        if values.shape[-2:] != (side, side):
            raise InputError(f"the operand must end in shape {(side, side)}, not {values.shape}")
        xp = namespace(values)
        if values.size == 0:
            return xp.empty(values.shape, self._dtype)
        build = partial(self._backend.fractal_operator, self._fractal, name, self._dtype)
        operator = once_in(self._operators, name, build)
        grids = values.reshape(-1, side, side)
        result = operator(grids if self._backend.on_device else to_host(grids))
        return placed_like(values, result).reshape(values.shape)

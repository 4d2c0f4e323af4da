"""K and Kᵀ, level by level, with the vector updates of conjugate gradients fused into them.

`expand` goes from the root down, and `contract` from the finest level up. Each visits the blocks
that `layout.py` lists, and for each makes or gathers a centre and two edge mid-points.
"""

from typing import Any, NamedTuple

from numpy.typing import NDArray

from frimgpu.backends.numba import layout as at
from frimgpu.backends.numba.compile import inner
from frimgpu.backends.numba.layout import FractalTables
from frimgpu.backends.numba.simd import (
    item,
    load,
    load_interleaved,
    load_point,
    one_back,
    per_frame,
    shared,
    span,
    store,
    store_interleaved,
    store_total,
    zero,
)
from frimgpu.backends.numba.work import ALPHA, BETA, NEXT_RHO, PRIOR_ENERGY, WorkArrays


class GeneratorSystem(NamedTuple):
    """This holds K, and the diagonal preconditioner Q in the order of the unknowns."""

    fractal_tables: FractalTables
    diagonal: NDArray


@inner
def new_direction(r: NDArray, p: NDArray, diagonal: NDArray, i: int, beta: Any, keep: bool) -> Any:
    if keep:
        return load(p, i)
    value = shared(p, diagonal, i) * load(r, i) + beta * load(p, i)
    store(p, i, value)
    return value


@inner
def descend(
    x: NDArray, r: NDArray, p: NDArray, diagonal: NDArray, i: int, alpha: Any, gradient: Any
) -> Any:
    direction = load(p, i)
    store(x, i, load(x, i) + alpha * direction)
    residual = load(r, i) - alpha * (gradient + direction)
    store(r, i, residual)
    return shared(r, diagonal, i) * residual * residual


@inner
def root_product(
    fractal_tables: FractalTables, matrix: NDArray, source: NDArray, origin: int, i: int
) -> Any:
    total = zero(source)
    for j in range(len(fractal_tables.root_points)):
        value = load_point(source, origin + item(fractal_tables.root_points, j))
        total += shared(source, matrix, j * fractal_tables.root_size + i) * value
    return total


def expand(system: GeneratorSystem, work: WorkArrays, p: NDArray, keep: bool) -> None:
    """Compute p ← Q r + β p (unless `keep`), then w ← K p and PRIOR_ENERGY ← |p|²."""
    fractal_tables, q = system
    r = work.r
    w = work.w
    centres = work.carry
    table = fractal_tables.coefficients
    blocks = fractal_tables.blocks
    levels = fractal_tables.levels
    n = span(p)
    beta = per_frame(p, work.scalars, BETA)
    energy = zero(p)

    for i in range(0, fractal_tables.root_size, n):
        u = new_direction(r, p, q, i, beta, keep)
        energy += u * u
    for i in range(0, fractal_tables.root_size, n):
        store(
            w,
            fractal_tables.root_origin + i,
            root_product(fractal_tables, fractal_tables.root_forward, p, 0, i),
        )

    for k in range(len(levels)):
        row = levels[k, 2]
        fine_row = levels[k, 3]
        previous = zero(p)
        for b in range(levels[k, 0], levels[k, 1]):
            i = item(blocks, 3 * b)
            fine = item(blocks, 3 * b + 1)
            c = item(blocks, 3 * b + 2)
            slot = fractal_tables.root_size + 3 * b * n
            u = new_direction(r, p, q, slot, beta, keep)
            uh = new_direction(r, p, q, slot + n, beta, keep)
            uv = new_direction(r, p, q, slot + 2 * n, beta, keep)
            energy += u * u + uh * uh + uv * uv

            corner = load(w, i)
            below = load(w, i + row)
            top = corner + load(w, i + 1)
            centre = shared(w, table, c + at.CENTRE_OWN * n) * u
            centre += shared(w, table, c + at.CENTRE_WEIGHT * n) * (
                top + (below + load(w, i + row + 1))
            )
            h = (
                shared(w, table, c + at.H_OWN * n) * uh
                + shared(w, table, c + at.H_ALONG * n) * top
                + shared(w, table, c + at.H_ACROSS * n) * (centre + load(centres, i - row))
            )
            v = (
                shared(w, table, c + at.V_OWN * n) * uv
                + shared(w, table, c + at.V_ALONG * n) * (corner + below)
                + shared(w, table, c + at.V_ACROSS * n) * centre
                + shared(w, table, c + at.V_ACROSS_LEFT * n) * one_back(w, previous, centre)
            )
            store(centres, i, centre)
            store_interleaved(w, fine, corner, h)
            store_interleaved(w, fine + fine_row, v, centre)
            previous = centre
    store_total(p, work.scalars, PRIOR_ENERGY, energy)


def contract(system: GeneratorSystem, work: WorkArrays, x: NDArray, p: NDArray) -> None:
    """Compute x ← x + α p, r ← r - α (Kᵀ z + p) and NEXT_RHO ← rᵀ Q r. Kᵀ is written as gathers.

    Where the block before is no neighbour, its last point is inactive or past the border, and so
    holds the zero that the true neighbour would.
    """
    fractal_tables, q = system
    r = work.r
    z = work.z
    carry = work.carry
    table = fractal_tables.coefficients
    blocks = fractal_tables.blocks
    levels = fractal_tables.levels
    n = span(p)
    alpha = per_frame(p, work.scalars, ALPHA)
    rho = zero(p)

    for k in range(len(levels) - 1, -1, -1):
        row = levels[k, 2]
        fine_row = levels[k, 3]
        previous = previous_h = zero(p)
        for b in range(levels[k, 0], levels[k, 1]):
            i = item(blocks, 3 * b)
            fine = item(blocks, 3 * b + 1)
            c = item(blocks, 3 * b + 2)
            corner, h = load_interleaved(z, fine)
            v, centre = load_interleaved(z, fine + fine_row)
            h_below = load_interleaved(z, fine + 2 * fine_row)[1]
            v_right = load_interleaved(z, fine + fine_row + 2)[0]
            centre += shared(z, table, c + at.H_ACROSS * n) * h
            centre += shared(z, table, c + at.H_ACROSS_BELOW * n) * h_below
            centre += shared(z, table, c + at.V_ACROSS * n) * v
            centre += shared(z, table, c + at.V_ACROSS_RIGHT * n) * v_right

            # Each corner gets a share from its own row of cells, and one from the row above.
            from_centre = shared(z, table, c + at.CENTRE_WEIGHT * n) * centre
            from_h = shared(z, table, c + at.H_ALONG * n) * h
            down = from_centre + one_back(z, previous, from_centre)
            down += shared(z, table, c + at.V_ALONG * n) * v
            across = from_h + one_back(z, previous_h, from_h)
            store(z, i, (corner + across) + (down + load(carry, i - row)))
            store(carry, i, down)
            previous = from_centre
            previous_h = from_h

            slot = fractal_tables.root_size + 3 * b * n
            u = shared(z, table, c + at.CENTRE_OWN * n) * centre
            uh = shared(z, table, c + at.H_OWN * n) * h
            uv = shared(z, table, c + at.V_OWN * n) * v
            gain = descend(x, r, p, q, slot, alpha, u) + descend(x, r, p, q, slot + n, alpha, uh)
            rho += gain + descend(x, r, p, q, slot + 2 * n, alpha, uv)

    for i in range(0, fractal_tables.root_size, n):
        u = root_product(
            fractal_tables, fractal_tables.root_backward, z, fractal_tables.root_origin, i
        )
        rho += descend(x, r, p, q, i, alpha, u)
    store_total(p, work.scalars, NEXT_RHO, rho)

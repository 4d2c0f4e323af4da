"""A layer's K and Kᵀ, driven by a table of terms, with the vector updates fused into them.

The planes and blocks are those of `layout.py`. A level's new points have three more planes, each
`shift` beyond the last. So every term is a vector of weights times a vector at a fixed offset.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from frimgpu.backends.numba.compile import inner
from frimgpu.backends.numba.generator_space import (
    GeneratorSystem,
    descend,
    new_direction,
    root_product,
)
from frimgpu.backends.numba.layout import FractalTables, Layout
from frimgpu.backends.numba.simd import (
    item,
    load,
    load_interleaved,
    per_frame,
    span,
    store,
    store_interleaved,
    store_total,
    zero,
)
from frimgpu.backends.numba.work import ALPHA, BETA, NEXT_RHO, PRIOR_ENERGY, WorkArrays
from frimgpu.operators.layer_fractal import NEIGHBOURS, LayerFractal

# A term is a kind of new point, which of its 13 weights, and whether it is read backward.
_Term = tuple[tuple[int, int], int, bool]
_PLANES = {(0, 0): 0, (1, 1): 1, (0, 1): 2, (1, 0): 3}
_MAKING = [(kind, n, False) for kind in NEIGHBOURS for n in range(13)]


def _gathering(target: tuple[int, int], *kinds: tuple[int, int]) -> list[_Term]:
    """List the terms by which points of the other kinds pass values back to the `target` kind."""
    return [
        (kind, n, True)
        for n in range(1, 13)
        for kind in kinds
        if tuple((kind + NEIGHBOURS[kind][n - 1]) % 2) == target
    ]


_TERMS = _MAKING + _gathering((1, 1), (0, 1), (1, 0))
_TERMS += _gathering((0, 0), (1, 1)) + _gathering((0, 0), (0, 1), (1, 0))
# Where each sum's terms begin. The first of a new point's is its generator's.
_CENTRE, _H, _V, _TO_CENTRE, _TO_CORNER, _END = 0, 13, 26, 39, 51, 75
_SHIFT, _OFFSETS = 4, 5  # columns that `levels` gains


def layer_layout(fractal: LayerFractal, active: NDArray, span: int, dtype: np.dtype) -> Layout:
    def coefficients(level: int, cells: int, y: NDArray, x: NDArray) -> tuple[NDArray, NDArray]:
        room = [
            y.clip(max=4),
            (cells - y).clip(max=4),
            x.clip(max=4),
            (cells - x).clip(max=span + 4),
        ]
        _, sample, choice = np.unique(
            [1, 5, 25, 125] @ np.array(room), return_index=True, return_inverse=True
        )
        rows, columns = np.broadcast_arrays(y[sample, None], x[sample, None] + np.arange(span))
        reach = np.arange(-2, 3)
        around = rows + reach[:, None, None, None], columns + reach[:, None, None]
        weights = {kind: fractal.weights(level, kind, *around) for kind in NEIGHBOURS}
        table = []
        for term in _TERMS:
            kind, n, is_backward = term
            _, dy, dx = _source_of(term) if is_backward else (0, 0, 0)
            table.append(weights[kind][dy + 2, dx + 2, ..., n])
        return np.stack(table, axis=1).ravel(), choice * _END * span

    return Layout(fractal.plain, active, span, dtype, coefficients)


def layer_tables(layout: Layout) -> tuple[FractalTables, NDArray]:
    """Return a layer's tables, with each term's offset and the place of its weights.

    Most vectors of weights are alike. With each kept once, they all stay in the first cache.
    """
    tables = layout.fractal_tables
    shift = layout.plane_size - layout.finest.end
    steps = np.outer(tables.levels[:, 2], [0, 1, 0]) + np.array([shift, 0, 1])
    sources = np.array(list(map(_source_of, _TERMS)))
    vectors = tables.coefficients.view(f"V{layout.span * layout.dtype.itemsize}")
    distinct, terms = np.unique(vectors, return_inverse=True)
    tables = tables._replace(
        levels=np.c_[tables.levels, steps[:, 0], steps @ sources.T],
        blocks=(tables.blocks // [1, 1, layout.span]).astype(np.int32),
        coefficients=distinct.view(layout.dtype),
    )
    return tables, (terms * layout.span).astype(np.int32)


def planes_size(layout: Layout) -> int:
    return layout.plane_size + 3 * (layout.plane_size - layout.finest.end)


def _source_of(term: _Term) -> tuple[int, int, int]:
    """Return the plane that a term reads, and its rows and columns from the block."""
    kind, n, is_backward = term
    (dy, y), (dx, x) = (divmod(int(each), 2) for each in kind + NEIGHBOURS[kind][n - 1])
    return (_PLANES[kind], -dy, -dx) if is_backward else (_PLANES[y, x], dy, dx)


@inner
def _sum(
    planes: NDArray, i: int, table: NDArray, terms: NDArray, c: int, level: NDArray, first: int
) -> Any:
    """Add up a term for each neighbour, as two sums that are under way together."""
    even = odd = zero(planes)
    for k in range(6):
        t = first + 2 * k
        even += load(table, item(terms, c + t)) * load(planes, i + item(level, _OFFSETS + t))
        odd += load(table, item(terms, c + t + 1)) * load(planes, i + item(level, _OFFSETS + t + 1))
    return even + odd


@inner
def expand(
    system: GeneratorSystem, terms: NDArray, work: WorkArrays, p: NDArray, keep: bool
) -> None:
    """Compute p ← Q r + β p (unless `keep`), then w ← K p and PRIOR_ENERGY ← |p|²."""
    tables, q = system
    r = work.r
    w = work.w
    table = tables.coefficients
    blocks = tables.blocks
    n = span(p)
    beta = per_frame(p, work.scalars, BETA)
    energy = zero(p)
    for i in range(0, tables.root_size, n):
        u = new_direction(r, p, q, i, beta, keep)
        energy += u * u
    for i in range(0, tables.root_size, n):
        store(w, tables.root_origin + i, root_product(tables, tables.root_forward, p, 0, i))

    for level in tables.levels:
        centres = level[_SHIFT]
        for b in range(level[0], level[1]):
            i = item(blocks, 3 * b)
            c = item(blocks, 3 * b + 2)
            u = new_direction(r, p, q, tables.root_size + 3 * b * n, beta, keep)
            energy += u * u
            store(
                w,
                centres + i,
                load(table, item(terms, c + _CENTRE)) * u
                + _sum(w, i, table, terms, c, level, _CENTRE + 1),
            )
        for b in range(level[0], level[1]):
            i = item(blocks, 3 * b)
            fine = item(blocks, 3 * b + 1)
            c = item(blocks, 3 * b + 2)
            slot = tables.root_size + 3 * b * n
            uh = new_direction(r, p, q, slot + n, beta, keep)
            uv = new_direction(r, p, q, slot + 2 * n, beta, keep)
            energy += uh * uh + uv * uv
            h = load(table, item(terms, c + _H)) * uh + _sum(w, i, table, terms, c, level, _H + 1)
            v = load(table, item(terms, c + _V)) * uv + _sum(w, i, table, terms, c, level, _V + 1)
            store_interleaved(w, fine, load(w, i), h)
            store_interleaved(w, fine + level[3], v, load(w, centres + i))
    store_total(p, work.scalars, PRIOR_ENERGY, energy)


@inner
def contract(
    system: GeneratorSystem, terms: NDArray, work: WorkArrays, x: NDArray, p: NDArray
) -> None:
    """Compute x ← x + α p, r ← r - α (Kᵀ z + p) and NEXT_RHO ← rᵀ Q r. Kᵀ is written as gathers."""
    tables, q = system
    r = work.r
    z = work.z
    table = tables.coefficients
    blocks = tables.blocks
    n = span(p)
    alpha = per_frame(p, work.scalars, ALPHA)
    rho = zero(p)
    for k in range(len(tables.levels) - 1, -1, -1):
        level = tables.levels[k]
        shift = level[_SHIFT]
        for b in range(level[0], level[1]):
            i = item(blocks, 3 * b)
            fine = item(blocks, 3 * b + 1)
            c = item(blocks, 3 * b + 2)
            corner, h = load_interleaved(z, fine)
            v, centre = load_interleaved(z, fine + level[3])
            store(z, i, corner)
            store(z, i + shift, centre)
            store(z, i + 2 * shift, h)
            store(z, i + 3 * shift, v)
            slot = tables.root_size + 3 * b * n
            rho += descend(x, r, p, q, slot + n, alpha, load(table, item(terms, c + _H)) * h)
            rho += descend(x, r, p, q, slot + 2 * n, alpha, load(table, item(terms, c + _V)) * v)
        for b in range(level[0], level[1]):
            i = item(blocks, 3 * b)
            c = item(blocks, 3 * b + 2)
            centre = load(z, i + shift) + _sum(z, i, table, terms, c, level, _TO_CENTRE)
            store(z, i + shift, centre)
            u = load(table, item(terms, c + _CENTRE)) * centre
            rho += descend(x, r, p, q, tables.root_size + 3 * b * n, alpha, u)
        for b in range(level[0], level[1]):
            i = item(blocks, 3 * b)
            c = item(blocks, 3 * b + 2)
            of_centres = _sum(z, i, table, terms, c, level, _TO_CORNER)
            store(
                z,
                i,
                load(z, i) + (of_centres + _sum(z, i, table, terms, c, level, _TO_CORNER + 12)),
            )

    for i in range(0, tables.root_size, n):
        u = root_product(tables, tables.root_backward, z, tables.root_origin, i)
        rho += descend(x, r, p, q, i, alpha, u)
    store_total(p, work.scalars, NEXT_RHO, rho)

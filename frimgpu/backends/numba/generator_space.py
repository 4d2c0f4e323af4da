"""K and Kᵀ on the pyramid, with the vector updates of the PCG fused into them."""

from typing import Any, NamedTuple

from numpy.typing import NDArray

from frimgpu.backends.numba import layout as at
from frimgpu.backends.numba.compile import inner
from frimgpu.backends.numba.layout import Pyramid
from frimgpu.backends.numba.simd import (
    load,
    load_interleaved,
    load_point,
    per_frame,
    shared,
    span,
    store,
    store_interleaved,
    store_total,
    zero,
)
from frimgpu.backends.numba.work import ALPHA, BETA, NEXT_RHO, PRIOR_ENERGY, Work


class GeneratorSystem(NamedTuple):
    pyramid: Pyramid
    diagonal: NDArray


@inner
def _new_direction(r: NDArray, p: NDArray, diagonal: NDArray, i: int, beta: Any, keep: bool) -> Any:
    if keep:
        return load(p, i)
    value = shared(p, diagonal, i) * load(r, i) + beta * load(p, i)
    store(p, i, value)
    return value


@inner
def _descend(
    x: NDArray, r: NDArray, p: NDArray, diagonal: NDArray, i: int, alpha: Any, pulled: Any
) -> Any:
    direction = load(p, i)
    store(x, i, load(x, i) + alpha * direction)
    residual = load(r, i) - alpha * (pulled + direction)
    store(r, i, residual)
    return shared(r, diagonal, i) * residual * residual


@inner
def _root_product(pyramid: Pyramid, matrix: NDArray, source: NDArray, origin: int, i: int) -> Any:
    total = zero(source)
    for j in range(len(pyramid.root_points)):
        value = load_point(source, origin + pyramid.root_points[j])
        total += shared(source, matrix, j * pyramid.root_size + i) * value
    return total


def expand(system: GeneratorSystem, work: Work, p: NDArray, keep: bool) -> None:
    """p ← Q r + β p (unless `keep`), then w ← K p and PRIOR_ENERGY ← |p|²."""
    pyramid, q = system
    r, w, centres, table = work.r, work.w, work.centres, pyramid.coefficients
    blocks, n = pyramid.blocks, span(p)
    beta, energy = per_frame(p, work.scalars, BETA), zero(p)

    for i in range(0, pyramid.root_size, n):
        u = _new_direction(r, p, q, i, beta, keep)
        energy += u * u
    for i in range(0, pyramid.root_size, n):
        store(w, pyramid.root_origin + i, _root_product(pyramid, pyramid.root_forward, p, 0, i))

    edges = pyramid.root_size + len(blocks) * n
    for k in range(len(pyramid.levels)):
        row, fine_row = pyramid.levels[k, 2], pyramid.levels[k, 3]
        for b in range(pyramid.levels[k, 0], pyramid.levels[k, 1]):
            i, c = blocks[b, 0], blocks[b, 2]
            u = _new_direction(r, p, q, pyramid.root_size + b * n, beta, keep)
            energy += u * u
            corners = (load(w, i) + load(w, i + 1)) + (load(w, i + row) + load(w, i + row + 1))
            own = shared(w, table, c + at.CENTRE_OWN * n) * u
            store(centres, i, own + shared(w, table, c + at.CENTRE_WEIGHT * n) * corners)
        for b in range(pyramid.levels[k, 0], pyramid.levels[k, 1]):
            i, fine, c = blocks[b, 0], blocks[b, 1], blocks[b, 2]
            uh = _new_direction(r, p, q, edges + 2 * b * n, beta, keep)
            uv = _new_direction(r, p, q, edges + (2 * b + 1) * n, beta, keep)
            energy += uh * uh + uv * uv
            corner, centre = load(w, i), load(centres, i)
            h = (
                shared(w, table, c + at.H_OWN * n) * uh
                + shared(w, table, c + at.H_ALONG * n) * (corner + load(w, i + 1))
                + shared(w, table, c + at.H_ACROSS * n) * (centre + load(centres, i - row))
            )
            v = (
                shared(w, table, c + at.V_OWN * n) * uv
                + shared(w, table, c + at.V_ALONG * n) * (corner + load(w, i + row))
                + shared(w, table, c + at.V_ACROSS * n) * (centre + load(centres, i - 1))
            )
            store_interleaved(w, fine, corner, h)
            store_interleaved(w, fine + fine_row, v, centre)
    store_total(p, work.scalars, PRIOR_ENERGY, energy)


def contract(system: GeneratorSystem, work: Work, x: NDArray, p: NDArray) -> None:
    """x ← x + α p, r ← r - α (Kᵀ z + p) and NEXT_RHO ← rᵀ Q r. Kᵀ is written as gathers."""
    pyramid, q = system
    r, z, table = work.r, work.z, pyramid.coefficients
    centres, horizontal, vertical = work.centres, work.horizontal, work.vertical
    blocks, n = pyramid.blocks, span(p)
    alpha, rho = per_frame(p, work.scalars, ALPHA), zero(p)

    edges = pyramid.root_size + len(blocks) * n
    for k in range(len(pyramid.levels) - 1, -1, -1):
        row, fine_row = pyramid.levels[k, 2], pyramid.levels[k, 3]
        for b in range(pyramid.levels[k, 0], pyramid.levels[k, 1]):
            i, fine, c = blocks[b, 0], blocks[b, 1], blocks[b, 2]
            corner, h = load_interleaved(z, fine)
            v, centre = load_interleaved(z, fine + fine_row)
            store(z, i, corner)
            store(horizontal, i, h)
            store(vertical, i, v)
            store(centres, i, centre)
            uh, uv = shared(z, table, c + at.H_OWN * n) * h, shared(z, table, c + at.V_OWN * n) * v
            rho += _descend(x, r, p, q, edges + 2 * b * n, alpha, uh) + _descend(
                x, r, p, q, edges + (2 * b + 1) * n, alpha, uv
            )
        for b in range(pyramid.levels[k, 0], pyramid.levels[k, 1]):
            i, c = blocks[b, 0], blocks[b, 2]
            centre = (
                load(centres, i)
                + shared(z, table, c + at.H_ACROSS * n) * load(horizontal, i)
                + shared(z, table, c + at.H_ACROSS_BELOW * n) * load(horizontal, i + row)
                + shared(z, table, c + at.V_ACROSS * n) * load(vertical, i)
                + shared(z, table, c + at.V_ACROSS_RIGHT * n) * load(vertical, i + 1)
            )
            store(centres, i, shared(z, table, c + at.CENTRE_WEIGHT * n) * centre)
            u = shared(z, table, c + at.CENTRE_OWN * n) * centre
            rho += _descend(x, r, p, q, pyramid.root_size + b * n, alpha, u)
        for b in range(pyramid.levels[k, 0], pyramid.levels[k, 1]):
            i, c = blocks[b, 0], blocks[b, 2]
            below = load(centres, i) + load(centres, i - 1)
            above = load(centres, i - row) + load(centres, i - row - 1)
            h = load(horizontal, i) + load(horizontal, i - 1)
            v = load(vertical, i) + load(vertical, i - row)
            along = (
                shared(z, table, c + at.H_ALONG * n) * h + shared(z, table, c + at.V_ALONG * n) * v
            )
            store(z, i, load(z, i) + (below + above) + along)

    for i in range(0, pyramid.root_size, n):
        u = _root_product(pyramid, pyramid.root_backward, z, pyramid.root_origin, i)
        rho += _descend(x, r, p, q, i, alpha, u)
    store_total(p, work.scalars, NEXT_RHO, rho)

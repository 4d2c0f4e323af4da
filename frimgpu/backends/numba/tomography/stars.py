"""A star's weights in one frame, and its weighted misfit.

The algebra is in `model/tomography/weights.py`.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.backends.numba.compile import inner
from frimgpu.backends.numba.simd import load, span, splat, store, total_of, zero
from frimgpu.model.tomography.weights import LEAST_PIVOT, MODES


class StarTables(NamedTuple):
    """These are the weights of complete frames. The first axis of each array is the star.

    A plane holds a star's subapertures, transposed, and ends at its entry of `sizes`.
    """

    sizes: NDArray
    cells: NDArray  # (3, plane): the xx, xy and yy of W
    focus: NDArray  # (2, plane): that mode's x and y slopes
    ignored: NDArray  # (MODES,)
    of_mean: NDArray  # (3,); zeros unless it is a tilt star


class StarsOfFrame(NamedTuple):
    """These are one frame's data and weights. The first axis of each array is the star."""

    data: NDArray  # (2, plane), with zero for a missing slope
    cells: NDArray  # (3, plane)
    mixing: NDArray  # (MODES, MODES): G
    slopes: NDArray  # (2, plane): of the layers, and then their weighted misfit
    counts: NDArray  # of the numbers that it measures


@inner
def _scaled_weights(xx: Any, xy: Any, yy: Any, x: Any, y: Any) -> tuple[Any, Any, Any]:
    if x == y:
        return x * xx, x * xy, x * yy
    shared = xy * xy / (xx * yy) if xx * yy > 0 else xy
    alone_x = xx - xx * shared if y == 0 else xx
    alone_y = yy - yy * shared if x == 0 else yy
    return x * alone_x, np.sqrt(x) * np.sqrt(y) * xy, y * alone_y


@inner
def take(
    stars: StarTables, frame: StarsOfFrame, s: int, row: NDArray, factors: NDArray, at: NDArray
) -> None:
    """Load star `s` from a row of all stars' slopes. `at` (2, plane) says where its own are.

    `factors` is like `row`, or empty.
    """
    data = frame.data[s]
    cells = frame.cells[s]
    own = stars.cells[s]
    of_mean = stars.of_mean[s]
    none = row.dtype.type(0)
    one = row.dtype.type(1)
    count = 0
    x = y = none
    for i in range(stars.sizes[s]):
        if at[0, i] < 0:
            continue
        where_x = np.uint64(at[0, i])
        where_y = np.uint64(at[1, i])
        dx = row[where_x]
        dy = row[where_y]
        x, y = (factors[where_x], factors[where_y]) if len(factors) else (one, one)
        dx, x = (none, none) if np.isnan(dx) else (dx, x)
        dy, y = (none, none) if np.isnan(dy) else (dy, y)
        weights = own[0, i], own[1, i], own[2, i]
        if of_mean[0] == 0:
            weights = _scaled_weights(*weights, x, y)
        data[0, i] = dx
        data[1, i] = dy
        cells[0, i], cells[1, i], cells[2, i] = weights
        count += (weights[0] > 0) + (weights[2] > 0)

    mixing = frame.mixing[s]
    mixing[:] = 0
    if of_mean[0] > 0:
        mixing[0, 0], mixing[0, 1], mixing[1, 1] = _scaled_weights(
            of_mean[0], of_mean[1], of_mean[2], x, y
        )
        mixing[1, 0] = mixing[0, 1]
        count = (x > 0) + (y > 0)
    else:
        _gram(stars, frame, s, mixing)
        _invert_negated(mixing, stars.ignored[s])
    frame.counts[s] = count


@inner
def _weighted(cells: NDArray, i: int, x: Any, y: Any) -> tuple[Any, Any]:
    xy = load(cells[1], i)
    return load(cells[0], i) * x + xy * y, xy * x + load(cells[2], i) * y


@inner
def _gram(stars: StarTables, frame: StarsOfFrame, s: int, gram: NDArray) -> None:
    """Compute gram ← Zᵀ W Z for the star's modes Z."""
    cells = frame.cells[s]
    focus = stars.focus[s]
    xx = xy = yy = xf = yf = ff = zero(cells[0])
    for i in range(0, stars.sizes[s], span(cells[0])):
        x = load(focus[0], i)
        y = load(focus[1], i)
        gx, gy = _weighted(cells, i, x, y)
        xx = xx + load(cells[0], i)
        xy = xy + load(cells[1], i)
        yy = yy + load(cells[2], i)
        xf = xf + gx
        yf = yf + gy
        ff = ff + (gx * x + gy * y)
    gram[0, 0] = total_of(xx)
    gram[1, 1] = total_of(yy)
    gram[2, 2] = total_of(ff)
    gram[0, 1] = gram[1, 0] = total_of(xy)
    gram[0, 2] = gram[2, 0] = total_of(xf)
    gram[1, 2] = gram[2, 1] = total_of(yf)


@inner
def _invert_negated(g: NDArray, wanted: NDArray) -> None:
    """Replace g by -g⁻¹ in sweeps.

    A mode that the slopes cannot tell from earlier ones is left out.
    """
    before = g[0, 0], g[1, 1], g[2, 2]
    for k in range(MODES):
        scale = 1 / g[k, k] if wanted[k] and g[k, k] > LEAST_PIVOT * before[k] else 0.0
        for i in range(MODES):
            for j in range(MODES):
                if i != k and j != k:
                    g[i, j] -= g[i, k] * scale * g[k, j]
        for i in range(MODES):
            g[i, k] = g[k, i] = g[i, k] * scale
        g[k, k] = -scale


@inner
def weigh_misfit(stars: StarTables, frame: StarsOfFrame, s: int, of_data: bool) -> float:
    """Replace the star's slopes by their weighted misfit, and return its χ²."""
    cells = frame.cells[s]
    focus = stars.focus[s]
    data = frame.data[s]
    g = frame.mixing[s]
    along_x = frame.slopes[s, 0]
    along_y = frame.slopes[s, 1]
    size = stars.sizes[s]
    tip = tilt = focus_amount = misfit = zero(along_x)
    for i in range(0, size, span(along_x)):
        x = load(along_x, i)
        y = load(along_y, i)
        if of_data:
            x = x - load(data[0], i)
            y = y - load(data[1], i)
            store(along_x, i, x)
            store(along_y, i, y)
        gx, gy = _weighted(cells, i, x, y)
        tip = tip + gx
        tilt = tilt + gy
        focus_amount += gx * load(focus[0], i) + gy * load(focus[1], i)

    a = total_of(tip), total_of(tilt), total_of(focus_amount)
    mixed = _dot(g[0], a), _dot(g[1], a), _dot(g[2], a)
    is_local = stars.of_mean[s, 0] == 0
    local = splat(along_x, is_local)
    focus_amount = splat(along_x, mixed[2])
    tip = splat(along_x, mixed[0])
    tilt = splat(along_x, mixed[1])
    for i in range(0, size, span(along_x)):
        x = local * load(along_x, i) + (tip + focus_amount * load(focus[0], i))
        y = local * load(along_y, i) + (tilt + focus_amount * load(focus[1], i))
        gx, gy = _weighted(cells, i, x, y)
        store(along_x, i, gx)
        store(along_y, i, gy)
        misfit += gx * x + gy * y
    return total_of(misfit) if is_local else _dot(mixed, a)


@inner
def _dot(a: Any, b: Any) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]

"""Mid-point interpolation coefficients (the paper's Appendix A).

The paper writes them with covariances c = σ² - g, where g is half the structure function. With a
large outer scale σ² dwarfs g, so here the σ⁴ terms are cancelled by hand.
"""

import math

from frimgpu.operators.fractal import Level, Stencil


def level(variance: float, g1: float, g2: float, g3: float, g4: float) -> Level:
    """Stencils that halve a step r, from g at r/2, r/√2, r and r√2. All in rad².

    `own` is NaN where the law allows no such stencil.
    """
    return Level(
        square=_four_neighbours(variance, g2, g3, g4),
        triangle=_three_neighbours(variance, g1, g2, g3),
        diamond=_four_neighbours(variance, g1, g2, g3),
    )


def _four_neighbours(variance: float, radius: float, side: float, diagonal: float) -> Stencil:
    spread = 2 * side + diagonal
    total = 4 * variance - spread
    if not total > 0:
        return _IMPOSSIBLE
    weight = (variance - radius) / total
    return _stencil((variance * (8 * radius - spread) - 4 * radius**2) / total, weight, weight)


def _three_neighbours(variance: float, g1: float, g2: float, g3: float) -> Stencil:
    spread = 4 * g2 - g3
    total = variance * spread - 2 * g2**2
    if not total > 0:
        return _IMPOSSIBLE
    innovation = (2 * variance * (g1 * spread - g2**2) - g1**2 * spread) / total
    gain = (variance - g1) / total
    return _stencil(innovation, gain * g2, gain * (2 * g2 - g3))


def _stencil(innovation: float, along: float, across: float) -> Stencil:
    return Stencil(math.sqrt(innovation), along, across) if innovation > 0 else _IMPOSSIBLE


_IMPOSSIBLE = Stencil(math.nan, math.nan, math.nan)

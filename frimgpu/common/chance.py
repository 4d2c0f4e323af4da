"""The one probability at which every test of the data may raise a false alarm."""

import math

FALSE_ALARM = 1e-6
SIGMAS = 4.75  # the deviations that a Gaussian exceeds with that probability


def variance_limit(freedom: float) -> float:
    """Return the factor by which chance may raise a variance with that many degrees of freedom.

    This is the Wilson-Hilferty approximation of the quantile of χ².
    """
    spread = 2 / (9 * max(freedom, 1.0))
    return (1 - spread + SIGMAS * math.sqrt(spread)) ** 3

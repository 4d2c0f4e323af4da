"""A tilt star's rays. Its mean slope hangs on the pupil's outline alone, which is few points."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.backends.numba.compile import inner
from frimgpu.backends.numba.layout import Plane
from frimgpu.backends.numba.simd import load, span, total_of, zero
from frimgpu.model.tomography.geometry import Geometry
from frimgpu.model.tomography.parts import TiltStar


class Outlines(NamedTuple):
    """Star s has the entries from starts[s * layers + n] to the next in layer n."""

    starts: NDArray
    places: NDArray  # in the layer's finest plane
    weights: NDArray  # (entries, 2): toward the mean x and y slope

    @classmethod
    def of(cls, geometry: Geometry, planes: list[Plane], dtype: np.dtype) -> "Outlines":
        places = []
        weights = []
        for line, beam in zip(geometry.sightlines, geometry.star_rays, strict=True):
            for rays, plane in zip(beam, planes, strict=True):
                maps = line.mean_maps(rays) * isinstance(line.star, TiltStar)
                kept = maps.any(axis=-1)
                places.append(plane.places()[kept])
                weights.append(maps[kept])
        starts = np.cumsum([0, *map(len, places)]).astype(np.uint32)
        return cls(
            starts, np.concatenate(places).astype(np.uint32), np.vstack(weights).astype(dtype)
        )


@inner
def mean_slopes(outlines: Outlines, star: int, w: NDArray) -> tuple[float, float]:
    """Return the star's mean x and y slope through the planes of all layers."""
    x = y = 0.0
    for n in range(len(w)):
        plane = w[n]
        at = star * len(w) + n
        for k in range(outlines.starts[at], outlines.starts[at + 1]):
            value = plane[outlines.places[k]]
            x = x + outlines.weights[k, 0] * value
            y = y + outlines.weights[k, 1] * value
    return x, y


@inner
def add_transpose(outlines: Outlines, star: int, z: NDArray, n: int, weighted: NDArray) -> None:
    """Add the transpose of `mean_slopes` to layer n, from the star's weighted misfits."""
    x = _total(weighted[0])
    y = _total(weighted[1])
    plane = z[n]
    at = star * len(z) + n
    for k in range(outlines.starts[at], outlines.starts[at + 1]):
        plane[outlines.places[k]] += outlines.weights[k, 0] * x + outlines.weights[k, 1] * y


@inner
def _total(plane: NDArray) -> float:
    total = zero(plane)
    for i in range(0, len(plane), span(plane)):
        total += load(plane, i)
    return total_of(total)

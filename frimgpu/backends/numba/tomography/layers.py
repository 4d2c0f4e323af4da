"""The operators of tomography. Each layer has its own planes.

`expand` applies a layer's K, `sense` follows a star's rays through all layers, and `contract`
brings all stars' weighted misfits back to one layer and through its Kᵀ.
"""

from typing import NamedTuple

from numpy.typing import NDArray

from frimgpu.backends.numba import generator_space
from frimgpu.backends.numba.compile import inner
from frimgpu.backends.numba.fried import clear
from frimgpu.backends.numba.generator_space import GeneratorSystem
from frimgpu.backends.numba.layout import FractalTables
from frimgpu.backends.numba.tomography import stencils
from frimgpu.backends.numba.tomography.bands import ALONG_X, ALONG_Y, BACKWARD, FORWARD, Bands
from frimgpu.backends.numba.tomography.lattices import Lattices, from_slopes, has_lattice, to_slopes
from frimgpu.backends.numba.tomography.means import Outlines, add_transpose, mean_slopes
from frimgpu.backends.numba.tomography.rays import PlaneView, Strips, add_product
from frimgpu.backends.numba.tomography.stars import StarsOfFrame, StarTables
from frimgpu.backends.numba.work import ALPHA, BETA, WorkArrays

# Columns of StackedLayers.numbers. The last four are of the finest plane.
ROOT_POINTS, ROOT_ORIGIN, ROOT_SIZE, SIDE, ORIGIN, STRIDE, END = range(7)

_expand_plainly = inner(generator_space.expand)
_contract_plainly = inner(generator_space.contract)


class StackedLayers(NamedTuple):
    """These are the parts of each layer's GeneratorSystem, padded to one size and stacked."""

    levels: NDArray
    blocks: NDArray
    coefficients: NDArray
    root_points: NDArray
    root_forward: NDArray
    root_backward: NDArray
    terms: NDArray  # none for four neighbours, which have the quicker sweeps of one sensor
    diagonal: NDArray
    numbers: NDArray


class SystemTables(NamedTuple):
    """These tables are all that the kernels know of a system. All threads share them."""

    layers: StackedLayers
    stars: StarTables
    outlines: Outlines
    lattices: Lattices
    star_bands: Bands
    target_bands: Bands
    support: NDArray  # 1 or 0, as (ny + 1, nx + 1)
    stride: int  # of the stars' planes and the targets'


class LayerArrays(NamedTuple):
    """One frame is solved in these arrays.

    Up to `scalars`, they are `WorkArrays` stacked by layer.
    """

    x: NDArray
    r: NDArray
    p: NDArray
    w: NDArray
    z: NDArray
    carry: NDArray
    scalars: NDArray
    frame: StarsOfFrame
    misfits: NDArray  # (2, stars): χ² now, and that of a flat wavefront
    phases: NDArray  # a plane for each target
    lattices: NDArray  # a plane for each star: its phase, and then the transpose of its misfit


@inner
def _layer(system: SystemTables, arrays: LayerArrays, n: int) -> tuple[GeneratorSystem, WorkArrays]:
    stack = system.layers
    numbers = system.layers.numbers[n]
    fractal_tables = FractalTables(
        stack.levels[n],
        stack.blocks[n],
        stack.coefficients[n],
        stack.root_points[n][: numbers[ROOT_POINTS]],
        stack.root_forward[n],
        stack.root_backward[n],
        numbers[ROOT_ORIGIN],
        numbers[ROOT_SIZE],
    )
    x = arrays.x[n]
    r = arrays.r[n]
    p = arrays.p[n]
    w = arrays.w[n]
    z = arrays.z[n]
    carry = arrays.carry[n]
    none = x[:0]
    work = WorkArrays(x, r, p, none, none, w, z, carry, none, none, none, none, arrays.scalars[n])
    return GeneratorSystem(fractal_tables, stack.diagonal[n]), work


@inner
def _finest(system: SystemTables, planes: NDArray, n: int) -> PlaneView:
    numbers = system.layers.numbers[n]
    return PlaneView(planes[n], numbers[ORIGIN], numbers[STRIDE])


@inner
def expand(system: SystemTables, arrays: LayerArrays, n: int, stepping: bool, beta: float) -> None:
    """In layer n, compute p ← Q r + β p and w ← K p in a step, and w ← K x otherwise."""
    layer, work = _layer(system, arrays, n)
    work.scalars[BETA, 0] = beta
    source = work.p if stepping else work.x
    if system.layers.terms.shape[1]:
        stencils.expand(layer, system.layers.terms[n], work, source, not stepping)
    else:
        _expand_plainly(layer, work, source, not stepping)


@inner
def trace_beam(
    system: SystemTables,
    bands: Bands,
    arrays: LayerArrays,
    beam: int,
    planes: NDArray,
    stride: int,
    strips: Strips,
) -> None:
    """Write what a beam sees of w into one plane for each of its components."""
    for component in range(len(planes)):
        clear(planes[component])
    for n in range(len(arrays.w)):
        for component in range(len(planes)):
            band = bands.table[beam, n, component, FORWARD]
            target = planes[component]
            source = _finest(system, arrays.w, n)
            add_product(
                bands,
                band[ALONG_Y],
                band[ALONG_X],
                source,
                PlaneView(target, 0, stride),
                strips,
            )


@inner
def sense(system: SystemTables, arrays: LayerArrays, star: int, strips: Strips) -> None:
    """Compute the star's slopes from w. A tilt star has their mean in every subaperture."""
    planes = arrays.frame.slopes[star]
    size = system.stars.sizes[star]
    if system.stars.of_mean[star, 0] > 0:
        planes[0, :size], planes[1, :size] = mean_slopes(system.outlines, star, arrays.w)
    elif has_lattice(system.lattices, star):
        phase = arrays.lattices[star]
        trace_beam(system, system.star_bands, arrays, star, phase, system.lattices.stride, strips)
        to_slopes(system.lattices, star, phase[0], planes)
    else:
        trace_beam(system, system.star_bands, arrays, star, planes, system.stride, strips)


@inner
def fill_lattice(system: SystemTables, arrays: LayerArrays, star: int) -> None:
    """Fill the star's lattice from its weighted misfit, as `contract` needs it."""
    if has_lattice(system.lattices, star):
        from_slopes(system.lattices, star, arrays.frame.slopes[star], arrays.lattices[star, 0])


@inner
def contract(
    system: SystemTables, arrays: LayerArrays, n: int, stepping: bool, alpha: float, strips: Strips
) -> None:
    """Bring the stars' weighted misfits back through layer n's Kᵀ. Without a step, r ← b - A x."""
    layer, work = _layer(system, arrays, n)
    bands = system.star_bands
    weighted = arrays.frame.slopes
    clear(work.z[: system.layers.numbers[n, END]])
    for star in range(len(weighted)):
        if system.stars.of_mean[star, 0] > 0:
            add_transpose(system.outlines, star, arrays.z, n, weighted[star])
            continue
        planes = weighted[star]
        stride = system.stride
        if has_lattice(system.lattices, star):
            planes = arrays.lattices[star]
            stride = system.lattices.stride
        for component in range(len(planes)):
            band = bands.table[star, n, component, BACKWARD]
            source = planes[component]
            target = _finest(system, arrays.z, n)
            add_product(
                bands,
                band[ALONG_X],
                band[ALONG_Y],
                PlaneView(source, 0, stride),
                target,
                strips,
            )
    work.scalars[ALPHA, 0] = alpha if stepping else 1
    if not stepping:  # with x and p swapped, a unit step leaves x alone
        clear(work.r)
        clear(work.p)
    x, p = (work.x, work.p) if stepping else (work.p, work.x)
    if system.layers.terms.shape[1]:
        stencils.contract(layer, system.layers.terms[n], work, x, p)
    else:
        _contract_plainly(layer, work, x, p)

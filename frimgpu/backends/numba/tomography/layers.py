"""The operators of tomography. Each layer runs the sweeps of one sensor on its own pyramid."""

from typing import NamedTuple

from numpy.typing import NDArray

from frimgpu.backends.numba import generator_space
from frimgpu.backends.numba.compile import inner
from frimgpu.backends.numba.fried import clear
from frimgpu.backends.numba.generator_space import GeneratorSystem
from frimgpu.backends.numba.layout import Pyramid
from frimgpu.backends.numba.tomography.bands import ALONG_X, ALONG_Y, BACKWARD, FORWARD, Bands
from frimgpu.backends.numba.tomography.means import Outlines, add_transpose, mean_slopes
from frimgpu.backends.numba.tomography.rays import Picture, Room, add_product
from frimgpu.backends.numba.tomography.stars import Frame, Stars
from frimgpu.backends.numba.work import ALPHA, BETA, Work

# Columns of Layers.numbers. The last four are of the finest plane.
ROOT_POINTS, ROOT_ORIGIN, ROOT_SIZE, SIDE, ORIGIN, STRIDE, END = range(7)

_expand, _contract = inner(generator_space.expand), inner(generator_space.contract)


class Layers(NamedTuple):
    """The parts of each layer's GeneratorSystem, padded to one size and stacked."""

    levels: NDArray
    blocks: NDArray
    coefficients: NDArray
    root_points: NDArray
    root_forward: NDArray
    root_backward: NDArray
    diagonal: NDArray
    numbers: NDArray


class System(NamedTuple):
    layers: Layers
    stars: Stars
    outlines: Outlines
    star_bands: Bands
    target_bands: Bands
    support: NDArray  # 1 or 0, as (ny + 1, nx + 1)
    stride: int  # of the stars' planes and the targets'


class Arrays(NamedTuple):
    """What a frame is solved in. Up to `scalars`, they are those of Work, stacked by layer."""

    x: NDArray
    r: NDArray
    p: NDArray
    w: NDArray
    z: NDArray
    carry: NDArray
    scalars: NDArray
    frame: Frame
    misfits: NDArray  # (2, stars): χ² now, and that of a flat wavefront
    phases: NDArray  # a plane for each target


@inner
def _layer(system: System, arrays: Arrays, n: int) -> tuple[GeneratorSystem, Work]:
    stack, numbers = system.layers, system.layers.numbers[n]
    pyramid = Pyramid(
        stack.levels[n],
        stack.blocks[n],
        stack.coefficients[n],
        stack.root_points[n][: numbers[ROOT_POINTS]],
        stack.root_forward[n],
        stack.root_backward[n],
        numbers[ROOT_ORIGIN],
        numbers[ROOT_SIZE],
    )
    x, r, p, w, z, carry = (
        arrays.x[n],
        arrays.r[n],
        arrays.p[n],
        arrays.w[n],
        arrays.z[n],
        arrays.carry[n],
    )
    none = x[:0]
    work = Work(x, r, p, none, none, w, z, carry, none, none, none, none, arrays.scalars[n])
    return GeneratorSystem(pyramid, stack.diagonal[n]), work


@inner
def _finest(system: System, planes: NDArray, n: int) -> Picture:
    numbers = system.layers.numbers[n]
    return Picture(planes[n], numbers[ORIGIN], numbers[STRIDE])


@inner
def expand(system: System, arrays: Arrays, n: int, stepping: bool, beta: float) -> None:
    """Layer n: w ← K p with p ← Q r + β p in a step, and w ← K x otherwise."""
    layer, work = _layer(system, arrays, n)
    work.scalars[BETA, 0] = beta
    _expand(layer, work, work.p if stepping else work.x, not stepping)


@inner
def look(
    system: System, bands: Bands, arrays: Arrays, beam: int, planes: NDArray, room: Room
) -> None:
    """What a beam sees of w, into a plane for each of its components."""
    for component in range(len(planes)):
        clear(planes[component])
    for n in range(len(arrays.w)):
        for component in range(len(planes)):
            band, target = bands.table[beam, n, component, FORWARD], planes[component]
            source = _finest(system, arrays.w, n)
            add_product(
                bands, band[ALONG_Y], band[ALONG_X], source, Picture(target, 0, system.stride), room
            )


@inner
def sense(system: System, arrays: Arrays, star: int, room: Room) -> None:
    """The star's slopes from w. A tilt star has their mean in every subaperture."""
    planes, size = arrays.frame.slopes[star], system.stars.sizes[star]
    if system.stars.of_mean[star, 0] > 0:
        planes[0, :size], planes[1, :size] = mean_slopes(system.outlines, star, arrays.w)
    else:
        look(system, system.star_bands, arrays, star, planes, room)


@inner
def contract(
    system: System, arrays: Arrays, n: int, stepping: bool, alpha: float, room: Room
) -> None:
    """Layer n: bring the stars' pulls back through Kᵀ. Without a step, r ← b - A x."""
    layer, work = _layer(system, arrays, n)
    bands, pulls = system.star_bands, arrays.frame.slopes
    clear(work.z[: system.layers.numbers[n, END]])
    for star in range(len(pulls)):
        if system.stars.of_mean[star, 0] > 0:
            add_transpose(system.outlines, star, arrays.z, n, pulls[star])
            continue
        for component in range(2):
            band, source = bands.table[star, n, component, BACKWARD], pulls[star, component]
            target = _finest(system, arrays.z, n)
            add_product(
                bands, band[ALONG_X], band[ALONG_Y], Picture(source, 0, system.stride), target, room
            )
    work.scalars[ALPHA, 0] = alpha if stepping else 1
    if not stepping:  # with x and p swapped, a unit step leaves x alone
        clear(work.r)
        clear(work.p)
    _contract(layer, work, work.x if stepping else work.p, work.p if stepping else work.x)

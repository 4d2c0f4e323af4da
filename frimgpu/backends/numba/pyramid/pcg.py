"""Conjugate gradients on one frame, with the rule of `solvers/generic.py`.

It keeps the misfit d - G x and the generators K⁻¹ x, and forms the residual from those. So the last
iteration needs no Gᵀ, and χ² comes free.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.backends.numba.compile import inner
from frimgpu.backends.numba.fried import clear
from frimgpu.backends.numba.pyramid.folding import FoldedTerms, apply_term, fold, unfold
from frimgpu.backends.numba.pyramid.sensing import Scratch, SensorTerms, adjoint, forward
from frimgpu.backends.numba.pyramid.sparse_rows import SparseRows, add_product
from frimgpu.backends.numba.simd import load, span, splat, store, total_of, zero
from frimgpu.solvers.protocol import Solution
from frimgpu.solvers.stopping import QUIET_STEPS, Stop


class TunedPlanes(NamedTuple):
    weights: NDArray
    support: NDArray
    diagonal: NDArray
    petals: NDArray
    coarse: NDArray
    cosines: FoldedTerms  # the transform, and then its inverse
    filter: NDArray  # four quadrants


class PyramidArrays(NamedTuple):
    """The first six arrays are vectors of unknowns, and the next three are two planes each."""

    x: NDArray
    p: NDArray
    r: NDArray
    z: NDArray
    white: NDArray  # K⁻¹ x
    white_step: NDArray
    weights: NDArray  # of this frame
    misfit: NDArray
    sensed: NDArray
    scratch: Scratch


@inner
def _dot(a: NDArray, b: NDArray) -> float:
    total = zero(a)
    for i in range(0, len(a), span(a)):
        total += load(a, i) * load(b, i)
    return total_of(total)


@inner
def _weighted_squares(weights: NDArray, values: NDArray) -> float:
    total = zero(values)
    for i in range(0, len(values), span(values)):
        total += load(weights, i) * load(values, i) * load(values, i)
    return total_of(total)


@inner
def _add(out: NDArray, factor: float, other: NDArray) -> None:
    scale = splat(out, factor)
    for i in range(0, len(out), span(out)):
        store(out, i, load(out, i) + scale * load(other, i))


@inner
def _load(
    tuned: TunedPlanes, work: PyramidArrays, columns: NDArray, frame: NDArray, factors: NDArray
) -> int:
    """Load one frame's slopes and weights, and return how many slopes have weight."""
    count = 0
    for i in range(len(columns)):
        if columns[i] >= 0:
            column = np.uint32(columns[i])
            slope = frame[column]
            weight = tuned.weights[i] * factors[column] if len(factors) else tuned.weights[i]
            work.weights[i] = weight if slope == slope else 0
            work.misfit[i] = slope if slope == slope else 0
            count += work.weights[i] != 0
    return count


@inner
def _respond(terms: SensorTerms, whitening: SparseRows, work: PyramidArrays, step: NDArray) -> None:
    forward(terms, step, work.scratch, work.sensed)
    clear(work.white_step)
    add_product(whitening, step, work.white_step)


@inner
def _residual(terms: SensorTerms, unwhitening: SparseRows, work: PyramidArrays) -> None:
    """Form the residual r from the misfit and the generators. `unwhitening` is -K⁻ᵀ."""
    size = len(terms.pupil)
    for at in range(0, 2 * size, span(work.r)):
        weighted = load(work.weights, at) * load(work.misfit, at)
        store(work.sensed, at, load(terms.weight, at) * weighted)
    adjoint(terms, work.sensed, work.scratch, work.r)
    add_product(unwhitening, work.white, work.r)


@inner
def _precondition(terms: SensorTerms, tuned: TunedPlanes, work: PyramidArrays) -> None:
    size = len(terms.pupil)
    r, z = work.r, work.z
    plane, source, spectrum = work.scratch
    quadrant = terms.quadrant
    zeroth = np.int64(size < 0)  # literals would be compiled for once more
    never = size < 0
    for i in range(0, size, span(r)):
        store(plane, i, load(tuned.support, i) * load(r, i))
    fold(quadrant, plane, terms.side, terms.stride, source)
    apply_term(quadrant, tuned.cosines, zeroth, zeroth, source, spectrum, never)
    for i in range(0, len(tuned.filter), span(r)):
        store(spectrum, i, load(tuned.filter, i) * load(spectrum, i))
    apply_term(quadrant, tuned.cosines, zeroth + 1, zeroth, spectrum, source, never)
    unfold(quadrant, source, plane, terms.side, terms.stride)
    for i in range(0, len(r), span(r)):
        store(z, i, load(tuned.diagonal, i) * load(r, i))
    for i in range(0, size, span(r)):
        store(z, i, load(z, i) + load(tuned.support, i) * load(plane, i))
    for start in range(0, len(tuned.petals), len(r)):
        _add(z, _dot(r, tuned.coarse[start:]), tuned.petals[start:])


@inner
def _store_phase(terms: SensorTerms, support: NDArray, x: NDArray, phase: NDArray) -> None:
    piston = _dot(support, x) / _dot(support, support)
    for y in range(terms.side):
        row, lit, out = x[y * terms.stride :], support[y * terms.stride :], phase[y]
        for k in range(terms.side):
            out[k] = lit[k] * (row[k] - piston)


def solve(
    terms: SensorTerms,
    prior: tuple[SparseRows, SparseRows],
    tuned: TunedPlanes,
    work: PyramidArrays,
    columns: NDArray,
    slopes: NDArray,
    factors: NDArray,
    out: Solution,
    offset: int,
    checkpoints: NDArray,
    stop: Stop,
    until_converged: bool,
    is_warm: bool,
) -> None:
    """Solve flat `slopes` into `out` from frame `offset` on, from `work.x` if `is_warm`."""
    real = work.x.dtype.type
    for frame in range(len(slopes)):
        clear(work.misfit)
        count = _load(tuned, work, columns, slopes[frame], factors)
        flat_misfit = _weighted_squares(work.weights, work.misfit)
        quiet_energy = min(stop.energy, stop.relative * flat_misfit)
        clear(work.white)
        clear(work.p)
        if is_warm:
            _respond(terms, prior[0], work, work.x)
            _add(work.misfit, real(-1), work.sensed)
            _add(work.white, real(1), work.white_step)
        else:
            clear(work.x)

        running = np.isfinite(flat_misfit)
        steps = quiet = 0
        rho = floor = np.inf
        for checkpoint in range(len(checkpoints)):
            while running and steps < checkpoints[checkpoint]:
                _residual(terms, prior[1], work)
                _precondition(terms, tuned, work)
                previous_rho, rho = rho, _dot(work.r, work.z)
                floor = stop.floor * rho if steps == 0 else floor
                running = rho > floor
                if not running:
                    break
                _add(work.z, real(rho / previous_rho), work.p)
                clear(work.p)
                _add(work.p, real(1), work.z)
                _respond(terms, prior[0], work, work.p)
                curvature = _weighted_squares(work.weights, work.sensed)
                curvature += _dot(work.white_step, work.white_step)
                descent = _dot(work.r, work.p)  # it is rho, until rounding has its say
                alpha = real(descent / curvature if curvature > 0 else 0)
                _add(work.x, alpha, work.p)
                _add(work.misfit, -alpha, work.sensed)
                _add(work.white, alpha, work.white_step)
                steps += 1
                quiet = quiet + 1 if alpha * descent <= quiet_energy else 0
                running = quiet < QUIET_STEPS or not until_converged

            at = checkpoint, offset + frame
            chi2 = _weighted_squares(work.weights, work.misfit) / max(count, 1)
            _store_phase(terms, tuned.support, work.x, out.phase[at])
            out.chi2[at] = chi2 + 0 * flat_misfit + (0 * rho if steps else 0)
            out.iterations[at] = steps if until_converged else checkpoints[checkpoint]
            out.converged[at] = np.isfinite(out.chi2[at]) and (quiet >= QUIET_STEPS or not running)

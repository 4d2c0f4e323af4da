"""Decides how several mirrors share a phase.

The mirrors at one height have one plane. The fit over the field of view gives the phase that they
must take away there. They take it in turn, from the one with the fewest commands to the one with
the most, and each gets what the earlier ones left. What a plane's mirrors are too coarse for goes
on to the plane with the densest actuators.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from frimgpu.common.memory import require_room
from frimgpu.loop.field_of_view import FieldOfView
from frimgpu.loop.joint_fit import FinestMirror, joint_fits
from frimgpu.loop.mirror import Mirror, without_tails
from frimgpu.loop.planes import ConjugatePlane
from frimgpu.model.tomography.parts import ARCSEC
from frimgpu.operators.chebyshev import Chebyshev

_MOST_DENSE = 4_000_000  # numbers in the coarser mirrors' joint fit
_COARSE = 0.7  # commands for each of a plane's corners


class Share(NamedTuple):
    """Mirror `number` solves H c = `of_planes` s + `of_commands` c', by `solver` if it has one.

    s has the phase on all corners of each plane in turn. c' has all mirrors' commands,
    each in its own `order`, and only those of the earlier shares count.
    """

    number: int
    solver: Chebyshev | None
    of_planes: Any
    of_commands: Any


class MirrorGroup(NamedTuple):
    """The mirrors at one height, by their `numbers`, from the coarsest to the finest."""

    plane: ConjugatePlane
    numbers: list[int]


def groups_of(mirrors: list[Mirror], pupil: ConjugatePlane) -> list[MirrorGroup]:
    groups = []
    for height in dict.fromkeys(mirror.height for mirror in mirrors):
        numbers = [n for n, mirror in enumerate(mirrors) if mirror.height == height]
        numbers.sort(key=lambda n: mirrors[n].count)
        planes = [ConjugatePlane.of(mirrors[n], pupil.pitch) for n in reversed(numbers)]
        plane = min(planes, key=lambda each: round(each.pitch / pupil.pitch, 6))
        # Nothing would set the corners that lie between the phase's own.
        is_too_fine = height == 0 and plane.is_finer_than(pupil)
        groups.append(MirrorGroup(pupil if is_too_fine else plane, numbers))
    return groups


class Sharing:
    """Works out the `shares`, in the order in which a step must take them."""

    def __init__(
        self, mirrors: list[Mirror], groups: list[MirrorGroup], field: FieldOfView
    ) -> None:
        self._mirrors = mirrors
        self._field = field
        self._starts = np.cumsum([0] + [mirror.count for mirror in mirrors])
        corners = np.cumsum([0] + [group.plane.support.size for group in groups])
        # The phase on each plane's corners, as matrices on s and on c'.
        wanted = [_picking(corners, n) for n in range(len(groups))]
        taken = [sparse.csr_array((each.shape[0], self._starts[-1])) for each in wanted]

        def commands_a_corner(n: int) -> float:
            return sum(mirrors[k].count for k in groups[n].numbers) / groups[n].plane.support.sum()

        def density(n: int) -> tuple[float, float]:
            plane = groups[n].plane
            return min(commands_a_corner(n), _COARSE) / plane.pitch**2, -abs(plane.height)

        last = max(range(len(groups)), key=density)
        self.shares: list[Share] = []
        for n, group in enumerate(groups):
            if n == last:
                continue
            self._share_out(group, wanted[n], taken[n])
            if commands_a_corner(n) < _COARSE:
                carried = self._carrying(group.plane, groups[last].plane)
                wanted[last] = wanted[last] + carried @ wanted[n]
                taken[last] = taken[last] - carried @ self._shapes(group.numbers, group.plane)
        self._share_out(groups[last], wanted[last], taken[last])

    def _share_out(self, group: MirrorGroup, of_planes: Any, of_commands: Any) -> None:
        plane, numbers = group
        joint = self._fitted_jointly(group)
        for number, fit in zip(joint, self._joint_fits(group, joint), strict=True):
            self.shares.append(Share(number, None, fit @ of_planes, fit @ of_commands))
        for k, number in enumerate(numbers[len(joint) :], len(joint)):
            mirror = self._mirrors[number]
            fit = self._own_fit(mirror, plane)
            left = of_commands - self._shapes(numbers[:k], plane)
            self.shares.append(Share(number, mirror.solver, fit @ of_planes, fit @ left))

    def _fitted_jointly(self, group: MirrorGroup) -> list[int]:
        """List the mirrors to fit jointly. The finest joins only if it could miss something."""
        plane, numbers = group
        is_coarse = plane.is_finer_than(self._plane_of(self._mirrors[numbers[-1]]))
        joint = numbers if is_coarse else numbers[:-1]
        size = sum(self._mirrors[n].count for n in joint) * plane.support.sum()
        return joint if size <= _MOST_DENSE else []

    def _joint_fits(self, group: MirrorGroup, joint: list[int]) -> list[NDArray]:
        """Return each of those mirrors' dense matrix from the plane's phase to its commands."""
        if not joint:
            return []
        plane, numbers = group
        require_room(
            100 * sum(self._mirrors[n].count for n in joint) * plane.support.size,
            "the fit of the mirrors at one height",
            lambda _: "use fewer commands for the coarser ones",
        )
        on_support = plane.scattering()
        finest = None
        if len(joint) < len(numbers):
            mirror = self._mirrors[numbers[-1]]
            fit = self._own_fit(mirror, plane) @ on_support
            finest = FinestMirror(fit, mirror.solver, self._shape_of(mirror, plane))
        shapes = [self._shape_of(self._mirrors[n], plane).toarray() for n in joint]
        return [fit @ on_support.T for fit in joint_fits(shapes, finest, plane.support)]

    def _own_fit(self, mirror: Mirror, plane: ConjugatePlane) -> Any:
        """Return the matrix from the plane's corners to the right side of the mirror's own fit."""
        own = self._plane_of(mirror)
        if own.is_same_grid(plane):
            return mirror.projection.matrix
        return mirror.projection.matrix @ (own.scattering() @ plane.values_at(own.corners()))

    def _shape_of(self, mirror: Mirror, plane: ConjugatePlane) -> sparse.csr_array:
        """Return the matrix from its commands, in its `order`, to the phase on the support."""
        at = self._plane_of(mirror).in_cells(plane.corners())
        return without_tails(mirror.phase_at(*at))[:, mirror.order]

    def _shapes(self, numbers: list[int], plane: ConjugatePlane) -> sparse.csr_array:
        """Return the matrix from all commands to the phase that those mirrors make on the plane."""
        total = sparse.csr_array((plane.support.size, self._starts[-1]))
        for n in numbers:
            shape = plane.scattering() @ self._shape_of(self._mirrors[n], plane)
            total += shape @ _picking(self._starts, n)
        return total

    def _carrying(self, source: ConjugatePlane, target: ConjugatePlane) -> sparse.csr_array:
        """Return the matrix from a phase on one plane to the nearest equivalent on another."""
        y, x = target.corners()
        total = sparse.csr_array((len(y), source.support.size))
        for beam, share in zip(self._field.beams, self._field.shares, strict=True):
            dx, dy = np.array(beam.direction) * ARCSEC * (source.height - target.height)
            total += share * source.values_at([y + dy, x + dx])
        return target.scattering() @ total

    def _plane_of(self, mirror: Mirror) -> ConjugatePlane:
        return ConjugatePlane.of(mirror, self._field.pupil.pitch)


def _picking(starts: NDArray, n: int) -> sparse.csr_array:
    """Return the matrix that picks part n out of a vector whose parts begin at `starts`."""
    return sparse.eye_array(starts[n + 1] - starts[n], starts[-1], k=starts[n], format="csr")

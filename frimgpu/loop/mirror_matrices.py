"""All that a controller needs to know of its mirrors, as plain matrices."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from frimgpu.common.errors import InputError
from frimgpu.loop import interaction
from frimgpu.loop.field_of_view import FieldOfView, check_first_star, field_fit
from frimgpu.loop.mirror import Mirror
from frimgpu.loop.mirror_fit import FitState, MirrorFit
from frimgpu.loop.sharing import Sharing, groups_of
from frimgpu.model.tomography.lenslets import lenslets_of
from frimgpu.reconstructor import Reconstructor
from frimgpu.reconstructor.setup import Setup, setup_of
from frimgpu.tomography import Tomograph


def mirror_matrices(
    reconstructor: Any, mirrors: list[Mirror], target_weights: Any, seen: Any
) -> tuple[sparse.csr_array, FitState]:
    """Return the interaction matrix from all commands to all measurements, and the fit's state."""
    if isinstance(reconstructor, Tomograph):
        field, blocks = _for_stars(reconstructor, mirrors, target_weights)
    elif isinstance(reconstructor, Reconstructor):
        field, blocks = _for_one_sensor(reconstructor, mirrors, target_weights)
    else:
        raise InputError(
            f"a controller needs a Reconstructor or a Tomograph, not {reconstructor!r}"
        )
    interaction_matrix = sparse.block_array(
        [list(map(sparse.csr_array, row)) for row in blocks], format="csr", dtype=float
    )
    is_seen = np.repeat(_for_each_mirror(seen, len(mirrors)), [each.count for each in mirrors])
    interaction_matrix.data *= is_seen[interaction_matrix.indices]
    interaction_matrix.eliminate_zeros()

    groups = groups_of(mirrors, field.pupil)
    planes = [group.plane for group in groups]
    are_cubic = [mirrors[group.numbers[-1]].is_cubic for group in groups]
    is_the_phase = isinstance(reconstructor, Reconstructor) and planes[0].is_same_grid(field.pupil)
    fit = MirrorFit.plan(
        points=len(field.beams) * field.pupil.support.size,
        field=None if is_the_phase else field_fit(field, planes, are_cubic),
        shares=Sharing(mirrors, groups, field).shares,
    )
    return interaction_matrix, fit


def setup_for(reconstructor: Reconstructor | Tomograph, mirrors: Sequence[Mirror]) -> Setup:
    """Return the set-up whose phase these mirrors should be fitted to."""
    setup = setup_of(reconstructor)
    is_between_corners = any(mirror.is_cubic for mirror in mirrors)
    return setup.for_mirrors if is_between_corners and setup.problem.takes_lists else setup


def _for_stars(
    tomograph: Tomograph, mirrors: list[Mirror], target_weights: Any
) -> tuple[FieldOfView, list[list[Any]]]:
    check_first_star(tomograph)
    pitch = tomograph.stars[0].pitch
    airmass = tomograph.atmosphere.airmass
    blocks = [
        [interaction.seen_by_star(lenslets, airmass, each, pitch, f"star {n}") for each in mirrors]
        for n, lenslets in enumerate(lenslets_of(tomograph.stars))
    ]
    return FieldOfView.of(tomograph.support, pitch, tomograph.targets, target_weights), blocks


def _for_one_sensor(
    reconstructor: Reconstructor, mirrors: list[Mirror], target_weights: Any
) -> tuple[FieldOfView, list[list[Any]]]:
    if any(mirror.height for mirror in mirrors) or target_weights is not None:
        raise InputError("a mirror at a height, or target weights, need a Tomograph")
    for mirror in mirrors:
        if mirror.pitch is None and not np.array_equal(mirror.sensor.mask, reconstructor.mask):
            raise InputError("the mirror must be made for the same mask, or be given its own pitch")
    setup = setup_of(reconstructor)
    (sensor,) = setup.problem.sensors
    pitch = setup.recipe[1]["pitch"]
    blocks = [[interaction.seen_by_sensor(sensor, pitch, mirror) for mirror in mirrors]]
    return FieldOfView.of(reconstructor.support, pitch, np.zeros((1, 2)), None), blocks


def _for_each_mirror(seen: Any, count: int) -> list[bool]:
    flags = list(seen) if isinstance(seen, list | tuple | np.ndarray) else [seen] * count
    if len(flags) != count or not all(isinstance(each, bool | np.bool_) for each in flags):
        raise InputError(f"seen is True or False, or a list of those for the {count} mirrors")
    return flags

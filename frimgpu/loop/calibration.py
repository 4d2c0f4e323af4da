"""Puts a measured interaction matrix in the place of the model's."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse

from frimgpu.common.errors import InputError
from frimgpu.common.memory import require_room
from frimgpu.loop.mirror import checked_matrix

_RESTRAINT = 1e-3  # of a command's mean square response
_LEAST_LIKENESS = 0.3  # the correlation of the two matrices, below which they are not of one system


def checked_measurement(measured: Any, shape: tuple[int, ...]) -> NDArray:
    measured = checked_matrix("interaction_matrix", measured)
    if measured.shape != shape:
        raise InputError(
            f"interaction_matrix must be (slopes, commands), {shape}, not {measured.shape}"
        )
    require_room(32 * shape[0] * shape[1], "a measured interaction matrix", lambda _: "give none")
    return np.asarray(measured.toarray() if sparse.issparse(measured) else measured, float)


def mixing(measured: NDArray, model: NDArray, counts: list[int]) -> sparse.csr_array:
    """Return the matrix T for which `measured` T is closest to `model`.

    The fit gives the commands c of the model's mirrors, and T c makes the real ones take the same
    slopes away. T mixes no mirror with another, and only scales what the sensors barely see.
    """
    blocks = []
    ends = np.cumsum(counts)[:-1]
    for n, (real, ideal) in enumerate(
        zip(*(np.hsplit(m, ends) for m in (measured, model)), strict=True)
    ):
        if not ideal.any():  # the mirror is behind the sensors
            blocks.append(np.eye(counts[n]))
            continue
        product, size = np.vdot(real, ideal), np.linalg.norm(real) * np.linalg.norm(ideal)
        if not abs(product) > _LEAST_LIKENESS * size:
            raise InputError(
                f"interaction_matrix does not resemble the model of mirror {n}; check the order of "
                "its slopes and commands against Controller.interaction_matrix()"
            )
        gain = np.sign(product) * np.linalg.norm(real) / np.linalg.norm(ideal)
        normal = real.T @ real
        normal[np.diag_indices(counts[n])] += _RESTRAINT * normal.diagonal().mean()
        change = linalg.solve(normal, real.T @ (ideal - real / gain), assume_a="pos")
        blocks.append(np.eye(counts[n]) / gain + change)
    return sparse.block_diag(blocks, format="csr")

"""Picks the measurements from which a loop finds its plant, and models their response.

For each mirror the response has five parts. The first is the probes' reading of its commands. Three
are the changes of that reading for a shift along x, a shift along y and a turn, which come from the
gradient of the mirror's shape at the sensor's corners. The last, its sharpness, is how much more it
has of fine scales than of coarse ones. Nothing allows for that, but it would pass for a gain.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from frimgpu._pickles import plain_matrix, restored_matrix
from frimgpu.loop.mirror import Mirror
from frimgpu.loop.planes import ConjugatePlane
from frimgpu.loop.tilt_mirror import TiltMirror
from frimgpu.model.sensors.base import Sensor, packed_numbers
from frimgpu.model.sensors.shack_hartmann import ShackHartmann
from frimgpu.model.timing import Timing
from frimgpu.model.tomography.beams import Beam
from frimgpu.model.tomography.lenslets import is_fine, lenslets_of
from frimgpu.model.tomography.parts import finest_star
from frimgpu.reconstructor.setup import setup_of
from frimgpu.tomography import Tomograph

GAIN, SHIFT_X, SHIFT_Y, TURN, SHARPNESS = range(5)
_MOST_PROBES = 640
_NEGLIGIBLE = 3e-3  # of a response's largest entry
_DENSE_SHARE = 0.1


class Probes(NamedTuple):
    """The sampled measurements. `responses` has a matrix (probes, commands) for each unknown."""

    rows: NDArray  # of the interaction matrix
    sensors: NDArray  # the sensor of each
    mirrors: NDArray  # the mirror of each unknown
    kinds: NDArray  # of each unknown, from GAIN to SHARPNESS
    responses: list[Any]
    tilts: NDArray  # (probes, count), orthonormal: what each sensor makes of a tip and a tilt
    is_flat: NDArray  # whether each unknown is the gain of a mirror that only tilts
    radii: NDArray  # of each mirror, in cells; a turn counts by how far it moves a point there

    def saved(self) -> dict[str, Any]:
        return self._asdict() | {"responses": list(map(plain_matrix, self.responses))}

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> "Probes":
        return cls(**saved)._replace(responses=list(map(restored_matrix, saved["responses"])))

    @classmethod
    def without_responses(cls, count: int, mirrors: int) -> "Probes":
        """Probe a first sensor of `count` measurements, for mirrors whose shapes are not known."""
        rows, none = _sample(count, _MOST_PROBES), np.zeros(0, int)
        tilts = np.zeros((len(rows), 0), np.float32)
        return cls(rows, 0 * rows, none, none, [], tilts, none > 0, np.ones(mirrors))


class _View(NamedTuple):
    """How one sensor's probes see the phase."""

    number: int
    rows: NDArray  # among its own measurements
    of_corners: Any  # (probes, corners)
    in_pupil: list[NDArray]  # the corners' y and x, in metres
    beam: Beam | None


def probes_of(
    reconstructor: Any,
    mirrors: list[Mirror],
    timing: Timing,
    interaction_matrix: Any,
) -> Probes:
    """Choose the probes. The columns of `interaction_matrix` run in each mirror's `order`."""
    setup = setup_of(reconstructor)
    sensors = setup.problem.sensors
    if isinstance(reconstructor, Tomograph):
        pitch = reconstructor.stars[0].pitch
        views = _views_of_stars(reconstructor, timing)
    else:
        pitch = setup.recipe[1]["pitch"]
        rows = _sample(sensors[0].count, _MOST_PROBES)
        grid = ConjugatePlane(np.ones_like(sensors[0].support), pitch, 0.0)
        views = [_View(0, rows, _rows_of(sensors[0], rows), grid.corners(), None)]
    starts = np.cumsum([0] + [sensor.count for sensor in sensors])
    rows = np.concatenate([starts[view.number] + view.rows for view in views])
    if sensors[0].needs_no_matrix and interaction_matrix.shape[0] == sensors[0].support.size:
        # That matrix gives the phase on the corners.
        nominal = sparse.csc_array(views[0].of_corners @ interaction_matrix)
    else:
        nominal = sparse.csc_array(interaction_matrix[rows])
    tilts = sparse.block_diag([view.of_corners @ np.transpose(view.in_pupil) for view in views])
    tilts = np.linalg.qr(tilts.toarray())[0]

    unknowns = []
    ends = np.cumsum([mirror.count for mirror in mirrors])
    for n, (mirror, end) in enumerate(zip(mirrors, ends, strict=True)):
        own = nominal[:, end - mirror.count : end]
        if abs(own).sum() == 0:  # it is behind the sensors
            continue
        is_flat = isinstance(mirror, TiltMirror) or mirror.count <= 2
        responses = [own]
        if not is_flat:
            by_sensor = zip(*(_on_corners(view, mirror, pitch) for view in views), strict=True)
            plain, *changes = map(sparse.vstack, by_sensor)
            # The corners alone give less of the fine scales than real lenslets do.
            scale = np.sign((plain * own).sum()) * ((own**2).sum() / (plain**2).sum()) ** 0.5
            responses += [scale * each for each in changes]
        unknowns += [(n, kind, _compact(each), is_flat) for kind, each in enumerate(responses)]
    of_mirrors, kinds, matrices, are_flat = zip(*unknowns, strict=True) if unknowns else [()] * 4
    return Probes(
        rows=rows,
        sensors=np.concatenate([np.full(len(view.rows), view.number) for view in views]),
        mirrors=np.array(of_mirrors, int),
        kinds=np.array(kinds, int),
        responses=list(matrices),
        tilts=tilts.astype(np.float32),
        is_flat=np.array(are_flat, bool),
        radii=np.array([_radius_of(mirror.sensor.support) for mirror in mirrors]),
    )


def _radius_of(support: NDArray) -> float:
    return (max(support.shape) - 1) / 2


def _views_of_stars(tomograph: Tomograph, timing: Timing) -> list[_View]:
    """Probe the fine sensors that have the finest one's delay and exposure."""
    stars = tomograph.stars
    finest = finest_star(stars)
    _, kinds = timing.kinds()
    chosen = [
        (n, lenslets)
        for n, lenslets in enumerate(lenslets_of(stars))
        if is_fine(stars[n], finest) and kinds[n] == kinds[stars.index(finest)]
    ]
    views = []
    for n, lenslets in chosen:
        star = stars[n]
        rows = _sample(star.sensor.count, _MOST_PROBES // min(len(chosen), 8))
        corners = [each.ravel() for each in lenslets.corners(1)]
        beam = Beam.of(star, np.inf, tomograph.atmosphere.airmass)
        views.append(_View(n, rows, star.gain * _rows_of(star.sensor, rows), corners, beam))
    return views


def _sample(count: int, most: int) -> NDArray:
    return np.sort(np.random.default_rng(0).permutation(count)[:most])


def _rows_of(sensor: Sensor, rows: NDArray) -> Any:
    """Return the rows of a sensor's matrix for those of its row-major measurements."""
    if isinstance(sensor, ShackHartmann) or not sensor.needs_no_matrix:
        return sparse.csr_array(sensor.matrix())[packed_numbers(sensor)[rows]]
    quick = sensor.for_few_iterations()
    parts = []
    for some in np.array_split(np.flatnonzero(sensor.measured)[rows], -(-len(rows) // 32)):
        data = np.zeros((len(some), sensor.measured.size), np.float32)
        data[np.arange(len(some)), some] = 1
        parts.append(quick.adjoint(data.reshape(-1, *sensor.data_shape)) * sensor.support)
    return np.concatenate(parts).reshape(len(rows), -1)


def _on_corners(view: _View, mirror: Mirror, default_pitch: float) -> list[Any]:
    """Return one sensor's five responses to a mirror, from the phase on its corners."""
    plane = ConjugatePlane.of(mirror, default_pitch)
    used = np.flatnonzero(abs(view.of_corners).sum(axis=0))
    points = [each[used] for each in view.in_pupil]
    y, x = plane.in_cells(view.beam.carried(points, plane.height) if view.beam else points)
    step = max(1 / mirror.resolution, 0.5)

    def shape_at(dy: float, dx: float) -> Any:
        return sparse.csr_array(mirror.phase_at(y + dy, x + dx))[:, mirror.order]

    # The differences are of the fourth order, since the fine scales tell the most.
    here = shape_at(0, 0)
    rows, columns = ({k: shape_at(*k * step * axis) for k in (-2, -1, 1, 2)} for axis in np.eye(2))
    along_y, along_x = ((8 * (f[1] - f[-1]) - f[2] + f[-2]) / (12 * step) for f in (rows, columns))
    curvature = (rows[1] + rows[-1] + columns[1] + columns[-1] - 4 * here) / step**2
    middle_y, middle_x = (np.array(plane.support.shape) - 1) / 2
    around = sparse.diags_array(x - middle_x) @ along_y - sparse.diags_array(y - middle_y) @ along_x
    gradients = -here, along_x, along_y, around / _radius_of(plane.support), (curvature + here) / 4
    return [sparse.csr_array(-view.of_corners[:, used] @ each) for each in gradients]


def _compact(matrix: Any) -> Any:
    matrix = sparse.csr_array(matrix, dtype=np.float32)
    if matrix.nnz > _DENSE_SHARE * np.prod(matrix.shape):
        return matrix.toarray()
    matrix.data[abs(matrix.data) < _NEGLIGIBLE * abs(matrix.data).max(initial=0)] = 0
    matrix.eliminate_zeros()
    return matrix

"""The Fried operator and its transpose as elementwise kernels.

`forward` and `adjoint` work between a sensor's corners and its maps of slopes, for the generic
solver. `weighted_misfit` and `transpose` start a solve on the level path. There the phase is
(frames, side, side) and the slopes are (frames, 2, side, side): a subaperture sits at its first
corner, and the last row and column have no weight.
"""

import cupy

from frimgpu.common.arrays import Array

weighted_misfit = cupy.ElementwiseKernel(
    "raw T w, T measured, T weight, int32 side",
    "T misfit",
    """
    long long points = (long long)side * side, plane = i / points;
    long long at = plane / 2 * points + i % points;
    T slope = 0;
    if (weight != 0) {
      T rising = w[at + side + 1] - w[at], falling = w[at + 1] - w[at + side];
      slope = (plane % 2 == 0 ? rising + falling : rising - falling) / 2;
    }
    misfit = weight * (slope - measured);
    """,
    "fried_weighted_misfit",
)

transpose = cupy.ElementwiseKernel(
    "raw T slopes, int32 side",
    "T w",
    """
    long long points = (long long)side * side, point = i % points;
    long long x = 2 * (i - point) + point, y = x + points;
    T sum = -(slopes[x] + slopes[y]);
    if (point >= 1) sum += slopes[x - 1] - slopes[y - 1];
    if (point >= side) sum -= slopes[x - side] - slopes[y - side];
    if (point > side) sum += slopes[x - side - 1] + slopes[y - side - 1];
    w = sum / 2;
    """,
    "fried_transpose",
)


_forward = cupy.ElementwiseKernel(
    "raw T w, int32 ny, int32 nx",
    "T slope",
    """
    long long x = i % nx, y = i / nx % ny, plane = i / nx / ny;
    long long at = (plane / 2 * (ny + 1) + y) * (nx + 1) + x;
    T rising = w[at + nx + 2] - w[at], falling = w[at + 1] - w[at + nx + 1];
    slope = (plane % 2 == 0 ? rising + falling : rising - falling) / 2;
    """,
    "fried_forward",
)

_adjoint = cupy.ElementwiseKernel(
    "raw T slopes, int32 ny, int32 nx",
    "T w",
    """
    long long x = i % (nx + 1), y = i / (nx + 1) % (ny + 1), frame = i / (nx + 1) / (ny + 1);
    T sum = 0;
    for (int up = 0; up < 2; up++)
      for (int back = 0; back < 2; back++) {
        if (y < up || y - up >= ny || x < back || x - back >= nx) continue;
        long long at = (2 * frame * ny + y - up) * nx + x - back;
        T along_x = slopes[at], along_y = slopes[at + (long long)ny * nx];
        sum += (back ? along_x : -along_x) + (up ? along_y : -along_y);
      }
    w = sum / 2;
    """,
    "fried_adjoint",
)


def forward(w: Array) -> Array:
    """Return S w, from the phase (frames, ny + 1, nx + 1) to slopes (frames, 2, ny, nx)."""
    ny = w.shape[1] - 1
    nx = w.shape[2] - 1
    return _forward(cupy.ascontiguousarray(w), ny, nx, cupy.empty((len(w), 2, ny, nx), w.dtype))


def adjoint(slopes: Array) -> Array:
    """Return Sᵀ d, from slopes (frames, 2, ny, nx) to the corners (frames, ny + 1, nx + 1)."""
    frames, _, ny, nx = slopes.shape
    w = cupy.empty((frames, ny + 1, nx + 1), slopes.dtype)
    return _adjoint(cupy.ascontiguousarray(slopes), ny, nx, w)

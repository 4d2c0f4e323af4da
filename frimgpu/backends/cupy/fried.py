"""The Fried operator and its transpose as elementwise kernels.

Phase is (frames, side, side) and slopes are (frames, 2, side, side). A subaperture sits at its
first corner, so the last row and column of the slopes have no weight.
"""

import cupy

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

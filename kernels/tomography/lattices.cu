// Between the lattices in the pupil and the slopes of the stars that have one. The model is in
// model/tomography/sightlines.py. Both ways are gathers.
#include "levels/tiles.cuh"

// A sparse matrix whose entries each have two weights, for an x and a y slope. Places are within
// one frame, and that of a y slope lies a plane past its x slope's.
struct SparseRows {
  const int* targets;  // per row: where it goes
  const int* starts;   // per row: its first entry; and then the total
  const int* sources;  // per entry: what it reads
  const real* weights;
  int count;
};

// CELL_LANES lanes share a cell, since the outline of a coarse lenslet has hundreds of points.
extern "C" __global__ void __launch_bounds__(THREADS)
    lattices_to_slopes(Batch batch, SparseRows rows, const real* lattices, int points, real* slopes,
                       int stars, int plane, int tiles, int stepping) {
  Tile tile(tiles);
  if (is_finished(batch, tile.frame, stepping)) {
    return;
  }
  int row = (tile.index * THREADS + threadIdx.x) / CELL_LANES;
  int lane = threadIdx.x % CELL_LANES;
  lattices += frame_start(tile.frame, points);
  real sums[2] = {0, 0};
  if (row < rows.count) {
    for (int k = rows.starts[row] + lane; k < rows.starts[row + 1]; k += CELL_LANES) {
      real phase = lattices[rows.sources[k]];
      sums[0] += rows.weights[2 * k] * phase;
      sums[1] += rows.weights[2 * k + 1] * phase;
    }
  }
  lane_sum<CELL_LANES>(sums);
  if (row < rows.count && lane == 0) {
    slopes += frame_start(tile.frame, 2 * stars * plane) + rows.targets[row];
    slopes[0] = sums[0];
    slopes[plane] = sums[1];
  }
}

// The transpose, with a thread for each point.
extern "C" __global__ void __launch_bounds__(THREADS)
    slopes_to_lattices(Batch batch, SparseRows rows, real* lattices, int points, const real* slopes,
                       int stars, int plane, int tiles, int stepping) {
  Tile tile(tiles);
  int row = tile.index * THREADS + threadIdx.x;
  if (is_finished(batch, tile.frame, stepping) || row >= rows.count) {
    return;
  }
  slopes += frame_start(tile.frame, 2 * stars * plane);
  real sum = 0;
  for (int k = rows.starts[row]; k < rows.starts[row + 1]; k++) {
    const real* of_cell = slopes + rows.sources[k];
    sum += rows.weights[2 * k] * of_cell[0] + rows.weights[2 * k + 1] * of_cell[plane];
  }
  lattices[frame_start(tile.frame, points) + rows.targets[row]] = sum;
}

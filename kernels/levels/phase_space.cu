// The two sweeps for phase unknowns. K^-1 and K^-T are sparse, and are given by rows.
#include "levels/tiles.cuh"
#include "common/sparse.cuh"

// products = matrix times each frame's vector.
extern "C" __global__ void __launch_bounds__(THREADS)
    multiply(Rows matrix, const real* vectors, real* products, int points, int tiles) {
  Tile tile(tiles);
  long long start = frame_start(tile.frame, points);
  for (int k = tile.first(); k < tile.end(points); k += THREADS) {
    products[start + k] = row_product(matrix, k, vectors + start);
  }
}

// w = p = z + beta p in a step, and w = x otherwise.
extern "C" __global__ void __launch_bounds__(THREADS)
    take_direction(Batch batch, Scratch scratch, int tiles, int stepping) {
  Tile tile(tiles);
  if (is_finished(batch, tile.frame, stepping)) {
    return;
  }
  int points = batch.side * batch.side;
  Direction direction = direction_of(batch, tile.frame, stepping);
  for (int k = tile.first(); k < tile.end(points); k += THREADS) {
    scratch.w[frame_start(tile.frame, points) + k] = direction.take(k, direction.fetch(k));
  }
}

// u = K^-1 w, and |u|^2, which is the prior's part of p^T A p.
extern "C" __global__ void __launch_bounds__(THREADS)
    whiten(Batch batch, Scratch scratch, Rows inverse, int tiles, int stepping) {
  Tile tile(tiles);
  if (is_finished(batch, tile.frame, stepping)) {
    return;
  }
  int points = batch.side * batch.side;
  long long start = frame_start(tile.frame, points);
  real energy = 0;
  for (int k = tile.first(); k < tile.end(points); k += THREADS) {
    real u = row_product(inverse, k, scratch.w + start);
    scratch.inner[start + k] = u;
    energy += u * u;
  }
  write_vector_sum(scratch, tile.frame, tile.index, energy);
}

// The step in x and z, with A p = S^T W S p + K^-T u.
extern "C" __global__ void __launch_bounds__(THREADS)
    descend_phase(Batch batch, Scratch scratch, Rows inverse_transpose, int tiles, int stepping) {
  Tile tile(tiles);
  if (is_finished(batch, tile.frame, stepping)) {
    return;
  }
  int points = batch.side * batch.side;
  long long start = frame_start(tile.frame, points);
  Descent descent = descent_of(batch, tile.frame, stepping, 0);
  for (int k = tile.first(); k < tile.end(points); k += THREADS) {
    descent.take(
        k, descent.fetch(k),
        scratch.gradient[start + k] + row_product(inverse_transpose, k, scratch.inner + start));
  }
  write_vector_sum(scratch, tile.frame, tile.index, descent.rho);
}

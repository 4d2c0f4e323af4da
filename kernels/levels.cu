// K and K^T for generators: one launch for the coarse levels together, and one for each finer level.
// `coarse_at` and `fine_at` are offsets in Scratch::inner; -1 means the full grid.
#include "tiles.cuh"

__device__ __forceinline__ real* grid_at(const Batch& batch, const Scratch& scratch, real* full,
                                         int frame, int offset) {
  if (offset < 0) return full + frame_start(frame, batch.side * batch.side);
  return scratch.inner + frame_start(frame, scratch.inner_size) + offset;
}

extern "C" __global__ void __launch_bounds__(THREADS)
refine_coarse(Batch batch, Scratch scratch, int levels, int fine_at, int stepping) {
  __shared__ real grid[COARSE_SIDE * COARSE_SIDE];
  int frame = blockIdx.x, side = (batch.root_cells << levels) + 1;
  if (is_finished(batch, frame, stepping)) return;
  Direction direction = direction_of(batch, frame, stepping);
  block_refine(batch, levels, grid, direction);
  real* fine = grid_at(batch, scratch, scratch.w, frame, fine_at);
  for (int k = threadIdx.x; k < side * side; k += THREADS) fine[k] = grid[k];
  leave_vector_sum(scratch, frame, 0, direction.energy);
}

// A thread owns a coarse point and the three new points to its right and below. It recomputes the
// two other centres that its edges need, which saves a launch and a trip through memory.
extern "C" __global__ void __launch_bounds__(THREADS)
refine_level(Batch batch, Scratch scratch, int index, int coarse_at, int fine_at, int tiles,
             int first_slot, int stepping) {
  Tile tile(tiles);
  if (is_finished(batch, tile.frame, stepping)) return;
  Level level(batch, index);
  int n = level.n, k = tile.index * THREADS + threadIdx.x, i = k / (n + 1), j = k % (n + 1);
  Direction u = direction_of(batch, tile.frame, stepping);
  if (i <= n) {
    Lattice corner = {grid_at(batch, scratch, scratch.w, tile.frame, coarse_at), n + 1, 1};
    Lattice fine = {grid_at(batch, scratch, scratch.w, tile.frame, fine_at), 2 * n + 1, 1};
    real here = corner(i, j), centre = 0, above = 0, left = 0;
    if (i < n && j < n) centre = refine_centre(level, corner, i, j, u.take(level.centre(i, j)));
    if (i > 0 && j < n) above = refine_centre(level, corner, i - 1, j, u.peek(level.centre(i - 1, j)));
    if (i < n && j > 0) left = refine_centre(level, corner, i, j - 1, u.peek(level.centre(i, j - 1)));
    fine(2 * i, 2 * j) = here;
    if (j < n)
      fine(2 * i, 2 * j + 1) = refine_edge(level.edge(i), u.take(level.horizontal(i, j)),
                                           here + corner(i, j + 1), above, centre);
    if (i < n)
      fine(2 * i + 1, 2 * j) = refine_edge(level.edge(j), u.take(level.vertical(i, j)),
                                           here + corner(i + 1, j), left, centre);
    if (i < n && j < n) fine(2 * i + 1, 2 * j + 1) = centre;
  }
  leave_vector_sum(scratch, tile.frame, first_slot + tile.index, u.energy);
}

extern "C" __global__ void __launch_bounds__(THREADS)
gather_level(Batch batch, Scratch scratch, int index, int coarse_at, int fine_at, int tiles,
             int first_slot, int stepping) {
  Tile tile(tiles);
  if (is_finished(batch, tile.frame, stepping)) return;
  Level level(batch, index);
  int n = level.n, k = tile.index * THREADS + threadIdx.x, i = k / (n + 1), j = k % (n + 1);
  Descent descent = descent_of(batch, tile.frame, stepping, 1);
  if (i <= n) {
    Lattice fine = {grid_at(batch, scratch, scratch.pulled, tile.frame, fine_at), 2 * n + 1, 1};
    auto centre = [=](int ci, int cj) { return gather_centre(level, fine, ci, cj); };
    grid_at(batch, scratch, scratch.pulled, tile.frame, coarse_at)[k] =
        gather_corner(level, fine, centre, i, j);
    if (i < n && j < n) descent(level.centre(i, j), level.square().own * centre(i, j));
    if (j < n) descent(level.horizontal(i, j), level.edge(i).own * fine(2 * i, 2 * j + 1));
    if (i < n) descent(level.vertical(i, j), level.edge(j).own * fine(2 * i + 1, 2 * j));
  }
  leave_vector_sum(scratch, tile.frame, first_slot + tile.index, descent.rho);
}

extern "C" __global__ void __launch_bounds__(THREADS)
gather_coarse(Batch batch, Scratch scratch, int levels, int fine_at, int stepping) {
  __shared__ real grid[COARSE_SIDE * COARSE_SIDE];
  int frame = blockIdx.x, side = (batch.root_cells << levels) + 1;
  if (is_finished(batch, frame, stepping)) return;
  const real* fine = grid_at(batch, scratch, scratch.pulled, frame, fine_at);
  for (int k = threadIdx.x; k < side * side; k += THREADS) grid[k] = fine[k];
  __syncthreads();  // the grid is loaded
  Descent descent = descent_of(batch, frame, stepping, 1);
  block_gather(batch, levels, grid, descent);
  leave_vector_sum(scratch, frame, 0, descent.rho);
}

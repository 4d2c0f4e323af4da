// One block's share of K or K^T, for one sensor and for a layer alike.
#include "levels/tiles.cuh"
#include "common/patch.cuh"
#include "common/coarse.cuh"

// `coarse_at` and `fine_at` are offsets in Scratch::inner; -1 means the full grid.
struct Share {
  int layer;
  int level;  // for the coarse levels together, how many they are
  int coarse_at, fine_at, tile, slot;
};

enum { COARSE_POINTS = COARSE_SIDE * COARSE_SIDE, COARSE_WIDTH = COARSE_SIDE / 2 + 1 };
enum { COARSE_ROUNDS = (COARSE_POINTS + COARSE_THREADS - 1) / COARSE_THREADS };

__device__ __forceinline__ real* grid_at(const Batch& batch, const Scratch& scratch, real* full,
                                         int frame, int offset) {
  if (offset < 0) return full + frame_start(frame, batch.side * batch.side);
  return scratch.inner + frame_start(frame, scratch.inner_size) + offset;
}

// Calls visit(round, k) for this thread's share of the coarse levels' points.
template <class Visit>
__device__ __forceinline__ void for_coarse_points(const Batch& batch, int levels, Visit visit) {
  int side = (batch.root_cells << levels) + 1;
#pragma unroll
  for (int round = 0; round < COARSE_ROUNDS; round++)
    if (int k = threadIdx.x + round * COARSE_THREADS; k < side * side) visit(round, k);
}

// The stencils of the coarse levels, which are read one after another, in shared memory.
__device__ __forceinline__ Batch with_near_stencils(Batch batch, int levels) {
  __shared__ real stencils[COARSE_THREADS];
  if (threadIdx.x < 9 * levels) stencils[threadIdx.x] = batch.stencils[threadIdx.x];
  batch.stencils = stencils;
  __syncthreads();  // they are in place, and so is what was written before
  return batch;
}

__device__ __forceinline__ void
refine_start(const Batch& batch, const Scratch& scratch, int frame, Share share, int stepping) {
  __shared__ real u[COARSE_POINTS];
  __shared__ real grid[COARSE_POINTS];
  if (is_finished(batch, frame, stepping)) return;
  Direction direction = direction_of(batch, frame, stepping);
  Direction::Entry entries[COARSE_ROUNDS];
  for_coarse_points(batch, share.level,
                    [&](int round, int k) { entries[round] = direction.fetch(k); });
  for_coarse_points(batch, share.level,
                    [&](int round, int k) { u[k] = direction.take(k, entries[round]); });
  Batch near = with_near_stencils(batch, share.level);
  block_refine<COARSE_THREADS, COARSE_WIDTH>(near, share.level, u, grid);
  real* fine = grid_at(batch, scratch, scratch.w, frame, share.fine_at);
  for_coarse_points(batch, share.level, [&](int, int k) { fine[k] = grid[k]; });
  leave_vector_sum<COARSE_THREADS>(scratch, frame, share.slot, direction.energy);
}

__device__ __forceinline__ void
gather_end(const Batch& batch, const Scratch& scratch, int frame, Share share, int stepping) {
  __shared__ real u[COARSE_POINTS];
  __shared__ real grid[COARSE_POINTS];
  if (is_finished(batch, frame, stepping)) return;
  const real* fine = grid_at(batch, scratch, scratch.pulled, frame, share.fine_at);
  real pulled[COARSE_ROUNDS];
  for_coarse_points(batch, share.level, [&](int round, int k) { pulled[round] = fine[k]; });
  Descent descent = descent_of(batch, frame, stepping, 1);
  for_coarse_points(batch, share.level, [&](int round, int k) { grid[k] = pulled[round]; });
  Batch near = with_near_stencils(batch, share.level);
  block_gather<COARSE_THREADS, COARSE_WIDTH>(near, share.level, grid, u);
  Unknown entries[COARSE_ROUNDS];
  for_coarse_points(batch, share.level,
                    [&](int round, int k) { entries[round] = descent.fetch(k); });
  for_coarse_points(batch, share.level,
                    [&](int round, int k) { descent.take(k, entries[round], u[k]); });
  leave_vector_sum<COARSE_THREADS>(scratch, frame, share.slot, descent.rho);
}

// A thread's square of a finer level. Its row is past the grid if the tile has none left for it.
__device__ __forceinline__ Patch patch_of(const Batch& batch, Share share) {
  Level level(batch, share.level);
  int k = share.tile * THREADS + threadIdx.x;
  return {level, k / (level.n + 1), k % (level.n + 1)};
}

__device__ __forceinline__ void
refine_tile(const Batch& batch, const Scratch& scratch, int frame, Share share, int stepping) {
  Patch patch = patch_of(batch, share);
  if (is_finished(batch, frame, stepping)) return;
  Direction direction = direction_of(batch, frame, stepping);
  int width = patch.level.n + 1, down = 2 * width - 1;
  if (patch.i < width) {
    const real* coarse = grid_at(batch, scratch, scratch.w, frame, share.coarse_at);
    patch.load<2>(coarse + patch.i * width + patch.j, width, 1);
    Direction::Entry entries[5];
    patch.generators([&](int k) { return direction.fetch(k); }, entries);
    real u[5];
#pragma unroll
    for (int m = 0; m < 5; m++) u[m] = direction.of(entries[m]);
    patch.refine(u);
    real* fine =
        grid_at(batch, scratch, scratch.w, frame, share.fine_at) + 2 * (patch.i * down + patch.j);
    *fine = patch(0, 0);
    patch.for_new_points([&](int m, int k, int y, int x) {
      direction.take(k, entries[m]);
      fine[y * down + x] = patch(y, x);
    });
  }
  leave_vector_sum(scratch, frame, share.slot, direction.energy);
}

__device__ __forceinline__ void
gather_tile(const Batch& batch, const Scratch& scratch, int frame, Share share, int stepping) {
  Patch patch = patch_of(batch, share);
  if (is_finished(batch, frame, stepping)) return;
  Descent descent = descent_of(batch, frame, stepping, 1);
  int width = patch.level.n + 1, down = 2 * width - 1;
  if (patch.i < width) {
    const real* fine = grid_at(batch, scratch, scratch.pulled, frame, share.fine_at);
    patch.load<1>(fine + 2 * (patch.i * down + patch.j), down, 1);
    Unknown entries[3];
    patch.generators([&](int k) { return descent.fetch(k); }, entries);
    patch.gather();
    grid_at(batch, scratch, scratch.pulled, frame, share.coarse_at)[patch.i * width + patch.j] =
        patch(0, 0);
    patch.for_new_points(
        [&](int m, int k, int y, int x) { descent.take(k, entries[m], patch(y, x)); });
  }
  leave_vector_sum(scratch, frame, share.slot, descent.rho);
}

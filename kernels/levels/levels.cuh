// One block's share of K or K^T, for one sensor.
#include "levels/tiles.cuh"
#include "common/patch.cuh"
#include "common/coarse.cuh"

// `coarse_at` and `fine_at` are offsets in Scratch::inner; -1 means the full grid.
struct BlockTask {
  int level;  // for the coarse levels together, how many they are
  int coarse_at, fine_at, tile, slot;
};

enum { COARSE_POINTS = COARSE_SIDE * COARSE_SIDE, COARSE_WIDTH = COARSE_SIDE / 2 + 1 };
enum { COARSE_ROUNDS = (COARSE_POINTS + COARSE_THREADS - 1) / COARSE_THREADS };

// A frame's grid at one level: the `full` one, or a coarser one within Scratch::inner.
__device__ __forceinline__ real* grid_at(const Batch& batch, const Scratch& scratch, real* full,
                                         int frame, int offset) {
  if (offset < 0) {
    return full + frame_start(frame, batch.side * batch.side);
  }
  return scratch.inner + frame_start(frame, scratch.inner_size) + offset;
}

// Calls visit(round, k) for this thread's share of the coarse levels' points.
template <class Visit>
__device__ __forceinline__ void for_coarse_points(const Batch& batch, int levels, Visit visit) {
  int side = (batch.root_cells << levels) + 1;
#pragma unroll
  for (int round = 0; round < COARSE_ROUNDS; round++) {
    if (int k = threadIdx.x + round * COARSE_THREADS; k < side * side) {
      visit(round, k);
    }
  }
}

// The stencils of the coarse levels, which are read one after another, in shared memory.
__device__ __forceinline__ Batch with_shared_stencils(Batch batch, int levels) {
  __shared__ real stencils[COARSE_THREADS];
  if (threadIdx.x < 9 * levels) {
    stencils[threadIdx.x] = batch.stencils[threadIdx.x];
  }
  batch.stencils = stencils;
  __syncthreads();  // they are in place, and so is what was written before
  return batch;
}

// The root and the coarse levels of K for one frame, in shared memory.
__device__ __forceinline__ void refine_start(const Batch& batch, const Scratch& scratch, int frame,
                                             BlockTask task, int stepping) {
  __shared__ real u[COARSE_POINTS];
  __shared__ real grid[COARSE_POINTS];
  if (is_finished(batch, frame, stepping)) {
    return;
  }
  Direction direction = direction_of(batch, frame, stepping);
  Direction::Entry entries[COARSE_ROUNDS];
  for_coarse_points(batch, task.level,
                    [&](int round, int k) { entries[round] = direction.fetch(k); });
  for_coarse_points(batch, task.level,
                    [&](int round, int k) { u[k] = direction.take(k, entries[round]); });
  Batch cached = with_shared_stencils(batch, task.level);
  block_refine<COARSE_THREADS, COARSE_WIDTH>(cached, task.level, u, grid);
  real* fine = grid_at(batch, scratch, scratch.w, frame, task.fine_at);
  for_coarse_points(batch, task.level, [&](int, int k) { fine[k] = grid[k]; });
  write_vector_sum<COARSE_THREADS>(scratch, frame, task.slot, direction.energy);
}

// Their transpose, and the step for their generators.
__device__ __forceinline__ void gather_end(const Batch& batch, const Scratch& scratch, int frame,
                                           BlockTask task, int stepping) {
  __shared__ real u[COARSE_POINTS];
  __shared__ real grid[COARSE_POINTS];
  if (is_finished(batch, frame, stepping)) {
    return;
  }
  const real* fine = grid_at(batch, scratch, scratch.gradient, frame, task.fine_at);
  real gradient[COARSE_ROUNDS];
  for_coarse_points(batch, task.level, [&](int round, int k) { gradient[round] = fine[k]; });
  Descent descent = descent_of(batch, frame, stepping, 1);
  for_coarse_points(batch, task.level, [&](int round, int k) { grid[k] = gradient[round]; });
  Batch cached = with_shared_stencils(batch, task.level);
  block_gather<COARSE_THREADS, COARSE_WIDTH>(cached, task.level, grid, u);
  Unknown entries[COARSE_ROUNDS];
  for_coarse_points(batch, task.level,
                    [&](int round, int k) { entries[round] = descent.fetch(k); });
  for_coarse_points(batch, task.level,
                    [&](int round, int k) { descent.take(k, entries[round], u[k]); });
  write_vector_sum<COARSE_THREADS>(scratch, frame, task.slot, descent.rho);
}

// A thread's square of a finer level. Its row is past the grid if the tile has none left for it.
__device__ __forceinline__ Patch patch_of(const Batch& batch, BlockTask task) {
  Level level(batch, task.level);
  int k = task.tile * THREADS + threadIdx.x;
  return {level, k / (level.n + 1), k % (level.n + 1)};
}

// One tile of a finer level of K. A thread makes the three new points of one square.
__device__ __forceinline__ void refine_tile(const Batch& batch, const Scratch& scratch, int frame,
                                            BlockTask task, int stepping) {
  Patch patch = patch_of(batch, task);
  if (is_finished(batch, frame, stepping)) {
    return;
  }
  Direction direction = direction_of(batch, frame, stepping);
  int width = patch.level.n + 1;
  int down = 2 * width - 1;
  if (patch.i < width) {
    const real* coarse = grid_at(batch, scratch, scratch.w, frame, task.coarse_at);
    patch.load<2>(coarse + patch.i * width + patch.j, width, 1);
    Direction::Entry entries[5];
    patch.generators([&](int k) { return direction.fetch(k); }, entries);
    real u[5];
#pragma unroll
    for (int m = 0; m < 5; m++) {
      u[m] = direction.of(entries[m]);
    }
    patch.refine(u);
    real* fine =
        grid_at(batch, scratch, scratch.w, frame, task.fine_at) + 2 * (patch.i * down + patch.j);
    *fine = patch(0, 0);
    patch.for_new_points([&](int m, int k, int y, int x) {
      direction.take(k, entries[m]);
      fine[y * down + x] = patch(y, x);
    });
  }
  write_vector_sum(scratch, frame, task.slot, direction.energy);
}

// Its transpose, and the step for the generators of those three points.
__device__ __forceinline__ void gather_tile(const Batch& batch, const Scratch& scratch, int frame,
                                            BlockTask task, int stepping) {
  Patch patch = patch_of(batch, task);
  if (is_finished(batch, frame, stepping)) {
    return;
  }
  Descent descent = descent_of(batch, frame, stepping, 1);
  int width = patch.level.n + 1;
  int down = 2 * width - 1;
  if (patch.i < width) {
    const real* fine = grid_at(batch, scratch, scratch.gradient, frame, task.fine_at);
    patch.load<1>(fine + 2 * (patch.i * down + patch.j), down, 1);
    Unknown entries[3];
    patch.generators([&](int k) { return descent.fetch(k); }, entries);
    patch.gather();
    grid_at(batch, scratch, scratch.gradient, frame, task.coarse_at)[patch.i * width + patch.j] =
        patch(0, 0);
    patch.for_new_points(
        [&](int m, int k, int y, int x) { descent.take(k, entries[m], patch(y, x)); });
  }
  write_vector_sum(scratch, frame, task.slot, descent.rho);
}

// One block's share of K or K^T, for one sensor and for a layer alike. Each loads all that it needs
// before it uses any of it, so that it waits for memory once.
#include "tiles.cuh"
#include "coarse.cuh"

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
  for_coarse_points(batch, share.level, [&](int round, int k) { entries[round] = direction.fetch(k); });
  for_coarse_points(batch, share.level, [&](int round, int k) { u[k] = direction.take(k, entries[round]); });
  block_refine<COARSE_THREADS, COARSE_WIDTH>(with_near_stencils(batch, share.level), share.level, u, grid);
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
  block_gather<COARSE_THREADS, COARSE_WIDTH>(with_near_stencils(batch, share.level), share.level, grid, u);
  Descent::Entry entries[COARSE_ROUNDS];
  for_coarse_points(batch, share.level, [&](int round, int k) { entries[round] = descent.fetch(k); });
  for_coarse_points(batch, share.level, [&](int round, int k) { descent.take(k, entries[round], u[k]); });
  leave_vector_sum<COARSE_THREADS>(scratch, frame, share.slot, descent.rho);
}

// The 5 x 5 points around a square's corner, in registers. A thread works out the neighbouring
// centres again, which saves a launch and a trip through memory.
struct Patch {
  real points[5][5];

  __device__ real& operator()(int y, int x) { return points[y + 2][x + 2]; }
  __device__ auto from(int top, int left) {
    return [this, top, left](int y, int x) { return (*this)(top + y, left + x); };
  }
};

__device__ __forceinline__ void
refine_tile(const Batch& batch, const Scratch& scratch, int frame, Share share, int stepping) {
  Level level(batch, share.level);
  int n = level.n, k = share.tile * THREADS + threadIdx.x, i = k / (n + 1), j = k % (n + 1);
  if (is_finished(batch, frame, stepping)) return;
  Direction u = direction_of(batch, frame, stepping);
  if (i <= n) {
    const real* coarse = grid_at(batch, scratch, scratch.w, frame, share.coarse_at) + k;
    auto has = [&](int y, int x) { return level.has(i, j, y, x); };
    auto fetch = [&](int y, int x, int generator) { return u.fetch(has(y, x) ? generator : 0); };
    Patch at;
#pragma unroll
    for (int m = 0; m < 9; m++) {
      int y = m / 3 - 1, x = m % 3 - 1;
      at(2 * y, 2 * x) = coarse[has(y, x) ? y * (n + 1) + x : 0];
    }
    auto centre = fetch(1, 1, level.centre(i, j)), above = fetch(-1, 1, level.centre(i - 1, j));
    auto left = fetch(1, -1, level.centre(i, j - 1));
    auto horizontal = fetch(0, 1, level.horizontal(i, j)), vertical = fetch(1, 0, level.vertical(i, j));

    at(1, 1) = has(1, 1) ? refine_centre(level.square, u.take(level.centre(i, j), centre), at) : 0;
    at(-1, 1) = has(-1, 1) ? refine_centre(level.square, u.of(above), at.from(-2, 0)) : 0;
    at(1, -1) = has(1, -1) ? refine_centre(level.square, u.of(left), at.from(0, -2)) : 0;
    int row = 2 * n + 1;
    real* fine = grid_at(batch, scratch, scratch.w, frame, share.fine_at) + 2 * (i * row + j);
    Edges edges = level.edges(i, j);
    fine[0] = at(0, 0);
    if (has(0, 1)) fine[1] = refine_horizontal(edges.above, u.take(level.horizontal(i, j), horizontal), at);
    if (has(1, 0)) fine[row] = refine_vertical(edges.left, u.take(level.vertical(i, j), vertical), at);
    if (has(1, 1)) fine[row + 1] = at(1, 1);
  }
  leave_vector_sum(scratch, frame, share.slot, u.energy);
}

__device__ __forceinline__ void
gather_tile(const Batch& batch, const Scratch& scratch, int frame, Share share, int stepping) {
  Level level(batch, share.level);
  int n = level.n, k = share.tile * THREADS + threadIdx.x, i = k / (n + 1), j = k % (n + 1);
  if (is_finished(batch, frame, stepping)) return;
  Descent descent = descent_of(batch, frame, stepping, 1);
  if (i <= n) {
    int row = 2 * n + 1;
    const real* fine = grid_at(batch, scratch, scratch.pulled, frame, share.fine_at) + 2 * (i * row + j);
    auto has = [&](int y, int x) { return level.has(i, j, y, x); };
    auto fetch = [&](int y, int x, int generator) { return descent.fetch(has(y, x) ? generator : 0); };
    Patch at;
#pragma unroll
    for (int m = 0; m < 25; m++) {
      int y = m / 5 - 2, x = m % 5 - 2;
      at(y, x) = fine[has(y, x) ? y * row + x : 0];
    }
#pragma unroll
    for (int m = 0; m < 4; m++) {
      int up = m / 2, back = m % 2, y = 1 - 2 * up, x = 1 - 2 * back;
      at(y, x) = has(y, x) ? gather_centre(level.edges(i - up, j - back), at.from(y - 1, x - 1)) : 0;
    }
    auto centre = fetch(1, 1, level.centre(i, j));
    auto horizontal = fetch(0, 1, level.horizontal(i, j)), vertical = fetch(1, 0, level.vertical(i, j));

    Edges edges = level.edges(i, j);
    grid_at(batch, scratch, scratch.pulled, frame, share.coarse_at)[k] =
        gather_corner(level.square, edges, [&](int y, int x) { return has(y, x) ? at(y, x) : 0; });
    if (has(1, 1)) descent.take(level.centre(i, j), centre, level.square.own * at(1, 1));
    if (has(0, 1)) descent.take(level.horizontal(i, j), horizontal, edges.above.own * at(0, 1));
    if (has(1, 0)) descent.take(level.vertical(i, j), vertical, edges.left.own * at(1, 0));
  }
  leave_vector_sum(scratch, frame, share.slot, descent.rho);
}

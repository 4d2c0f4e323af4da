// K and its transpose over the root and the first `levels` levels, by one block of BLOCK threads in
// shared memory. WIDTH is the most corners in a row of any of those levels, so that threads find
// theirs without dividing at run time. It is 0 in the fused kernel, which knows its geometry when
// it is compiled, and has a grid's worth of memory on either side of the grid.

enum { ROOT_LANES = 8 };  // the root has at most this many points a side

// Calls visit(patch, corner, down) for each square of a level whose points lie `step` apart.
template <int BLOCK, int WIDTH, class Visit>
__device__ __forceinline__ void for_squares(const Batch& batch, int index, real* grid, int step,
                                            Visit visit) {
  int n = batch.root_cells << index;
  int down = (2 * step * n + 1) * step;
  unsigned width = WIDTH ? WIDTH : n + 1;
#pragma unroll 1
  for (unsigned k = thread_index(); k < width * (n + 1); k += BLOCK) {
    Patch patch = {Level(batch, index), int(k / width), int(k % width)};
    if (patch.j <= n) {
      visit(patch, grid + 2 * (patch.i * down + patch.j * step), down);
    }
  }
  __syncthreads();  // the level is done
}

// output(i, j) = matrix times input(i, j), on the root's points. ROOT_LANES lanes share each sum.
template <int BLOCK, class Input, class Output>
__device__ __forceinline__ void root_product(const real* matrix, int side, Input input,
                                             Output output) {
#pragma unroll 1
  for (unsigned t = thread_index(); t < side * ROOT_LANES * ROOT_LANES; t += BLOCK) {
    int i = t / (ROOT_LANES * ROOT_LANES);
    int j = t / ROOT_LANES % ROOT_LANES;
    int lane = t % ROOT_LANES;
    real coefficients[ROOT_LANES] = {};
    real sum[1] = {0};
    if (j < side && lane < side) {
      const real* row = matrix + (i * side + j) * side * side + lane;
#pragma unroll
      for (int k = 0; k < ROOT_LANES; k++) {
        coefficients[k] = k < side ? row[k * side] : 0;
      }
      issue_loads();
#pragma unroll
      for (int k = 0; k < ROOT_LANES; k++) {
        if (k < side) {
          sum[0] += coefficients[k] * input(k, lane);
        }
      }
    }
    lane_sum<ROOT_LANES>(sum);
    if (j < side && lane == 0) {
      output(i, j) = sum[0];
    }
  }
  __syncthreads();  // the root is done
}

// grid = K u
template <int BLOCK, int WIDTH>
__device__ __forceinline__ void block_refine(const Batch& batch, int levels, const real* u,
                                             real* grid) {
  int side = batch.root_cells + 1;
  int row = (batch.root_cells << levels) + 1;
  root_product<BLOCK>(
      batch.root_forward, side, [=](int i, int j) { return u[i * side + j]; },
      [=](int i, int j) -> real& { return grid[(i * row + j) << levels]; });
#pragma unroll
  for (int index = 0; index < levels; index++) {
    int step = 1 << (levels - 1 - index);
    for_squares<BLOCK, WIDTH>(batch, index, grid, step, [&](Patch& patch, real* corner, int down) {
      real generators[5];
      patch.load<2, !WIDTH>(corner, 2 * down, 2 * step);
      patch.generators([=](int k) { return u[k]; }, generators);
      patch.refine(generators);
      patch.for_new_points(
          [&](int, int, int y, int x) { corner[y * down + x * step] = patch(y, x); });
    });
  }
}

// u = K^T grid, which uses the grid up.
template <int BLOCK, int WIDTH>
__device__ __forceinline__ void block_gather(const Batch& batch, int levels, real* grid, real* u) {
#pragma unroll
  for (int index = levels - 1; index >= 0; index--) {
    int step = 1 << (levels - 1 - index);
    for_squares<BLOCK, WIDTH>(batch, index, grid, step, [&](Patch& patch, real* corner, int down) {
      patch.load<1, !WIDTH>(corner, down, step);
      patch.gather();
      *corner = patch(0, 0);
      patch.for_new_points([&](int, int k, int y, int x) { u[k] = patch(y, x); });
    });
  }
  int side = batch.root_cells + 1;
  int row = (batch.root_cells << levels) + 1;
  root_product<BLOCK>(
      batch.root_backward, side, [=](int i, int j) { return grid[(i * row + j) << levels]; },
      [=](int i, int j) -> real& { return u[i * side + j]; });
}

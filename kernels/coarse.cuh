// K and its transpose over the root and the first `levels` levels, by one block of BLOCK threads in
// shared memory. WIDTH is the most corners in a row of any of those levels, or 0 if the geometry is
// known when compiling. Either way the threads find their corners without dividing at run time.

enum { ROOT_LANES = 8 };  // the root has at most this many points a side

// Square [i, j] of a level whose points lie `step` apart, in rows of `row` numbers.
struct LatticeSquare {
  const Level& level;
  real* corner;
  int i, j, row, step;

  __device__ bool has(int y, int x) const { return level.has(i, j, y, x); }
  __device__ real& point(int y, int x) const { return corner[(y * row + x) * step]; }
  __device__ real operator()(int y, int x) const {
    real value = corner[has(y, x) ? (y * row + x) * step : 0];
    return has(y, x) ? value : 0;
  }
};

template <int BLOCK, int WIDTH, class Visit>
__device__ __forceinline__ void for_squares(const Level& level, real* grid, int step, Visit visit) {
  unsigned width = WIDTH ? WIDTH : level.n + 1;
  int row = 2 * step * level.n + 1;
#pragma unroll 1
  for (unsigned k = threadIdx.x; k < width * (level.n + 1); k += BLOCK) {
    int i = k / width, j = k % width;
    if (j <= level.n) visit(LatticeSquare{level, grid + (i * row + j) * 2 * step, i, j, row, step});
  }
  __syncthreads();  // every square is done
}

// output(i, j) = matrix times input(i, j), on the root's points. ROOT_LANES lanes share each sum.
template <int BLOCK, class Input, class Output>
__device__ __forceinline__ void root_product(const real* matrix, int side, Input input,
                                             Output output) {
#pragma unroll 1
  for (unsigned t = threadIdx.x; t < side * ROOT_LANES * ROOT_LANES; t += BLOCK) {
    int i = t / (ROOT_LANES * ROOT_LANES), j = t / ROOT_LANES % ROOT_LANES, lane = t % ROOT_LANES;
    real coefficients[ROOT_LANES], sum[1] = {0};
    if (j < side && lane < side) {
      const real* row = matrix + (i * side + j) * side * side + lane;
#pragma unroll
      for (int k = 0; k < ROOT_LANES; k++) coefficients[k] = k < side ? row[k * side] : 0;
#pragma unroll
      for (int k = 0; k < ROOT_LANES; k++)
        if (k < side) sum[0] += coefficients[k] * input(k, lane);
    }
    lane_sum<ROOT_LANES>(sum);
    if (j < side && lane == 0) output(i, j) = sum[0];
  }
  __syncthreads();  // the root is done
}

// grid = K u
template <int BLOCK, int WIDTH>
__device__ __forceinline__ void block_refine(const Batch& batch, int levels, const real* u,
                                             real* grid) {
  int side = batch.root_cells + 1, row = (batch.root_cells << levels) + 1;
  root_product<BLOCK>(
      batch.root_forward, side, [=](int i, int j) { return u[i * side + j]; },
      [=](int i, int j) -> real& { return grid[(i * row + j) << levels]; });
#pragma unroll
  for (int index = 0; index < levels; index++) {
    Level level(batch, index);
    int step = 1 << (levels - 1 - index);
    for_squares<BLOCK, WIDTH>(level, grid, step, [&](LatticeSquare at) {
      if (at.has(1, 1)) at.point(1, 1) = refine_centre(level.square, u[level.centre(at.i, at.j)], at);
    });
    for_squares<BLOCK, WIDTH>(level, grid, step, [&](LatticeSquare at) {
      Edges edges = level.edges(at.i, at.j);
      if (at.has(0, 1))
        at.point(0, 1) = refine_horizontal(edges.above, u[level.horizontal(at.i, at.j)], at);
      if (at.has(1, 0))
        at.point(1, 0) = refine_vertical(edges.left, u[level.vertical(at.i, at.j)], at);
    });
  }
}

// u = K^T grid, which uses the grid up.
template <int BLOCK, int WIDTH>
__device__ __forceinline__ void block_gather(const Batch& batch, int levels, real* grid, real* u) {
#pragma unroll
  for (int index = levels - 1; index >= 0; index--) {
    Level level(batch, index);
    int step = 1 << (levels - 1 - index);
    for_squares<BLOCK, WIDTH>(level, grid, step, [&](LatticeSquare at) {
      Edges edges = level.edges(at.i, at.j);
      real horizontal = at(0, 1), vertical = at(1, 0), centre = gather_centre(edges, at);
      if (at.has(0, 1)) u[level.horizontal(at.i, at.j)] = edges.above.own * horizontal;
      if (at.has(1, 0)) u[level.vertical(at.i, at.j)] = edges.left.own * vertical;
      if (at.has(1, 1)) u[level.centre(at.i, at.j)] = level.square.own * (at.point(1, 1) = centre);
    });
    for_squares<BLOCK, WIDTH>(level, grid, step, [&](LatticeSquare at) {
      at.point(0, 0) = gather_corner(level.square, level.edges(at.i, at.j), at);
    });
  }
  int side = batch.root_cells + 1, row = (batch.root_cells << levels) + 1;
  root_product<BLOCK>(
      batch.root_backward, side, [=](int i, int j) { return grid[(i * row + j) << levels]; },
      [=](int i, int j) -> real& { return u[i * side + j]; });
}

// K and its transpose, point by point and for a whole grid in shared memory.
//
// A level refines n x n cells. Its generators follow the (n + 1)^2 coarser ones: the centres,
// then the mid-points of horizontal edges, then those of vertical edges, each row-major.

struct Stencil {
  real own, along, across;
};

struct Level {
  const Stencil* stencils;
  int n;

  __device__ Level(const Batch& batch, int index)
      : stencils((const Stencil*)batch.stencils + 3 * index), n(batch.root_cells << index) {}
  __device__ Stencil square() const { return stencils[0]; }
  // Triangles on the border, diamonds inside.
  __device__ Stencil edge(int line) const { return stencils[line == 0 || line == n ? 1 : 2]; }
  __device__ int centre(int i, int j) const { return (n + 1) * (n + 1) + i * n + j; }
  __device__ int horizontal(int i, int j) const { return centre(n + i, j); }
  __device__ int vertical(int i, int j) const { return centre(2 * n + 1, 0) + i * (n + 1) + j; }
};

// Points `step` apart in rows of `row` numbers.
struct Lattice {
  real* data;
  int row, step;

  __device__ real& operator()(int i, int j) const { return data[(i * row + j) * step]; }
  __device__ Lattice every_other(int i, int j) const { return {&(*this)(i, j), row, 2 * step}; }
};

__device__ __forceinline__ real refine_centre(Level level, Lattice corner, int i, int j, real u) {
  real around = (corner(i, j) + corner(i, j + 1)) + (corner(i + 1, j) + corner(i + 1, j + 1));
  return level.square().own * u + level.square().along * around;
}

// `before` and `after` are the centres beside the edge, or zero past the border.
__device__ __forceinline__ real refine_edge(Stencil stencil, real u, real ends, real before,
                                            real after) {
  return stencil.own * u + stencil.along * ends + stencil.across * (before + after);
}

// The transposes are gathers: no atomics, and the same result every run.
__device__ __forceinline__ real gather_centre(Level level, Lattice fine, int i, int j) {
  int y = 2 * i + 1, x = 2 * j + 1;
  return fine(y, x) + level.edge(i).across * fine(y - 1, x) +
         level.edge(i + 1).across * fine(y + 1, x) + level.edge(j).across * fine(y, x - 1) +
         level.edge(j + 1).across * fine(y, x + 1);
}

// `centre(i, j)` gives what gather_centre gives.
template <class Centre>
__device__ __forceinline__ real gather_corner(Level level, Lattice fine, Centre centre, int i,
                                              int j) {
  int y = 2 * i, x = 2 * j;
  bool up = i > 0, down = i < level.n, left = j > 0, right = j < level.n;
  real centres = 0, in_row = 0, in_column = 0;
  if (up && left) centres += centre(i - 1, j - 1);
  if (up && right) centres += centre(i - 1, j);
  if (down && left) centres += centre(i, j - 1);
  if (down && right) centres += centre(i, j);
  if (left) in_row += fine(y, x - 1);
  if (right) in_row += fine(y, x + 1);
  if (up) in_column += fine(y - 1, x);
  if (down) in_column += fine(y + 1, x);
  return fine(y, x) + level.square().along * centres + level.edge(i).along * in_row +
         level.edge(j).along * in_column;
}

enum { MAX_ROOT_POINTS = 64 };

// grid = K u over the root and the first `levels` levels; source.take(k) gives generator k.
template <class Source>
__device__ __forceinline__ void block_refine(const Batch& batch, int levels, real* grid,
                                             Source& source) {
  __shared__ real root[MAX_ROOT_POINTS];
  int root_side = batch.root_cells + 1, count = root_side * root_side;
  Lattice corner = {grid, (batch.root_cells << levels) + 1, 1 << levels};
  for (int k = threadIdx.x; k < count; k += blockDim.x) root[k] = source.take(k);
  __syncthreads();  // the root generators are in place
  for (int k = threadIdx.x; k < count; k += blockDim.x) {
    real sum = 0;
    for (int j = 0; j < count; j++) sum += batch.root_forward[j * count + k] * root[j];
    corner(k / root_side, k % root_side) = sum;
  }
  __syncthreads();  // the root is in place

  for (int index = 0; index < levels; index++) {
    Level level(batch, index);
    int n = level.n;
    Lattice fine = {grid, corner.row, corner.step / 2}, centre = fine.every_other(1, 1);
    for (int k = threadIdx.x; k < n * n; k += blockDim.x) {
      int i = k / n, j = k % n;
      centre(i, j) = refine_centre(level, corner, i, j, source.take(level.centre(i, j)));
    }
    __syncthreads();  // the centres are in place
    for (int k = threadIdx.x; k < n * (n + 1); k += blockDim.x) {
      int i = k / n, j = k % n;
      fine(2 * i, 2 * j + 1) = refine_edge(
          level.edge(i), source.take(level.horizontal(i, j)), corner(i, j) + corner(i, j + 1),
          i > 0 ? centre(i - 1, j) : 0, i < n ? centre(i, j) : 0);
      i = k / (n + 1), j = k % (n + 1);
      fine(2 * i + 1, 2 * j) = refine_edge(
          level.edge(j), source.take(level.vertical(i, j)), corner(i, j) + corner(i + 1, j),
          j > 0 ? centre(i, j - 1) : 0, j < n ? centre(i, j) : 0);
    }
    __syncthreads();  // the level is in place
    corner = fine;
  }
}

// Calls sink(k, value) with each entry of K^T grid, and uses the grid up.
template <class Sink>
__device__ __forceinline__ void block_gather(const Batch& batch, int levels, real* grid,
                                             Sink& sink) {
  Lattice fine = {grid, (batch.root_cells << levels) + 1, 1};
  for (int index = levels - 1; index >= 0; index--) {
    Level level(batch, index);
    int n = level.n;
    Lattice corner = fine.every_other(0, 0), centre = fine.every_other(1, 1);
    for (int k = threadIdx.x; k < n * n; k += blockDim.x) {
      int i = k / n, j = k % n;
      real gathered = gather_centre(level, fine, i, j);
      centre(i, j) = gathered;
      sink(level.centre(i, j), level.square().own * gathered);
    }
    for (int k = threadIdx.x; k < n * (n + 1); k += blockDim.x) {
      int i = k / n, j = k % n;
      sink(level.horizontal(i, j), level.edge(i).own * fine(2 * i, 2 * j + 1));
      i = k / (n + 1), j = k % (n + 1);
      sink(level.vertical(i, j), level.edge(j).own * fine(2 * i + 1, 2 * j));
    }
    __syncthreads();  // the centres are gathered
    for (int k = threadIdx.x; k < (n + 1) * (n + 1); k += blockDim.x) {
      int i = k / (n + 1), j = k % (n + 1);
      corner(i, j) = gather_corner(level, fine, centre, i, j);
    }
    __syncthreads();  // the corners are gathered
    fine = corner;
  }

  int root_side = batch.root_cells + 1, count = root_side * root_side;
  for (int k = threadIdx.x; k < count; k += blockDim.x) {
    real sum = 0;
    for (int i = 0; i < root_side; i++)
      for (int j = 0; j < root_side; j++)
        sum += batch.root_backward[(i * root_side + j) * count + k] * fine(i, j);
    sink(k, sum);
  }
}

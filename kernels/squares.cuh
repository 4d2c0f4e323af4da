// How the fused kernel lays a frame out. It is compiled for one geometry: ROOT_CELLS and LEVELS,
// the ROWS of squares that a block takes in one round, and how many vectors are KEPT in registers.
//
// Each thread owns the same squares of the finest level throughout, all in one column. A grid is
// four planes, one for each point of a square, so every neighbour is a constant away and a warp
// reads consecutive numbers. Points past the last row and column have zero generators and weights.

constexpr int CELLS = ROOT_CELLS << (LEVELS - 1), WIDTH = CELLS + 1, SQUARES = WIDTH * WIDTH;
constexpr int ROUNDS = (WIDTH + ROWS - 1) / ROWS, STRIDE = ROWS * WIDTH;
constexpr int FUSED_THREADS = (STRIDE + 31) / 32 * 32;
// A margin before each plane, and after the last, holds the farthest neighbour.
constexpr int MARGIN = WIDTH + 1, PLANE = SQUARES + MARGIN, SLOTS = 4 * PLANE + MARGIN;
constexpr int VECTOR = 4 * ROUNDS * FUSED_THREADS;

enum { CORNER, HORIZONTAL, VERTICAL, CENTRE, KINDS };

// From a square's corner to the point [y, x] from it.
__device__ constexpr int offset_to(int y, int x) {
  return (2 * (y & 1) + (x & 1)) * PLANE + (y >> 1) * WIDTH + (x >> 1);
}

// The thread's square in one round. In unrolled loops, most rounds know that they meet no border.
struct Square {
  int round;

  __device__ int index() const { return threadIdx.x + round * STRIDE; }
  __device__ int row() const { return threadIdx.x / WIDTH + round * ROWS; }
  __device__ int column() const { return threadIdx.x % WIDTH; }
  __device__ bool exists() const {
    return threadIdx.x < (round < ROUNDS - 1 ? STRIDE : SQUARES - (ROUNDS - 1) * STRIDE);
  }
  __device__ bool in_row(int i) const { return i / ROWS == round && row() == i; }
  __device__ bool has_centre() const { return column() < CELLS && !in_row(CELLS); }
  __device__ Edges edges(const Level& level) const {
    return {level.edge(in_row(0) || in_row(CELLS)), level.edge(in_row(CELLS - 1)),
            level.edge(column() == 0 || column() == CELLS), level.edge(column() == CELLS - 1)};
  }
  __device__ real& point(real* grid, int kind) const { return grid[index() + kind * PLANE]; }
  // For the stencils of K. Left of the first column lies the last, where they find zeros.
  __device__ auto in(const real* grid) const {
    return [grid, here = *this](int y, int x) -> real {
      int back = -(y >> 1) * WIDTH - (x >> 1);
      bool inside = here.round * STRIDE >= back || here.index() >= back;
      return inside ? grid[here.index() + offset_to(y, x)] : 0;
    };
  }
};

template <class Visit>
__device__ __forceinline__ void for_own_squares(Visit visit) {
  if (threadIdx.x >= STRIDE) return;
#pragma unroll
  for (int round = 0; round < ROUNDS; round++)
    if (round < ROUNDS - 1 || Square{round}.exists()) visit(Square{round});
}

// A thread's part of a vector of generators: the three new points of each of its squares, and in
// the corner's place the coarser generator that has the square's index.
template <bool IN_REGISTERS>
struct Owned {
  real* memory;
  real kept[IN_REGISTERS ? ROUNDS : 1][KINDS];

  __device__ explicit Owned(const real* vector) : memory((real*)vector + threadIdx.x), kept{} {}
  __device__ real& stored(Square square, int kind) {
    return memory[(square.round * KINDS + kind) * FUSED_THREADS];
  }
  __device__ real& operator()(Square square, int kind) {
    return IN_REGISTERS ? kept[square.round][kind] : stored(square, kind);
  }
  template <class Visit>
  __device__ void each(Visit visit) {
#pragma unroll
    for (int k = 0; k < ROUNDS * KINDS; k++) visit(Square{k / KINDS}, k % KINDS);
  }
  __device__ void clear() {
    each([&](Square square, int kind) { (*this)(square, kind) = 0; });
  }
  __device__ void load() {
    if (IN_REGISTERS) each([&](Square at, int kind) { (*this)(at, kind) = stored(at, kind); });
  }
  __device__ void store() {
    if (IN_REGISTERS) each([&](Square at, int kind) { stored(at, kind) = (*this)(at, kind); });
  }
};

// w = K u. The plane of the centres lends its room to the coarser generators.
template <class Vector>
__device__ __forceinline__ void expand(const Batch& batch, Vector& u, real* w) {
  for_own_squares([&](Square square) { square.point(w, CENTRE) = u(square, CORNER); });
  __syncthreads();  // the coarser generators are in place
  block_refine<FUSED_THREADS, 0>(batch, LEVELS - 1, w + CENTRE * PLANE, w);
  Level level(batch, LEVELS - 1);
  for_own_squares([&](Square square) {
    real centre = refine_centre(level.square, u(square, CENTRE), square.in(w));
    square.point(w, CENTRE) = square.has_centre() ? centre : 0;
  });
  __syncthreads();  // the centres are in place
  for_own_squares([&](Square square) {
    Edges edges = square.edges(level);
    real horizontal = refine_horizontal(edges.above, u(square, HORIZONTAL), square.in(w));
    real vertical = refine_vertical(edges.left, u(square, VERTICAL), square.in(w));
    square.point(w, HORIZONTAL) = horizontal, square.point(w, VERTICAL) = vertical;
  });
  __syncthreads();  // the edges are in place
}

// Calls sink(square, kind, value, Q) with each entry of K^T grid, and uses the grid up.
template <class Vector, class Sink>
__device__ __forceinline__ void contract(const Batch& batch, real* grid, Vector& diagonal,
                                         Sink sink) {
  Level level(batch, LEVELS - 1);
  for_own_squares([&](Square square) {
    real q[] = {diagonal(square, HORIZONTAL), diagonal(square, VERTICAL), diagonal(square, CENTRE)};
    Edges edges = square.edges(level);
    real horizontal = square.point(grid, HORIZONTAL), vertical = square.point(grid, VERTICAL);
    real centre = gather_centre(edges, square.in(grid));
    square.point(grid, CENTRE) = centre = square.has_centre() ? centre : 0;
    sink(square, HORIZONTAL, edges.above.own * horizontal, q[0]);
    sink(square, VERTICAL, edges.left.own * vertical, q[1]);
    sink(square, CENTRE, level.square.own * centre, q[2]);
  });
  __syncthreads();  // the centres are gathered
  real q[ROUNDS];
  for_own_squares([&](Square square) {
    q[square.round] = diagonal(square, CORNER);
    square.point(grid, CORNER) = gather_corner(level.square, square.edges(level), square.in(grid));
  });
  __syncthreads();  // the corners are gathered
  block_gather<FUSED_THREADS, 0>(batch, LEVELS - 1, grid, grid + CENTRE * PLANE);
  for_own_squares(
      [&](Square square) { sink(square, CORNER, square.point(grid, CENTRE), q[square.round]); });
}

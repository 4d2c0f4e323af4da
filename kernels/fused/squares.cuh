// How the fused kernel lays a frame out. It is compiled for one geometry: ROOT_CELLS and LEVELS,
// the ROWS of squares that a block takes in one round, and how many vectors are KEPT in registers.
//
// Each thread owns the same squares of the finest level throughout, all in one column. A grid is
// four planes, one for each point of a square, so every neighbour is a constant away and a warp
// reads consecutive numbers. Points past the last row and column have zero generators and weights.

constexpr int CELLS = ROOT_CELLS << (LEVELS - 1);
constexpr int WIDTH = CELLS + 1;
constexpr int SQUARES = WIDTH * WIDTH;
constexpr int ROUNDS = (WIDTH + ROWS - 1) / ROWS;
constexpr int STRIDE = ROWS * WIDTH;
constexpr int FUSED_THREADS = (STRIDE + 31) / 32 * 32;
// A margin before each plane, and after the last, holds the farthest neighbour.
constexpr int MARGIN = WIDTH + 1;
constexpr int PLANE = SQUARES + MARGIN;
constexpr int SLOTS = 4 * PLANE + MARGIN;
constexpr int VECTOR = 4 * ROUNDS * FUSED_THREADS;

enum { CORNER, HORIZONTAL, VERTICAL, CENTRE, KINDS };

// The corners come second, so that the coarser levels may read past both ends of their plane.
__device__ constexpr int plane_of(int kind) { return (kind ^ 1) * PLANE; }

// From a square's corner to the point [y, x] from it.
__device__ constexpr int offset_to(int y, int x) {
  return plane_of(2 * (y & 1) + (x & 1)) + (y >> 1) * WIDTH + (x >> 1);
}

// The 4 x 4 points around a square.
struct Around {
  real points[4][4];

  __device__ real operator()(int y, int x) const { return points[y + 1][x + 1]; }
};

// The thread's square in one round. In unrolled loops, most rounds know that they meet no border.
struct Square {
  unsigned thread;
  int round;

  __device__ int index() const { return thread + round * STRIDE; }
  __device__ int row() const { return thread / WIDTH + round * ROWS; }
  __device__ int column() const { return thread % WIDTH; }
  __device__ bool exists() const {
    return thread < (round < ROUNDS - 1 ? STRIDE : SQUARES - (ROUNDS - 1) * STRIDE);
  }
  __device__ bool in_row(int i) const { return i / ROWS == round && row() == i; }
  __device__ bool has_centre() const { return column() < CELLS && !in_row(CELLS); }
  __device__ Edges edges(const Level& level) const {
    return {level.edge(in_row(0) || in_row(CELLS)), level.edge(in_row(CELLS - 1)),
            level.edge(column() == 0 || column() == CELLS), level.edge(column() == CELLS - 1)};
  }
  __device__ real& point(real* grid, int kind) const { return grid[index() + plane_of(kind)]; }
  // For the stencils of K. Left of the first column lies the last, where they find zeros.
  __device__ real read(const real* grid, int y, int x) const {
    int back = -(y >> 1) * WIDTH - (x >> 1);
    return round * STRIDE >= back || index() >= back ? grid[index() + offset_to(y, x)] : 0;
  }
  // The compiler drops the loads that a stencil does not use.
  __device__ Around around(const real* grid) const {
    Around found;
#pragma unroll
    for (int k = 0; k < 16; k++) {
      found.points[k / 4][k % 4] = read(grid, k / 4 - 1, k % 4 - 1);
    }
    issue_loads();
    return found;
  }
};

// Only a visit that touches no vector in registers may do with less unrolling.
template <int UNROLLED = ROUNDS, class Visit>
__device__ __forceinline__ void for_own_squares(Visit visit) {
  unsigned thread = thread_index();
  if (thread >= STRIDE) {
    return;
  }
#pragma unroll UNROLLED
  for (int round = 0; round < ROUNDS; round++) {
    if (round < ROUNDS - 1 || Square{thread, round}.exists()) {
      visit(Square{thread, round});
    }
  }
}

template <class Visit>
__device__ __forceinline__ void for_own_points(Visit visit) {
  for_own_squares([&](Square square) {
#pragma unroll
    for (int kind = 0; kind < KINDS; kind++)
      visit(square, kind);
  });
}

// Calls use(square, fetch(square)) for each own square, with the next one's loads in flight.
template <int UNROLLED = ROUNDS, class Fetch, class Use>
__device__ __forceinline__ void for_fetched(Fetch fetch, Use use) {
  decltype(fetch(Square{})) next = {};
  for_own_squares<UNROLLED>([&](Square square) {
    auto fetched = square.round == 0 ? fetch(square) : next;
    Square following = {square.thread, square.round + 1};
    if (following.round < ROUNDS - 1 || (following.round < ROUNDS && following.exists())) {
      next = fetch(following);
    }
    issue_loads();
    use(square, fetched);
  });
}

// An array that a lambda can return.
template <class Item, int N>
struct Group {
  Item of[N];
};

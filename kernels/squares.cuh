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
    for (int k = 0; k < 16; k++) found.points[k / 4][k % 4] = read(grid, k / 4 - 1, k % 4 - 1);
    issue_loads();
    return found;
  }
};

// Only a visit that touches no vector in registers may do with less unrolling.
template <int UNROLLED = ROUNDS, class Visit>
__device__ __forceinline__ void for_own_squares(Visit visit) {
  unsigned thread = thread_index();
  if (thread >= STRIDE) return;
#pragma unroll UNROLLED
  for (int round = 0; round < ROUNDS; round++)
    if (round < ROUNDS - 1 || Square{thread, round}.exists()) visit(Square{thread, round});
}

template <class Visit>
__device__ __forceinline__ void for_own_points(Visit visit) {
  for_own_squares([&](Square square) {
#pragma unroll
    for (int kind = 0; kind < KINDS; kind++) visit(square, kind);
  });
}

// Calls use(square, fetch(square)) for each own square, with the next one's loads in flight.
template <int UNROLLED = ROUNDS, class Fetch, class Use>
__device__ __forceinline__ void for_fetched(Fetch fetch, Use use) {
  decltype(fetch(Square{})) next = {};
  for_own_squares<UNROLLED>([&](Square square) {
    auto fetched = square.round == 0 ? fetch(square) : next;
    Square following = {square.thread, square.round + 1};
    if (following.round < ROUNDS - 1 || (following.round < ROUNDS && following.exists())) next = fetch(following);
    issue_loads();
    use(square, fetched);
  });
}

template <class Item, int N>
struct Several {
  Item of[N];
};

// A thread's part of a vector of generators: the three new points of each of its squares, and in
// the corner's place the coarser generator that has the square's index.
// A vector that K is applied to has those coarser generators in shared memory, at `coarse`.
template <bool IN_REGISTERS, bool SHARES = false>
struct Owned {
  real *memory, *coarse;
  real kept[IN_REGISTERS ? ROUNDS : 1][KINDS];

  __device__ explicit Owned(const real* vector, real* coarse = nullptr)
      : memory((real*)vector), coarse(coarse), kept{} {}
  __device__ static bool is_shared(int kind) { return SHARES && kind == CORNER; }
  __device__ real& stored(Square square, int kind) {
    return (memory + square.thread)[(square.round * KINDS + kind) * FUSED_THREADS];
  }
  __device__ real& operator()(Square square, int kind) {
    if (is_shared(kind)) return coarse[square.index()];
    return IN_REGISTERS ? kept[square.round][kind] : stored(square, kind);
  }
  __device__ void clear() {
    for_own_points([&](Square square, int kind) { (*this)(square, kind) = 0; });
  }
  __device__ void load() {
    real corners[ROUNDS] = {};
    for_own_points([&](Square square, int kind) {
      if (is_shared(kind)) corners[square.round] = stored(square, kind);
      else if (IN_REGISTERS) kept[square.round][kind] = stored(square, kind);
    });
    if (SHARES) for_own_squares([&](Square square) { coarse[square.index()] = corners[square.round]; });
  }
  __device__ void store() {
    for_own_points([&](Square square, int kind) {
      if (IN_REGISTERS || is_shared(kind)) stored(square, kind) = (*this)(square, kind);
    });
  }
};

// w = K u
template <bool IN_REGISTERS>
__device__ __forceinline__ void expand(const Batch& batch, Owned<IN_REGISTERS, true>& u, real* w) {
  __syncthreads();  // the coarser generators are in place
  block_refine<FUSED_THREADS, 0>(batch, LEVELS - 1, u.coarse, w + plane_of(CORNER));
  Level level(batch, LEVELS - 1);
  for_own_squares([&](Square square) {
    real centre = refine_centre(level.square, u(square, CENTRE), square.around(w));
    square.point(w, CENTRE) = square.has_centre() ? centre : 0;
  });
  __syncthreads();  // the centres are in place
  for_own_squares([&](Square square) {
    Edges edges = square.edges(level);
    Around at = square.around(w);
    square.point(w, HORIZONTAL) = refine_horizontal(edges.above, u(square, HORIZONTAL), at);
    square.point(w, VERTICAL) = refine_vertical(edges.left, u(square, VERTICAL), at);
  });
  __syncthreads();  // the edges are in place
}

// Calls sink(square, kind, fetch(square, kind), value) with each entry of K^T grid, and uses the
// grid up.
template <class Fetch, class Sink>
__device__ __forceinline__ void contract(const Batch& batch, real* grid, Fetch fetch, Sink sink) {
  typedef Several<decltype(fetch(Square{}, 0)), 3> Fetched;
  Level level(batch, LEVELS - 1);
  for_fetched(
      [&](Square square) { return Fetched{{fetch(square, HORIZONTAL), fetch(square, VERTICAL), fetch(square, CENTRE)}}; },
      [&](Square square, const Fetched& fetched) {
        Edges edges = square.edges(level);
        Around at = square.around(grid);
        real centre = gather_centre(edges, at);
        square.point(grid, CENTRE) = centre = square.has_centre() ? centre : 0;
        sink(square, HORIZONTAL, fetched.of[0], edges.above.own * at(0, 1));
        sink(square, VERTICAL, fetched.of[1], edges.left.own * at(1, 0));
        sink(square, CENTRE, fetched.of[2], level.square.own * centre);
      });
  __syncthreads();  // the centres are gathered
  for_own_squares([&](Square square) {
    square.point(grid, CORNER) = gather_corner(level.square, square.edges(level), square.around(grid));
  });
  __syncthreads();  // the corners are gathered
  block_gather<FUSED_THREADS, 0>(batch, LEVELS - 1, grid + plane_of(CORNER), grid + plane_of(CENTRE));
  for_fetched([&](Square square) { return fetch(square, CORNER); },
              [&](Square square, auto fetched) { sink(square, CORNER, fetched, square.point(grid, CENTRE)); });
}

// The fused kernel's vectors, and K and its transpose on them.

// A thread's part of a vector of generators: the three new points of each of its squares, and in
// the corner's place the coarser generator that has the square's index. A vector that K is applied
// to SHARES those coarser ones, in shared memory at `coarse`.
template <bool IN_REGISTERS, bool SHARES = false>
struct ThreadVector {
  real *memory, *coarse;
  real kept[IN_REGISTERS ? ROUNDS : 1][KINDS];

  __device__ explicit ThreadVector(const real* vector, real* coarse = nullptr)
      : memory((real*)vector), coarse(coarse), kept{} {}
  __device__ static bool is_shared(int kind) { return SHARES && kind == CORNER; }
  __device__ real& stored(Square square, int kind) {
    return (memory + square.thread)[(square.round * KINDS + kind) * FUSED_THREADS];
  }
  __device__ real& operator()(Square square, int kind) {
    if (is_shared(kind)) {
      return coarse[square.index()];
    }
    return IN_REGISTERS ? kept[square.round][kind] : stored(square, kind);
  }
  __device__ void clear() {
    for_own_points([&](Square square, int kind) { (*this)(square, kind) = 0; });
  }
  __device__ void load() {
    real corners[ROUNDS] = {};
    for_own_points([&](Square square, int kind) {
      if (is_shared(kind)) {
        corners[square.round] = stored(square, kind);
      } else if (IN_REGISTERS) {
        kept[square.round][kind] = stored(square, kind);
      }
    });
    if (SHARES) {
      for_own_squares([&](Square square) { coarse[square.index()] = corners[square.round]; });
    }
  }
  __device__ void store() {
    for_own_points([&](Square square, int kind) {
      if (IN_REGISTERS || is_shared(kind)) {
        stored(square, kind) = (*this)(square, kind);
      }
    });
  }
};

// w = K u
template <bool IN_REGISTERS>
__device__ __forceinline__ void expand(const Batch& batch, ThreadVector<IN_REGISTERS, true>& u,
                                       real* w) {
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
  typedef Group<decltype(fetch(Square{}, 0)), 3> Fetched;
  Level level(batch, LEVELS - 1);
  for_fetched(
      [&](Square square) {
        return Fetched{{fetch(square, HORIZONTAL), fetch(square, VERTICAL), fetch(square, CENTRE)}};
      },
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
    square.point(grid, CORNER) =
        gather_corner(level.square, square.edges(level), square.around(grid));
  });
  __syncthreads();  // the corners are gathered
  block_gather<FUSED_THREADS, 0>(batch, LEVELS - 1, grid + plane_of(CORNER),
                                 grid + plane_of(CENTRE));
  for_fetched([&](Square square) { return fetch(square, CORNER); },
              [&](Square square, auto fetched) {
                sink(square, CORNER, fetched, square.point(grid, CENTRE));
              });
}

// The sensor in the fused kernel: slopes in, S^T W S in an iteration, and phase out.

// A square's flags: one for each of the 3 x 3 subapertures around it that has weight, and one for
// each of its points in the support. In an even frame they stand in for the weights.
typedef unsigned short Flags;
__device__ constexpr unsigned cell_flag(int y, int x) { return 1 << (3 * y + x + 4); }
__device__ constexpr unsigned support_flag(int kind) { return 1 << (9 + kind); }

enum { UNEVEN = 3 };  // after the input's sums: subapertures whose weights no flag can give

struct __align__(2 * sizeof(real)) Weights {
  real x, y;
};

// Calls visit(square, cells) with the four subapertures that sit at each own square's points.
// Returns whether a factor is spoilt.
template <int UNROLLED, class Visit>
__device__ __forceinline__ bool for_own_cells(const Batch& batch, const Input& input, Visit visit) {
  bool spoilt = false;
  auto columns_of = [&](Square square) {
    const int* columns = input.columns + MARGIN + square.index();
    return Group<int, KINDS>{
        {columns[plane_of(0)], columns[plane_of(1)], columns[plane_of(2)], columns[plane_of(3)]}};
  };
  for_fetched<UNROLLED>(columns_of, [&](Square square, const Group<int, KINDS>& columns) {
    auto index = [&](int kind) { return MARGIN + square.index() + plane_of(kind); };
    Cell cells[KINDS];
    spoilt |= read_cells(batch, input, blockIdx.x, index, columns.of, cells);
    visit(square, cells);
  });
  return spoilt;
}

// W (S w - d) of the subaperture at one point of a square.
__device__ __forceinline__ Weighted weigh_at(Square square, int kind, Cell cell, const real* w) {
  return weigh(cell, [=](int y, int x) {
    return w[square.index() + offset_to(kind / 2 + y, kind % 2 + x)];
  });
}

// Each thread writes `given` to its own points of the grid, and then calls read(square, kind, at),
// where at(y, x) is what lies that far from that point.
template <class Vector, class Read>
__device__ __forceinline__ void exchange(Vector& given, real* grid, Read read) {
  __syncthreads();  // the grid is free
  for_own_points([&](Square square, int kind) { square.point(grid, kind) = given(square, kind); });
  __syncthreads();  // every thread has given its part
  for_own_points([&](Square square, int kind) {
    read(square, kind, [&](int y, int x) { return square.read(grid, kind / 2 + y, kind % 2 + x); });
  });
}

// From each square's own flags to those of the subapertures above and to its left.
__device__ __forceinline__ void share_flags(Flags* flags) {
  unsigned found[ROUNDS] = {};
  for_own_squares([&](Square square) {
    auto of = [&](int back) -> unsigned {
      return square.index() >= back ? flags[square.index() - back] : 0;
    };
    constexpr unsigned RIGHT = cell_flag(0, 1) | cell_flag(1, 1);
    constexpr unsigned BOTTOM = cell_flag(1, 0) | cell_flag(1, 1);
    found[square.round] = of(0) | (of(1) & RIGHT) >> 2 | (of(WIDTH) & BOTTOM) >> 6 |
                          (of(WIDTH + 1) & RIGHT & BOTTOM) >> 8;
  });
  __syncthreads();  // all have been read
  for_own_squares([&](Square square) { flags[square.index()] = found[square.round]; });
}

// Replaces w by S^T W (S w - d), a MARGIN earlier, adds to the flags, and leaves the input's sums.
// `rising` and `falling` are room for the weighted misfit, so that each slope is read once.
template <class Rising, class Falling>
__device__ __forceinline__ void read_frame(const Batch& batch, const Input& input, real* w,
                                           Flags* flags, Rising& rising, Falling& falling,
                                           real* sums) {
  real uniform = batch.settings[UNIFORM_WEIGHT];
  sums[SPOILT] = for_own_cells<ROUNDS>(batch, input, [&](Square square, const Cell(&cells)[KINDS]) {
    unsigned found = flags[square.index()];
#pragma unroll
    for (int kind = 0; kind < KINDS; kind++) {
      Cell cell = cells[kind];
      Weighted weighted = weigh_at(square, kind, cell, w);
      rising(square, kind) = weighted.rising;
      falling(square, kind) = weighted.falling;
      add_to_input_sums(cell, sums);
      if (cell.wx != cell.wy || (cell.wx != 0 && cell.wx != uniform))
        sums[UNEVEN] = 1;
      if (cell.wx > 0)
        found |= cell_flag(kind / 2, kind % 2);
    }
    flags[square.index()] = found;
  });
  real* gradient = w - MARGIN;
  exchange(rising, gradient,
           [&](Square square, int kind, auto at) { rising(square, kind) = along_rising(at); });
  exchange(falling, gradient,
           [&](Square square, int kind, auto at) { rising(square, kind) += along_falling(at); });
  share_flags(flags);
  for_own_points(
      [&](Square square, int kind) { square.point(gradient, kind) = rising(square, kind); });
}

// For a frame that is not even. `weights` is laid out like w, with zeros in its margins.
__device__ __forceinline__ void keep_weights(const Batch& batch, const Input& input,
                                             Weights* weights) {
  for_own_cells<1>(batch, input, [&](Square square, const Cell(&cells)[KINDS]) {
#pragma unroll
    for (int kind = 0; kind < KINDS; kind++)
      weights[square.index() + plane_of(kind)] = {cells[kind].wx, cells[kind].wy};
  });
}

// S^T W S w on one square, and its part of the phase's sums.
template <bool EVEN>
__device__ __forceinline__ void weigh_square(int index, unsigned found, real uniform,
                                             const Weights* weights, const real* w, real reference,
                                             real* sums, real (&gradient)[2][2]) {
  real around[4][4];
  Cell cells[3][3] = {};
#pragma unroll
  for (int k = 0; k < 16; k++) {
    int y = k / 4;
    int x = k % 4;
    int at = index + offset_to(y - 1, x - 1);
    around[y][x] = w[at];
    if (EVEN || y == 3 || x == 3) {
      continue;
    }
    Weights given = weights[at];
    cells[y][x] = {given.x, given.y, 0, 0};
  }
  issue_loads();
#pragma unroll
  for (int k = 0; k < 9 && EVEN; k++) {
    cells[k / 3][k % 3].wx = found & cell_flag(k / 3 - 1, k % 3 - 1) ? uniform : 0;
  }
#pragma unroll
  for (int kind = 0; kind < KINDS; kind++) {
    add_to_phase_sums(found & support_flag(kind), around[1 + kind / 2][1 + kind % 2] - reference,
                      sums);
  }
  sums[MISFIT] += sense_square<EVEN>(around, cells, gradient);
}

// Replaces w by S^T W S w, a MARGIN earlier. No later round reads there, so one grid is enough.
template <bool EVEN>
__device__ __forceinline__ void apply_weights(const Batch& batch, const Flags* flags,
                                              const Weights* weights, real* w, real* sums) {
  constexpr int TOGETHER = EVEN ? 2 : 1;  // rounds between barriers, as the registers allow
  real uniform = batch.settings[UNIFORM_WEIGHT];
  real reference = w[batch.reference];
  unsigned thread = thread_index();
#pragma unroll 1
  for (int round = 0; round < ROUNDS; round += TOGETHER) {
    real gradient[TOGETHER][2][2] = {};
    auto for_these = [&](auto visit) {
#pragma unroll
      for (int m = 0; m < TOGETHER; m++)
        if (Square square = {thread, round + m}; thread < STRIDE && square.index() < SQUARES)
          visit(square, gradient[m]);
    };
    for_these([&](Square square, real(&result)[2][2]) {
      weigh_square<EVEN>(square.index(), flags[square.index()], uniform, weights, w, reference,
                         sums, result);
    });
    __syncthreads();  // this stretch of w has been read
    for_these([&](Square square, real(&result)[2][2]) {
#pragma unroll
      for (int kind = 0; kind < KINDS; kind++)
        square.point(w - MARGIN, kind) = result[kind / 2][kind % 2];
    });
  }
}

// Adds this thread's part of the chi-square and of the phase's sums, reading the slopes again.
__device__ __forceinline__ void measure_fit(const Batch& batch, const Input& input,
                                            const Flags* flags, const real* w, real* sums) {
  real reference = w[batch.reference];
  for_own_cells<1>(batch, input, [&](Square square, const Cell(&cells)[KINDS]) {
#pragma unroll
    for (int kind = 0; kind < KINDS; kind++) {
      sums[MISFIT] += weigh_at(square, kind, cells[kind], w).misfit;
      add_to_phase_sums(flags[square.index()] & support_flag(kind),
                        w[square.index() + plane_of(kind)] - reference, sums);
    }
  });
}

// The phase on the sensor's corners, less its piston and zero outside the support.
__device__ __forceinline__ void store_phase(const Batch& batch, const Output& output,
                                            const Flags* flags, real* w, real piston) {
  real* phase = output.phase + frame_start(blockIdx.x, batch.phase_rows * batch.phase_columns);
  real reference = w[batch.reference];
  int top = batch.first_corner / (2 * CELLS + 1);
  int left = batch.first_corner % (2 * CELLS + 1);
  for_own_squares<1>([&](Square square) {
    unsigned found = flags[square.index()];
#pragma unroll
    for (int kind = 0; kind < KINDS; kind++) {
      unsigned y = 2 * square.row() + kind / 2 - top;
      unsigned x = 2 * square.column() + kind % 2 - left;
      real value = (square.point(w, kind) - reference) - piston;
      if (y < batch.phase_rows && x < batch.phase_columns)
        phase[y * batch.phase_columns + x] = found & support_flag(kind) ? value : 0;
    }
  });
}

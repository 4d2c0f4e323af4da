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

// Replaces w by visit's result, a MARGIN earlier. No later round reads there, so one grid is enough.
template <class Visit>
__device__ __forceinline__ void sense_in_place(real* w, Visit visit) {
#pragma unroll 1
  for (Square square = {0}; square.round < ROUNDS; square.round++) {
    real around[4][4], pulled[2][2];
    if (square.exists()) {
#pragma unroll
      for (int k = 0; k < 16; k++)
        around[k / 4][k % 4] = w[square.index() + offset_to(k / 4 - 1, k % 4 - 1)];
      visit(square.index(), around, pulled);
    }
    __syncthreads();  // this round's w has been read
    if (square.exists()) {
#pragma unroll
      for (int kind = 0; kind < KINDS; kind++) square.point(w - MARGIN, kind) = pulled[kind / 2][kind % 2];
    }
  }
}

// The cells at N offsets from a square, with their loads in flight together.
template <int N, class Offset>
__device__ __forceinline__ void fetch_cells(const Batch& batch, const Input& input, int square,
                                            Offset offset, Cell (&cells)[N]) {
  int columns[N];
#pragma unroll
  for (int k = 0; k < N; k++) columns[k] = input.columns[MARGIN + square + offset(k)];
#pragma unroll
  for (int k = 0; k < N; k++)
    cells[k] = fetch_cell(batch, input, blockIdx.x, MARGIN + square + offset(k), columns[k]);
}

// Calls visit(square, cells) with the four subapertures that sit at each own square's points.
template <class Visit>
__device__ __forceinline__ void for_own_cells(const Batch& batch, const Input& input, Visit visit) {
#pragma unroll 1
  for (Square square = {0}; square.round < ROUNDS && square.exists(); square.round++) {
    Cell cells[KINDS];
    fetch_cells(batch, input, square.index(), [](int kind) { return kind * PLANE; }, cells);
#pragma unroll
    for (int kind = 0; kind < KINDS; kind++) drop_missing(cells[kind]);
    visit(square, cells);
  }
}

// Leaves S^T W (S w - d), the flags and the input's sums.
__device__ __forceinline__ void read_frame(const Batch& batch, const Input& input, real* w,
                                           Flags* flags, real* sums) {
  real uniform = batch.settings[UNIFORM_WEIGHT];
  sense_in_place(w, [&](int square, const real (&around)[4][4], real (&pulled)[2][2]) {
    unsigned char inside[KINDS];
#pragma unroll
    for (int kind = 0; kind < KINDS; kind++) inside[kind] = batch.support[MARGIN + square + kind * PLANE];
    unsigned found = 0;
    sense_square(around, [&](int y, Cell (&cells)[3]) {
      fetch_cells(batch, input, square, [=](int k) { return offset_to(y, k - 1); }, cells);
#pragma unroll
      for (int k = 0; k < 3; k++) {
        Cell& cell = cells[k];
        int spoilt = drop_missing(cell);
        found |= cell.wx > 0 ? cell_flag(y, k - 1) : 0;
        if (y < 0 || k == 0) continue;  // another square's
        add_to_input_sums(cell, spoilt, sums);
        sums[UNEVEN] += cell.wx != cell.wy || (cell.wx != 0 && cell.wx != uniform);
      }
    }, pulled);
#pragma unroll
    for (int kind = 0; kind < KINDS; kind++) found |= inside[kind] * support_flag(kind);
    flags[square] = found;
  });
}

// For a frame that is not even. `weights` is laid out like w, with zeros in its margins.
__device__ __forceinline__ void keep_weights(const Batch& batch, const Input& input,
                                             Weights* weights) {
  for_own_cells(batch, input, [&](Square square, const Cell (&cells)[KINDS]) {
#pragma unroll
    for (int kind = 0; kind < KINDS; kind++)
      weights[square.index() + kind * PLANE] = {cells[kind].wx, cells[kind].wy};
  });
}

// Leaves S^T W S w, and the phase's sums.
template <bool EVEN>
__device__ __forceinline__ void apply_weights(const Batch& batch, const Flags* flags,
                                              const Weights* weights, real* w, real* sums) {
  real uniform = batch.settings[UNIFORM_WEIGHT], reference = w[batch.reference];
  sense_in_place(w, [&](int square, const real (&around)[4][4], real (&pulled)[2][2]) {
    unsigned found = flags[square];
    Weights given[3][3];
#pragma unroll
    for (int k = 0; k < 9; k++) {
      int y = k / 3 - 1, x = k % 3 - 1;
      real flagged = found & cell_flag(y, x) ? uniform : 0;
      given[y + 1][x + 1] = EVEN ? Weights{flagged, flagged} : weights[square + offset_to(y, x)];
    }
#pragma unroll
    for (int kind = 0; kind < KINDS; kind++)
      add_to_phase_sums(found & support_flag(kind), around[1 + kind / 2][1 + kind % 2] - reference, sums);
    sums[MISFIT] += sense_square<EVEN>(around, [&](int y, Cell (&cells)[3]) {
#pragma unroll
      for (int k = 0; k < 3; k++) cells[k] = {given[y + 1][k].x, given[y + 1][k].y, 0, 0};
    }, pulled);
  });
}

__device__ __forceinline__ void measure_fit(const Batch& batch, const Input& input,
                                            const Flags* flags, const real* w, real* sums) {
  real reference = w[batch.reference];
  for_own_cells(batch, input, [&](Square square, const Cell (&cells)[KINDS]) {
#pragma unroll
    for (int kind = 0; kind < KINDS; kind++) {
      auto corner = [&](int y, int x) { return w[square.index() + offset_to(kind / 2 + y, kind % 2 + x)]; };
      sums[MISFIT] += pull_of(cells[kind], corner).misfit;
      add_to_phase_sums(flags[square.index()] & support_flag(kind), corner(0, 0) - reference, sums);
    }
  });
}

__device__ __forceinline__ void store_phase(const Batch& batch, const Output& output,
                                            const Flags* flags, real* w, real piston) {
  real* phase = output.phase + frame_start(blockIdx.x, batch.phase_rows * batch.phase_columns);
  real reference = w[batch.reference];
  int top = batch.first_corner / (2 * CELLS + 1), left = batch.first_corner % (2 * CELLS + 1);
#pragma unroll 1
  for (Square square = {0}; square.round < ROUNDS && square.exists(); square.round++) {
    unsigned found = flags[square.index()];
#pragma unroll
    for (int kind = 0; kind < KINDS; kind++) {
      unsigned y = 2 * square.row() + kind / 2 - top, x = 2 * square.column() + kind % 2 - left;
      real value = (square.point(w, kind) - reference) - piston;
      if (y < batch.phase_rows && x < batch.phase_columns)
        phase[y * batch.phase_columns + x] = found & support_flag(kind) ? value : 0;
    }
  }
}

// The Fried sensor, for every path.

// One subaperture of one frame: weights, and measured slopes. A missing slope has zeros.
struct Cell {
  real wx, wy, dx, dy;
};

// Sums over a frame, taken while its slopes are read.
enum { FLAT_MISFIT, SLOPE_COUNT, SPOILT };
// Sums over a frame, taken while the sensor is applied to a phase.
enum { MISFIT, PHASE_SUM, PHASE_SQUARES };

// An infinite slope needs no check of its own: it makes the flat misfit infinite or NaN.
__device__ __forceinline__ bool is_usable(real factor) { return factor >= 0 && is_finite(factor); }

__device__ __forceinline__ void drop_missing(real& weight, real& slope) {
  if (slope != slope) {
    weight = slope = 0;
  }
}

// The cells at index(k) in a path's tables, with their loads in flight together.
// `columns` are theirs in Input::columns. Returns whether a factor is spoilt.
template <int N, class Index>
__device__ __forceinline__ bool read_cells(const Batch& batch, const Input& input, int frame,
                                           Index index, const int (&columns)[N], Cell (&cells)[N]) {
  long long start = frame_start(frame, 2 * input.half);
  auto pair = [&](const real* numbers, int k, real& x, real& y) {
    const real* at = numbers + start + (columns[k] < 0 ? 0u : unsigned(columns[k]));
    x = at[0];
    y = at[input.half];
  };
  real uniform = batch.settings[UNIFORM_WEIGHT];
  bool spoilt = false;
#pragma unroll
  for (int k = 0; k < N; k++) {
    pair(input.slopes, k, cells[k].dx, cells[k].dy);
    cells[k].wx = cells[k].wy = uniform;
  }
  if (batch.weights) {
#pragma unroll
    for (int k = 0; k < N; k++) {
      cells[k].wx = batch.weights[2 * index(k)];
      cells[k].wy = batch.weights[2 * index(k) + 1];
    }
  }
  if (input.factors) {
#pragma unroll
    for (int k = 0; k < N; k++) {
      real x, y;
      pair(input.factors, k, x, y);
      cells[k].wx *= x;
      cells[k].wy *= y;
      spoilt |= columns[k] >= 0 && !(is_usable(cells[k].wx) && is_usable(cells[k].wy));
    }
  }
  issue_loads();
#pragma unroll
  for (int k = 0; k < N; k++) {
    drop_missing(cells[k].wx, cells[k].dx);
    drop_missing(cells[k].wy, cells[k].dy);
    if (columns[k] < 0) {
      cells[k] = {0, 0, 0, 0};
    }
  }
  return spoilt;
}

__device__ __forceinline__ void add_to_input_sums(Cell cell, real* sums) {
  sums[FLAT_MISFIT] += cell.wx * cell.dx * cell.dx + cell.wy * cell.dy * cell.dy;
  if (cell.wx > 0) {
    sums[SLOPE_COUNT]++;
  }
  if (cell.wy > 0) {
    sums[SLOPE_COUNT]++;
  }
}

__device__ __forceinline__ void add_to_phase_sums(bool in_support, real level, real* sums) {
  level = in_support ? level : 0;
  sums[PHASE_SUM] += level;
  sums[PHASE_SQUARES] += level * level;
}

// W (S w - d) along the two diagonals of a subaperture, and its share of chi-square.
struct Weighted {
  real rising, falling, misfit;
};

// w(y, x) is the phase at its corners. EVEN says that wx = wy and d = 0: the diagonals then do not
// mix, and S^T W S has five points.
template <bool EVEN = false, class Phase>
__device__ __forceinline__ Weighted weigh(Cell cell, Phase w) {
  real rising = w(1, 1) - w(0, 0);
  real falling = w(0, 1) - w(1, 0);
  if (EVEN) {
    real up = cell.wx / 2 * rising;
    real down = cell.wx / 2 * falling;
    return {up, down, up * rising + down * falling};
  }
  real ex = (rising + falling) / 2 - cell.dx;
  real ey = (rising - falling) / 2 - cell.dy;
  real gx = cell.wx * ex;
  real gy = cell.wy * ey;
  return {(gx + gy) / 2, (gx - gy) / 2, gx * ex + gy * ey};
}

// S^T at a point is the sum of these two; at(y, x) is that weighted misfit of the subaperture so
// far from it.
template <class At>
__device__ __forceinline__ real along_rising(At at) {
  return at(-1, -1) - at(0, 0);
}
template <class At>
__device__ __forceinline__ real along_falling(At at) {
  return at(0, -1) - at(-1, 0);
}

// S^T W (S w - d) on a square of 2 x 2 points, from the subapertures that touch it and the points
// around it, which must be finite. Returns the misfit of the four that sit at its points.
template <bool EVEN = false>
__device__ __forceinline__ real sense_square(const real (&w)[4][4], const Cell (&cells)[3][3],
                                             real (&gradient)[2][2]) {
  Weighted weighted[3][3];
#pragma unroll
  for (int k = 0; k < 9; k++) {
    int i = k / 3;
    int j = k % 3;
    weighted[i][j] = weigh<EVEN>(cells[i][j], [&](int y, int x) { return w[i + y][j + x]; });
    if (i > 0 && j > 0) {
      gradient[i - 1][j - 1] =
          along_rising([&](int y, int x) { return weighted[i + y][j + x].rising; }) +
          along_falling([&](int y, int x) { return weighted[i + y][j + x].falling; });
    }
  }
  return (weighted[1][1].misfit + weighted[1][2].misfit) +
         (weighted[2][1].misfit + weighted[2][2].misfit);
}

// The Fried sensor, for every path.

// One subaperture of one frame: weights, and measured slopes. A missing slope has zeros.
struct Cell {
  real wx, wy, dx, dy;
};

// Sums over a frame, taken while its slopes are read.
enum { FLAT_MISFIT, SLOPE_COUNT, SPOILT };
// Sums over a frame, taken while the sensor is applied to a phase.
enum { MISFIT, PHASE_SUM, PHASE_SQUARES };

// Returns 1 for input that is neither usable nor marked as missing.
__device__ __forceinline__ int drop_missing(real& weight, real& slope) {
  bool missing = slope != slope;
  bool spoilt = !is_finite(weight) || weight < 0 || !(missing || is_finite(slope));
  if (missing) weight = slope = 0;
  return spoilt;
}

__device__ __forceinline__ int drop_missing(Cell& cell) {
  return drop_missing(cell.wx, cell.dx) + drop_missing(cell.wy, cell.dy);
}

// As the caller gave it; `column` is input.columns[index]. It looks at nothing that it loads, so a
// thread can fetch several cells at once.
__device__ __forceinline__ Cell fetch_cell(const Batch& batch, const Input& input, int frame,
                                           int index, int column) {
  if (column < 0) return {0, 0, 0, 0};
  long long at = frame_start(frame, 2 * input.half) + column;
  real uniform = batch.settings[UNIFORM_WEIGHT];
  Cell cell = {uniform, uniform, input.slopes[at], input.slopes[at + input.half]};
  if (batch.weights) cell.wx = batch.weights[2 * index], cell.wy = batch.weights[2 * index + 1];
  if (input.factors) cell.wx *= input.factors[at], cell.wy *= input.factors[at + input.half];
  return cell;
}

__device__ __forceinline__ void add_to_input_sums(Cell cell, int spoilt, real* sums) {
  sums[FLAT_MISFIT] += cell.wx * cell.dx * cell.dx + cell.wy * cell.dy * cell.dy;
  sums[SLOPE_COUNT] += (cell.wx > 0) + (cell.wy > 0);
  sums[SPOILT] += spoilt;
}

__device__ __forceinline__ void add_to_phase_sums(bool in_support, real level, real* sums) {
  level = in_support ? level : 0;
  sums[PHASE_SUM] += level;
  sums[PHASE_SQUARES] += level * level;
}

// W (S w - d) along the two diagonals of a subaperture, and its share of chi-square.
struct Pull {
  real rising, falling, misfit;
};

// w(y, x) is the phase at its corners. EVEN says that wx = wy and d = 0: the diagonals then do not
// mix, and S^T W S has five points.
template <bool EVEN = false, class Phase>
__device__ __forceinline__ Pull pull_of(Cell cell, Phase w) {
  real rising = w(1, 1) - w(0, 0), falling = w(0, 1) - w(1, 0);
  if (EVEN) {
    real up = cell.wx / 2 * rising, down = cell.wx / 2 * falling;
    return {up, down, up * rising + down * falling};
  }
  real ex = (rising + falling) / 2 - cell.dx, ey = (rising - falling) / 2 - cell.dy;
  real gx = cell.wx * ex, gy = cell.wy * ey;
  return {(gx + gy) / 2, (gx - gy) / 2, gx * ex + gy * ey};
}

// S^T W (S w - d) on a square of 2 x 2 points, from the 3 x 3 subapertures that touch it. Returns
// the misfit of the four that sit at its points. `w` is the 4 x 4 points around it, which must be
// finite, and cells_in_row(y, cells) gives the subapertures of row -1, 0 or 1.
template <bool EVEN = false, class Row>
__device__ __forceinline__ real sense_square(const real (&w)[4][4], Row cells_in_row,
                                             real (&pulled)[2][2]) {
  Pull pulls[3][3];
#pragma unroll
  for (int y = 0; y < 3; y++) {
    Cell cells[3];
    cells_in_row(y - 1, cells);
#pragma unroll
    for (int x = 0; x < 3; x++) {
      pulls[y][x] = pull_of<EVEN>(cells[x], [&](int dy, int dx) { return w[y + dy][x + dx]; });
      if (y > 0 && x > 0)
        pulled[y - 1][x - 1] = (pulls[y - 1][x - 1].rising - pulls[y - 1][x].falling) +
                               (pulls[y][x - 1].falling - pulls[y][x].rising);
    }
  }
  return (pulls[1][1].misfit + pulls[1][2].misfit) + (pulls[2][1].misfit + pulls[2][2].misfit);
}

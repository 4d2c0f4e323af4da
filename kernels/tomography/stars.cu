// A star's weights in one frame, and their weighted misfit. The algebra is in
// model/tomography/weights.py. A block takes one star of one frame, and leaves its sums in that
// star's slot.
#include "levels/tiles.cuh"

enum { MODES = 3 };

// Each array starts with the star, after any frame. Planes have `plane` numbers.
struct Stars {
  const real* weights;  // three planes: the xx, xy and yy of W
  const real* focus;    // two planes: that mode's x and y slopes
  const real* of_mean;  // three numbers; zeros unless it is a tilt star
  const int* ignored;   // MODES flags
  // A tilt star's mean slope hangs on few points of the layers: the pupil's outline on each.
  const int* outline_starts;    // its first point, and then where the last star's end
  const int* outline_places;    // per point: its layer's first point and size, and its place there
  const real* outline_weights;  // per point: toward the mean x and y slope
  const real* w;                // all frames of one layer, then the next's
  // One of each for every frame.
  real* data;    // two planes, with zero for a missing slope; a tilt star uses their first
  real* cells;   // three planes: W without the missing slopes
  real* mixing;  // G
  real* slopes;  // two planes: those of the layers, and then their weighted misfit; likewise
  int count;
  int plane;
};

struct Pair {
  real x, y;
};

struct Weight {
  real xx, xy, yy;

  __device__ static Weight at(const real* planes, int plane, int k) {
    return {planes[k], planes[plane + k], planes[2 * plane + k]};
  }
  __device__ Pair times(Pair e) const { return {xx * e.x + xy * e.y, xy * e.x + yy * e.y}; }
  // Where one slope of a pair has no weight, the other has that of its own variance.
  __device__ Weight given(Pair factor) const {
    real left = xx * yy > 0 ? 1 - xy * xy / (xx * yy) : 1;
    return {factor.x * xx * (factor.y == 0 ? left : 1), sqrt(factor.x * factor.y) * xy,
            factor.y * yy * (factor.x == 0 ? left : 1)};
  }
};

// G = -gram^-1 by sweeps. A mode that the slopes cannot tell from the earlier ones is left out.
__device__ __forceinline__ void invert_negated(real (&g)[MODES][MODES], const int* wanted) {
  real before[MODES] = {g[0][0], g[1][1], g[2][2]};
#pragma unroll
  for (int k = 0; k < MODES; k++) {
    real scale = wanted[k] && g[k][k] > LEAST_PIVOT * before[k] ? 1 / g[k][k] : 0;
#pragma unroll
    for (int m = 0; m < MODES * MODES; m++) {
      if (m / MODES != k && m % MODES != k) {
        g[m / MODES][m % MODES] -= g[m / MODES][k] * scale * g[k][m % MODES];
      }
    }
#pragma unroll
    for (int i = 0; i < MODES; i++) {
      g[i][k] = g[k][i] = g[i][k] * scale;
    }
    g[k][k] = -scale;
  }
}

// As `weigh_star`, for a tilt star.
__device__ __forceinline__ real weigh_mean(const Stars& stars, bool of_layers, bool of_data) {
  int star = blockIdx.x % stars.count;
  int frame = blockIdx.x / stars.count;
  int frames = gridDim.x / stars.count;
  int end = of_layers ? stars.outline_starts[star + 1] : 0;
  real e[2] = {0, 0};
#pragma unroll 2
  for (int k = stars.outline_starts[star] + threadIdx.x; k < end; k += PLANE_THREADS) {
    const int* at = stars.outline_places + 3 * k;
    Pair weight = {stars.outline_weights[2 * k], stars.outline_weights[2 * k + 1]};
    real value = stars.w[frame_start(frames, at[0]) + frame_start(frame, at[1]) + at[2]];
    e[0] += weight.x * value;
    e[1] += weight.y * value;
  }
  block_sum<PLANE_THREADS>(e);
  long long x = frame_start(blockIdx.x, 2 * stars.plane);
  long long y = x + stars.plane;
  if (of_data) {
    e[0] -= stars.data[x];
    e[1] -= stars.data[y];
  }
  const real* mixing = stars.mixing + frame_start(blockIdx.x, MODES * MODES);
  Pair g = Weight{mixing[0], mixing[1], mixing[MODES + 1]}.times({e[0], e[1]});
  if (threadIdx.x == 0) {
    stars.slopes[x] = g.x;
    stars.slopes[y] = g.y;
  }
  return g.x * e[0] + g.y * e[1];
}

// Sets `slopes` to the weighted misfit of e = slopes - data, with either left out, and returns its
// chi-square.
__device__ __forceinline__ real weigh_star(const Stars& stars, bool of_layers, bool of_data) {
  int plane = stars.plane;
  int star = blockIdx.x % stars.count;
  if (stars.of_mean[3 * star] > 0) {
    return weigh_mean(stars, of_layers, of_data);
  }
  const real* data = stars.data + frame_start(blockIdx.x, 2 * plane);
  const real* cells = stars.cells + frame_start(blockIdx.x, 3 * plane);
  const real* focus = stars.focus + star * 2 * plane;
  real* slopes = stars.slopes + frame_start(blockIdx.x, 2 * plane);
  // Calls visit(k, W, e, focus) for this thread's subapertures.
  auto for_cells = [=](auto visit) {
#pragma unroll 1
    for (int k = threadIdx.x; k < plane; k += PLANE_THREADS) {
      Weight weight = Weight::at(cells, plane, k);
      Pair mode = {focus[k], focus[plane + k]};
      Pair seen = {0, 0};
      Pair measured = {0, 0};
      if (of_layers)
        seen = {slopes[k], slopes[plane + k]};
      if (of_data)
        measured = {data[k], data[plane + k]};
      issue_loads();
      visit(k, weight, Pair{seen.x - measured.x, seen.y - measured.y}, mode);
    }
  };
  real amounts[MODES] = {0, 0, 0};
  real mixed[MODES];
  real misfit[1] = {0};
  for_cells([&](int, Weight weight, Pair e, Pair mode) {
    Pair g = weight.times(e);
    amounts[0] += g.x;
    amounts[1] += g.y;
    amounts[2] += g.x * mode.x + g.y * mode.y;
  });
  block_sum<PLANE_THREADS>(amounts);
#pragma unroll
  for (int i = 0; i < MODES; i++) {
    const real* g = stars.mixing + frame_start(blockIdx.x, MODES * MODES) + i * MODES;
    mixed[i] = g[0] * amounts[0] + g[1] * amounts[1] + g[2] * amounts[2];
  }
  for_cells([&](int k, Weight weight, Pair e, Pair mode) {
    e = {e.x + (mixed[0] + mixed[2] * mode.x), e.y + (mixed[1] + mixed[2] * mode.y)};
    Pair g = weight.times(e);
    slopes[k] = g.x;
    slopes[plane + k] = g.y;
    misfit[0] += g.x * e.x + g.y * e.y;
  });
  block_sum<PLANE_THREADS>(misfit);
  return misfit[0];
}

// Input::columns has, for each star, where its block of frames starts in a frame's worth of
// numbers, the numbers in one of its frames, and a plane of columns. Input::half is the frames.
// Leaves the weighted misfit of a flat wavefront.
extern "C" __global__ void __launch_bounds__(PLANE_THREADS, 1)
    load_stars(Stars stars, Scratch scratch, Input input) {
  Tile tile(stars.count);
  int plane = stars.plane;
  int star = tile.index;
  const int* columns = input.columns + star * (plane + 2) + 2;
  long long start = frame_start(input.half, columns[-2]) + frame_start(tile.frame, columns[-1]);
  real* data = stars.data + frame_start(blockIdx.x, 2 * plane);
  real* cells = stars.cells + frame_start(blockIdx.x, 3 * plane);
  Weight of_mean = Weight::at(stars.of_mean + 3 * star, 1, 0);
  auto read = [=](int column, Pair& d, Pair& factor) {
    long long x = start + column;
    long long y = x + columns[-1] / 2;
    d = {input.slopes[x], input.slopes[y]};
    factor = input.factors ? Pair{input.factors[x], input.factors[y]} : Pair{1, 1};
    bool usable = is_usable(factor.x) && is_usable(factor.y);
    drop_missing(factor.x, d.x);
    drop_missing(factor.y, d.y);
    return !usable;
  };

  real gram[6] = {0, 0, 0, 0, 0, 0};
  real sums[3] = {0, 0, 0};
  for (int k = threadIdx.x; k < plane; k += PLANE_THREADS) {
    Pair d = {0, 0};
    Pair factor = {0, 0};
    if (columns[k] >= 0) {
      sums[SPOILT] += read(columns[k], d, factor);
    }
    Weight w = Weight::at(stars.weights + star * 3 * plane, plane, k);
    w = w.given(factor);
    data[k] = d.x;
    data[plane + k] = d.y;
    cells[k] = w.xx;
    cells[plane + k] = w.xy;
    cells[2 * plane + k] = w.yy;
    Pair z = {stars.focus[star * 2 * plane + k], stars.focus[(star * 2 + 1) * plane + k]};
    Pair g = w.times(z);
    gram[0] += w.xx;
    gram[1] += w.xy;
    gram[2] += w.yy;
    gram[3] += g.x;
    gram[4] += g.y;
    gram[5] += g.x * z.x + g.y * z.y;
    sums[SLOPE_COUNT] += (w.xx > 0) + (w.yy > 0);
  }
  block_sum<PLANE_THREADS>(gram);
  block_sum<PLANE_THREADS>(sums);

  if (threadIdx.x == 0) {
    real g[MODES][MODES] = {
        {gram[0], gram[1], gram[3]}, {gram[1], gram[2], gram[4]}, {gram[3], gram[4], gram[5]}};
    invert_negated(g, stars.ignored + MODES * star);
    if (of_mean.xx > 0) {
      Pair d, factor;
      read(0, d, factor);
      Weight w = of_mean.given(factor);
      data[0] = d.x;
      data[plane] = d.y;
      g[0][0] = w.xx;
      g[0][1] = g[1][0] = w.xy;
      g[1][1] = w.yy;
      sums[SLOPE_COUNT] = (w.xx > 0) + (w.yy > 0);
    }
#pragma unroll
    for (int m = 0; m < MODES * MODES; m++) {
      stars.mixing[frame_start(blockIdx.x, MODES * MODES) + m] = g[m / MODES][m % MODES];
    }
  }
  __syncthreads();  // G is in place
  sums[FLAT_MISFIT] = weigh_star(stars, false, true);
  if (threadIdx.x == 0) {
    for (int k = 0; k < 3; k++) {
      partial_row(scratch, tile.frame, k)[star] = sums[k];
    }
  }
}

// In a step the data are left out. `reporting` leaves chi-square in the place of the input's sums.
// A step's last block goes on to find its length, from those sums and the layers' `vector_slots`.
extern "C" __global__ void __launch_bounds__(PLANE_THREADS, 1)
    weigh_stars(Batch batch, Stars stars, Scratch scratch, int stepping, int reporting,
                int vector_slots, int* arrivals) {
  Tile tile(stars.count);
  if (is_finished(batch, tile.frame, stepping)) {
    return;
  }
  real misfit = weigh_star(stars, true, !stepping);
  if (threadIdx.x == 0 && reporting) {
    for (int k = 0; k < 3; k++) {
      partial_row(scratch, tile.frame, k)[tile.index] = k == MISFIT ? misfit : 0;
    }
  }
  if (stepping && arrives_last(arrivals + tile.frame, stars.count)) {
    find_step_length<PLANE_THREADS>(batch, scratch, tile.frame, stars.count, vector_slots);
  }
}

// Prepares a control step's frame, so that the host need not look at it. backends/loop_kernels.py
// has the rules. A block takes THREADS measurements.
#include "common/reduce.cuh"

enum { BLANK, REPEATED, NEW };

// As ReadingArrays.
struct Readings {
  const int* starts;
  const int* exposures;
  real* last;
  real* held;
  int* ages;
  int* have_varied;
  int* kinds;
};

// Each sensor has `tiles` blocks, and three rows of that many `partials`.
extern "C" __global__ void __launch_bounds__(THREADS)
    compare_readings(Readings readings, const real* residual, const int* positions, int tiles,
                     real* partials, int* arrivals) {
  enum { PRESENT, CHANGED, NOT_ZERO };
  int sensor = blockIdx.x / tiles, tile = blockIdx.x % tiles;
  int k = readings.starts[sensor] + tile * THREADS + threadIdx.x;
  real counts[3] = {0, 0, 0};
  if (k < readings.starts[sensor + 1]) {
    real slope = residual[positions[k]];
    real last = readings.last[k];
    counts[PRESENT] = slope == slope;
    counts[CHANGED] = !(slope == last || (slope != slope && last != last));
    counts[NOT_ZERO] = slope > 0 || slope < 0;
  }
  grid_reduce(counts, partials + 3 * tiles * sensor, tile, tiles, arrivals + sensor, [&] {
    bool is_blank = counts[PRESENT] == 0;
    bool is_repeated = counts[CHANGED] == 0 && counts[NOT_ZERO] > 0;
    readings.kinds[sensor] = is_blank ? BLANK : is_repeated ? REPEATED : NEW;
    if (readings.ages[sensor] < NEVER_READ) {
      readings.ages[sensor] += 1;
      readings.have_varied[sensor] |= !is_blank && counts[CHANGED] > 0;
    }
  });
}

extern "C" __global__ void __launch_bounds__(THREADS)
    hold_readings(Readings readings, real* residual, const int* positions, int tiles,
                  const real* mirror_slopes) {
  int sensor = blockIdx.x / tiles;
  int k = readings.starts[sensor] + blockIdx.x % tiles * THREADS + threadIdx.x;
  int kind = readings.kinds[sensor];
  int exposure = readings.exposures[sensor];
  bool is_held = kind == BLANK ? readings.ages[sensor] < exposure : kind == REPEATED && exposure > 1;
  for (int other = 0; kind == REPEATED && other < gridDim.x / tiles; other++) {
    is_held |= readings.have_varied[other] != 0;
  }
  if ((kind == BLANK && !is_held) || k >= readings.starts[sensor + 1]) {
    return;
  }
  real* slope = residual + positions[k];
  if (is_held) {
    *slope = readings.held[k] - mirror_slopes[k];
    return;
  }
  readings.last[k] = *slope;
  readings.held[k] = *slope + mirror_slopes[k];
  if (k == readings.starts[sensor]) {  // only the threads of a blank reading read its age
    readings.ages[sensor] = 0;
  }
}

// Adds the mirrors' slopes to the residual. A slope is present if it is not NaN and, with `factors`,
// has weight. `power` gets the mean square of those. With fewer than `least` of them the frame is
// lost: `power` gets NaN, and the frame is spoilt, so that it changes neither the solver's unknowns
// nor the commands.
extern "C" __global__ void __launch_bounds__(THREADS)
    open_the_loop(const real* residual, real* factors, const int* positions, int count, int least,
                  const real* mirror_slopes, real* open_loop, real* power, real* partials,
                  int* arrivals) {
  enum { PRESENT, SQUARES };
  __shared__ int is_lost;
  real sums[2] = {0, 0};
  if (int k = blockIdx.x * THREADS + threadIdx.x; k < count) {
    int position = positions[k];
    real slope = residual[position];
    open_loop[position] = slope + mirror_slopes[k];
    if (slope == slope && !(factors && factors[position] == 0)) {
      sums[PRESENT] = 1;
      sums[SQUARES] = slope * slope;
    }
  }
  real nothing = 0;
  bool is_last = grid_reduce(sums, partials, blockIdx.x, gridDim.x, arrivals, [&] {
    is_lost = sums[PRESENT] < least;
    *power = is_lost ? nothing / nothing : sums[SQUARES] / sums[PRESENT];
  });
  for (int k = threadIdx.x; is_last && is_lost && k < count; k += THREADS) {
    open_loop[positions[k]] = 1 / nothing;
    if (factors) {
      factors[positions[k]] = 1;
    }
  }
}

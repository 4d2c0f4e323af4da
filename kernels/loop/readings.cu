// Holds the readings of slower sensors. `hold_readings` in backends/loop_kernels.py has the rules.
// A block takes one sensor.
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

extern "C" __global__ void __launch_bounds__(PLANE_THREADS)
    compare_readings(Readings readings, const real* residual, const int* positions) {
  enum { PRESENT, CHANGED, NOT_ZERO };
  int sensor = blockIdx.x;
  real counts[3] = {0, 0, 0};
  int end = readings.starts[sensor + 1];
  for (int k = readings.starts[sensor] + threadIdx.x; k < end; k += PLANE_THREADS) {
    real slope = residual[positions[k]];
    real last = readings.last[k];
    counts[PRESENT] += slope == slope;
    counts[CHANGED] += !(slope == last || (slope != slope && last != last));
    counts[NOT_ZERO] += slope > 0 || slope < 0;
  }
  block_reduce<PLANE_THREADS>(counts, [&] {
    bool is_blank = counts[PRESENT] == 0;
    bool is_repeated = counts[CHANGED] == 0 && counts[NOT_ZERO] > 0;
    readings.kinds[sensor] = is_blank ? BLANK : is_repeated ? REPEATED : NEW;
    if (readings.ages[sensor] < NEVER_READ) {
      readings.ages[sensor] += 1;
      readings.have_varied[sensor] |= !is_blank && counts[CHANGED] > 0;
    }
  });
}

extern "C" __global__ void __launch_bounds__(PLANE_THREADS)
    hold_readings(Readings readings, real* residual, const int* positions,
                  const real* mirror_slopes) {
  int sensor = blockIdx.x;
  int kind = readings.kinds[sensor];
  int exposure = readings.exposures[sensor];
  bool is_held = kind == BLANK ? readings.ages[sensor] < exposure : kind == REPEATED && exposure > 1;
  for (int other = 0; kind == REPEATED && other < gridDim.x; other++) {
    is_held |= readings.have_varied[other] != 0;
  }
  if (kind == BLANK && !is_held) {
    return;
  }
  int end = readings.starts[sensor + 1];
  for (int k = readings.starts[sensor] + threadIdx.x; k < end; k += PLANE_THREADS) {
    real* slope = residual + positions[k];
    if (is_held) {
      *slope = readings.held[k] - mirror_slopes[k];
    } else {
      readings.last[k] = *slope;
      readings.held[k] = *slope + mirror_slopes[k];
    }
  }
  if (threadIdx.x == 0 && !is_held) {  // only the threads of a blank reading read its age
    readings.ages[sensor] = 0;
  }
}

// Predicts the phase, in four launches. loop/predictor.py has the method, and
// backends/loop_kernels.py the same arithmetic in NumPy. A frame whose chi2 is not finite changes
// nothing.
#include "common/reduce.cuh"

enum { MODES = 3, PAST = PREDICTOR_MAPS + PREDICTOR_LAGS };
enum { OF_SLOPES, OF_PHASE, CAREFUL_MAP };

// As PredictorArrays, with the number of points in a map and in a padded one.
struct Predictor {
  const real* phase;
  real* predicted;
  const real* modes;
  const int* nearest;
  const real* poles;
  real* maps;
  real* past;
  const real* stencil;
  const real* filters;
  const real* limit;
  real* guard;
  int columns, points, padded;
};

// Gives every thread of a target's block the modes of its map.
__device__ __forceinline__ void modes_of(const Predictor& p, const real* map,
                                         real (&values)[MODES]) {
  for (int i = threadIdx.x; i < p.points; i += PLANE_THREADS) {
#pragma unroll
    for (int mode = 0; mode < MODES; mode++) {
      values[mode] += map[i] * p.modes[mode * p.points + i];
    }
  }
  block_sum<PLANE_THREADS>(values);
}

// A block takes one target's modes into their past. The first block also keeps the guard.
extern "C" __global__ void __launch_bounds__(PLANE_THREADS)
    follow_modes(Predictor p, const real* chi2, const real* power) {
  if (!isfinite(*chi2)) {
    return;
  }
  real* past = p.past + blockIdx.x * MODES * PAST;
  int mode = threadIdx.x / PAST, k = threadIdx.x % PAST;
  int source = k < PREDICTOR_MAPS ? k : k == PREDICTOR_MAPS ? 0 : k - 1;
  real old = mode < MODES ? past[mode * PAST + source] : 0;
  real values[MODES] = {0, 0, 0};
  modes_of(p, p.phase + blockIdx.x * p.points, values);  // its barriers part the reads and writes
  if (mode < MODES) {
    real value = mode == 0 ? values[0] : mode == 1 ? values[1] : values[2];
    past[threadIdx.x] = k < PREDICTOR_MAPS ? value + p.poles[k] * (old - value) : old;
  }
  if (blockIdx.x > 0) {
    return;
  }
  real squares[1] = {0};
  for (int i = threadIdx.x; i < p.points; i += PLANE_THREADS) {
    real error = p.phase[i] - p.predicted[i];
    squares[0] += error * error;
  }
  block_reduce<PLANE_THREADS>(squares, [&] {
    p.guard[OF_SLOPES] = (p.guard[OF_SLOPES] + *power) / 2;
    p.guard[OF_PHASE] = (p.guard[OF_PHASE] + squares[0] / p.points) / 2;
    if (p.guard[OF_SLOPES] > p.limit[OF_SLOPES] || p.guard[OF_PHASE] > p.limit[OF_PHASE]) {
      p.guard[CAREFUL_MAP] = p.limit[CAREFUL_MAP];
    }
  });
}

// A thread takes one point of a padded map, without the modes, into the running means.
extern "C" __global__ void __launch_bounds__(THREADS) follow_maps(Predictor p, const real* chi2) {
  int tiles = (p.padded + THREADS - 1) / THREADS;
  int target = blockIdx.x / tiles, i = blockIdx.x % tiles * THREADS + threadIdx.x;
  if (i >= p.padded || !isfinite(*chi2)) {
    return;
  }
  int point = p.nearest[i];
  real rest = p.phase[target * p.points + point];
  for (int mode = 0; mode < MODES; mode++) {
    rest -= p.past[(target * MODES + mode) * PAST] * p.modes[mode * p.points + point];
  }
  real* means = p.maps + (long long)target * PREDICTOR_MAPS * p.padded + i;
  for (int m = 0; m < PREDICTOR_MAPS; m++) {
    means[m * p.padded] = rest + p.poles[m] * (means[m * p.padded] - rest);
  }
}

extern "C" __global__ void __launch_bounds__(THREADS) apply_stencil(Predictor p, const real* chi2) {
  int tiles = (p.points + THREADS - 1) / THREADS;
  int target = blockIdx.x / tiles, i = blockIdx.x % tiles * THREADS + threadIdx.x;
  if (i >= p.points || !isfinite(*chi2)) {
    return;
  }
  int width = p.columns + 2;
  const real* window = p.maps + (long long)target * PREDICTOR_MAPS * p.padded +
                       i / p.columns * width + i % p.columns;
  real sum = 0;
  if (int careful = p.guard[CAREFUL_MAP]) {
    sum = window[careful * p.padded + width + 1];
  } else {
    for (int m = 0; m < PREDICTOR_MAPS; m++) {
#pragma unroll
      for (int k = 0; k < 9; k++) {
        sum += p.stencil[9 * m + k] * window[m * p.padded + k / 3 * width + k % 3];
      }
    }
  }
  p.predicted[target * p.points + i] = p.modes[i] != 0 ? sum : 0;
}

// A block replaces the modes that the stencil left in one target by their own predictions.
extern "C" __global__ void __launch_bounds__(PLANE_THREADS)
    restore_modes(Predictor p, const real* chi2) {
  if (!isfinite(*chi2)) {
    return;
  }
  real* predicted = p.predicted + blockIdx.x * p.points;
  int careful = p.guard[CAREFUL_MAP];
  real excess[MODES] = {0, 0, 0};
  if (int k = threadIdx.x; k < PAST) {
#pragma unroll
    for (int mode = 0; mode < MODES; mode++) {
      real weight = careful ? k == careful : p.filters[mode * PAST + k];
      excess[mode] = -weight * p.past[(blockIdx.x * MODES + mode) * PAST + k];
    }
  }
  modes_of(p, predicted, excess);
  for (int i = threadIdx.x; i < p.points; i += PLANE_THREADS) {
#pragma unroll
    for (int mode = 0; mode < MODES; mode++) {
      predicted[i] -= excess[mode] * p.modes[mode * p.points + i];
    }
  }
}

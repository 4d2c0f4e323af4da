// All of the pyramid's conjugate gradients but its products. A block takes one frame.
// backends/numba/pyramid/pcg.py has the method, and backends/pyramid_planes.py the arrays.
#include "common/batch.cuh"
#include "common/reduce.cuh"

struct PyramidModel {
  const real *pupil, *weight, *edge;
  const int *starts, *columns, *turned_starts, *turned_columns;  // the rim's E and Eᵀ by rows
  const real *values, *turned_values;
  int side;
};

struct PyramidBatch {
  const real *weights, *support, *diagonal, *petals, *coarse, *settings;
  const int *starts, *columns, *turned_starts, *turned_columns;  // K⁻¹ and K⁻ᵀ by rows
  const real *values, *turned_values;
  // For each frame: vectors of unknowns, and pairs of planes.
  real *x, *p, *r, *z, *white;
  real *own_weights, *misfit, *into, *from;  // the last two go into the products, and come out
  State* state;
  int* running;
  int length, petal_count;
};

// Unrolled, these loops would need more registers than a block of this size has.
#define EACH(i, count) \
  _Pragma("unroll 1") for (int i = threadIdx.x; i < (count); i += PLANE_THREADS)

// A frame's own share of each array.
__device__ __forceinline__ PyramidBatch own_frame(PyramidBatch b, int size) {
  long long vector = frame_start(blockIdx.x, b.length), planes = frame_start(blockIdx.x, 2 * size);
  b.x += vector, b.p += vector, b.r += vector, b.z += vector, b.white += vector;
  b.own_weights += planes, b.misfit += planes, b.into += planes, b.from += planes;
  b.state += blockIdx.x, b.running += blockIdx.x;
  return b;
}

__device__ __forceinline__ real row_product(const int* starts, const int* columns,
                                            const real* values, int row, const real* source) {
  real sum = 0;
#pragma unroll 1
  for (int k = starts[row]; k < starts[row + 1]; k++) {
    sum += values[k] * source[columns[k]];
  }
  return sum;
}

// G w at place `at` of two planes, from h ∗ (P w).
__device__ __forceinline__ real sensed(const PyramidModel& m, const real* w, const real* convolved,
                                       int at) {
  int size = m.side * m.side, i = at < size ? at : at - size;
  if (m.weight[at] == 0) {
    return 0;
  }
  real mean = (w[i] + w[i + 1] + w[i + m.side] + w[i + m.side + 1]) / 4;
  real of_rim = row_product(m.starts, m.columns, m.values, at, w);
  return m.weight[at] * (convolved[at] - mean * m.edge[at] + of_rim);
}

// The first direction is x itself, so that the first step finds its misfit.
extern "C" __global__ void __launch_bounds__(PLANE_THREADS, 1)
    pyramid_load(PyramidModel m, PyramidBatch batch, Input input, int warm) {
  int size = m.side * m.side;
  PyramidBatch b = own_frame(batch, size);
  long long first = frame_start(blockIdx.x, 2 * input.half);
  enum { FLAT_MISFIT, COUNT };
  real sums[2] = {0, 0};
  EACH(at, 2 * size) {
    int column = input.columns[at];
    real slope = column < 0 ? 0 : input.slopes[first + column];
    real factor = column < 0 || !input.factors ? 1 : input.factors[first + column];
    real weight = slope == slope ? b.weights[at] * factor : 0;
    slope = slope == slope ? slope : 0;
    b.own_weights[at] = weight, b.misfit[at] = slope;
    sums[FLAT_MISFIT] += factor >= 0 ? weight * slope * slope : 1 / real(0 * size);
    sums[COUNT] += weight != 0;
  }
  EACH(i, b.length) {
    b.p[i] = b.x[i] = warm ? b.x[i] : 0;
    if (i < size) {
      b.into[i] = m.pupil[i] * b.p[i];
    }
  }
  block_reduce<PLANE_THREADS>(sums, [&] {
    State state = {};
    state.count = sums[COUNT];
    state.quiet_energy = min(b.settings[STOP_ENERGY], b.settings[STOP_RELATIVE] * sums[FLAT_MISFIT]);
    state.spoilt = !is_finite(sums[FLAT_MISFIT]);
    *b.state = state;
    *b.running = !state.spoilt;
  });
}

// After G's products: the step, and what goes into those of Gᵀ.
extern "C" __global__ void __launch_bounds__(PLANE_THREADS, 1)
    pyramid_advance(PyramidModel m, PyramidBatch batch, int starting, int may_stop) {
  int size = m.side * m.side;
  PyramidBatch b = own_frame(batch, size);
  if (!*b.running) {
    return;
  }
  enum { CURVATURE, DESCENT };
  real sums[2] = {0, 0};
  EACH(at, 2 * size) {
    real slope = b.from[at] = sensed(m, b.p, b.from, at);
    sums[CURVATURE] += b.own_weights[at] * slope * slope;
  }
  EACH(i, b.length) {
    real generator = b.z[i] = row_product(b.starts, b.columns, b.values, i, b.p);
    sums[CURVATURE] += generator * generator;
    sums[DESCENT] += starting ? 0 : b.r[i] * b.p[i];
  }
  block_sum<PLANE_THREADS>(sums);
  real alpha = starting ? 1 : sums[CURVATURE] > 0 ? sums[DESCENT] / sums[CURVATURE] : 0;
  if (!starting && threadIdx.x == 0) {
    State& state = *b.state;
    state.steps++;
    state.quiet = alpha * sums[DESCENT] <= state.quiet_energy ? state.quiet + 1 : 0;
    *b.running = !may_stop || state.quiet < QUIET_STEPS;
  }
  EACH(i, b.length) {
    b.x[i] += starting ? 0 : alpha * b.p[i];
    b.white[i] = starting ? b.z[i] : b.white[i] + alpha * b.z[i];
  }
  EACH(at, 2 * size) {
    b.misfit[at] -= alpha * b.from[at];
    b.into[at] = m.weight[at] * b.own_weights[at] * b.misfit[at];
  }
}

// After Gᵀ's products: the residual. The second plane of `from` gets its part on the support.
extern "C" __global__ void __launch_bounds__(PLANE_THREADS, 1)
    pyramid_residual(PyramidModel m, PyramidBatch batch) {
  int size = m.side * m.side;
  PyramidBatch b = own_frame(batch, size);
  if (!*b.running) {
    return;
  }
  auto of_pixel = [&](int i) {
    return i < 0 ? 0 : b.into[i] * m.edge[i] + b.into[size + i] * m.edge[size + i];
  };
  EACH(i, b.length) {
    real r = -row_product(b.turned_starts, b.turned_columns, b.turned_values, i, b.white);
    if (i < size) {
      real around = of_pixel(i) + of_pixel(i - 1) + of_pixel(i - m.side) + of_pixel(i - m.side - 1);
      r += m.pupil[i] * b.from[i] - around / 4;
      r += row_product(m.turned_starts, m.turned_columns, m.turned_values, i, b.into);
      b.from[size + i] = b.support[i] * r;
    }
    b.r[i] = r;
  }
}

// After the filter's products: the next direction.
extern "C" __global__ void __launch_bounds__(PLANE_THREADS, 1)
    pyramid_direct(PyramidModel m, PyramidBatch batch) {
  int size = m.side * m.side;
  PyramidBatch b = own_frame(batch, size);
  if (!*b.running) {
    return;
  }
  EACH(i, b.length) { b.z[i] = b.diagonal[i] * b.r[i] + (i < size ? b.support[i] * b.from[i] : 0); }
  for (int petal = 0; petal < b.petal_count; petal++) {
    real amount[1] = {0};
    EACH(i, b.length) { amount[0] += b.coarse[petal * b.length + i] * b.r[i]; }
    block_sum<PLANE_THREADS>(amount);
    EACH(i, b.length) { b.z[i] += amount[0] * b.petals[petal * b.length + i]; }
  }
  real rho[1] = {0};
  EACH(i, b.length) { rho[0] += b.r[i] * b.z[i]; }
  block_reduce<PLANE_THREADS>(rho, [&] {
    State& state = *b.state;
    state.beta = state.steps ? rho[0] / state.rho : 0;
    state.floor = state.steps ? state.floor : b.settings[STOP_FLOOR] * rho[0];
    state.rho = rho[0];
    state.spoilt = !is_finite(rho[0]);
    *b.running = !state.spoilt && rho[0] > state.floor;
  });
  EACH(i, b.length) {
    b.p[i] = b.z[i] + b.state->beta * b.p[i];
    if (i < size) {
      b.into[i] = m.pupil[i] * b.p[i];
    }
  }
}

extern "C" __global__ void __launch_bounds__(PLANE_THREADS, 1)
    pyramid_store(PyramidModel m, PyramidBatch batch, Output output, int fixed) {
  int size = m.side * m.side;
  PyramidBatch b = own_frame(batch, size);
  enum { MISFIT, PHASE, POINTS };
  real sums[3] = {0, 0, 0};
  EACH(at, 2 * size) { sums[MISFIT] += b.own_weights[at] * b.misfit[at] * b.misfit[at]; }
  EACH(i, size) { sums[PHASE] += b.support[i] * b.x[i], sums[POINTS] += b.support[i]; }
  block_sum<PLANE_THREADS>(sums);
  State state = *b.state;
  real poison = state.spoilt ? real(0 * size) / real(0 * size) : 0;
  real* phase = output.phase + frame_start(blockIdx.x, size);
  EACH(i, size) { phase[i] = b.support[i] ? b.x[i] - sums[PHASE] / sums[POINTS] + poison : 0; }
  if (threadIdx.x == 0) {
    output.chi2[blockIdx.x] = sums[MISFIT] / max(state.count, real(1)) + poison;
    output.iterations[blockIdx.x] = fixed < 0 ? state.steps : fixed;
    output.converged[blockIdx.x] = !state.spoilt && (!*b.running || state.quiet >= QUIET_STEPS);
  }
}

// For a controller's mirrors, around G's products: P w, and then the slopes at those places.
extern "C" __global__ void __launch_bounds__(PLANE_THREADS, 1)
    pyramid_light(PyramidModel m, const real* phase, real* lit) {
  EACH(i, m.side * m.side) { lit[i] = m.pupil[i] * phase[i]; }
}

extern "C" __global__ void __launch_bounds__(PLANE_THREADS, 1)
    pyramid_sense(PyramidModel m, const real* phase, const real* convolved, const int* places,
                  int count, real* slopes) {
  EACH(k, count) { slopes[k] = sensed(m, phase, convolved, places[k]); }
}

// All of the pyramid's conjugate gradients but its products. A thread takes one place of two planes,
// and the unknown of the same number. backends/numba/pyramid/pcg.py has the method, and
// backends/pyramid_planes.py the arrays.
#include "common/batch.cuh"
#include "common/reduce.cuh"
#include "common/sparse.cuh"

struct PyramidModel {
  const real *pupil, *weight, *edge;
  const int *starts, *columns, *turned_starts, *turned_columns;  // the rim's E and E^T by rows
  const real *values, *turned_values;
  int side;
};

struct PyramidBatch {
  const real *weights, *support, *diagonal, *petals, *coarse, *settings;
  const int *starts, *columns, *turned_starts, *turned_columns;  // K^-1 and K^-T by rows
  const real *values, *turned_values;
  // For each frame: vectors of unknowns, and pairs of planes.
  real *x, *p, *r, *z, *white;
  real *own_weights, *misfit, *into, *from;  // the last two go into the products, and come out
  real* partials;                            // SUMS rows of `tiles`, and one more for each petal
  State* state;
  int *running, *arrivals;
  int length, petal_count, tiles;
};

enum { SUMS = 3 };

template <class Owner>
__device__ __forceinline__ Rows rows_of(const Owner& owner) {
  return {owner.starts, owner.columns, owner.values};
}

template <class Owner>
__device__ __forceinline__ Rows turned_rows_of(const Owner& owner) {
  return {owner.turned_starts, owner.turned_columns, owner.turned_values};
}

// A thread's frame with that frame's share of each array, and its own place `i` in them.
struct Place : PyramidBatch {
  int frame, tile, i, size;

  __device__ Place(const PyramidBatch& batch, const PyramidModel& m)
      : PyramidBatch(batch),
        frame(blockIdx.x / tiles),
        tile(blockIdx.x % tiles),
        i(tile * THREADS + threadIdx.x),
        size(m.side * m.side) {
    long long vector = frame_start(frame, length), planes = frame_start(frame, 2 * size);
    x += vector, p += vector, r += vector, z += vector, white += vector;
    own_weights += planes, misfit += planes, into += planes, from += planes;
    partials += frame_start(frame, (SUMS + petal_count) * tiles);
    state += frame, running += frame, arrivals += frame;
  }

  template <int N, class Conclude>
  __device__ void reduce(real (&sums)[N], Conclude conclude) const {
    grid_reduce(sums, partials, tile, tiles, arrivals, conclude);
  }
};

// G w at place `at` of two planes, from the convolution of h with P w.
__device__ __forceinline__ real sensed(const PyramidModel& m, const real* w, const real* convolved,
                                       int at) {
  int size = m.side * m.side, i = at < size ? at : at - size;
  if (m.weight[at] == 0) {
    return 0;
  }
  real mean = (w[i] + w[i + 1] + w[i + m.side] + w[i + m.side + 1]) / 4;
  return m.weight[at] * (convolved[at] - mean * m.edge[at] + row_product(rows_of(m), at, w));
}

// The first direction is x itself, so that the first step finds its misfit.
extern "C" __global__ void __launch_bounds__(THREADS, 2)
    pyramid_load(PyramidModel m, PyramidBatch batch, Input input, int warm) {
  Place b(batch, m);
  int i = b.i;
  enum { FLAT_MISFIT, COUNT };
  real sums[2] = {0, 0};
  if (i < 2 * b.size) {
    long long first = frame_start(b.frame, 2 * input.half);
    int column = input.columns[i];
    real slope = column < 0 ? 0 : input.slopes[first + column];
    real factor = column < 0 || !input.factors ? 1 : input.factors[first + column];
    real weight = slope == slope ? b.weights[i] * factor : 0;
    slope = slope == slope ? slope : 0;
    b.own_weights[i] = weight, b.misfit[i] = slope;
    sums[FLAT_MISFIT] = factor >= 0 ? weight * slope * slope : 1 / real(0 * b.size);
    sums[COUNT] = weight != 0;
  }
  if (i < b.length) {
    b.p[i] = b.x[i] = warm ? b.x[i] : 0;
  }
  if (i < b.size) {
    b.into[i] = m.pupil[i] * b.p[i];
  }
  b.reduce(sums, [&] {
    State state = {};
    state.count = sums[COUNT];
    state.quiet_energy = min(b.settings[STOP_ENERGY], b.settings[STOP_RELATIVE] * sums[FLAT_MISFIT]);
    state.spoilt = !is_finite(sums[FLAT_MISFIT]);
    *b.state = state;
    *b.running = !state.spoilt;
  });
}

// After G's products: the direction's slopes and generators, and from them the step's length.
extern "C" __global__ void __launch_bounds__(THREADS, 2)
    pyramid_step_length(PyramidModel m, PyramidBatch batch, int starting, int may_stop) {
  Place b(batch, m);
  int i = b.i;
  if (!*b.running) {
    if (i == 0) {
      b.state->moving = 0;
    }
    return;
  }
  enum { CURVATURE, DESCENT };
  real sums[2] = {0, 0};
  if (i < 2 * b.size) {
    real slope = b.from[i] = sensed(m, b.p, b.from, i);
    sums[CURVATURE] = b.own_weights[i] * slope * slope;
  }
  if (i < b.length) {
    real generator = b.z[i] = row_product(rows_of(batch), i, b.p);
    sums[CURVATURE] += generator * generator;
    sums[DESCENT] = starting ? 0 : b.r[i] * b.p[i];
  }
  b.reduce(sums, [&] {
    State& state = *b.state;
    state.alpha = starting ? 1 : sums[CURVATURE] > 0 ? sums[DESCENT] / sums[CURVATURE] : 0;
    state.moving = 1;
    if (!starting) {
      state.steps++;
      state.quiet = state.alpha * sums[DESCENT] <= state.quiet_energy ? state.quiet + 1 : 0;
      *b.running = !may_stop || state.quiet < QUIET_STEPS;
    }
  });
}

// The step, and what goes into the products of G^T.
extern "C" __global__ void __launch_bounds__(THREADS, 2)
    pyramid_advance(PyramidModel m, PyramidBatch batch, int starting) {
  Place b(batch, m);
  int i = b.i;
  if (!b.state->moving) {
    return;
  }
  real alpha = b.state->alpha;
  if (i < b.length) {
    b.x[i] += starting ? 0 : alpha * b.p[i];
    b.white[i] = starting ? b.z[i] : b.white[i] + alpha * b.z[i];
  }
  if (i < 2 * b.size) {
    b.misfit[i] -= alpha * b.from[i];
    b.into[i] = m.weight[i] * b.own_weights[i] * b.misfit[i];
  }
}

// After the products of G^T: the residual, and each tile's share of its part along each petal. The
// second plane of `from` gets the residual on the support.
extern "C" __global__ void __launch_bounds__(THREADS, 2)
    pyramid_residual(PyramidModel m, PyramidBatch batch) {
  Place b(batch, m);
  int i = b.i, size = b.size;
  if (!*b.running) {
    return;
  }
  auto of_pixel = [&](int k) {
    return k < 0 ? 0 : b.into[k] * m.edge[k] + b.into[size + k] * m.edge[size + k];
  };
  real r = i < b.length ? -row_product(turned_rows_of(batch), i, b.white) : 0;
  if (i < size) {
    real around = of_pixel(i) + of_pixel(i - 1) + of_pixel(i - m.side) + of_pixel(i - m.side - 1);
    r += m.pupil[i] * b.from[i] - around / 4;
    r += row_product(turned_rows_of(m), i, b.into);
    b.from[size + i] = b.support[i] * r;
  }
  if (i < b.length) {
    b.r[i] = r;
  }
  for (int petal = 0; petal < b.petal_count; petal++) {
    real amount[1] = {i < b.length ? b.coarse[petal * b.length + i] * r : 0};
    block_reduce(amount, [&] { b.partials[(SUMS + petal) * b.tiles + b.tile] = amount[0]; });
  }
}

// After the filter's products: the preconditioned residual z, and beta.
extern "C" __global__ void __launch_bounds__(THREADS, 2)
    pyramid_precondition(PyramidModel m, PyramidBatch batch) {
  Place b(batch, m);
  if (!*b.running) {
    return;
  }
  int i = min(b.i, b.length - 1);
  real z = b.diagonal[i] * b.r[i] + (i < b.size ? b.support[i] * b.from[i] : 0);
  for (int petal = 0; petal < b.petal_count; petal++) {
    z += warp_total(b.partials + (SUMS + petal) * b.tiles, b.tiles) * b.petals[petal * b.length + i];
  }
  real rho[1] = {0};
  if (b.i < b.length) {
    b.z[i] = z;
    rho[0] = b.r[i] * z;
  }
  b.reduce(rho, [&] {
    State& state = *b.state;
    state.beta = state.steps ? rho[0] / state.rho : 0;
    state.floor = state.steps ? state.floor : b.settings[STOP_FLOOR] * rho[0];
    state.rho = rho[0];
    state.spoilt = !is_finite(rho[0]);
    *b.running = !state.spoilt && rho[0] > state.floor;
  });
}

// The next direction, and what goes into G's products.
extern "C" __global__ void __launch_bounds__(THREADS, 2)
    pyramid_direct(PyramidModel m, PyramidBatch batch) {
  Place b(batch, m);
  int i = b.i;
  if (*b.running && i < b.length) {
    b.p[i] = b.z[i] + b.state->beta * b.p[i];
    if (i < b.size) {
      b.into[i] = m.pupil[i] * b.p[i];
    }
  }
}

// Each frame's piston, chi-square, iterations and verdict.
extern "C" __global__ void __launch_bounds__(THREADS, 2)
    pyramid_report(PyramidModel m, PyramidBatch batch, Output output, int fixed) {
  Place b(batch, m);
  int i = b.i;
  enum { MISFIT, PHASE, POINTS };
  real sums[SUMS] = {0, 0, 0};
  if (i < 2 * b.size) {
    sums[MISFIT] = b.own_weights[i] * b.misfit[i] * b.misfit[i];
  }
  if (i < b.size) {
    sums[PHASE] = b.support[i] * b.x[i], sums[POINTS] = b.support[i];
  }
  b.reduce(sums, [&] {
    State& state = *b.state;
    real poison = state.spoilt ? real(0 * b.size) / real(0 * b.size) : 0;
    state.piston = sums[PHASE] / sums[POINTS] + poison;
    output.chi2[b.frame] = sums[MISFIT] / max(state.count, real(1)) + poison;
    output.iterations[b.frame] = fixed < 0 ? state.steps : fixed;
    output.converged[b.frame] = !state.spoilt && (!*b.running || state.quiet >= QUIET_STEPS);
  });
}

extern "C" __global__ void __launch_bounds__(THREADS, 2)
    pyramid_store(PyramidModel m, PyramidBatch batch, Output output) {
  Place b(batch, m);
  if (int i = b.i; i < b.size) {
    output.phase[frame_start(b.frame, b.size) + i] = b.support[i] ? b.x[i] - b.state->piston : 0;
  }
}

// For a controller's mirrors, around G's products: P w, and then the slopes at those places.
extern "C" __global__ void __launch_bounds__(THREADS)
    pyramid_light(PyramidModel m, const real* phase, real* lit) {
  if (int i = blockIdx.x * THREADS + threadIdx.x; i < m.side * m.side) {
    lit[i] = m.pupil[i] * phase[i];
  }
}

extern "C" __global__ void __launch_bounds__(THREADS)
    pyramid_sense(PyramidModel m, const real* phase, const real* convolved, const int* places,
                  int count, real* slopes) {
  if (int k = blockIdx.x * THREADS + threadIdx.x; k < count) {
    slopes[k] = sensed(m, phase, convolved, places[k]);
  }
}

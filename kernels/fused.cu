// The whole solve in one launch: one block a frame, with the phase grid in shared memory.
#include "batch.cuh"
#include "reduce.cuh"
#include "fractal.cuh"
#include "fried.cuh"
#include "pcg.cuh"

// A byte a point stands in for two weights, which keeps an iteration's traffic low.
enum { HAS_X = 1, HAS_Y = 2, IN_SUPPORT = 4 };
enum { POINTS_PER_THREAD = 4 };

// Replaces w, which starts side + 1 numbers into `buffer`, by S^T W (S w - d) at the buffer's
// start. The shift puts each result where no later point will read, so one grid is enough.
template <class Cells>
__device__ __forceinline__ void sense_in_place(const Batch& batch, Cells cells,
                                               const unsigned char* flags, real* buffer,
                                               real (&sums)[3]) {
  int points = batch.side * batch.side;
  const real* w = buffer + batch.side + 1;
  real reference = w[batch.reference];
  sums[0] = sums[1] = sums[2] = 0;
  for (int first = 0; first < points; first += POINTS_PER_THREAD * blockDim.x) {
    real pulled[POINTS_PER_THREAD], misfit;
#pragma unroll
    for (int m = 0; m < POINTS_PER_THREAD; m++) {
      int k = first + m * blockDim.x + threadIdx.x;
      if (k >= points) continue;
      pulled[m] = sense(cells, w, k, batch.side, &misfit);
      add_to_phase_sums(misfit, flags[k] & IN_SUPPORT, w[k] - reference, sums);
    }
    __syncthreads();  // this stretch of w has been read
#pragma unroll
    for (int m = 0; m < POINTS_PER_THREAD; m++) {
      int k = first + m * blockDim.x + threadIdx.x;
      if (k < points) buffer[k] = pulled[m];
    }
  }
  block_sum(sums);
}

__device__ __forceinline__ real block_total(real value) {
  real sum[1] = {value};
  block_sum(sum);
  return sum[0];
}

// Runs up to `iterations` more steps, after starting the solve if `starting`, and reports.
// `frame_weights`, two grids a frame, is needed only if the input has factors.
// Every thread keeps its own, identical copy of the frame's State.
extern "C" __global__ void __launch_bounds__(FUSED_THREADS, 1)
solve_fused(Batch batch, Input input, Output output, unsigned char* all_flags, real* frame_weights,
            int starting, int warm, int iterations, int may_stop, int fixed) {
  extern __shared__ real buffer[];
  int frame = blockIdx.x, points = batch.side * batch.side;
  long long start = frame_start(frame, points);
  real *w = buffer + batch.side + 1, *x = batch.x + start, *z = batch.z + start;
  real *p = batch.p + start, *own_weights = input.factors ? frame_weights + 2 * start : nullptr;
  unsigned char* flags = all_flags + start;
  const real* weights = own_weights ? own_weights : batch.weights;
  real uniform = batch.settings[UNIFORM_WEIGHT], sums[3] = {0, 0, 0};

  auto measured = [&](int k) {
    int spoilt = 0;
    return read_cell(batch, input, frame, k, &spoilt);
  };
  auto weighted = [&](int k) {
    Cell cell = {0, 0, 0, 0};
    if (flags[k] & HAS_X) cell.wx = weights ? weights[k] : uniform;
    if (flags[k] & HAS_Y) cell.wy = weights ? weights[points + k] : uniform;
    return cell;
  };

  State state = {};
  bool running;
  if (starting) {
    for (int k = threadIdx.x; k < points; k += blockDim.x) {
      int spoilt = 0;
      Cell cell = read_cell(batch, input, frame, k, &spoilt);
      add_to_input_sums(cell, spoilt, sums);
      flags[k] = HAS_X * (cell.wx > 0) | HAS_Y * (cell.wy > 0) | IN_SUPPORT * batch.support[k];
      if (own_weights) own_weights[k] = cell.wx, own_weights[points + k] = cell.wy;
      if (!warm) x[k] = w[k] = 0;
    }
    block_sum(sums);
    note_input(batch, state, sums);
    Direction unknowns = {x, nullptr, nullptr, 0, 0};
    if (warm) block_refine(batch, batch.levels, w, unknowns);
    sense_in_place(batch, measured, flags, buffer, sums);
    Descent descent = {x, z, nullptr, batch.diagonal, 0, 1, 0};
    block_gather(batch, batch.levels, buffer, descent);
    running = begin(batch, state, block_total(descent.rho));
  } else {
    state = batch.state[frame];
    running = batch.running[frame];
  }

  for (int step = 0; step < iterations && running; step++) {
    Direction direction = {z, p, p, state.beta, 0};
    block_refine(batch, batch.levels, w, direction);
    sense_in_place(batch, weighted, flags, buffer, sums);
    choose_step(batch, state, block_total(direction.energy), sums);
    Descent descent = {x, z, p, batch.diagonal, state.alpha, 1, 0};
    block_gather(batch, batch.levels, buffer, descent);
    running = conclude_step(batch, state, block_total(descent.rho), may_stop);
  }

  Direction unknowns = {x, nullptr, nullptr, 0, 0};
  block_refine(batch, batch.levels, w, unknowns);
  sums[0] = sums[1] = sums[2] = 0;
  for (int k = threadIdx.x; k < points; k += blockDim.x)
    add_to_phase_sums(pull_of(measured(k), w, k, batch.side).misfit, batch.support[k],
                      w[k] - w[batch.reference], sums);
  block_sum(sums);
  state.piston = piston_of(batch, state, sums);
  for (int k = threadIdx.x; k < batch.phase_rows * batch.phase_columns; k += blockDim.x)
    write_phase(batch, output, frame, w, state.piston, k);
  if (threadIdx.x == 0) {
    report(output, frame, state, running, sums[MISFIT], fixed);
    batch.state[frame] = state;
    batch.running[frame] = running;
  }
}

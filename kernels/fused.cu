// The whole solve in one launch: one block a frame, with the phase in shared memory.
#include "batch.cuh"
#include "reduce.cuh"
#include "fractal.cuh"
#include "coarse.cuh"
#include "fried.cuh"
#include "pcg.cuh"
#include "squares.cuh"
#include "fused_sensor.cuh"

// Runs up to `iterations` more steps, after starting the solve if `starting`, and reports. Unless
// it is the `last` launch of the solve, it leaves what the next one needs.
extern "C" __global__ void __launch_bounds__(FUSED_THREADS, 1)
solve_fused(Batch batch, Input input, Output output, real* frame_weights, int starting, int warm,
            int iterations, int may_stop, int fixed, int last) {
  extern __shared__ real buffer[];
  __shared__ real stencils[9 * LEVELS];
  __shared__ real settings[SETTINGS];
  __shared__ State state;
  __shared__ int running;
  __shared__ int is_even;
  real* w = buffer + MARGIN;
  Flags* flags = (Flags*)(buffer + SLOTS);
  int frame = blockIdx.x;
  Weights* weights = (Weights*)frame_weights + frame_start(frame, SLOTS) + MARGIN;
  long long start = frame_start(frame, VECTOR);
  Owned<(KEPT >= 2)> z(batch.z + start), p(batch.p + start);
  Owned<(KEPT >= 3)> x(batch.x + start);
  Owned<(KEPT >= 4)> diagonal(batch.diagonal);

  for (int k = threadIdx.x; k < SLOTS; k += FUSED_THREADS) buffer[k] = 0;
  for (int k = threadIdx.x; k < 9 * LEVELS; k += FUSED_THREADS) stencils[k] = batch.stencils[k];
  if (threadIdx.x < SETTINGS) settings[threadIdx.x] = batch.settings[threadIdx.x];
  if (threadIdx.x == 0 && !starting) state = batch.state[frame], running = batch.running[frame];
  batch.stencils = stencils, batch.settings = settings, batch.root_cells = ROOT_CELLS;
  __syncthreads();  // the tables are in place

  // z and p are not in use before the first step or after the last, so x can have their room.
  Owned<(KEPT >= 2)> unknowns(batch.x + start);
  if (starting && warm) unknowns.load(), expand(batch, unknowns, w);
  real input_sums[4] = {0, 0, 0, 0};
  read_frame(batch, input, w, flags, input_sums);
  block_reduce<FUSED_THREADS>(input_sums, [&] {
    if (starting) note_input(batch, state, input_sums);
    is_even = input_sums[UNEVEN] == 0;
  });
  if (!is_even) keep_weights(batch, input, weights);

  if (starting && !warm) x.clear(); else x.load();
  diagonal.load();
  if (starting) {
    real rho[1] = {0};
    contract(batch, buffer, diagonal, [&](Square square, int kind, real pulled, real q) {
      z(square, kind) = descend(0, 1, q, pulled + (warm ? x(square, kind) : 0), rho[0]);
    });
    p.clear();
    block_reduce<FUSED_THREADS>(rho, [&] { running = begin(batch, state, rho[0]); });
  } else {
    z.load(), p.load();
  }

#pragma unroll 1
  for (int step = 0; step < iterations && running; step++) {
    enum { ENERGY = 3 };
    real sums[4] = {0, 0, 0, 0}, rho[1] = {0}, beta = state.beta;
    for_own_squares([&](Square square) {
#pragma unroll
      for (int kind = 0; kind < KINDS; kind++) {
        real direction = p(square, kind) = z(square, kind) + beta * p(square, kind);
        sums[ENERGY] += direction * direction;
      }
    });
    expand(batch, p, w);
    if (is_even) apply_weights<true>(batch, flags, weights, w, sums);
    else apply_weights<false>(batch, flags, weights, w, sums);
    block_reduce<FUSED_THREADS>(sums, [&] { choose_step(batch, state, sums[ENERGY], sums); });

    real alpha = state.alpha;
    for_own_squares([&](Square square) {
      real before[] = {x(square, 0), x(square, 1), x(square, 2), x(square, 3)};
#pragma unroll
      for (int kind = 0; kind < KINDS; kind++) x(square, kind) = before[kind] + alpha * p(square, kind);
    });
    contract(batch, buffer, diagonal, [&](Square square, int kind, real pulled, real q) {
      z(square, kind) = descend(z(square, kind), alpha, q, pulled + p(square, kind), rho[0]);
    });
    block_reduce<FUSED_THREADS>(rho, [&] { running = conclude_step(batch, state, rho[0], may_stop); });
  }

  if (!last) z.store(), p.store();
  x.store();
  unknowns.load();
  expand(batch, unknowns, w);
  real sums[3] = {0, 0, 0};
  measure_fit(batch, input, flags, w, sums);
  block_reduce<FUSED_THREADS>(sums, [&] {
    state.piston = piston_of(batch, state, sums);
    report(output, frame, state, running, sums[MISFIT], fixed);
    batch.state[frame] = state, batch.running[frame] = running;
  });
  store_phase(batch, output, flags, w, state.piston);
}

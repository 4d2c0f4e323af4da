// The whole solve in one launch: one block a frame, with the phase in shared memory.
#include "common/batch.cuh"
#include "common/reduce.cuh"
#include "common/fractal.cuh"
#include "common/patch.cuh"
#include "common/coarse.cuh"
#include "common/fried.cuh"
#include "common/pcg.cuh"
#include "fused/squares.cuh"
#include "fused/fractal.cuh"
#include "fused/sensor.cuh"

// Runs up to `iterations` more steps, after starting the solve if `starting`, and reports. Unless
// it is the `last` launch of the solve, it leaves what the next one needs.
extern "C" __global__ void __launch_bounds__(FUSED_THREADS, 1)
    solve_fused(Batch batch, Input input, Output output, const unsigned short* support_flags,
                unsigned short* frame_flags, real* frame_weights, int starting, int warm,
                int iterations, int may_stop, int fixed, int last) {
  extern __shared__ real buffer[];
  __shared__ real stencils[9 * LEVELS];
  __shared__ real settings[SETTINGS];
  __shared__ State state;
  __shared__ int running;
  real* w = buffer + MARGIN;
  Flags* flags = (Flags*)(buffer + SLOTS + SQUARES);
  int frame = blockIdx.x;
  Flags* kept_flags = frame_flags + frame_start(frame, SQUARES);
  Weights* weights = (Weights*)frame_weights + frame_start(frame, SLOTS) + MARGIN;
  long long start = frame_start(frame, VECTOR);
  ThreadVector<(KEPT >= 2)> z(batch.z + start);
  ThreadVector<(KEPT >= 2), true> p(batch.p + start, buffer + SLOTS);
  ThreadVector<(KEPT >= 3)> x(batch.x + start);
  ThreadVector<(KEPT >= 4)> diagonal(batch.diagonal);

  for (int k = threadIdx.x; k < SLOTS; k += FUSED_THREADS) {
    buffer[k] = 0;
  }
  for (int k = threadIdx.x; k < 9 * LEVELS; k += FUSED_THREADS) {
    stencils[k] = batch.stencils[k];
  }
  const Flags* given_flags = starting ? support_flags : kept_flags;
  for_fetched([&](Square square) { return given_flags[square.index()]; },
              [&](Square square, Flags given) { flags[square.index()] = given; });
  if (threadIdx.x < SETTINGS) {
    settings[threadIdx.x] = batch.settings[threadIdx.x];
  }
  if (threadIdx.x == 0 && !starting) {
    state = batch.state[frame];
    running = batch.running[frame];
  }
  batch.stencils = stencils;
  batch.settings = settings;
  batch.root_cells = ROOT_CELLS;
  __syncthreads();  // the tables are in place

  // z and p are not in use before the first step or after the last, so x can have their room.
  auto expand_unknowns = [&] {
    ThreadVector<(KEPT >= 2), true> unknowns(x.memory, p.coarse);
    unknowns.load();
    expand(batch, unknowns, w);
  };
  if (starting) {
    if (warm) {
      expand_unknowns();
    }
    real sums[4] = {0, 0, 0, 0};
    read_frame(batch, input, w, flags, z, p, sums);
    block_reduce<FUSED_THREADS>(sums, [&] {
      take_input_sums(batch, state, sums);
      state.even = sums[UNEVEN] == 0;
    });
    if (!state.even) {
      keep_weights(batch, input, weights);
    }
    if (warm) {
      x.load();
    } else {
      x.clear();
    }
    diagonal.load();
    real rho[1] = {0};
    auto fetch = [&](Square at, int kind) {
      return Unknown{warm ? x(at, kind) : 0, 0, 0, diagonal(at, kind)};
    };
    contract(batch, buffer, fetch, [&](Square at, int kind, Unknown old, real gradient) {
      z(at, kind) = descend(0, 1, old.q, gradient + old.x, rho[0]);
    });
    p.clear();
    block_reduce<FUSED_THREADS>(rho, [&] { running = begin(batch, state, rho[0]); });
  } else {
    x.load();
    z.load();
    p.load();
    diagonal.load();
  }

#pragma unroll 1
  for (int step = 0; step < iterations && running; step++) {
    enum { ENERGY = 3 };
    real sums[4] = {0, 0, 0, 0};
    real rho[1] = {0};
    real beta = state.beta;
    for_own_points([&](Square square, int kind) {
      real direction = p(square, kind) = z(square, kind) + beta * p(square, kind);
      sums[ENERGY] += direction * direction;
    });
    expand(batch, p, w);
    if (state.even) {
      apply_weights<true>(batch, flags, weights, w, sums);
    } else {
      apply_weights<false>(batch, flags, weights, w, sums);
    }
    block_reduce<FUSED_THREADS>(sums, [&] { choose_step(batch, state, sums[ENERGY], sums); });

    real alpha = state.alpha;
    auto fetch = [&](Square at, int kind) {
      return Unknown{x(at, kind), z(at, kind), p(at, kind), diagonal(at, kind)};
    };
    contract(batch, buffer, fetch, [&](Square at, int kind, Unknown old, real gradient) {
      x(at, kind) = old.x + alpha * old.p;
      z(at, kind) = descend(old.z, alpha, old.q, gradient + old.p, rho[0]);
    });
    block_reduce<FUSED_THREADS>(rho,
                                [&] { running = conclude_step(batch, state, rho[0], may_stop); });
  }

  if (!last) {
    z.store();
    p.store();
    for_own_squares([&](Square square) { kept_flags[square.index()] = flags[square.index()]; });
  }
  x.store();
  expand_unknowns();
  real sums[3] = {0, 0, 0};
  measure_fit(batch, input, flags, w, sums);
  block_reduce<FUSED_THREADS>(sums, [&] {
    state.piston = piston_of(batch, state, sums);
    report(output, frame, state, running, sums[MISFIT], fixed);
    batch.state[frame] = state;
    batch.running[frame] = running;
  });
  store_phase(batch, output, flags, w, state.piston);
}

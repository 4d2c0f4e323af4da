// Around one solve with the exact factor: slopes in, the right-hand side, the fit, and phase out.
#include "exact/exact.cuh"

enum { SQUARE = 32, ROWS_AT_ONCE = THREADS / SQUARE, TURNS = SQUARE / ROWS_AT_ONCE };

// A block turns a square of slopes and frames. Where the weight has changed, r gets the first m.
extern "C" __global__ void __launch_bounds__(THREADS, 4)
    exact_load(Exact exact, Frames frames, Input input, int warm) {
  __shared__ real square[SQUARE][SQUARE + 1];
  unsigned across = (frames.stride + SQUARE - 1) / SQUARE;
  int first_slope = blockIdx.x / across * SQUARE;
  int first_frame = blockIdx.x % across * SQUARE;
  int inner = threadIdx.x % SQUARE;
  int outer = threadIdx.x / SQUARE;
  int last = 2 * exact.valid - 1;
  auto column = [&](int s) {
    return s < exact.valid ? input.columns[s] : input.columns[s - exact.valid] + input.half;
  };
  const real* source = input.slopes + column(min(first_slope + inner, last));
  real given[TURNS], weights[TURNS];
#pragma unroll
  for (int turn = 0; turn < TURNS; turn++) {
    int k = outer + turn * ROWS_AT_ONCE;
    given[turn] = source[frame_start(min(first_frame + k, frames.count - 1), 2 * input.half)];
    weights[turn] = exact.weights[min(first_slope + k, last)];
  }
  issue_loads();
#pragma unroll
  for (int turn = 0; turn < TURNS; turn++) {
    square[outer + turn * ROWS_AT_ONCE][inner] = given[turn];
  }
  __syncthreads();  // the square is loaded
  int frame = first_frame + inner;
  if (frame >= frames.stride) {
    return;
  }
#pragma unroll
  for (int turn = 0; turn < TURNS; turn++) {
    int k = outer + turn * ROWS_AT_ONCE;
    int s = first_slope + k;
    if (s > last) {
      return;
    }
    long long at = frame_start(s, frames.stride) + frame;
    real measured = frame < frames.count ? square[inner][k] : 0;
    real factor = 1;
    if (input.factors) {  // only a stream has them
      factor = input.factors[column(s)];
      if (!(factor >= 0 && is_finite(factor))) {
        measured = 1 / (factor = 0);  // spoils the frame
      }
      exact.factors[at] = factor;
    }
    exact.data[at] = measured;
    Slope slope = slope_of(weights[turn], measured, factor);
    if (slope.changed()) {
      real before = warm ? slope_in(exact, exact.x + frame, frames.stride, s) : 0;
      before = is_finite(before) ? before : 0;
      real trusted = slope.own < slope.weight ? slope.own : slope.weight;
      exact.r[at] = slope.weight * before + trusted * (slope.d - before);
    }
  }
}

// y = S^T m in the first iteration, and S^T r in the others.
extern "C" __global__ void __launch_bounds__(THREADS, 3)
    exact_project(Exact exact, Frames frames, int first) {
  Lane lane(frames);
  if (!first && !exact.running[lane.frame]) {
    return;
  }
  for_items(lane, 0, exact.unknowns, [&](int unknown) {
    Corners around = ((const Corners*)exact.around)[unknown];
    auto slope_number = [&](int k) { return max(around.of[k / 2], 0) + k % 2 * exact.valid; };
    Fetched fetched[8];
#pragma unroll
    for (int k = 0; k < 8; k++)
      fetched[k] = fetch(exact, lane, slope_number(k));
    issue_loads();
    real weighted[8];
    real sum = 0;
    bool any_changed = false;
#pragma unroll
    for (int k = 0; k < 8; k++) {
      any_changed |= fetched[k].measured != fetched[k].measured || fetched[k].factor != 1;
      weighted[k] = first ? fetched[k].weight * fetched[k].measured : 0;
    }
    if (any_changed) {
#pragma unroll
      for (int k = 0; k < 8; k++) {
        Slope slope = fetched[k].slope();
        weighted[k] = slope.changed() ? lane.of(exact.r, slope_number(k))
                      : first         ? slope.weight * slope.d
                                      : 0;
      }
    }
#pragma unroll
    for (int corner = 0; corner < 4; corner++) {
      real x = weighted[2 * corner];
      real y = weighted[2 * corner + 1];
      if (around.of[corner] >= 0)
        sum += (corner % 2 ? x : -x) + (corner / 2 ? y : -y);
    }
    lane.of(exact.y, unknown) = sum / 2;
  });
}

// The misfit and the piston of x. After the first iteration, r becomes its residual.
extern "C" __global__ void __launch_bounds__(THREADS, 4)
    exact_fit(Exact exact, Frames frames, int first) {
  Lane lane(frames);
  int cell_tasks = tasks_for(exact.valid);
  int quarter = (exact.points + 3) / 4;
  if (lane.task >= cell_tasks + tasks_for(quarter)) {
    return;
  }
  real sums[SUMS] = {};
  for_items(lane, 0, exact.valid, [&](int c) {
    Fetched fetched[] = {fetch(exact, lane, c), fetch(exact, lane, exact.valid + c)};
    real seen[2];
    sense(exact, exact.x + lane.frame, lane.stride, c, seen);
#pragma unroll
    for (int k = 0; k < 2; k++) {
      Slope slope = fetched[k].slope();
      sums[MISFIT] += slope.own * (seen[k] - slope.d) * (seen[k] - slope.d);
      if (slope.own > 0)
        sums[COUNT]++;
      if (first && slope.changed()) {
        real& r = lane.of(exact.r, c + k * exact.valid);
        r = slope.own * slope.d - r + (slope.weight - slope.own) * seen[k];
        sums[UNEVEN] += r != 0;
        sums[RAISED] += slope.own > slope.weight;
      }
    }
  });
  for_items(lane, cell_tasks, quarter, [&](int four) {
    real phases[4];
    bool inside[4];
    phases_at(exact, lane.stride, lane.frame, 4 * four, 1, phases, inside);
    sums[MISFIT] += (phases[0] + phases[1]) + (phases[2] + phases[3]);
  });
  write_partials(exact, lane, sums);
}

// `done` is 0 before the first iteration, 1 just after it, and more later. `fixed` is the
// iteration count that was asked for, or -1.
extern "C" __global__ void __launch_bounds__(THREADS)
    exact_report(Exact exact, Frames frames, Output output, int done, int fixed) {
  Lane lane(frames);
  if (lane.task > 0) {
    return;
  }
  int tasks = tasks_for(exact.valid);
  real sums[SUMS], phase_sum[1];
  read_partials(exact, lane, 0, tasks, sums);
  read_partials(exact, lane, tasks, tasks + tasks_for((exact.points + 3) / 4), phase_sum);
  real misfit = sums[MISFIT];
  real count = sums[COUNT];
  real uneven = sums[UNEVEN];
  real raised = sums[RAISED];
  real piston = phase_sum[0] / exact.support_size;
  if (lane.part > 0) {
    return;
  }
  State& state = exact.state[lane.frame];
  bool spoilt = !is_finite(misfit);
  if (done < 2) {
    state.steps = done;
    state.raised = raised > 0;
    state.quiet = done && !(uneven > 0);
    exact.running[lane.frame] = uneven > 0 && !spoilt;
  }
  state.piston = spoilt ? misfit - misfit : piston;
  if (lane.frame >= frames.count) {
    return;
  }
  output.chi2[lane.frame] = spoilt ? state.piston : misfit / (count > 1 ? count : 1);
  output.iterations[lane.frame] = fixed >= 0 ? fixed : state.steps;
  output.converged[lane.frame] = state.quiet && !spoilt;
}

// Writes the phase less its piston. A block transposes a square of points and frames.
extern "C" __global__ void __launch_bounds__(THREADS)
    exact_store(Exact exact, Frames frames, Output output) {
  __shared__ real square[SQUARE][SQUARE + 1];
  unsigned across = (frames.stride + SQUARE - 1) / SQUARE;
  int first_point = blockIdx.x / across * SQUARE;
  int first_frame = blockIdx.x % across * SQUARE;
  int inner = threadIdx.x % SQUARE;
  int outer = threadIdx.x / SQUARE;
  int frame = first_frame + inner;
  if (frame < frames.count) {
    real piston = exact.state[frame].piston;
    real phases[TURNS];
    bool inside[TURNS];
    phases_at(exact, frames.stride, frame, first_point + outer, ROWS_AT_ONCE, phases, inside);
#pragma unroll
    for (int turn = 0; turn < TURNS; turn++) {
      square[outer + turn * ROWS_AT_ONCE][inner] = inside[turn] ? phases[turn] - piston : 0;
    }
  }
  __syncthreads();  // the square is filled
  if (first_point + inner >= exact.points) {
    return;
  }
#pragma unroll
  for (int turn = 0; turn < TURNS; turn++) {
    if (int k = outer + turn * ROWS_AT_ONCE; first_frame + k < frames.count) {
      output.phase[frame_start(first_frame + k, exact.points) + first_point + inner] =
          square[inner][k];
    }
  }
}

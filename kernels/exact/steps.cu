// The PCG for frames whose weights are not the exact factor's. solvers/exact/iteration.py explains
// the method; here x follows m step by step.
#include "exact/exact.cuh"

// One sum over the changed slopes of the running frames: r^T S z, or after `for_direction` p^T A p.
extern "C" __global__ void __launch_bounds__(THREADS)
    exact_dot(Exact exact, Frames frames, int for_direction) {
  Lane lane(frames);
  if (lane.task >= tasks_for(2 * exact.valid)) {
    return;
  }
  real sum[1] = {0};
  if (exact.running[lane.frame]) {
    real beta = for_direction ? exact.state[lane.frame].beta : 0;
    bool raised = exact.state[lane.frame].raised;
    for_items(lane, 0, 2 * exact.valid, [&](int s) {
      Slope slope = fetch(exact, lane, s).slope();
      if (!slope.changed()) {
        return;
      }
      real m = lane.of(exact.r, s);
      real sensed = slope_in(exact, exact.z + lane.frame, lane.stride, s);
      if (for_direction) {
        if (beta != 0) {
          m += beta * lane.of(exact.m, s);
          sensed += beta * lane.of(exact.sensed, s);
        }
        lane.of(exact.m, s) = m;
        lane.of(exact.sensed, s) = sensed;
      }
      real change = slope.weight - slope.own;
      sum[0] += (for_direction ? m - change * sensed : m) * (raised ? sensed : sensed + m / change);
    });
  }
  write_partials(exact, lane, sum);
}

// beta from the first sum, and after `for_direction` alpha and the verdict from the second.
extern "C" __global__ void __launch_bounds__(THREADS)
    exact_decide(Exact exact, Frames frames, int for_direction, int may_stop) {
  Lane lane(frames);
  if (lane.task > 0) {
    return;
  }
  real sums[1];
  read_partials(exact, lane, 0, tasks_for(2 * exact.valid), sums);
  real sum = sums[0];
  if (lane.part > 0) {
    return;
  }
  State& state = exact.state[lane.frame];
  state.alpha = 0;
  if (!exact.running[lane.frame]) {
    return;
  }
  if (!for_direction) {
    if (state.steps == 1) {
      real relative = exact.settings[STOP_RELATIVE] * sum;
      real absolute = exact.settings[STOP_ENERGY];
      state.quiet_energy = relative < absolute ? relative : absolute;
      state.floor = exact.settings[STOP_FLOOR] * sum;
    }
    state.beta = state.steps == 1 ? 0 : sum / state.rho;
    state.rho = sum;
    return;
  }
  bool moving = state.rho > state.floor && sum > 0;
  state.alpha = moving ? state.rho / sum : 0;
  state.steps++;
  real energy = moving ? state.alpha * state.rho : state.rho;
  state.quiet = energy <= state.quiet_energy || state.rho <= state.floor;
  exact.running[lane.frame] = moving && !(may_stop && state.quiet);
}

// The step: r -= alpha A p on the changed slopes, and p = z + beta p, x += alpha p on the unknowns.
extern "C" __global__ void __launch_bounds__(THREADS) exact_advance(Exact exact, Frames frames) {
  Lane lane(frames);
  real alpha = exact.state[lane.frame].alpha;
  if (alpha == 0) {
    return;
  }
  real beta = exact.state[lane.frame].beta;
  for_items(lane, 0, 2 * exact.valid, [&](int s) {
    Slope slope = fetch(exact, lane, s).slope();
    if (slope.changed()) {
      lane.of(exact.r, s) -=
          alpha * (lane.of(exact.m, s) - (slope.weight - slope.own) * lane.of(exact.sensed, s));
    }
  });
  for_items(lane, tasks_for(2 * exact.valid), exact.unknowns, [&](int unknown) {
    real p = beta == 0 ? lane.of(exact.z, unknown)
                       : lane.of(exact.z, unknown) + beta * lane.of(exact.p, unknown);
    lane.of(exact.p, unknown) = p;
    lane.of(exact.x, unknown) += alpha * p;
  });
}

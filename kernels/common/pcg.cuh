// The vector updates and scalar decisions of the PCG. The rule for stopping is
// solvers/stopping.py's.

__device__ __forceinline__ float quotient(float a, float b) { return __fdividef(a, b); }
__device__ __forceinline__ double quotient(double a, double b) { return a / b; }

// What the PCG holds for one unknown; q is its entry of Q.
struct Unknown {
  real x, z, p, q;
};

// One entry of z - alpha Q A p, and its share of rho. A solve begins with z = 0, alpha = 1 and
// A x - b in the place of A p.
__device__ __forceinline__ real descend(real z, real alpha, real q, real product, real& rho) {
  z -= alpha * q * product;
  rho += z * quotient(z, q);
  return z;
}

__device__ __forceinline__ void take_input_sums(const Batch& batch, State& state,
                                                const real* sums) {
  real relative = batch.settings[STOP_RELATIVE] * sums[FLAT_MISFIT];
  real absolute = batch.settings[STOP_ENERGY];
  state.quiet_energy = relative < absolute ? relative : absolute;
  state.count = sums[SLOPE_COUNT];
  state.spoilt = sums[SPOILT] > 0 || !is_finite(sums[FLAT_MISFIT]);
}

// This and the next return whether the frame is still running.
__device__ __forceinline__ bool begin(const Batch& batch, State& state, real rho) {
  state.rho = rho;
  state.floor = batch.settings[STOP_FLOOR] * rho;
  state.beta = 0;
  state.steps = state.quiet = 0;
  if (!is_finite(rho)) {
    state.spoilt = 1;
  }
  return rho > 0 && !state.spoilt;
}

__device__ __forceinline__ bool conclude_step(const Batch& batch, State& state, real rho,
                                              bool may_stop) {
  bool small = state.alpha * state.alpha * state.step_variance <= batch.settings[STOP_VARIANCE] &&
               state.alpha * state.rho <= state.quiet_energy;
  state.quiet = small ? state.quiet + 1 : 0;
  state.steps++;
  state.beta = rho / state.rho;
  state.rho = rho;
  return rho > state.floor && !(may_stop && state.quiet >= QUIET_STEPS);
}

// `energy` is the prior's part of p^T A p, and `sums` come from the sensor.
__device__ __forceinline__ void choose_step(const Batch& batch, State& state, real energy,
                                            const real* sums) {
  real curvature = energy + sums[MISFIT];
  real mean = sums[PHASE_SUM] / batch.support_size;
  state.alpha = curvature > 0 && is_finite(curvature) ? state.rho / curvature : 0;
  state.step_variance = sums[PHASE_SQUARES] / batch.support_size - mean * mean;
}

// A spoilt frame gets a NaN piston, and so a phase that nobody can mistake for a wavefront.
__device__ __forceinline__ real piston_of(const Batch& batch, const State& state,
                                          const real* sums) {
  real nothing = state.spoilt ? 0 : 1;
  return (nothing * sums[PHASE_SUM]) / (nothing * batch.support_size);
}

// `fixed` is the iteration count that was asked for, or -1.
__device__ __forceinline__ void report(const Output& output, int frame, const State& state,
                                       bool running, real misfit, int fixed) {
  real count = state.count > 1 ? state.count : 1;
  output.chi2[frame] = state.spoilt ? state.piston : misfit / count;
  output.iterations[frame] = fixed >= 0 ? fixed : state.steps;
  output.converged[frame] = !state.spoilt && (!running || state.quiet >= QUIET_STEPS);
}

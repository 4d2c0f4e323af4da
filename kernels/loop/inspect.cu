// Looks at a control step's frame, so that the host need not. backends/loop_kernels.py does the same.
#include "common/reduce.cuh"

// One block. A slope is present if it is not NaN and, with `factors`, has weight. `power` gets the
// mean square of those. With fewer than `least` of them the frame is lost: `power` gets NaN, and the
// frame is spoilt, so that it changes neither the solver's unknowns nor the commands.
extern "C" __global__ void __launch_bounds__(PLANE_THREADS)
    inspect_frame(const real* residual, real* factors, const int* positions, int count, int least,
                  real* open_loop, real* power) {
  enum { PRESENT, SQUARES };
  real sums[2] = {0, 0};
  for (int k = threadIdx.x; k < count; k += PLANE_THREADS) {
    int position = positions[k];
    real slope = residual[position];
    if (slope == slope && !(factors && factors[position] == 0)) {
      sums[PRESENT] += 1;
      sums[SQUARES] += slope * slope;
    }
  }
  block_sum<PLANE_THREADS>(sums);
  bool is_lost = sums[PRESENT] < least;
  real nothing = 0;
  if (threadIdx.x == 0) {
    *power = is_lost ? nothing / nothing : sums[SQUARES] / sums[PRESENT];
  }
  for (int k = threadIdx.x; is_lost && k < count; k += PLANE_THREADS) {
    open_loop[positions[k]] = 1 / nothing;
    if (factors) {
      factors[positions[k]] = 1;
    }
  }
}

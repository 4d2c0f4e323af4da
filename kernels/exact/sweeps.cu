// The exact factor (solvers/exact/blocks.py): one launch for each depth of its tree, up and then
// down. Both ways are sparse products between rows of one array, and each result has one writer, so
// nothing is atomic. A warp takes a panel: PANEL_ROWS results that share their inputs.
#include "common/batch.cuh"
#include "exact/lanes.cuh"

struct __align__(16) Inputs {
  int row[PANEL_INPUTS];
};

struct __align__(16) Coefficients {
  real of[PANEL_INPUTS][PANEL_ROWS];
};

struct __align__(16) Results {
  int row[PANEL_ROWS];  // -1 for none
};

// The factor as backends/cupy/exact/panels.py cuts it, and the array that it works on.
struct Sweeps {
  const int* starts;  // each panel's first Inputs and Coefficients, and then where the last ends
  const int* inputs;  // ends in a spare warp's worth, to be read ahead
  const real* coefficients;
  const int* results;
  real* work;
};

// `running` may be null, for all frames.
extern "C" __global__ void __launch_bounds__(THREADS, 3)
    sweep(Sweeps sweeps, Frames frames, const int* running, int first, int count) {
  Lane lane(frames);
  if (lane.task >= count) {
    return;
  }
  int panel = first + lane.task;
  int k = sweeps.starts[panel] + lane.part;
  int end = sweeps.starts[panel + 1];
  bool live = !running || running[lane.frame];
  const Inputs* inputs = (const Inputs*)sweeps.inputs;
  real sums[PANEL_ROWS] = {};
  Inputs next = inputs[k];
#pragma unroll 1
  for (; k < (live ? end : 0); k += lane.parts) {
    real values[PANEL_INPUTS];
#pragma unroll
    for (int m = 0; m < PANEL_INPUTS; m++) {
      values[m] = lane.of(sweeps.work, next.row[m]);
    }
    next = inputs[k + lane.parts];
    Coefficients coefficients = ((const Coefficients*)sweeps.coefficients)[k];
    issue_loads();
#pragma unroll
    for (int m = 0; m < PANEL_INPUTS * PANEL_ROWS; m++) {
      sums[m % PANEL_ROWS] +=
          coefficients.of[m / PANEL_ROWS][m % PANEL_ROWS] * values[m / PANEL_ROWS];
    }
  }
  Results results = ((const Results*)sweeps.results)[panel];
  lane.add_up(sums);
  if (!live || lane.part > 0) {
    return;
  }
#pragma unroll
  for (int r = 0; r < PANEL_ROWS; r++) {
    if (results.row[r] >= 0) {
      lane.of(sweeps.work, results.row[r]) = sums[r];
    }
  }
}

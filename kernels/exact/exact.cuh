// What the kernels around the exact factor share.
#include "common/batch.cuh"
#include "exact/lanes.cuh"

// The sensor's tables, and the vectors of a batch. m, r and sensed have an entry for each slope,
// and are those of solvers/exact/iteration.py. x, y, z and p have one for each unknown.
struct Exact {
  // Shared by all frames. Slope c is the x slope of valid subaperture c, and valid + c its y slope.
  const real* weights;
  const real* settings;
  const int* corners;  // per subaperture: the unknowns at [0, 0], [0, 1], [1, 0] and [1, 1]
  const int* around;   // per unknown: the subapertures that have it at those corners, or -1
  const int* samples;  // per point of the phase: its unknown and its piston; -1 off the support
  // With frames innermost. The vectors of unknowns end in one that stays zero.
  real* data;
  real* factors;  // may be null
  real* r;        // these three are touched only where the weight has changed
  real* m;
  real* sensed;
  real* x;
  real* y;  // the right-hand side
  real* z;
  real* p;
  real* partials;  // SUMS rows for each task
  State* state;
  int* running;
  int valid;
  int unknowns;
  int points;
  int support_size;
};

enum { MISFIT, COUNT, UNEVEN, RAISED, SUMS };

// One slope of one frame.
struct Slope {
  real weight, own, d;  // the factor's weight, this frame's, and zero if it is missing
  __device__ bool changed() const { return own != weight; }
};

__device__ __forceinline__ Slope slope_of(real weight, real measured, real factor) {
  if (measured != measured) {
    return {weight, 0, 0};
  }
  return {weight, weight * factor, measured};
}

// A slope as it lies in memory. Fetching looks at nothing, so several can be in flight.
struct Fetched {
  real weight, measured, factor;
  __device__ Slope slope() const { return slope_of(weight, measured, factor); }
};

__device__ __forceinline__ Fetched fetch(const Exact& exact, const Lane& lane, int s) {
  return {exact.weights[s], lane.of(exact.data, s), exact.factors ? lane.of(exact.factors, s) : 1};
}

struct __align__(16) Corners {
  int of[4];
};

struct __align__(8) Sample {
  int unknown, piston;
};

// The x and y slope of subaperture c, in w's first frame. A piece's piston cancels within a slope.
__device__ __forceinline__ void sense(const Exact& exact, const real* w, long long stride, int c,
                                      real (&slopes)[2]) {
  Corners corners = ((const Corners*)exact.corners)[c];
  real at[4];
#pragma unroll
  for (int k = 0; k < 4; k++) {
    at[k] = w[corners.of[k] * stride];
  }
  issue_loads();
  real rising = at[3] - at[0];
  real falling = at[1] - at[2];
  slopes[0] = (rising + falling) / 2;
  slopes[1] = (rising - falling) / 2;
}

__device__ __forceinline__ real slope_in(const Exact& exact, const real* w, long long stride,
                                         int s) {
  real slopes[2];
  sense(exact, w, stride, s < exact.valid ? s : s - exact.valid, slopes);
  return s < exact.valid ? slopes[0] : slopes[1];
}

// The phase at N points that lie `apart`, and whether each is in the support.
template <int N>
__device__ __forceinline__ void phases_at(const Exact& exact, long long stride, int frame,
                                          int first, int apart, real (&phases)[N],
                                          bool (&inside)[N]) {
  Sample samples[N];
  real pistons[N];
#pragma unroll
  for (int k = 0; k < N; k++) {
    samples[k] = ((const Sample*)exact.samples)[min(first + k * apart, exact.points - 1)];
  }
  issue_loads();
#pragma unroll
  for (int k = 0; k < N; k++) {
    inside[k] = samples[k].unknown >= 0 && first + k * apart < exact.points;
    phases[k] = exact.x[(inside[k] ? samples[k].unknown : exact.unknowns) * stride + frame];
    pistons[k] = exact.x[(inside[k] ? samples[k].piston : exact.unknowns) * stride + frame];
  }
  issue_loads();
#pragma unroll
  for (int k = 0; k < N; k++) {
    phases[k] += pistons[k];
  }
}

__device__ __forceinline__ int tasks_for(int items) {
  return (items + TASK_ITEMS - 1) / TASK_ITEMS;
}

// Calls visit(item) for this lane's share of `items`, whose tasks begin at `first_task`.
template <class Visit>
__device__ __forceinline__ void for_items(const Lane& lane, int first_task, int items,
                                          Visit visit) {
  int start = (lane.task - first_task) * TASK_ITEMS;
  int end = start + TASK_ITEMS < items ? start + TASK_ITEMS : items;
#pragma unroll 1
  for (int item = start + lane.part; item < end && start >= 0; item += lane.parts) {
    visit(item);
  }
}

// Adds `sums` up over the lanes of one frame, and stores them as this task's partial sums.
template <int N>
__device__ __forceinline__ void write_partials(const Exact& exact, const Lane& lane,
                                               real (&sums)[N]) {
  lane.add_up(sums);
#pragma unroll
  for (int k = 0; k < N; k++) {
    if (lane.part == 0) {
      lane.of(exact.partials, SUMS * lane.task + k) = sums[k];
    }
  }
}

// The kernels that call this give each frame a warp of its own.
template <int N>
__device__ __forceinline__ void read_partials(const Exact& exact, const Lane& lane, int start,
                                              int end, real (&sums)[N]) {
#pragma unroll
  for (int k = 0; k < N; k++) {
    sums[k] = 0;
  }
  for (int task = start + lane.part; task < end; task += lane.parts) {
    real found[N];
#pragma unroll
    for (int k = 0; k < N; k++) {
      found[k] = lane.of(exact.partials, SUMS * task + k);
    }
    issue_loads();
#pragma unroll
    for (int k = 0; k < N; k++) {
      sums[k] += found[k];
    }
  }
  lane.add_up(sums);
}

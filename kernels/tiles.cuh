// What the level-by-level kernels share. A launch covers all frames, in `tiles` blocks a frame.
// Each block leaves its sums in a slot of its own, and a later launch adds the slots in order.
#include "batch.cuh"
#include "reduce.cuh"
#include "fractal.cuh"
#include "fried.cuh"
#include "pcg.cuh"

// One of each for every frame.
struct Scratch {
  real* w;         // the phase of p, or of x
  real* pulled;    // S^T W (S w - d)
  real* inner;     // the coarser grids, one after another; for phase unknowns, K^-1 w
  real* data;      // d, as two grids
  real* weights;   // W with missing slopes left out, as two grids
  real* partials;  // PARTIAL_ROWS rows of `slots`
  int inner_size;
  int slots;
};

enum { VECTOR_ROW = 3, PARTIAL_ROWS = 4 };  // the first three rows are the sensor's sums

struct Tile {
  int frame, index;

  __device__ explicit Tile(int tiles) : frame(blockIdx.x / tiles), index(blockIdx.x % tiles) {}
  __device__ int first() const { return index * TILE + threadIdx.x; }
  __device__ int end(int size) const { return (index + 1) * TILE < size ? (index + 1) * TILE : size; }
};

__device__ __forceinline__ real* partial_row(const Scratch& scratch, int frame, int row) {
  return scratch.partials + frame_start(frame, PARTIAL_ROWS * scratch.slots) + row * scratch.slots;
}

template <int N>
__device__ __forceinline__ void leave_sums(const Scratch& scratch, int frame, int row, int slot,
                                           real (&sums)[N]) {
  block_sum(sums);
  if (threadIdx.x == 0)
    for (int k = 0; k < N; k++) partial_row(scratch, frame, row + k)[slot] = sums[k];
}

__device__ __forceinline__ void leave_vector_sum(const Scratch& scratch, int frame, int slot,
                                                 real value) {
  real sum[1] = {value};
  leave_sums(scratch, frame, VECTOR_ROW, slot, sum);
}

template <int N>
__device__ __forceinline__ void collect_sums(const Scratch& scratch, int frame, int row, int slots,
                                             real (&sums)[N]) {
  for (int k = 0; k < N; k++) {
    sums[k] = 0;
    for (int slot = threadIdx.x; slot < slots; slot += blockDim.x)
      sums[k] += partial_row(scratch, frame, row + k)[slot];
  }
  block_sum(sums);
}

// Neighbours recompute each other's p, so a step reads one copy of it and writes the other.
__device__ __forceinline__ real* direction_copy(const Batch& batch, int frame, int step) {
  int points = batch.side * batch.side;
  return batch.p + frame_start(frame, 2 * points) + step % 2 * points;
}

// In a step K is applied to p; before the first and after the last, to x.
__device__ __forceinline__ Direction direction_of(const Batch& batch, int frame, bool stepping) {
  long long start = frame_start(frame, batch.side * batch.side);
  if (!stepping) return {batch.x + start, nullptr, nullptr, 0, 0};
  const State& state = batch.state[frame];
  return {batch.z + start, direction_copy(batch, frame, state.steps + 1),
          direction_copy(batch, frame, state.steps), state.beta, 0};
}

__device__ __forceinline__ Descent descent_of(const Batch& batch, int frame, bool stepping,
                                              real identity) {
  long long start = frame_start(frame, batch.side * batch.side);
  if (!stepping) return {batch.x + start, batch.z + start, nullptr, batch.diagonal, 0, identity, 0};
  const State& state = batch.state[frame];
  return {batch.x + start, batch.z + start, direction_copy(batch, frame, state.steps),
          batch.diagonal, state.alpha, identity, 0};
}

__device__ __forceinline__ bool is_finished(const Batch& batch, int frame, bool stepping) {
  return stepping && !batch.running[frame];
}

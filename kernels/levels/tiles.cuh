// What the level-by-level kernels share. A launch covers all frames, in `tiles` blocks a frame.
// Each block leaves its sums in a slot of its own, and a later launch adds the slots in order.
#include "common/batch.cuh"
#include "common/reduce.cuh"
#include "common/fractal.cuh"
#include "common/fried.cuh"
#include "common/pcg.cuh"

// One of each for every frame.
struct Scratch {
  real* w;         // the phase of p, or of x
  real* gradient;  // S^T W (S w - d)
  real* inner;     // the coarser grids, one after another; for phase unknowns, K^-1 w
  real* data;      // d, as two grids
  real* weights;   // W with missing slopes left out, as two grids
  real* partials;  // PARTIAL_ROWS rows of `slots`
  int inner_size;
  int slots;
};

enum { VECTOR_ROW = 3, PARTIAL_ROWS = 4 };  // the first three rows are the sensor's sums

// The frame that a block works on, and its `index` among that frame's `tiles` blocks.
struct Tile {
  int frame, index;

  __device__ explicit Tile(unsigned tiles) : frame(blockIdx.x / tiles), index(blockIdx.x % tiles) {}
  __device__ int first() const { return index * TILE + threadIdx.x; }
  __device__ int end(int size) const {
    return (index + 1) * TILE < size ? (index + 1) * TILE : size;
  }
};

__device__ __forceinline__ real* partial_row(const Scratch& scratch, int frame, int row) {
  return scratch.partials + frame_start(frame, PARTIAL_ROWS * scratch.slots) + row * scratch.slots;
}

// Adds `sums` up over the block, and stores them in this `slot` from that `row` on.
template <int BLOCK = THREADS, int N>
__device__ __forceinline__ void write_sums(const Scratch& scratch, int frame, int row, int slot,
                                           real (&sums)[N]) {
  block_reduce<BLOCK>(sums, [&] {
#pragma unroll
    for (int k = 0; k < N; k++)
      partial_row(scratch, frame, row + k)[slot] = sums[k];
  });
}

template <int BLOCK = THREADS>
__device__ __forceinline__ void write_vector_sum(const Scratch& scratch, int frame, int slot,
                                                 real value) {
  real sum[1] = {value};
  write_sums<BLOCK>(scratch, frame, VECTOR_ROW, slot, sum);
}

// Thread 0 calls conclude(sums), with the first `tiles` slots of the sensor's rows added up and the
// first `vector_slots` of the vector's. They may have been written in this same launch.
template <int BLOCK = THREADS, class Conclude>
__device__ __forceinline__ void collect_sums(const Scratch& scratch, int frame, int tiles,
                                             int vector_slots, Conclude conclude) {
  real sums[PARTIAL_ROWS] = {};
#pragma unroll 1
  for (int slot = threadIdx.x; slot < tiles || slot < vector_slots; slot += BLOCK) {
    real found[PARTIAL_ROWS];
#pragma unroll
    for (int k = 0; k < PARTIAL_ROWS; k++) {
      found[k] = slot < (k == VECTOR_ROW ? vector_slots : tiles)
                     ? ((volatile real*)partial_row(scratch, frame, k))[slot]
                     : 0;
    }
#pragma unroll
    for (int k = 0; k < PARTIAL_ROWS; k++) {
      sums[k] += found[k];
    }
  }
  block_reduce<BLOCK>(sums, [&] { conclude(sums); });
}

// alpha = rho / p^T A p, by one block, once all of a frame's sums are in.
template <int BLOCK = THREADS>
__device__ __forceinline__ void find_step_length(const Batch& batch, const Scratch& scratch,
                                                 int frame, int tiles, int vector_slots) {
  collect_sums<BLOCK>(scratch, frame, tiles, vector_slots, [&](const real* sums) {
    choose_step(batch, batch.state[frame], sums[VECTOR_ROW], sums);
  });
}

// Likewise beta from the new rho, and whether the frame goes on.
__device__ __forceinline__ void finish_step(const Batch& batch, const Scratch& scratch, int frame,
                                            int vector_slots, bool may_stop) {
  collect_sums(scratch, frame, 0, vector_slots, [&](const real* sums) {
    batch.running[frame] = conclude_step(batch, batch.state[frame], sums[VECTOR_ROW], may_stop);
  });
}

// Feeds K with p = z + beta p, storing it on the way, or with the unknowns as they are.
struct Direction {
  struct Entry {
    real z, old;
  };
  const real* z;
  const real* old;
  real* fresh;  // null when nothing is stored
  real beta, energy;

  __device__ Entry fetch(int k) const { return {z[k], old[k]}; }
  __device__ real of(Entry entry) const { return entry.z + beta * entry.old; }
  __device__ real take(int k, Entry entry) {
    real value = of(entry);
    if (fresh) {
      fresh[k] = value;
    }
    energy += value * value;
    return value;
  }
};

// Takes what K^T gives, and makes the step: x += alpha p, z -= alpha Q A p.
// With no direction it begins the solve instead.
struct Descent {
  real* x;
  real* z;
  const real* p;
  const real* diagonal;
  real alpha;
  real identity;  // 1 for generators, whose prior term is the vector itself; 0 for phase
  real rho;

  __device__ Unknown fetch(int k) const { return {x[k], p ? z[k] : 0, p ? p[k] : 0, diagonal[k]}; }
  __device__ void take(int k, Unknown entry, real gradient) {
    if (p) {
      x[k] = entry.x + alpha * entry.p;
    }
    z[k] = descend(entry.z, alpha, entry.q, gradient + identity * (p ? entry.p : entry.x), rho);
  }
};

// Neighbours recompute each other's p, so a step reads one copy of it and writes the other.
__device__ __forceinline__ real* direction_copy(const Batch& batch, int frame, int step) {
  int points = batch.side * batch.side;
  return batch.p + frame_start(frame, 2 * points) + step % 2 * points;
}

// In a step K is applied to p; before the first and after the last, to x.
__device__ __forceinline__ Direction direction_of(const Batch& batch, int frame, bool stepping) {
  long long start = frame_start(frame, batch.side * batch.side);
  const real* x = batch.x + start;
  const real* z = batch.z + start;
  if (!stepping) {
    return {x, x, nullptr, 0, 0};
  }
  const State& state = batch.state[frame];
  // Before the first step beta is zero, and p holds anything.
  return {z, state.steps ? direction_copy(batch, frame, state.steps + 1) : z,
          direction_copy(batch, frame, state.steps), state.beta, 0};
}

__device__ __forceinline__ Descent descent_of(const Batch& batch, int frame, bool stepping,
                                              real identity) {
  long long start = frame_start(frame, batch.side * batch.side);
  if (!stepping) {
    return {batch.x + start, batch.z + start, nullptr, batch.diagonal, 1, identity, 0};
  }
  const State& state = batch.state[frame];
  return {batch.x + start,
          batch.z + start,
          direction_copy(batch, frame, state.steps),
          batch.diagonal,
          state.alpha,
          identity,
          0};
}

__device__ __forceinline__ bool is_finished(const Batch& batch, int frame, bool stepping) {
  return stepping && !batch.running[frame];
}

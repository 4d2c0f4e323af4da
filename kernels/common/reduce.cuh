// Sums in a fixed order, so that every run gives the same bits. Blocks hold whole warps.

// Over each run of LANES lanes, in all of them. Every lane of the warp must call this.
template <int LANES, int N>
__device__ __forceinline__ void lane_sum(real (&values)[N]) {
#pragma unroll
  for (int bit = 1; bit < LANES; bit *= 2) {
    real others[N];
#pragma unroll
    for (int k = 0; k < N; k++) {
      others[k] = __shfl_xor_sync(0xffffffffu, values[k], bit);
    }
#pragma unroll
    for (int k = 0; k < N; k++) {
      values[k] += others[k];
    }
  }
}

// Thread 0 gets each value's sum over a block of BLOCK threads, and calls conclude(). All threads
// then see what it wrote.
template <int BLOCK = THREADS, int N, class Conclude>
__device__ __forceinline__ void block_reduce(real (&values)[N], Conclude conclude) {
  __shared__ real of_warp[N][32];
  lane_sum<32>(values);
  if (threadIdx.x % 32 == 0) {
#pragma unroll
    for (int k = 0; k < N; k++) {
      of_warp[k][threadIdx.x / 32] = values[k];
    }
  }
  __syncthreads();  // every warp has written its sums
  if (threadIdx.x < 32) {
#pragma unroll
    for (int k = 0; k < N; k++) {
      values[k] = threadIdx.x < BLOCK / 32 ? of_warp[k][threadIdx.x] : 0;
    }
    lane_sum<BLOCK / 32>(values);
    if (threadIdx.x == 0) {
      conclude();
    }
  }
  __syncthreads();  // the conclusion is drawn
}

// Replaces each value by its sum over the block, in every thread.
template <int BLOCK = THREADS, int N>
__device__ __forceinline__ void block_sum(real (&values)[N]) {
  __shared__ real totals[N];
  block_reduce<BLOCK>(values, [&] {
#pragma unroll
    for (int k = 0; k < N; k++)
      totals[k] = values[k];
  });
#pragma unroll
  for (int k = 0; k < N; k++) {
    values[k] = totals[k];
  }
}

// The sum of `count` numbers in memory, in every lane of the warp.
__device__ __forceinline__ real warp_total(const real* values, int count) {
  real sum[1] = {0};
  for (int k = threadIdx.x % 32; k < count; k += 32) {
    sum[0] += values[k];
  }
  lane_sum<32>(sum);
  return sum[0];
}

// Whether this block is the last of `blocks` to get here. It then sees what thread 0 of each of the
// others wrote before, and can finish their sums with no further launch. `arrivals` counts them,
// and is zero between launches.
__device__ __forceinline__ bool arrives_last(int* arrivals, int blocks) {
  __shared__ int is_last;
  if (threadIdx.x == 0) {
    __threadfence();
    is_last = atomicAdd(arrivals, 1) == blocks - 1;
    if (is_last) {
      *arrivals = 0;
    }
    __threadfence();
  }
  __syncthreads();  // thread 0 knows
  return is_last;
}

// As `block_reduce`, but over `tiles` blocks, which leave N rows of `partials`. Only the last of
// them concludes, and returns true. It adds the tiles in order, so the bits are always the same.
template <int N, class Conclude>
__device__ __forceinline__ bool grid_reduce(real (&values)[N], volatile real* partials, int tile,
                                            int tiles, int* arrivals, Conclude conclude) {
  block_reduce(values, [&] {
#pragma unroll
    for (int k = 0; k < N; k++) {
      partials[k * tiles + tile] = values[k];
    }
  });
  if (!arrives_last(arrivals, tiles)) {
    return false;
  }
#pragma unroll
  for (int k = 0; k < N; k++) {
    values[k] = 0;
    for (int other = threadIdx.x; other < tiles; other += THREADS) {
      values[k] += partials[k * tiles + other];
    }
  }
  block_reduce(values, conclude);
  return true;
}

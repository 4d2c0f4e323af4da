// Sums in a fixed order, so that every run gives the same bits. Blocks hold whole warps.

// Replaces each value by its sum over the block, in every thread. Also a barrier.
template <int N>
__device__ __forceinline__ void block_sum(real (&values)[N]) {
  __shared__ real of_warp[N][32];
#pragma unroll
  for (int k = 0; k < N; k++) {
    for (int offset = 16; offset > 0; offset /= 2)
      values[k] += __shfl_down_sync(0xffffffffu, values[k], offset);
    if (threadIdx.x % 32 == 0) of_warp[k][threadIdx.x / 32] = values[k];
  }
  __syncthreads();  // every warp has written its sums
#pragma unroll
  for (int k = 0; k < N; k++) {
    values[k] = 0;
    for (int warp = 0; warp < blockDim.x / 32; warp++) values[k] += of_warp[k][warp];
  }
  __syncthreads();  // every thread has read them, so the next call may write
}

// The sparse products of a control step. A row's work is shared among threads by its length, so no
// thread is left to sum a piston's or a tip-tilt mirror's thousands of entries alone.
#include "common/reduce.cuh"
#include "common/sparse.cuh"

// Each of the `long_rows` takes a whole block. They have over `longest_short` entries, and each
// other row takes `lanes` threads, a power of two up to 32.
struct RowShares {
  const int* long_rows;
  int long_count, longest_short, lanes, rows;
};

// out = weight (M x + offset - other) + other. The last two may be null, and `other` may be `out`.
extern "C" __global__ void __launch_bounds__(THREADS)
    blend_rows(Rows matrix, RowShares shares, const real* x, const real* offset, const real* other,
               real weight, real* out) {
  real sum[1];
  int row;
  auto store = [&] {
    real before = other ? other[row] : 0;
    out[row] = weight * (sum[0] + (offset ? offset[row] : 0) - before) + before;
  };
  if (blockIdx.x < shares.long_count) {
    row = shares.long_rows[blockIdx.x];
    sum[0] = row_product(matrix, row, x, threadIdx.x, THREADS);
    block_reduce(sum, store);
    return;
  }
  unsigned thread = (blockIdx.x - shares.long_count) * THREADS + threadIdx.x;
  int lane = thread % shares.lanes;
  row = thread / shares.lanes;
  bool is_short =
      row < shares.rows && matrix.starts[row + 1] - matrix.starts[row] <= shares.longest_short;
  sum[0] = is_short ? row_product(matrix, row, x, lane, shares.lanes) : 0;
  for (int bit = 1; bit < shares.lanes; bit *= 2) {
    sum[0] += __shfl_xor_sync(0xffffffffu, sum[0], bit);
  }
  if (is_short && lane == 0) {
    store();
  }
}

// Sums of products of small square matrices, for every frame. cuBLAS would do, but CuPy cannot
// capture it in a graph.

// Result g of frame f is the sum over its terms t of A B, times `factors` point by point. Each
// stride counts matrices.
struct Products {
  const real *a, *b, *factors;
  real* c;
  const int* running;  // may be null
  int side, groups, terms;
  int a_frame, a_group, a_term, a_repeats;  // that many groups in a row share their A
  int b_frame, b_group, b_term;
  int c_frame;
};

enum { EDGE = 32, ROWS_AT_ONCE = THREADS / EDGE, ROWS_A_THREAD = EDGE / ROWS_AT_ONCE };

// A block makes EDGE x EDGE numbers of one result.
extern "C" __global__ void __launch_bounds__(THREADS) multiply_planes(Products p) {
  __shared__ real of_a[EDGE][EDGE];
  __shared__ real of_b[EDGE][EDGE];
  int across = (p.side + EDGE - 1) / EDGE;
  int left = blockIdx.x % across * EDGE, top = blockIdx.x / across % across * EDGE;
  int group = blockIdx.x / (across * across) % p.groups;
  long long frame = blockIdx.x / (across * across) / p.groups, size = p.side * p.side;
  if (p.running && !p.running[frame]) {
    return;
  }
  int x = threadIdx.x % EDGE, y = threadIdx.x / EDGE;
  real sums[ROWS_A_THREAD] = {};
  for (int term = 0; term < p.terms; term++) {
    const real* a = p.a + size * (frame * p.a_frame + group / p.a_repeats * p.a_group + term * p.a_term);
    const real* b = p.b + size * (frame * p.b_frame + group * p.b_group + term * p.b_term);
    for (int start = 0; start < p.side; start += EDGE) {
#pragma unroll
      for (int row = y; row < EDGE; row += ROWS_AT_ONCE) {
        bool has_a = top + row < p.side && start + x < p.side;
        bool has_b = start + row < p.side && left + x < p.side;
        of_a[row][x] = has_a ? a[(top + row) * p.side + start + x] : 0;
        of_b[row][x] = has_b ? b[(start + row) * p.side + left + x] : 0;
      }
      __syncthreads();  // both tiles are loaded
#pragma unroll 8
      for (int k = 0; k < EDGE; k++) {
#pragma unroll
        for (int n = 0; n < ROWS_A_THREAD; n++) {
          sums[n] += of_a[y + n * ROWS_AT_ONCE][k] * of_b[k][x];
        }
      }
      __syncthreads();  // and have been read
    }
  }
#pragma unroll
  for (int n = 0; n < ROWS_A_THREAD; n++) {
    int row = top + y + n * ROWS_AT_ONCE, at = row * p.side + left + x;
    if (row < p.side && left + x < p.side) {
      p.c[size * (frame * p.c_frame + group) + at] = p.factors ? sums[n] * p.factors[at] : sums[n];
    }
  }
}

// A sparse matrix, compressed by rows.
struct Rows {
  const int* starts;
  const int* columns;
  const real* values;
};

// One of `lanes` threads' share of a row times the vector.
__device__ __forceinline__ real row_product(const Rows& matrix, int row, const real* vector,
                                            int lane = 0, int lanes = 1) {
  real sum = 0;
  int end = matrix.starts[row + 1];
#pragma unroll 4
  for (int k = matrix.starts[row] + lane; k < end; k += lanes) {
    sum += matrix.values[k] * vector[matrix.columns[k]];
  }
  return sum;
}

// From a file's bytes to slopes, and from the phase to a file's bytes, so that the host only moves
// them. The base FrameKernels does the same. A block takes one frame, or one map.
#include "common/reduce.cuh"

enum { FLOATING, SIGNED, UNSIGNED };
enum { SCALE, OFFSET, BLANK, COSINE, SINE };

struct RowFormat {
  const int* positions;  // of the packed slopes in a row
  const double *reference, *factors, *constants;
  int count;  // subapertures
  int kind, bytes, is_swapped, is_turned, keeps_zeros;
};

typedef unsigned char Byte;
typedef unsigned long long Word;

__device__ __forceinline__ Word reversed(Word word, int bytes) {
  word = word << 32 | word >> 32;
  word = (word & 0x0000ffff0000ffffull) << 16 | (word >> 16 & 0x0000ffff0000ffffull);
  word = (word & 0x00ff00ff00ff00ffull) << 8 | (word >> 8 & 0x00ff00ff00ff00ffull);
  return word >> (64 - 8 * bytes);
}

__device__ __forceinline__ double stored(const RowFormat& rows, const Byte* row, int place) {
  Word word = rows.bytes == 8   ? ((const Word*)row)[place]
              : rows.bytes == 4 ? ((const unsigned*)row)[place]
              : rows.bytes == 2 ? ((const unsigned short*)row)[place]
                                : row[place];
  word = rows.is_swapped ? reversed(word, rows.bytes) : word;
  if (rows.kind == FLOATING) {
    return rows.bytes == 8 ? __longlong_as_double(word) : __uint_as_float(word);
  }
  int unused = 64 - 8 * rows.bytes;
  return rows.kind == SIGNED ? double((long long)(word << unused) >> unused) : double(word);
}

__device__ __forceinline__ double not_a_number() { return __longlong_as_double(0x7ff8ll << 48); }

__device__ __forceinline__ double unpacked(const RowFormat& rows, const Byte* row, int slope) {
  double value = stored(rows, row, rows.positions[slope]);
  const double* c = rows.constants;
  return value == c[BLANK] ? not_a_number() : value * c[SCALE] + c[OFFSET];
}

// As model/decoding.py's are_lost.
__device__ __forceinline__ bool has_lost_spots(const RowFormat& rows, const Byte* row) {
  enum { PAIRS, X_ALONE, Y_ALONE, KNOWN };
  real counts[4] = {0, 0, 0, 0};
  for (int k = threadIdx.x; k < rows.count; k += THREADS) {
    double x = unpacked(rows, row, k), y = unpacked(rows, row, rows.count + k);
    counts[PAIRS] += x == 0 && y == 0;
    counts[X_ALONE] += x == 0 && y != 0;
    counts[Y_ALONE] += x != 0 && y == 0;
    counts[KNOWN] += x == x;
  }
  block_sum(counts);
  double pairs = counts[PAIRS], neither = counts[KNOWN] - pairs - counts[X_ALONE] - counts[Y_ALONE];
  return pairs * max(neither, 1.0) > double(BEYOND_CHANCE) * counts[X_ALONE] * counts[Y_ALONE];
}

// `valid` gets how many subapertures have both slopes.
extern "C" __global__ void __launch_bounds__(THREADS)
    decode_frames(RowFormat rows, const unsigned char* bytes, int width, real* slopes, int* valid) {
  const unsigned char* row = bytes + (size_t)blockIdx.x * width * rows.bytes;
  real* out = slopes + (size_t)blockIdx.x * 2 * rows.count;
  bool drops_zeros = !rows.keeps_zeros && has_lost_spots(rows, row);
  real whole[1] = {0};
  for (int i = threadIdx.x; i < rows.count; i += THREADS) {
    int j = rows.count + i;
    double x = unpacked(rows, row, i), y = unpacked(rows, row, j);
    if (drops_zeros && x == 0 && y == 0) {
      x = y = not_a_number();
    }
    x = (x - rows.reference[i]) * rows.factors[i];
    y = (y - rows.reference[j]) * rows.factors[j];
    double cosine = rows.constants[COSINE], sine = rows.constants[SINE];
    out[i] = rows.is_turned ? cosine * x - sine * y : x;
    out[j] = rows.is_turned ? sine * x + cosine * y : y;
    whole[0] += x == x && y == y;
  }
  block_reduce(whole, [&] { valid[blockIdx.x] = whole[0]; });
}

// The mean of each valid subaperture's corners, less the piston of those.
extern "C" __global__ void __launch_bounds__(THREADS)
    centre_maps(const real* corners, const unsigned char* mask, int ny, int nx, real* centres) {
  const real* map = corners + (size_t)blockIdx.x * (ny + 1) * (nx + 1);
  real* out = centres + (size_t)blockIdx.x * ny * nx;
  enum { TOTAL, VALID };
  real sums[2] = {0, 0};
  for (int k = threadIdx.x; k < ny * nx; k += THREADS) {
    const real* first = map + k + k / nx;
    out[k] = mask[k] ? (first[0] + first[1] + first[nx + 1] + first[nx + 2]) / 4 : 0;
    sums[TOTAL] += out[k];
    sums[VALID] += mask[k];
  }
  block_sum(sums);
  for (int k = threadIdx.x; k < ny * nx; k += THREADS) {
    out[k] -= mask[k] ? sums[TOTAL] / sums[VALID] : 0;
  }
}

__device__ __forceinline__ float swapped(float value) {
  return __uint_as_float(reversed(__float_as_uint(value), 4));
}

__device__ __forceinline__ double swapped(double value) {
  return __longlong_as_double(reversed(__double_as_longlong(value), 8));
}

// `squares` gets each map's sum of them. With a `scale`, the map is then converted in place.
extern "C" __global__ void __launch_bounds__(THREADS)
    finish_maps(real* maps, int points, const real* scale, int swaps, double* squares) {
  real* map = maps + (size_t)blockIdx.x * points;
  real sum[1] = {0};
  for (int k = threadIdx.x; k < points; k += THREADS) {
    real value = map[k];
    sum[0] += value * value;
    if (scale) {
      map[k] = swaps ? swapped(value * *scale) : value * *scale;
    }
  }
  block_reduce(sum, [&] { squares[blockIdx.x] = sum[0]; });
}

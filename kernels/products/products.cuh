// What the kernels around a chain of dense products share. solvers/chain.py describes a chain, and
// backends/cupy/products/layout.py says where its values lie.
#include "common/batch.cuh"
#include "common/half.cuh"
#include "common/reduce.cuh"

// Each sensor's tip, tilt and focus are taken out of its slopes, and their responses are added to
// the phase in full precision. So a laser's jitter, however large, is never rounded.
enum { MODES = 3 };

// Rows of Buffers::limits. The operands and the results are the true values times SCALE.
enum { SCALE, LEAST_SLOPE_SQUARES, MOST_SLOPE_SQUARES, MOST_PHASE_SQUARES };

// What `measure_frames` leaves for each of its tiles.
enum { PHASE_SUM, PHASE_SQUARES, MISFIT, SUMS };

// Each array but the first has a row for every frame.
struct Buffers {
  const real* limits;
  unsigned char* operands;  // float16 if `is_half`, and otherwise real
  real* results;
  real* amounts;        // of each sensor's MODES
  real* slope_squares;  // for each tile of `load_frames`
  real* sums;           // SUMS for each tile of `measure_frames`
  int operand_width, result_width, sensors, slope_tiles, row_tiles, is_half;
};

__device__ __forceinline__ void store_number(unsigned char* array, long long index, real value,
                                             bool is_half) {
  if (is_half) {
    ((unsigned short*)array)[index] = to_half(value);
  } else {
    ((real*)array)[index] = value;
  }
}

// A block takes one of `tiles` tiles for FRAMES_A_BLOCK frames, which share the reading of tables.
struct Share {
  int tile, first_frame, end_frame;
  __device__ Share(unsigned tiles, int frames)
      : tile(blockIdx.x % tiles),
        first_frame(blockIdx.x / tiles * FRAMES_A_BLOCK),
        end_frame(min(first_frame + FRAMES_A_BLOCK, frames)) {}
  __device__ int item(int m) const { return tile * TILE + m * THREADS + threadIdx.x; }
};

enum { ITEMS_A_THREAD = TILE / THREADS };

__device__ __forceinline__ real not_a_number() { return __int_as_float(0x7fc00000); }
__device__ __forceinline__ real infinity() { return __int_as_float(0x7f800000); }

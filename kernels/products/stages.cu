// The stages of a chain. cuBLAS multiplies a batch, so that needs only `regroup_results`. One frame
// is bound by reading the matrices, and has a kernel of its own, which a graph can hold.
#include "products/products.cuh"

// Copies a block's matrix to its padded place. Its columns from `split` on move right by `gap`.
extern "C" __global__ void __launch_bounds__(THREADS)
    place_matrix(const real* matrix, int columns, int split, int gap, real scale,
                 unsigned char* target, int width, int is_half) {
  for (int column = threadIdx.x; column < columns; column += THREADS) {
    long long at = frame_start(blockIdx.x, width) + column + (column < split ? 0 : gap);
    store_number(target, at, scale * matrix[frame_start(blockIdx.x, columns) + column], is_half);
  }
}

// Makes `count` of the earlier stages' results the operands at `columns`.
extern "C" __global__ void __launch_bounds__(THREADS)
    regroup_results(Buffers buffers, const int* columns, const int* sources, int count, int tiles,
                    int frames) {
  Share share(tiles, frames);
#pragma unroll
  for (int m = 0; m < ITEMS_A_THREAD && share.item(m) < count; m++) {
    int column = columns[share.item(m)], source = sources[share.item(m)];
    real values[FRAMES_A_BLOCK];
#pragma unroll
    for (int n = 0; n < FRAMES_A_BLOCK; n++) {
      int frame = min(share.first_frame + n, frames - 1);
      values[n] = buffers.results[frame_start(frame, buffers.result_width) + source];
    }
    issue_loads();
#pragma unroll
    for (int n = 0; n < FRAMES_A_BLOCK && share.first_frame + n < frames; n++) {
      long long at = frame_start(share.first_frame + n, buffers.operand_width) + column;
      store_number(buffers.operands, at, values[n], buffers.is_half);
    }
  }
}

// A block's work: up to one row for each of its warps. `matrix` counts in 16 bytes.
struct RowTask {
  int matrix, width, rows, first_operand, first_result;
};

// What a thread reads of a matrix at once.
template <class Number>
struct __align__(16) Packet {
  enum { SIZE = 16 / sizeof(Number) };
  Number of[SIZE];
};

typedef Packet<real> RealPacket;

__device__ __forceinline__ real widened(real value) { return value; }
__device__ __forceinline__ real widened(unsigned short bits) { return from_half(bits); }

// The operands pass through shared memory in stretches, straight from the results if `sources` has
// their place there. Each lane has its packets of the matrix on their way before it waits for them.
template <class Number>
__device__ __forceinline__ void multiply_rows(const Buffers& buffers, const RowTask& task,
                                              const unsigned char* matrices, const int* sources,
                                              real unscale) {
  enum { SIZE = Packet<Number>::SIZE, PACKETS = 4, STRETCH = PACKETS * 32 * SIZE };
  enum { PARTS = SIZE / RealPacket::SIZE };
  // A packet's operands lie in PARTS planes, so that the lanes' reads meet no bank twice.
  __shared__ RealPacket staged[PARTS][PACKETS * 32];
  int lane = threadIdx.x % 32, row = threadIdx.x / 32;
  const Packet<Number>* packets = (const Packet<Number>*)matrices + task.matrix +
                                  frame_start(min(row, task.rows - 1), task.width / SIZE);
  real sum[1] = {0};
  for (int first = 0; first < task.width; first += STRETCH) {
    int count = min(int(STRETCH), task.width - first);
    Packet<Number> read[PACKETS];
#pragma unroll
    for (int n = 0; n < PACKETS; n++) {
      read[n] = packets[first / SIZE + min(32 * n + lane, count / SIZE - 1)];
    }
    issue_loads();
#pragma unroll 4
    for (int k = threadIdx.x; k < count; k += THREADS) {
      int column = task.first_operand + first + k;
      int source = sources ? sources[column] : -1;
      staged[k % SIZE / RealPacket::SIZE][k / SIZE].of[k % RealPacket::SIZE] =
          source < 0 ? widened(((const Number*)buffers.operands)[column]) : buffers.results[source];
    }
    __syncthreads();  // the stretch is staged
#pragma unroll
    for (int n = 0; n < PACKETS && 32 * n + lane < count / SIZE; n++) {
#pragma unroll
      for (int part = 0; part < PARTS; part++) {
        RealPacket operands = staged[part][32 * n + lane];
#pragma unroll
        for (int k = 0; k < RealPacket::SIZE; k++) {
          sum[0] += widened(read[n].of[part * RealPacket::SIZE + k]) * operands.of[k];
        }
      }
    }
    __syncthreads();  // and has been read
  }
  lane_sum<32>(sum);
  if (lane == 0 && row < task.rows) {
    buffers.results[task.first_result + row] = unscale * sum[0];
  }
}

// One stage of one frame. `sources` is null if all its operands are slopes.
extern "C" __global__ void __launch_bounds__(THREADS, 4)
    multiply_frame(Buffers buffers, const RowTask* tasks, const unsigned char* matrices,
                   const int* sources, real unscale) {
  RowTask task = tasks[blockIdx.x];
  if (buffers.is_half) {
    multiply_rows<unsigned short>(buffers, task, matrices, sources, unscale);
  } else {
    multiply_rows<real>(buffers, task, matrices, sources, unscale);
  }
}

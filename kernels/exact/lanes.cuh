// Work with frames innermost: arrays are [item][frame], and a warp takes one task for a tile of
// frames. With fewer than 32 frames, its spare lanes share the task's items, and then add up their
// sums.

struct Frames {
  int count;      // in use
  int stride;     // of an item: `count`, rounded up to whole tiles
  int tile_bits;  // a warp has 2^tile_bits frames
};

// What one thread works on: a `frame` in its warp's `task`, as `part` of the `parts` that share it.
struct Lane {
  int task, frame, part, parts, tile;
  unsigned stride;

  __device__ explicit Lane(const Frames& frames)
      : tile(1 << frames.tile_bits), stride(frames.stride) {
    unsigned lane = threadIdx.x % 32;
    unsigned tiles = stride >> frames.tile_bits;
    unsigned warp = blockIdx.x * (THREADS / 32) + threadIdx.x / 32;
    task = warp / tiles;
    frame = warp % tiles * tile + (lane & (tile - 1));
    part = lane >> frames.tile_bits;
    parts = 32 >> frames.tile_bits;
  }
  __device__ real& of(real* array, unsigned item) const {
    return *(real*)((char*)(array + frame) +
                    (unsigned long long)item * (stride * unsigned(sizeof(real))));
  }

  // Every lane of the warp must call this. The order of the sums is fixed.
  template <int N>
  __device__ void add_up(real (&values)[N]) const {
#pragma unroll 1
    for (int bit = tile; bit < 32; bit *= 2) {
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
};

// K and K^T for generators: one launch for the coarse levels together, and one for each finer
// level.
#include "levels/levels.cuh"

// K from the root through the first `levels` levels, with one block for each frame.
extern "C" __global__ void __launch_bounds__(COARSE_THREADS)
    refine_coarse(Batch batch, Scratch scratch, int levels, int fine_at, int stepping) {
  refine_start(batch, scratch, blockIdx.x, {levels, 0, fine_at, 0, 0}, stepping);
}

// One finer level of K, in `tiles` blocks for each frame. In a step it also sets p = z + beta p.
extern "C" __global__ void __launch_bounds__(THREADS)
    refine_level(Batch batch, Scratch scratch, int index, int coarse_at, int fine_at, int tiles,
                 int first_slot, int stepping) {
  Tile tile(tiles);
  BlockTask task = {index, coarse_at, fine_at, tile.index, first_slot + tile.index};
  refine_tile(batch, scratch, tile.frame, task, stepping);
}

// One finer level of K^T. It also updates x and z for that level's generators.
extern "C" __global__ void __launch_bounds__(THREADS)
    gather_level(Batch batch, Scratch scratch, int index, int coarse_at, int fine_at, int tiles,
                 int first_slot, int stepping) {
  Tile tile(tiles);
  BlockTask task = {index, coarse_at, fine_at, tile.index, first_slot + tile.index};
  gather_tile(batch, scratch, tile.frame, task, stepping);
}

// K^T through the coarse levels and the root, and the same update for their generators.
extern "C" __global__ void __launch_bounds__(COARSE_THREADS)
    gather_coarse(Batch batch, Scratch scratch, int levels, int fine_at, int stepping) {
  gather_end(batch, scratch, blockIdx.x, {levels, 0, fine_at, 0, 0}, stepping);
}

// K and K^T for all layers and frames at once. Each layer has a Batch and a Scratch of its own,
// and all of them point at the same PCG scalars and partial sums. Left to itself, the compiler
// would aim at more blocks a multiprocessor than these have registers for, and spill.
#include "levels/levels.cuh"

// The four kernels are those of levels/levels.cu. Each of a frame's `count` blocks looks up its
// layer and its tile in `tasks`.
extern "C" __global__ void __launch_bounds__(COARSE_THREADS, 2)
    refine_layers_coarse(const Batch* batches, const Scratch* scratches, const BlockTask* tasks,
                         int count, int stepping) {
  Tile tile(count);
  BlockTask task = tasks[tile.index];
  Batch batch = batches[task.layer];
  Scratch scratch = scratches[task.layer];
  refine_start(batch, scratch, tile.frame, task, stepping);
}

extern "C" __global__ void __launch_bounds__(THREADS, 2)
    refine_layers(const Batch* batches, const Scratch* scratches, const BlockTask* tasks, int count,
                  int stepping) {
  Tile tile(count);
  BlockTask task = tasks[tile.index];
  Batch batch = batches[task.layer];
  Scratch scratch = scratches[task.layer];
  refine_tile(batch, scratch, tile.frame, task, stepping);
}

extern "C" __global__ void __launch_bounds__(THREADS, 2)
    gather_layers(const Batch* batches, const Scratch* scratches, const BlockTask* tasks, int count,
                  int stepping) {
  Tile tile(count);
  BlockTask task = tasks[tile.index];
  Batch batch = batches[task.layer];
  Scratch scratch = scratches[task.layer];
  gather_tile(batch, scratch, tile.frame, task, stepping);
}

extern "C" __global__ void __launch_bounds__(COARSE_THREADS, 2)
    gather_layers_coarse(const Batch* batches, const Scratch* scratches, const BlockTask* tasks,
                         int count, int stepping) {
  Tile tile(count);
  BlockTask task = tasks[tile.index];
  Batch batch = batches[task.layer];
  Scratch scratch = scratches[task.layer];
  gather_end(batch, scratch, tile.frame, task, stepping);
}

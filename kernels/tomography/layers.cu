// K and K^T for all layers and frames at once. Each layer has a Batch and a Scratch of its own,
// and all of them point at the same PCG scalars and partial sums. Left to itself, the compiler
// would aim at more blocks a multiprocessor than these have registers for, and spill.
#include "levels/levels.cuh"

extern "C" __global__ void __launch_bounds__(COARSE_THREADS, 2)
refine_layers_coarse(const Batch* batches, const Scratch* scratches, const Share* shares, int count,
                     int stepping) {
  Tile tile(count);
  Share share = shares[tile.index];
  Batch batch = batches[share.layer];
  Scratch scratch = scratches[share.layer];
  refine_start(batch, scratch, tile.frame, share, stepping);
}

extern "C" __global__ void __launch_bounds__(THREADS, 2)
refine_layers(const Batch* batches, const Scratch* scratches, const Share* shares, int count,
              int stepping) {
  Tile tile(count);
  Share share = shares[tile.index];
  Batch batch = batches[share.layer];
  Scratch scratch = scratches[share.layer];
  refine_tile(batch, scratch, tile.frame, share, stepping);
}

extern "C" __global__ void __launch_bounds__(THREADS, 2)
gather_layers(const Batch* batches, const Scratch* scratches, const Share* shares, int count,
              int stepping) {
  Tile tile(count);
  Share share = shares[tile.index];
  Batch batch = batches[share.layer];
  Scratch scratch = scratches[share.layer];
  gather_tile(batch, scratch, tile.frame, share, stepping);
}

extern "C" __global__ void __launch_bounds__(COARSE_THREADS, 2)
gather_layers_coarse(const Batch* batches, const Scratch* scratches, const Share* shares, int count,
                     int stepping) {
  Tile tile(count);
  Share share = shares[tile.index];
  Batch batch = batches[share.layer];
  Scratch scratch = scratches[share.layer];
  gather_end(batch, scratch, tile.frame, share, stepping);
}

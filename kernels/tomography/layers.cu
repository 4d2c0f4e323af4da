// K and K^T for all layers and frames at once, in place on each layer's full grid. Each layer has a
// Batch and a Scratch of its own, and all of them point at the same PCG scalars and partial sums.
#include "levels/tiles.cuh"

// A sparse matrix on all layers' points. Most of its rows are alike but for where they lie, so each
// point has only the number of its stencil.
struct Stencils {
  const int* of_point;
  const int* starts;
  const int* offsets;
  const real* weights;
};

// A block's work: the stretches of `points` between bounds[first] and bounds[end], one after
// another. The points of a stretch do not depend on each other. For K^T, a block `gathers` into its
// points, `descends` at them, or does both.
struct LayerTask {
  int layer, first_point, first, end, slot, gathers, descends;
};

struct Sweep {
  const LayerTask* tasks;
  const int* bounds;
  const int* points;
  int count;  // of tasks
};

template <class At>
__device__ __forceinline__ real stencil_sum(const Stencils& stencils, int first_point, int i,
                                            At at) {
  int stencil = stencils.of_point[first_point + i];
  real sum = 0;
  for (int k = stencils.starts[stencil]; k < stencils.starts[stencil + 1]; k++) {
    sum += stencils.weights[k] * at(i + stencils.offsets[k]);
  }
  return sum;
}

template <class Visit>
__device__ __forceinline__ void for_stretch(const Sweep& sweep, int stretch, Visit visit) {
#pragma unroll 1
  for (int k = sweep.bounds[stretch] + threadIdx.x; k < sweep.bounds[stretch + 1]; k += THREADS) {
    visit(sweep.points[k]);
  }
  __syncthreads();  // what follows may read any of these points
}

// w = own p + neighbours w, from coarse to fine.
extern "C" __global__ void __launch_bounds__(THREADS, 2)
    refine_layers(const Batch* batches, const Scratch* scratches, Sweep sweep, Stencils own,
                  Stencils neighbours, int stepping) {
  Tile tile(sweep.count);
  LayerTask task = sweep.tasks[tile.index];
  Batch batch = batches[task.layer];
  Scratch scratch = scratches[task.layer];
  if (is_finished(batch, tile.frame, stepping)) {
    return;
  }
  Direction direction = direction_of(batch, tile.frame, stepping);
  real* w = scratch.w + frame_start(tile.frame, batch.side * batch.side);
  for (int stretch = task.first; stretch < task.end; stretch++) {
    for_stretch(sweep, stretch, [&](int i) {
      auto generator = [&](int j) { return direction.of(direction.fetch(j)); };
      w[i] = stencil_sum(own, task.first_point, i, generator) +
             stencil_sum(neighbours, task.first_point, i, [&](int j) { return w[j]; });
      direction.take(i, direction.fetch(i));
    });
  }
  write_vector_sum(scratch, tile.frame, task.slot, direction.energy);
}

// With the transposes, from fine to coarse: z += neighbours z, and a step along own z.
// With `arrivals`, this is a step's last launch, and its last block ends the step.
extern "C" __global__ void __launch_bounds__(THREADS, 2)
    gather_layers(const Batch* batches, const Scratch* scratches, Sweep sweep, Stencils own,
                  Stencils neighbours, int stepping, int* arrivals, int slots, int may_stop) {
  Tile tile(sweep.count);
  LayerTask task = sweep.tasks[tile.index];
  Batch batch = batches[task.layer];
  Scratch scratch = scratches[task.layer];
  if (is_finished(batch, tile.frame, stepping)) {
    return;
  }
  Descent descent = descent_of(batch, tile.frame, stepping, 1);
  real* z = scratch.gradient + frame_start(tile.frame, batch.side * batch.side);
  auto at = [&](int j) { return z[j]; };
  for (int stretch = task.end - 1; stretch >= task.first; stretch--) {
    if (task.gathers) {
      for_stretch(sweep, stretch,
                  [&](int i) { z[i] += stencil_sum(neighbours, task.first_point, i, at); });
    }
    if (task.descends) {
      for_stretch(sweep, stretch, [&](int i) {
        descent.take(i, descent.fetch(i), stencil_sum(own, task.first_point, i, at));
      });
    }
  }
  if (task.descends) {
    write_vector_sum(scratch, tile.frame, task.slot, descent.rho);
  }
  if (arrivals && arrives_last(arrivals + tile.frame, sweep.count)) {
    finish_step(batch, scratch, tile.frame, slots, may_stop);
  }
}

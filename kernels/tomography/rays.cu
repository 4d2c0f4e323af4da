// Rays from the layers to the stars and targets, and back. Both ways are gathers.
#include "levels/tiles.cuh"

// For each beam, layer and axis, a banded matrix for each of two components. A line of it is a
// chain of pieces, and a piece reads `width` consecutive inputs.
struct Rays {
  const real* taps;  // a Taps for each piece: first those that begin a line, then the others
  const int* links;  // a Link for each
  int layers;
  int lines;
  int width;  // 2 or 4
};

struct __align__(8) Link {
  int first;  // input; -1 if the line is empty
  int next;   // piece, or -1
};

template <int WIDTH>
struct __align__(16) Taps {
  real of[2][WIDTH];
};

// Adds Y source X^T at row i and column j to each component's sum. The source has rows of `row`
// numbers, and that of the second component lies `apart` from it.
template <int WIDTH>
__device__ __forceinline__ void add_ray(const Rays& rays, int beam, int layer, int i, int j,
                                        const real* source, int row, int apart, real (&sums)[2]) {
  const Link* links = (const Link*)rays.links;
  const Taps<WIDTH>* taps = (const Taps<WIDTH>*)rays.taps;
  int start = 2 * (beam * rays.layers + layer) * rays.lines;
  int a = start + i;
  do {
    int b = start + rays.lines + j;
    Link along_y = links[a];
    Taps<WIDTH> down = taps[a];
    do {
      Link along_x = links[b];
      Taps<WIDTH> across = taps[b];
      issue_loads();
      if ((along_y.first | along_x.first) < 0) {
        return;
      }
      real values[2][WIDTH][WIDTH];
#pragma unroll
      for (int k = 0; k < 2 * WIDTH; k++) {
        int component = k / WIDTH;
        int y = k % WIDTH;
        const real* line =
            source + unsigned((along_y.first + y) * row + along_x.first + component * apart);
#pragma unroll
        for (int x = 0; x < WIDTH; x++) {
          values[component][y][x] = line[x];
        }
      }
      issue_loads();
#pragma unroll
      for (int k = 0; k < 2 * WIDTH; k++) {
        int component = k / WIDTH;
        int y = k % WIDTH;
        real line = 0;
#pragma unroll
        for (int x = 0; x < WIDTH; x++) {
          line += across.of[component][x] * values[component][y][x];
        }
        sums[component] += down.of[component][y] * line;
      }
      b = along_x.next;
    } while (b >= 0);
    a = along_y.next;
  } while (a >= 0);
}

// What each beam sees of w, as (frames, beams, components, rows, columns). A block takes 32 points,
// and its warps share the layers.
extern "C" __global__ void __launch_bounds__(THREADS, 3)
    trace_rays(const Batch* batches, const Scratch* scratches, Rays rays, real* seen, int beams,
               int components, int rows, int columns, int tiles, int stepping) {
  __shared__ real of_warp[2][THREADS / 32][32];
  Tile tile(tiles);
  unsigned lane = threadIdx.x % 32;
  unsigned warp = threadIdx.x / 32;
  unsigned k = tile.index * 32 + lane;
  int plane = rows * columns;
  int beam = k / plane;
  int point = k % plane;
  int i = point / columns;
  int j = point % columns;
  if (is_finished(batches[0], tile.frame, stepping)) {
    return;
  }
  real sums[2] = {0, 0};
  for (int layer = warp; layer < rays.layers && beam < beams; layer += THREADS / 32) {
    int side = batches[layer].side;
    const real* w = scratches[layer].w + frame_start(tile.frame, side * side);
    if (rays.width == 4) {
      add_ray<4>(rays, beam, layer, i, j, w, side, 0, sums);
    } else {
      add_ray<2>(rays, beam, layer, i, j, w, side, 0, sums);
    }
  }
  of_warp[0][warp][lane] = sums[0];
  of_warp[1][warp][lane] = sums[1];
  __syncthreads();  // every layer is in
  if (warp >= components || beam >= beams) {
    return;
  }
  real total = 0;
#pragma unroll
  for (int other = 0; other < THREADS / 32; other++) {
    total += of_warp[warp][other][lane];
  }
  seen += frame_start(tile.frame, beams * components * plane);
  seen[(beam * components + warp) * plane + point] = total;
}

// How the stars' weighted misfits reach the layers. A tilt star has no rays: its weighted misfit
// goes to the few points that its mean slope hangs on.
struct TiltTranspose {
  const int* beams;     // the stars that have rays
  const int* starts;    // per layer, and each of lines^2 points: its first entry
  const int* stars;     // per entry: a tilt star
  const real* weights;  // per entry: the point's weight in that star's mean x and y slope
  int beam_count;
};

// The transpose, by pieces of 2, into each layer's `gradient`. Every layer has as many blocks.
extern "C" __global__ void __launch_bounds__(THREADS)
    project_back(const Batch* batches, const Scratch* scratches, Rays rays, TiltTranspose tilts,
                 const real* weighted, int stars, int rows, int columns, int tiles, int stepping) {
  Tile tile(tiles);
  int layer = tile.index % rays.layers;
  int k = tile.index / rays.layers * THREADS + threadIdx.x;
  int side = batches[layer].side;
  int plane = rows * columns;
  int i = k / side;
  int j = k % side;
  if (is_finished(batches[0], tile.frame, stepping) || i >= side) {
    return;
  }
  weighted += frame_start(tile.frame, 2 * stars * plane);
  const int* starts = tilts.starts + layer * rays.lines * rays.lines + k;
  int entry = starts[0];
  int end = starts[1];
  real sums[2] = {0, 0};
#pragma unroll 1
  for (int n = 0; n < tilts.beam_count; n++) {
    int beam = tilts.beams[n];
    add_ray<2>(rays, beam, layer, i, j, weighted + 2 * beam * plane, columns, plane, sums);
  }
#pragma unroll 1
  for (; entry < end; entry++) {
    const real* of_star = weighted + 2 * tilts.stars[entry] * plane;
    sums[0] += tilts.weights[2 * entry] * of_star[0];
    sums[1] += tilts.weights[2 * entry + 1] * of_star[plane];
  }
  scratches[layer].gradient[frame_start(tile.frame, side * side) + k] = sums[0] + sums[1];
}

// After `project_back`, it adds the transpose of the rays that end on the stars' lattices.
extern "C" __global__ void __launch_bounds__(THREADS)
    project_lattices_back(const Batch* batches, const Scratch* scratches, Rays rays,
                          const real* lattices, int count, int rows, int columns, int tiles,
                          int stepping) {
  Tile tile(tiles);
  int layer = tile.index % rays.layers;
  int k = tile.index / rays.layers * THREADS + threadIdx.x;
  int side = batches[layer].side;
  if (is_finished(batches[0], tile.frame, stepping) || k >= side * side) {
    return;
  }
  lattices += frame_start(tile.frame, count * rows * columns);
  real sums[2] = {0, 0};
#pragma unroll 1
  for (int beam = 0; beam < count; beam++) {
    const real* lattice = lattices + beam * rows * columns;
    add_ray<2>(rays, beam, layer, k / side, k % side, lattice, columns, 0, sums);
  }
  scratches[layer].gradient[frame_start(tile.frame, side * side) + k] += sums[0];
}

// One block for each target of each frame. A spoilt frame's State::piston is NaN.
extern "C" __global__ void __launch_bounds__(PLANE_THREADS)
    remove_pistons(Batch batch, Output output, int targets) {
  int points = batch.phase_rows * batch.phase_columns;
  real* phase = output.phase + frame_start(blockIdx.x, points);
  real reference = phase[batch.reference];
  real sum[1] = {0};
  for (int k = threadIdx.x; k < points; k += PLANE_THREADS) {
    if (batch.support[k]) {
      sum[0] += phase[k] - reference;
    }
  }
  block_sum<PLANE_THREADS>(sum);
  real piston = sum[0] / batch.support_size + batch.state[blockIdx.x / targets].piston;
  for (int k = threadIdx.x; k < points; k += PLANE_THREADS) {
    phase[k] = batch.support[k] ? (phase[k] - reference) - piston : 0;
  }
}

// From a chain's results to the caller's arrays: the piston, chi-square, and then the phase.
#include "products/products.cuh"

// The rows are each target's grid of corners, and then any misfits. Each part fills whole tiles.
struct Storing {
  const int* sources;     // per row: its place among the results, or -1 if it is zero
  const real* responses;  // per mode and row
  const int* amount_of_mode;
  int modes, targets, points, tiles_a_target, support_size;
};

// One Shack-Hartmann sensor has no rows of misfits: the Fried model gives them from the phase.
// A subaperture lies at its first corner. `slopes` is null for any other sensor.
struct FriedMisfit {
  const real* slopes;
  const int* places;    // per corner: of the x slope in a frame, or -1
  const real* weights;  // per corner: those of x and y, over the count of the slopes
  int frame_size, corners_a_row;
};

// One frame's rows, with their piston.
struct FrameRows {
  const Storing& storing;
  const real *results, *amounts;
  int count;
  real unscale;

  __device__ FrameRows(const Storing& storing, const Buffers& buffers, int frame)
      : storing(storing),
        results(buffers.results + frame_start(frame, buffers.result_width)),
        amounts(buffers.amounts + frame_start(frame, buffers.sensors * MODES)),
        count(buffers.row_tiles * TILE),
        unscale(1 / buffers.limits[SCALE]) {}

  // What the chain gives at N rows.
  template <int N>
  __device__ void fetch(const int (&rows)[N], real (&values)[N]) const {
#pragma unroll
    for (int n = 0; n < N; n++) {
      int source = storing.sources[rows[n]];
      values[n] = source < 0 ? 0 : unscale * results[source];
    }
  }

  template <int N>
  __device__ void add_modes(const int (&rows)[N], real (&values)[N]) const {
#pragma unroll 2
    for (int mode = 0; mode < storing.modes; mode++) {
      real amount = amounts[storing.amount_of_mode[mode]];
#pragma unroll
      for (int n = 0; n < N; n++) {
        values[n] += amount * storing.responses[frame_start(mode, count) + rows[n]];
      }
    }
  }
};

__device__ __forceinline__ real fried_misfit(const FriedMisfit& fried, const FrameRows& phase, int frame,
                                             int corner, real at_corner) {
  int place = fried.places[corner];
  if (place < 0) {
    return 0;
  }
  const real* given = fried.slopes + frame_start(frame, fried.frame_size) + place;
  real slopes[2] = {given[0], given[fried.frame_size / 2]};
  int others[3] = {corner + 1, corner + fried.corners_a_row, corner + fried.corners_a_row + 1};
  real w[3];
  phase.fetch(others, w);
  phase.add_modes(others, w);
  real rising = w[2] - at_corner, falling = w[0] - w[1];
  real misfits[2] = {(rising + falling) / 2 - slopes[0], (rising - falling) / 2 - slopes[1]};
  real sum = 0;
#pragma unroll
  for (int axis = 0; axis < 2; axis++) {
    real weight = fried.weights[2 * corner + axis];
    sum += weight > 0 ? weight * misfits[axis] * misfits[axis] : 0;
  }
  return sum;
}

// Leaves each tile's SUMS. Its PHASE_SQUARES are without the modes, as the rounded values were.
extern "C" __global__ void __launch_bounds__(THREADS, 3)
    measure_frames(Buffers buffers, Storing storing, FriedMisfit fried, int frames) {
  Share share(buffers.row_tiles, frames);
  bool is_phase = share.tile < storing.targets * storing.tiles_a_target;
  int own[ITEMS_A_THREAD];
#pragma unroll
  for (int m = 0; m < ITEMS_A_THREAD; m++) {
    own[m] = share.item(m);
  }
  for (int frame = share.first_frame; frame < share.end_frame; frame++) {
    FrameRows rows(storing, buffers, frame);
    real values[ITEMS_A_THREAD];
    real sums[SUMS] = {};
    rows.fetch(own, values);
#pragma unroll
    for (int m = 0; m < ITEMS_A_THREAD; m++) {
      sums[PHASE_SQUARES] += is_phase ? values[m] * values[m] : 0;
    }
    rows.add_modes(own, values);
#pragma unroll
    for (int m = 0; m < ITEMS_A_THREAD; m++) {
      sums[PHASE_SUM] += values[m];
      if (fried.slopes) {
        sums[MISFIT] += fried_misfit(fried, rows, frame, own[m], values[m]);
      } else if (!is_phase) {
        sums[MISFIT] += values[m] * values[m];
      }
    }
    block_reduce(sums, [&] {
#pragma unroll
      for (int k = 0; k < SUMS; k++) {
        buffers.sums[(frame_start(frame, SUMS) + k) * buffers.row_tiles + share.tile] = sums[k];
      }
    });
  }
}

// A frame's chi-square is NaN if it lacks slopes, and infinite if float16 will not do for it.
// One warp calls this. `verdict` may be null, or pinned memory in which the host gets it too.
__device__ __forceinline__ void report(const Buffers& buffers, const Output& output, int frame,
                                       real* verdict) {
  const real* sums = buffers.sums + frame_start(frame, SUMS) * buffers.row_tiles;
  real misfit = warp_total(sums + MISFIT * buffers.row_tiles, buffers.row_tiles);
  real of_phase = warp_total(sums + PHASE_SQUARES * buffers.row_tiles, buffers.row_tiles);
  real of_slopes = warp_total(buffers.slope_squares + frame_start(frame, buffers.slope_tiles),
                              buffers.slope_tiles);
  if (threadIdx.x > 0) {
    return;
  }
  const real* limits = buffers.limits;
  bool is_in_range = (of_slopes == 0 || of_slopes >= limits[LEAST_SLOPE_SQUARES]) &&
                     of_slopes <= limits[MOST_SLOPE_SQUARES] &&
                     of_phase <= limits[MOST_PHASE_SQUARES];
  bool is_solved = is_in_range && is_finite(misfit + of_slopes + of_phase);
  bool needs_more_bits = buffers.is_half && of_slopes == of_slopes;
  real chi2 = is_solved ? misfit : needs_more_bits ? infinity() : not_a_number();
  output.chi2[frame] = chi2;
  output.iterations[frame] = 1;
  output.converged[frame] = is_solved;
  if (verdict) {
    *verdict = chi2;
  }
}

// Writes each target's phase, less its piston and zero outside the support.
extern "C" __global__ void __launch_bounds__(THREADS, 3)
    store_frames(Buffers buffers, Storing storing, Output output, real* verdict, int frames) {
  Share share(storing.targets * storing.tiles_a_target, frames);
  int target = share.tile / storing.tiles_a_target;
  int first_tile = target * storing.tiles_a_target;
  int own[ITEMS_A_THREAD];
  bool is_lit[ITEMS_A_THREAD];
#pragma unroll
  for (int m = 0; m < ITEMS_A_THREAD; m++) {
    own[m] = share.item(m);
    is_lit[m] = storing.sources[own[m]] >= 0;
  }
  for (int frame = share.first_frame; frame < share.end_frame; frame++) {
    FrameRows rows(storing, buffers, frame);
    real values[ITEMS_A_THREAD];
    rows.fetch(own, values);
    rows.add_modes(own, values);
    const real* sums = buffers.sums + (frame_start(frame, SUMS) + PHASE_SUM) * buffers.row_tiles;
    real piston = warp_total(sums + first_tile, storing.tiles_a_target) / storing.support_size;
    real* phase = output.phase + (frame_start(frame, storing.targets) + target) * storing.points;
#pragma unroll
    for (int m = 0; m < ITEMS_A_THREAD; m++) {
      if (int point = own[m] - first_tile * TILE; point < storing.points) {
        phase[point] = is_lit[m] ? values[m] - piston : 0;
      }
    }
    if (share.tile == 0 && threadIdx.x < 32) {
      report(buffers, output, frame, verdict);
    }
  }
}

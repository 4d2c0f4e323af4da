// Reads the caller's slopes where they lie, and writes them as the operands of the first products.
#include "products/products.cuh"

// The frames of up to SOURCES sensors, from `first_sensor` on.
struct Sources {
  const real* slopes[SOURCES];
  int frame_size[SOURCES];
  int first_sensor, first_tile, tiles, frames;
};

enum { NO_COLUMN = -1, MUST_BE_MISSING = -2 };

// The items of a tile are slopes of one sensor.
struct Loading {
  const int* sensor_of_tile;
  const int* places;   // per item: its place in a frame, or -1 for padding
  const int* columns;  // per item: its place among the operands
  const real* modes;   // per tile and mode: a value for each item
  // Any amounts of the modes give the same phase, so they are fitted to one warp's worth of slopes.
  // Every warp finds the same ones, and no pass over the frame is needed.
  const int* sample_places;    // per sensor and lane
  const real* sample_weights;  // per sensor, mode and lane
};

// A frame that lacks other slopes than the dead ones gets a sum of squares of NaN.
extern "C" __global__ void __launch_bounds__(THREADS, 3)
    load_frames(Sources sources, Loading loading, Buffers buffers) {
  Share share(sources.tiles, sources.frames);
  share.tile += sources.first_tile;
  int sensor = loading.sensor_of_tile[share.tile];
  bool is_first_tile = share.tile == 0 || loading.sensor_of_tile[share.tile - 1] != sensor;
  const real* slopes = nullptr;
  int frame_size = 0;
#pragma unroll
  for (int n = 0; n < SOURCES; n++) {  // indexing a parameter would copy it to local memory
    if (n == sensor - sources.first_sensor) {
      slopes = sources.slopes[n], frame_size = sources.frame_size[n];
    }
  }

  int lane = threadIdx.x % 32;
  int sample = loading.sample_places[32 * sensor + lane];
  int places[ITEMS_A_THREAD], columns[ITEMS_A_THREAD];
  real modes[MODES][ITEMS_A_THREAD], weights[MODES];
#pragma unroll
  for (int m = 0; m < ITEMS_A_THREAD; m++) {
    places[m] = loading.places[share.item(m)];
    columns[m] = loading.columns[share.item(m)];
#pragma unroll
    for (int k = 0; k < MODES; k++) {
      modes[k][m] = loading.modes[(share.tile * MODES + k) * TILE + m * THREADS + threadIdx.x];
      weights[k] = loading.sample_weights[(sensor * MODES + k) * 32 + lane];
    }
  }
  real scale = buffers.limits[SCALE];

  // The next frame is on its way while this one is worked on, or too few reads would be in flight.
  real next[ITEMS_A_THREAD], next_sampled;
  auto fetch = [&](int frame) {
    const real* given = slopes + frame_start(frame, frame_size);
    next_sampled = sample < 0 ? 0 : given[sample];
#pragma unroll
    for (int m = 0; m < ITEMS_A_THREAD; m++) {
      next[m] = places[m] < 0 ? 0 : given[places[m]];
    }
  };
  fetch(share.first_frame);
  for (int frame = share.first_frame; frame < share.end_frame; frame++) {
    real values[ITEMS_A_THREAD], sampled = next_sampled;
#pragma unroll
    for (int m = 0; m < ITEMS_A_THREAD; m++) {
      values[m] = next[m];
    }
    if (frame + 1 < share.end_frame) {
      fetch(frame + 1);
    }
    issue_loads();
    real amounts[MODES] = {weights[0] * sampled, weights[1] * sampled, weights[2] * sampled};
    lane_sum<32>(amounts);

    real squares[1] = {0};
#pragma unroll
    for (int m = 0; m < ITEMS_A_THREAD; m++) {
      real rest = values[m];
#pragma unroll
      for (int k = 0; k < MODES; k++) {
        rest -= amounts[k] * modes[k][m];
      }
      if (columns[m] == MUST_BE_MISSING) {
        rest = values[m] != values[m] ? 0 : not_a_number();
      }
      squares[0] += rest * rest;
      if (columns[m] >= 0) {
        long long at = frame_start(frame, buffers.operand_width) + columns[m];
        store_number(buffers.operands, at, scale * rest, buffers.is_half);
      }
    }
    block_reduce(squares, [&] {
      buffers.slope_squares[frame_start(frame, buffers.slope_tiles) + share.tile] = squares[0];
#pragma unroll
      for (int k = 0; k < MODES && is_first_tile; k++) {
        buffers.amounts[frame_start(frame, buffers.sensors * MODES) + sensor * MODES + k] =
            amounts[k];
      }
    });
  }
}

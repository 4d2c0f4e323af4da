// The level-by-level path around K: slopes in, the sensor, the PCG's scalars, and phase out.
// Kernels without a Tile have one block a frame.
#include "levels/tiles.cuh"

// Puts each frame's slopes and weights on the grid, and sums the misfit of a flat wavefront.
extern "C" __global__ void __launch_bounds__(THREADS)
    load_slopes(Batch batch, Scratch scratch, Input input, int tiles, int warm) {
  Tile tile(tiles);
  int points = batch.side * batch.side;
  long long start = frame_start(tile.frame, points);
  real sums[3] = {0, 0, 0};
  int columns[TILE / THREADS];
  Cell cells[TILE / THREADS];
  auto point = [&](int m) { return min(tile.first() + m * THREADS, points - 1); };
#pragma unroll
  for (int m = 0; m < TILE / THREADS; m++) {
    columns[m] = input.columns[point(m)];
  }
  sums[SPOILT] = read_cells(batch, input, tile.frame, point, columns, cells);
#pragma unroll
  for (int m = 0; m < TILE / THREADS; m++) {
    int k = tile.first() + m * THREADS;
    if (k >= points) {
      break;
    }
    Cell cell = cells[m];
    add_to_input_sums(cell, sums);
    scratch.weights[2 * start + k] = cell.wx;
    scratch.weights[2 * start + points + k] = cell.wy;
    scratch.data[2 * start + k] = cell.dx;
    scratch.data[2 * start + points + k] = cell.dy;
    if (!warm) {
      batch.x[start + k] = scratch.w[start + k] = 0;
    }
  }
  write_sums(scratch, tile.frame, 0, tile.index, sums);
}

// Sets a frame's first scalars from those sums and from rho = r^T Q r.
extern "C" __global__ void __launch_bounds__(THREADS)
    begin_solve(Batch batch, Scratch scratch, int tiles, int vector_slots) {
  int frame = blockIdx.x;
  collect_sums(scratch, frame, tiles, vector_slots, [&](const real* sums) {
    take_input_sums(batch, batch.state[frame], sums);
    batch.running[frame] = begin(batch, batch.state[frame], sums[VECTOR_ROW]);
  });
}

// gradient = S^T W S w, and with it the sensor's part of p^T A p: the step length is then known
// before K^T runs, and A p is never stored. A thread takes a square of 2 x 2 points.
extern "C" __global__ void __launch_bounds__(THREADS)
    apply_sensor(Batch batch, Scratch scratch, int tiles) {
  Tile tile(tiles);
  int side = batch.side;
  int points = side * side;
  int width = (side + 1) / 2;
  int square = tile.index * THREADS + threadIdx.x;
  int top = square / width * 2;
  int left = square % width * 2;
  if (!batch.running[tile.frame]) {
    return;
  }
  long long start = frame_start(tile.frame, points);
  const real* w = scratch.w + start;
  const real* weights = scratch.weights + 2 * start;
  real sums[3] = {0, 0, 0};
  if (top < side) {
    // Off the grid it reads the last row or column, which has no weight.
    auto on_grid = [=](unsigned line) { return line < side ? line : side - 1; };
    auto at = [=](int y, int x) { return on_grid(top + y) * side + on_grid(left + x); };
    real around[4][4];
    real gradient[2][2];
    real reference = w[batch.reference];
    Cell given[3][3];
    unsigned char inside[4];
#pragma unroll
    for (int k = 0; k < 16; k++) {
      int y = k / 4;
      int x = k % 4;
      int point = at(y - 1, x - 1);
      around[y][x] = w[point];
      if (y < 3 && x < 3) {
        given[y][x] = {weights[point], weights[points + point], 0, 0};
      }
      if (k < 4) {
        inside[k] = batch.support[at(k / 2, k % 2)];
      }
    }
    sums[MISFIT] = sense_square(around, given, gradient);
#pragma unroll
    for (int k = 0; k < 4; k++) {
      int y = k / 2;
      int x = k % 2;
      if (top + y >= side || left + x >= side) {
        continue;
      }
      scratch.gradient[start + at(y, x)] = gradient[y][x];
      add_to_phase_sums(inside[k], around[y + 1][x + 1] - reference, sums);
    }
  }
  write_sums(scratch, tile.frame, 0, tile.index, sums);
}

// alpha = rho / p^T A p.
extern "C" __global__ void __launch_bounds__(THREADS)
    step_length(Batch batch, Scratch scratch, int tiles, int vector_slots) {
  if (batch.running[blockIdx.x]) {
    find_step_length(batch, scratch, blockIdx.x, tiles, vector_slots);
  }
}

// beta from the new rho, and whether the frame goes on.
extern "C" __global__ void __launch_bounds__(THREADS)
    end_step(Batch batch, Scratch scratch, int vector_slots, int may_stop) {
  if (batch.running[blockIdx.x]) {
    finish_step(batch, scratch, blockIdx.x, vector_slots, may_stop);
  }
}

// The sums of w = K x that give its chi-square and its piston.
extern "C" __global__ void __launch_bounds__(THREADS)
    measure_fit(Batch batch, Scratch scratch, int tiles) {
  Tile tile(tiles);
  int points = batch.side * batch.side;
  long long start = frame_start(tile.frame, points);
  const real* w = scratch.w + start;
  const real* weights = scratch.weights + 2 * start;
  const real* data = scratch.data + 2 * start;
  real sums[3] = {0, 0, 0};
  real reference = w[batch.reference];
  for (int k = tile.first(); k < tile.end(points); k += THREADS) {
    Cell cell = {weights[k], weights[points + k], data[k], data[points + k]};
    // The last row and column hold no subapertures, so this also keeps reads inside the grid.
    if (cell.wx != 0 || cell.wy != 0) {
      sums[MISFIT] += weigh(cell, [&](int y, int x) { return w[k + y * batch.side + x]; }).misfit;
    }
    add_to_phase_sums(batch.support[k], w[k] - reference, sums);
  }
  write_sums(scratch, tile.frame, 0, tile.index, sums);
}

// Each frame's piston, chi-square, iterations and verdict, from those sums.
extern "C" __global__ void __launch_bounds__(THREADS)
    report_frames(Batch batch, Scratch scratch, Output output, int tiles, int fixed) {
  int frame = blockIdx.x;
  collect_sums(scratch, frame, tiles, 0, [&](const real* sums) {
    State& state = batch.state[frame];
    state.piston = piston_of(batch, state, sums);
    report(output, frame, state, batch.running[frame], sums[MISFIT], fixed);
  });
}

// The phase on the sensor's corners, less its piston and zero outside the support.
extern "C" __global__ void __launch_bounds__(THREADS)
    store_phase(Batch batch, Scratch scratch, Output output, int tiles) {
  Tile tile(tiles);
  const real* w = scratch.w + frame_start(tile.frame, batch.side * batch.side);
  real piston = batch.state[tile.frame].piston;
  real reference = w[batch.reference];
  int size = batch.phase_rows * batch.phase_columns;
  for (int k = tile.first(); k < tile.end(size); k += THREADS) {
    int point = batch.first_corner + k / batch.phase_columns * batch.side + k % batch.phase_columns;
    real value = (w[point] - reference) - piston;
    output.phase[frame_start(tile.frame, size) + k] = batch.support[point] ? value : 0;
  }
}

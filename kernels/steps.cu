// The level-by-level path around K: slopes in, the sensor, the PCG's scalars, and phase out.
// Kernels without a Tile have one block a frame.
#include "tiles.cuh"

extern "C" __global__ void __launch_bounds__(THREADS)
load_slopes(Batch batch, Scratch scratch, Input input, int tiles, int warm) {
  Tile tile(tiles);
  int points = batch.side * batch.side;
  long long start = frame_start(tile.frame, points);
  real sums[3] = {0, 0, 0};
  for (int k = tile.first(); k < tile.end(points); k += THREADS) {
    int spoilt = 0;
    Cell cell = read_cell(batch, input, tile.frame, k, &spoilt);
    add_to_input_sums(cell, spoilt, sums);
    scratch.weights[2 * start + k] = cell.wx;
    scratch.weights[2 * start + points + k] = cell.wy;
    scratch.data[2 * start + k] = cell.dx;
    scratch.data[2 * start + points + k] = cell.dy;
    if (!warm) batch.x[start + k] = scratch.w[start + k] = 0;
  }
  leave_sums(scratch, tile.frame, 0, tile.index, sums);
}

extern "C" __global__ void __launch_bounds__(THREADS)
begin_solve(Batch batch, Scratch scratch, int tiles, int vector_slots) {
  int frame = blockIdx.x;
  real sums[3], rho[1];
  collect_sums(scratch, frame, 0, tiles, sums);
  collect_sums(scratch, frame, VECTOR_ROW, vector_slots, rho);
  if (threadIdx.x > 0) return;
  note_input(batch, batch.state[frame], sums);
  batch.running[frame] = begin(batch, batch.state[frame], rho[0]);
}

// pulled = S^T W S w, and with it the sensor's part of p^T A p: the step length is then known
// before K^T runs, and A p is never stored.
extern "C" __global__ void __launch_bounds__(THREADS)
apply_sensor(Batch batch, Scratch scratch, int tiles) {
  Tile tile(tiles);
  if (!batch.running[tile.frame]) return;
  int points = batch.side * batch.side;
  long long start = frame_start(tile.frame, points);
  const real *w = scratch.w + start, *weights = scratch.weights + 2 * start;
  auto cells = [=](int k) { return Cell{weights[k], weights[points + k], 0, 0}; };
  real sums[3] = {0, 0, 0}, reference = w[batch.reference], misfit;
  for (int k = tile.first(); k < tile.end(points); k += THREADS) {
    scratch.pulled[start + k] = sense(cells, w, k, batch.side, &misfit);
    add_to_phase_sums(misfit, batch.support[k], w[k] - reference, sums);
  }
  leave_sums(scratch, tile.frame, 0, tile.index, sums);
}

extern "C" __global__ void __launch_bounds__(THREADS)
step_length(Batch batch, Scratch scratch, int tiles, int vector_slots) {
  int frame = blockIdx.x;
  if (!batch.running[frame]) return;
  real sums[3], energy[1];
  collect_sums(scratch, frame, 0, tiles, sums);
  collect_sums(scratch, frame, VECTOR_ROW, vector_slots, energy);
  if (threadIdx.x == 0) choose_step(batch, batch.state[frame], energy[0], sums);
}

extern "C" __global__ void __launch_bounds__(THREADS)
end_step(Batch batch, Scratch scratch, int vector_slots, int may_stop) {
  int frame = blockIdx.x;
  if (!batch.running[frame]) return;
  real rho[1];
  collect_sums(scratch, frame, VECTOR_ROW, vector_slots, rho);
  if (threadIdx.x == 0)
    batch.running[frame] = conclude_step(batch, batch.state[frame], rho[0], may_stop);
}

extern "C" __global__ void __launch_bounds__(THREADS)
measure_fit(Batch batch, Scratch scratch, int tiles) {
  Tile tile(tiles);
  int points = batch.side * batch.side;
  long long start = frame_start(tile.frame, points);
  const real *w = scratch.w + start, *weights = scratch.weights + 2 * start;
  const real* data = scratch.data + 2 * start;
  real sums[3] = {0, 0, 0}, reference = w[batch.reference];
  for (int k = tile.first(); k < tile.end(points); k += THREADS) {
    Cell cell = {weights[k], weights[points + k], data[k], data[points + k]};
    add_to_phase_sums(pull_of(cell, w, k, batch.side).misfit, batch.support[k], w[k] - reference, sums);
  }
  leave_sums(scratch, tile.frame, 0, tile.index, sums);
}

extern "C" __global__ void __launch_bounds__(THREADS)
report_frames(Batch batch, Scratch scratch, Output output, int tiles, int fixed) {
  int frame = blockIdx.x;
  real sums[3];
  collect_sums(scratch, frame, 0, tiles, sums);
  if (threadIdx.x > 0) return;
  State& state = batch.state[frame];
  state.piston = piston_of(batch, state, sums);
  report(output, frame, state, batch.running[frame], sums[MISFIT], fixed);
}

extern "C" __global__ void __launch_bounds__(THREADS)
store_phase(Batch batch, Scratch scratch, Output output, int tiles) {
  Tile tile(tiles);
  const real* w = scratch.w + frame_start(tile.frame, batch.side * batch.side);
  real piston = batch.state[tile.frame].piston;
  for (int k = tile.first(); k < tile.end(batch.phase_rows * batch.phase_columns); k += THREADS)
    write_phase(batch, output, tile.frame, w, piston, k);
}

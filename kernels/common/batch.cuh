// What every kernel is given. The loader defines `real` as float or double, and fills Batch by
// the names of its fields. Grids are side x side, row-major; a subaperture sits at its first
// corner.

// Rows of Batch::settings. They live in memory so that a captured graph sees them change.
enum { UNIFORM_WEIGHT, STOP_VARIANCE, STOP_ENERGY, STOP_RELATIVE, STOP_FLOOR, SETTINGS };

// The scalars of one frame's PCG.
struct State {
  real alpha, beta, rho, floor;
  real quiet_energy, count, step_variance, piston;
  int steps, quiet, spoilt;
  int raised;  // the exact solver: some weight is above the factor's
  int moving;  // the pyramid: the step of length alpha is still to be taken
  int even;  // the fused kernel: each subaperture has UNIFORM_WEIGHT on both slopes, or on neither
};

// The constants of one problem, and the vectors of conjugate gradients for a batch of frames.
struct Batch {
  // Shared by all frames.
  const real* stencils;       // per level: square, triangle, diamond
  const real* root_forward;   // row-major
  const real* root_backward;  // its transpose
  const real* diagonal;       // Q, in the order of the unknowns
  const real* weights;        // each cell's x and y weight; null if UNIFORM_WEIGHT holds for all
  const real* settings;
  const unsigned char* support;
  // One of each for every frame.
  real* x;  // the unknowns
  real* z;  // Q r; keeping this instead of r saves a read of Q
  real* p;  // the search direction; the level kernels alternate between two
  State* state;
  int* running;
  int side;
  int root_cells;
  int support_size;
  int reference;  // a point of the support, subtracted to keep piston out of sums
  int first_corner;
  int phase_rows;
  int phase_columns;
};

// Frames as the caller has them.
struct Input {
  const real* slopes;
  const real* factors;  // multiply W, laid out like the slopes; may be null
  const int* columns;   // where a frame holds the x slope of each of a path's cells, or -1
  int half;             // from an x slope to its y slope
};

// The results, with the frame first.
struct Output {
  real* phase;
  real* chi2;
  int* iterations;
  unsigned char* converged;
};

// Frames times points can pass 2^31.
__device__ __forceinline__ long long frame_start(int frame, int size) {
  return (long long)frame * size;
}

__device__ __forceinline__ bool is_finite(real value) { return isfinite(value); }

// threadIdx.x, but the compiler cannot tell. It then works addresses out where they are used, and
// does not keep them all in registers from before the loop.
__device__ __forceinline__ unsigned thread_index() {
  unsigned index = threadIdx.x;
  asm volatile("" : "+r"(index));
  return index;
}

// The loads before this are issued before the work after it, so that their waits overlap.
__device__ __forceinline__ void issue_loads() { asm volatile("" ::: "memory"); }

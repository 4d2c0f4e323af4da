// Runs a launch one block at a time. Each thread is a fiber, and a warp runs on until its next
// barrier before another warp starts, so a missing barrier has its worst effect.
#include <sys/mman.h>

#include "fibers.h"

struct uint3 {
  unsigned x, y, z;
};
static uint3 threadIdx, blockIdx, blockDim, gridDim;

namespace emulator {

// Mirrors _Launch in compiler.py.
struct Launch {
  unsigned shape[6], shared, order;  // order 0 is forward, 1 is reverse, and others seed a shuffle
  void** arguments;
  size_t *bounds, bound_count, traffic, busiest_block, distinct_bytes;
  const char* error;
};

enum Status { READY, AT_BARRIER, AT_SHUFFLE, FINISHED };
const int WARP = 32, MAX_THREADS = 1024;

struct Thread {
  Context context;
  Status status;
  int barrier_line;
  unsigned shuffle_mask;
  unsigned long long offered;
};

static Launch* current;
static Thread threads[MAX_THREADS];
static Context scheduler;
static int running;
static unsigned long long exchanged[WARP], block_serial, random_state;
static void (*kernel)(void**);
static char* dynamic_shared;

}  // namespace emulator

// What -fsanitize=alignment calls, in the place of its own runtime.
extern "C" __attribute__((no_sanitize("alignment"))) void __ubsan_handle_type_mismatch_v1(void*, void* at) {
  if (emulator::current && at) emulator::current->error = "misaligned address";
}

#ifdef TRAFFIC
#include "traffic.h"
#define NEXT_PERIOD() period++
#define NEXT_LAUNCH() forget_accesses()
#else
#define NEXT_PERIOD()
#define NEXT_LAUNCH()
#endif

namespace emulator {

__attribute__((noinline)) static void pause(Status status) {
  threads[running].status = status;
  switch_context(&threads[running].context, &scheduler);
}

static void thread_main() {
  kernel(current->arguments);
  pause(FINISHED);
}

template <class T>
T shuffle(unsigned mask, T value, int source_lane) {
  if (!(mask >> running % WARP & 1)) current->error = "a lane is missing from its own shuffle mask";
  memcpy(&threads[running].offered, &value, sizeof value);
  threads[running].shuffle_mask = mask;
  pause(AT_SHUFFLE);
  memcpy(&value, &exchanged[source_lane], sizeof value);
  return value;
}

static void fill_in_order(unsigned* order, size_t count) {
  for (size_t i = 0; i < count; i++) order[i] = current->order == 1 ? count - 1 - i : i;
  for (size_t i = count; current->order > 1 && i > 1; i--) {
    random_state = random_state * 6364136223846793005ull + 1442695040888963407ull;
    std::swap(order[i - 1], order[(random_state >> 33) % i]);
  }
}

static uint3 position(size_t index, uint3 shape) {
  return {unsigned(index % shape.x), unsigned(index / shape.x % shape.y),
          unsigned(index / shape.x / shape.y)};
}

static void run_warp(int first, int count, const unsigned* lanes, const uint3* positions) {
  for (bool shuffling = true; shuffling && !current->error;) {
    for (int i = 0; i < WARP; i++) {
      running = first + lanes[i];
      if (lanes[i] >= count || threads[running].status != READY) continue;
      threadIdx = positions[running];
      switch_context(&scheduler, &threads[running].context);
    }
    unsigned expected = 0, absent = 0;
    for (int lane = 0; lane < count; lane++) {
      Thread& thread = threads[first + lane];
      exchanged[lane] = thread.status == AT_SHUFFLE ? thread.offered : ~0ull;
      if (thread.status == AT_BARRIER) absent |= 1u << lane;
      if (thread.status == AT_SHUFFLE) expected |= thread.shuffle_mask, thread.status = READY;
    }
    if (expected & absent) current->error = "a shuffle waits for a lane that is at a barrier";
    shuffling = expected != 0;
  }
}

// Returns whether any thread was waiting.
static bool release_barrier(int count) {
  int line = 0;
  for (int t = 0; t < count; t++) {
    if (threads[t].status != AT_BARRIER) continue;
    if (line && line != threads[t].barrier_line) current->error = "threads are at different barriers";
    line = threads[t].barrier_line;
    threads[t].status = READY;
  }
  return line != 0;
}

static void run_block(int count, const uint3* positions) {
  // The odd spacing keeps the stacks' tops out of each other's cache lines.
  const size_t spacing = STACK_BYTES + 320;
  static char* stacks = nullptr;
  if (!stacks)
    stacks = (char*)mmap(nullptr, MAX_THREADS * spacing, PROT_READ | PROT_WRITE,
                         MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  block_serial++;
  memset(dynamic_shared, 0xff, current->shared);
  for (int t = 0; t < count; t++) {
    threads[t].status = READY;
    prepare_context(&threads[t].context, stacks + t * spacing, thread_main);
  }
  unsigned warps[MAX_THREADS / WARP], lanes[WARP], warp_count = (count + WARP - 1) / WARP;
  do {
    NEXT_PERIOD();
    fill_in_order(warps, warp_count);
    fill_in_order(lanes, WARP);
    for (unsigned i = 0; i < warp_count; i++) {
      int first = warps[i] * WARP;
      run_warp(first, count - first < WARP ? count - first : WARP, lanes, positions);
    }
  } while (release_barrier(count) && !current->error);
}

// CuPy compiles with -ftz=true, so subnormal numbers count as zero.
struct FlushToZero {
#if defined(__x86_64__)
  unsigned before = __builtin_ia32_stmxcsr();
  FlushToZero() { __builtin_ia32_ldmxcsr(before | 0x8040); }
  ~FlushToZero() { __builtin_ia32_ldmxcsr(before); }
#endif
};

static void run(void (*body)(void**), Launch* launch) {
  const unsigned* shape = launch->shape;
  FlushToZero as_on_a_gpu;
  NEXT_LAUNCH();
  current = launch, kernel = body, random_state = launch->order;
  gridDim = {shape[0], shape[1], shape[2]}, blockDim = {shape[3], shape[4], shape[5]};
  size_t block_count = (size_t)shape[0] * shape[1] * shape[2];
  int thread_count = shape[3] * shape[4] * shape[5];
  static uint3 positions[MAX_THREADS];
  for (int t = 0; t < thread_count; t++) positions[t] = position(t, blockDim);
  unsigned* blocks = (unsigned*)malloc(block_count * sizeof(unsigned));
  dynamic_shared = (char*)malloc(launch->shared);  // exactly, so that AddressSanitizer sees overruns
  fill_in_order(blocks, block_count);
  for (size_t i = 0; i < block_count && !launch->error; i++) {
    blockIdx = position(blocks[i], gridDim);
    size_t before = launch->traffic;
    run_block(thread_count, positions);
    if (launch->traffic - before > launch->busiest_block) launch->busiest_block = launch->traffic - before;
  }
  free(dynamic_shared);
  free(blocks);
  current = nullptr;
}

template <class... Types, size_t... Index>
void call(void (*function)(Types...), void** arguments, std::index_sequence<Index...>) {
  function(*(Types*)arguments[Index]...);
}

template <class... Types>
void call(void (*function)(Types...), void** arguments) {
  call(function, arguments, std::index_sequence_for<Types...>{});
}

}  // namespace emulator

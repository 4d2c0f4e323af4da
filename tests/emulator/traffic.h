// Counts the bytes of device memory that a kernel moves, in two ways.
// Launch::traffic is what the multiprocessors move: between two barriers, a block pays once for each
// byte that it reads, and once for each that it writes.
// Launch::distinct_bytes is what the memory moves: the whole launch pays once in each direction.
#define UNWATCHED __attribute__((no_sanitize("thread")))

namespace emulator {

struct Access {
  size_t key, period;
};

static Access accesses[1 << 20];  // a hash set, emptied by moving on to the next period
static size_t period = 1;

// For each allocation, a byte for each of its own, with a bit for reading and a bit for writing.
static unsigned char* touched[1 << 16];

UNWATCHED static void forget_accesses() {
  for (int n = 0; n < 1 << 16; n++) free(touched[n]), touched[n] = nullptr;
}

UNWATCHED static void note_access(void* pointer, size_t size, bool writing) {
  if (!current) return;
  size_t address = (size_t)pointer, below = 0;
  for (size_t above = current->bound_count; below < above;) {
    size_t middle = (below + above) / 2;
    if (current->bounds[middle] <= address) below = middle + 1;
    else above = middle;
  }
  if (below % 2 == 0) return;  // not between the start and the end of an allocation
  size_t start = current->bounds[below - 1];
  unsigned char*& flags = touched[below / 2];
  if (!flags) flags = (unsigned char*)calloc(current->bounds[below] - start + size, 1);
  for (size_t byte = address; byte < address + size; byte++) {
    current->distinct_bytes += !(flags[byte - start] >> writing & 1);
    flags[byte - start] |= 1 << writing;
    size_t key = 2 * byte + writing, slot = key * 0x9e3779b97f4a7c15ull >> 44;
    while (accesses[slot].period == period && accesses[slot].key != key) slot = (slot + 1) % (1 << 20);
    if (accesses[slot].period != period) current->traffic++;
    accesses[slot].key = key;
    accesses[slot].period = period;
  }
}

}  // namespace emulator

#define WATCH(size)                                                                          \
  extern "C" UNWATCHED void __tsan_read##size(void* p) { emulator::note_access(p, size, 0); } \
  extern "C" UNWATCHED void __tsan_write##size(void* p) { emulator::note_access(p, size, 1); }
WATCH(1) WATCH(2) WATCH(4) WATCH(8) WATCH(16)
extern "C" UNWATCHED void __tsan_read_range(void* p, size_t n) { emulator::note_access(p, n, 0); }
extern "C" UNWATCHED void __tsan_write_range(void* p, size_t n) { emulator::note_access(p, n, 1); }
extern "C" UNWATCHED void __tsan_init() {}

// Counts the bytes of device memory that a kernel moves. Between two barriers, a block pays once
// for each byte it reads and once for each it writes; no cache is assumed beyond that.
#define UNWATCHED __attribute__((no_sanitize("thread")))

namespace emulator {

struct Access {
  size_t key, period;
};

static Access accesses[1 << 20];  // a hash set, emptied by moving on to the next period
static size_t period = 1;

UNWATCHED static void note_access(void* pointer, size_t size, bool writing) {
  if (!current) return;
  size_t address = (size_t)pointer, below = 0;
  while (below < current->bound_count && current->bounds[below] <= address) below++;
  if (below % 2 == 0) return;  // not between the start and the end of an allocation
  for (size_t byte = address; byte < address + size; byte++) {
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

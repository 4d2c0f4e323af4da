// As much of CUDA C++ as frimgpu's kernels and CuPy's own need.
#include <math.h>

#include <cstddef>
#include <cstdint>
#include <cstdlib>
#include <cstring>
#include <utility>

#include "blocks.h"

#define __global__
#define __device__
#define __host__
#define __forceinline__ inline
#define __launch_bounds__(...)
#define __fdividef(a, b) ((a) / (b))
#define __popc __builtin_popcount
#define __popcll __builtin_popcountll
#define __align__(bytes) __attribute__((aligned(bytes)))

// Each block finds its shared memory full of NaN.
#define DYNAMIC_SHARED(type, name) type* name = (type*)emulator::dynamic_shared;
#define STATIC_SHARED(type, name, extents)            \
  static type name extents __align__(16);             \
  static unsigned long long name##_owner;             \
  if (name##_owner != emulator::block_serial) {       \
    name##_owner = emulator::block_serial;            \
    memset((void*)&name, 0xff, sizeof name);          \
  }

#define EXPORT_KERNEL(symbol, ...)                                                           \
  extern "C" void symbol(emulator::Launch* launch) {                                         \
    emulator::run([](void** arguments) { emulator::call(&__VA_ARGS__, arguments); }, launch); \
  }

static void __syncthreads(int line = __builtin_LINE()) {
  emulator::threads[emulator::running].barrier_line = line;
  emulator::pause(emulator::AT_BARRIER);
}

template <class T>
T __shfl_down_sync(unsigned mask, T value, int offset) {
  int lane = emulator::running % emulator::WARP;
  return emulator::shuffle(mask, value, lane + offset < emulator::WARP ? lane + offset : lane);
}

template <class T>
T __shfl_xor_sync(unsigned mask, T value, int bits) {
  return emulator::shuffle(mask, value, emulator::running % emulator::WARP ^ bits);
}

// One fiber runs at a time, so plain code is atomic, and every write is seen at once.
inline void __threadfence() {}

template <class T>
T atomicAdd(T* target, T value) {
  return std::exchange(*target, *target + value);
}

template <class T>
T atomicCAS(T* target, T expected, T value) {
  return *target == expected ? std::exchange(*target, value) : *target;
}

#define REINTERPRET(name, To, From) \
  inline To name(From value) { return __builtin_bit_cast(To, value); }
REINTERPRET(__float_as_int, int, float)
REINTERPRET(__int_as_float, float, int)
REINTERPRET(__float_as_uint, unsigned, float)
REINTERPRET(__uint_as_float, float, unsigned)
REINTERPRET(__double_as_longlong, long long, double)
REINTERPRET(__longlong_as_double, double, long long)

// As on the device, a NaN loses to a number.
#define MIN_AND_MAX(T)                                            \
  inline T min(T a, T b) { return a != a || b < a ? b : a; }      \
  inline T max(T a, T b) { return a != a || b > a ? b : a; }
MIN_AND_MAX(int)
MIN_AND_MAX(unsigned)
MIN_AND_MAX(long long)
MIN_AND_MAX(unsigned long long)
MIN_AND_MAX(float)
MIN_AND_MAX(double)

// Half precision as its bits, which kernels/common/half.cuh converts by PTX on a device.
inline unsigned short __float2half_rn(float value) {
  return __builtin_bit_cast(unsigned short, _Float16(value));
}
inline float __half2float(unsigned short bits) { return __builtin_bit_cast(_Float16, bits); }

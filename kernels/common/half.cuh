// float16 numbers, held as their bits. CUDA's own header for them needs the toolkit's include files.

#ifdef __CUDA_ARCH__
__device__ __forceinline__ unsigned short to_half(float value) {
  unsigned short bits;
  asm("cvt.rn.f16.f32 %0, %1;" : "=h"(bits) : "f"(value));
  return bits;
}

__device__ __forceinline__ float from_half(unsigned short bits) {
  float value;
  asm("cvt.f32.f16 %0, %1;" : "=f"(value) : "h"(bits));
  return value;
}
#else
#define to_half __float2half_rn
#define from_half __half2float
#endif

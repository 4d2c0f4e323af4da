"""The GPU back end: CUDA kernels from `kernels/`, compiled and launched through CuPy."""

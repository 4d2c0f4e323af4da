"""The CPU back end: explicit SIMD kernels compiled by Numba, on all cores."""

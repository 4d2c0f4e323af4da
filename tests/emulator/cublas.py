"""A stand-in for CuPy's binding to cuBLAS, with the one product that `cupy.matmul` calls."""

import ctypes
import types

import numpy as np

from tests.emulator.runtime import Call

_TYPES = {0: ctypes.c_float, 1: ctypes.c_double}  # by cudaDataType


def binding(emulator):
    module = types.ModuleType("cupy_backends.cuda.libs.cublas")
    vars(module).update(
        CUBLAS_OP_N=0,
        CUBLAS_OP_T=1,
        CUBLAS_COMPUTE_32F=68,
        CUBLAS_COMPUTE_32F_PEDANTIC=69,
        CUBLAS_COMPUTE_64F=70,
        CUBLAS_COMPUTE_64F_PEDANTIC=71,
        CUBLAS_COMPUTE_32F_FAST_TF32=77,
        CUBLAS_GEMM_DEFAULT=-1,
        CUBLAS_GEMM_DEFAULT_TENSOR_OP=99,
        create=emulator.handle,
        destroy=lambda handle: None,
        gemmEx=lambda handle, *arguments: _gemm(emulator, *arguments),
    )
    return module


def _gemm(
    emulator, turn_a, turn_b, m, n, k, alpha, a, kind, lda, b, _, ldb, beta, c, __, ldc, *how
):
    """C ← alpha A B + beta C in column-major order. Like a kernel, it waits its turn."""
    import cupy

    number = _TYPES[kind]
    alpha, beta = (number.from_address(each).value for each in (alpha, beta))

    def matrix(pointer, rows, columns, stride, is_turned=False):
        if is_turned:
            return matrix(pointer, columns, rows, stride).T
        assert stride >= rows
        size = ctypes.sizeof(number)
        memory = (number * (stride * (columns - 1) + rows)).from_address(pointer)
        return np.ndarray((rows, columns), number, memory, strides=(size, stride * size))

    def run():
        out = matrix(c, m, n, ldc)
        with np.errstate(all="ignore"):
            product = alpha * matrix(a, m, k, lda, turn_a) @ matrix(b, k, n, ldb, turn_b)
            out[...] = product + beta * out if beta else product

    emulator.submit(cupy.cuda.get_current_stream().ptr, Call("launch", "cublas gemm"), run)

"""Stand-ins for CuPy's bindings to cuBLAS, cuSOLVER and Thrust, with the calls that frimgpu needs.

NumPy does the arithmetic. Each call waits its turn on the current stream as a kernel does, is
refused during a capture as CuPy refuses it, and logs its multiply-adds and bytes.
"""

import ctypes
import types
from functools import partial

import numpy as np
from scipy import linalg

from tests.emulator.runtime import Call

_TYPES = {0: np.dtype("f4"), 1: np.dtype("f8"), 2: np.dtype("f2")}  # by cudaDataType
_FLOAT32, _FLOAT64, _TF32 = 68, 70, 77  # cublasComputeType_t
_LOWER, _UPPER = 0, 1


def bindings(emulator):
    """Return the stand-in for each library, by its name."""
    cublas = types.ModuleType("cupy_backends.cuda.libs.cublas")
    vars(cublas).update(
        CUBLAS_OP_N=0,
        CUBLAS_OP_T=1,
        CUBLAS_OP_C=2,
        CUBLAS_SIDE_LEFT=0,
        CUBLAS_FILL_MODE_LOWER=_LOWER,
        CUBLAS_FILL_MODE_UPPER=_UPPER,
        CUBLAS_DIAG_NON_UNIT=0,
        CUBLAS_COMPUTE_32F=_FLOAT32,
        CUBLAS_COMPUTE_32F_PEDANTIC=69,
        CUBLAS_COMPUTE_64F=_FLOAT64,
        CUBLAS_COMPUTE_64F_PEDANTIC=71,
        CUBLAS_COMPUTE_32F_FAST_TF32=_TF32,
        CUBLAS_GEMM_DEFAULT=-1,
        CUBLAS_GEMM_DEFAULT_TENSOR_OP=99,
        create=emulator.handle,
        destroy=lambda handle: None,
        gemmEx=partial(_gemm, emulator),
        gemmStridedBatchedEx=partial(_batched_gemm, emulator),
        sgemmBatched=partial(_listed_gemm, emulator, "f4"),
        dgemmBatched=partial(_listed_gemm, emulator, "f8"),
        dtrsm=partial(_trsm, emulator, "f8"),
    )
    cusolver = types.ModuleType("cupy_backends.cuda.libs.cusolver")
    vars(cusolver).update(
        create=emulator.handle,
        destroy=lambda handle: None,
        dpotrf_bufferSize=lambda *arguments: 1,
        dpotrf=partial(_potrf, emulator, "f8"),
    )
    return {"cublas": cublas, "cusolver": cusolver}


def sort(emulator, dtype, pointer, keys, shape):
    """Sort along the last axis, as `cupy.cuda.thrust.sort` does."""
    rows = _matrices(pointer, dtype, shape[-1], int(np.prod(shape[:-1])), shape[-1])[0]
    _submit(emulator, Call("launch", "thrust sort"), lambda: rows.sort(axis=0))


def _submit(emulator, call, action):
    import cupy

    stream = cupy.cuda.get_current_stream().ptr
    if emulator.streamIsCapturing(stream):
        raise NotImplementedError(f"calling {call.name} during stream capture is unsupported")
    emulator.submit(stream, call, action)


def _matrices(pointer, dtype, rows, columns, leading, stride=0, count=1, is_turned=False):
    """View device memory as (count, rows, columns), in column-major order."""
    if is_turned:
        return _matrices(pointer, dtype, columns, rows, leading, stride, count).swapaxes(1, 2)
    size = np.dtype(dtype).itemsize
    assert leading >= max(rows, 1) and pointer % size == 0
    span = stride * (count - 1) + leading * (columns - 1) + rows
    memory = (ctypes.c_char * (size * max(span, 0))).from_address(pointer)
    strides = stride * size, size, leading * size
    return np.ndarray((count, rows, columns), dtype, memory, strides=strides)


def _scalar(pointer, dtype):
    return _matrices(pointer, dtype, 1, 1, 1).item()


def _gemm(emulator, handle, *arguments):
    head, a, b, c, tail = (arguments[i:j] for i, j in ((0, 6), (6, 9), (9, 12), (12, 16), (16, 18)))
    _batched_gemm(emulator, handle, *head, *a, 0, *b, 0, *c, 0, 1, *tail)


def _batched_gemm(emulator, handle, turn_a, turn_b, m, n, k, alpha, *arguments):
    """C ← alpha A B + beta C. A matrix is a pointer, a type, a leading dimension and a stride."""
    a, b, (beta,), c, (count, compute, _) = (
        arguments[i:j] for i, j in ((0, 4), (4, 8), (8, 9), (9, 13), (13, 16))
    )
    compute = {0: _FLOAT32, 1: _FLOAT64}.get(compute, compute)  # CuPy also takes a cudaDataType
    summed = _TYPES[compute == _FLOAT64]
    assert a[1] == b[1] and _TYPES[c[1]] == summed and compute in (_FLOAT32, _FLOAT64, _TF32)
    alpha, beta = _scalar(alpha, summed), _scalar(beta, summed)
    left, right, out = (
        _matrices(pointer, _TYPES[kind], *shape, leading, stride, count, is_turned)
        for (pointer, kind, leading, stride), shape, is_turned in (
            (a, (m, k), turn_a),
            (b, (k, n), turn_b),
            (c, (m, n), False),
        )
    )

    def operand(values):
        if compute != _TF32:
            return values.astype(summed, copy=False)
        return ((values.view(np.uint32) + 0x1000) & 0xFFFFE000).view(np.float32)

    def run():
        with np.errstate(all="ignore"):
            product = alpha * (operand(left) @ operand(right))
            out[...] = product + beta * out if beta else product

    steps = [n * _TYPES[kind].itemsize for _, kind, *both in (a, b, c) for n in both]
    call = Call(
        "launch",
        "cublas gemm",
        multiply_adds=count * m * n * k,
        bytes=left.nbytes + right.nbytes + out.nbytes * (2 if beta else 1),
        operands="tf32" if compute == _TF32 else left.dtype.name,
        is_aligned=not any(each % 16 for each in (a[0], b[0], c[0], *steps)),
    )
    _submit(emulator, call, run)


def _listed_gemm(emulator, dtype, handle, turn_a, turn_b, m, n, k, alpha, *arguments):
    """The same, with the matrices' addresses in arrays on the device, as `matmul` broadcasts."""
    a, lda, b, ldb, beta, c, ldc, count = arguments
    assert (turn_a, turn_b, _scalar(alpha, dtype), _scalar(beta, dtype)) == (0, 0, 1, 0)

    def run():
        lists = (_matrices(each, "u8", count, 1, count).ravel().tolist() for each in (a, b, c))
        for left, right, out in zip(*lists, strict=True):
            with np.errstate(all="ignore"):
                product = _matrices(left, dtype, m, k, lda) @ _matrices(right, dtype, k, n, ldb)
            _matrices(out, dtype, m, n, ldc)[...] = product

    _submit(emulator, Call("launch", "cublas gemm", multiply_adds=count * m * n * k), run)


def _trsm(emulator, dtype, handle, side, fill, turn, diagonal, m, n, alpha, a, lda, b, ldb):
    assert (side, diagonal, _scalar(alpha, dtype)) == (0, 0, 1)
    (triangle,), (out,) = _matrices(a, dtype, m, m, lda), _matrices(b, dtype, m, n, ldb)

    def run():
        out[...] = linalg.solve_triangular(triangle, out, turn, fill == _LOWER, check_finite=False)

    _submit(emulator, Call("launch", "cublas trsm", multiply_adds=m * m * n // 2), run)


def _potrf(emulator, dtype, handle, fill, n, a, lda, work, work_size, info):
    (matrix,) = _matrices(a, dtype, n, n, lda)

    def run():
        (potrf,) = linalg.get_lapack_funcs(["potrf"], [matrix])
        matrix[...], status = potrf(matrix, lower=fill == _LOWER, clean=False)
        ctypes.c_int.from_address(info).value = status

    _submit(emulator, Call("launch", "cusolver potrf", multiply_adds=n**3 // 6), run)

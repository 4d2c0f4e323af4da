import numpy as np
import pytest

from frimgpu.backends.cupy import sources
from tests.gpu.resources import ARCHITECTURES, compile_for, resources

REGISTERS_A_BLOCK, STATIC_SHARED_LIMIT = 65536, 48 * 1024


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_every_kernel_compiles_within_the_limits_of_its_launch(architecture, dtype):
    from frimgpu.backends.cupy import fused_path

    found = resources(architecture, dtype)
    assert set(found) == set(sources.kernels())
    for name, used in found.items():
        threads = sources.FUSED_THREADS if name == "solve_fused" else sources.THREADS
        assert 0 < used.registers * threads <= REGISTERS_A_BLOCK, name
        assert used.shared_bytes <= STATIC_SHARED_LIMIT, name
        assert dtype == "float64" or used.spilt_bytes == 0, name
    size = 81, np.dtype(dtype)
    needed = found["solve_fused"].shared_bytes + fused_path.grid_bytes(*size)
    assert needed <= fused_path.shared_bytes(*size) <= 64 * 1024  # what sm_75 allows


def test_the_elementwise_kernels_compile_without_spills(monkeypatch):
    import cupy

    from frimgpu.backends.cupy import fried

    compiled, original = [], cupy.cuda.compiler._compile_module_with_cache

    def recording(source, options=(), **keywords):
        compiled.append((source, options))
        return original(source, options, **keywords)

    w, d = cupy.zeros((2, 9), "f4"), cupy.zeros((2, 18), "f4")
    monkeypatch.setattr(cupy.cuda.compiler, "_compile_module_with_cache", recording)
    for kernel, arguments in (
        (fried.weighted_misfit, (w, d, d, 3, d)),
        (fried.transpose, (d, 3, w)),
    ):
        described = [
            ", ".join(f"{'raw ' * p.raw}{p.ctype.replace('int', 'int32')} {p.name}" for p in group)
            for group in (kernel.in_params, kernel.out_params)
        ]
        # Under a new name, since CuPy may have compiled the real one already.
        cupy.ElementwiseKernel(*described, kernel.operation, kernel.name + "_again")(*arguments)
    assert len(compiled) == 2
    for source, options in compiled:
        for architecture in ARCHITECTURES:
            (used,) = compile_for(source, architecture, options).values()
            assert used.registers > 0 and used.spilt_bytes == 0

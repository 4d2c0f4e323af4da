import numpy as np
import pytest

from frimgpu.backends.cupy import sources
from tests.backends.cupy.resources import (
    ARCHITECTURES,
    compile_for,
    fused_layout,
    fused_resources,
    resources,
    spills_in_loops,
)

pytestmark = pytest.mark.slow

REGISTERS_A_BLOCK, STATIC_SHARED_LIMIT = 65536, 48 * 1024


@pytest.mark.parametrize(
    ("architecture", "dtype"), [("sm_75", "float32"), ("sm_90", "float32"), ("sm_120", "float64")]
)
def test_every_kernel_compiles_within_the_limits_of_its_launch(architecture, dtype):
    found = resources(architecture, dtype)
    assert set(found) == set(sources.kernels())
    for name, used in found.items():
        threads = sources.COARSE_THREADS if name.endswith("coarse") else sources.THREADS
        assert 0 < used.registers * threads <= REGISTERS_A_BLOCK, name
        assert used.shared_bytes <= STATIC_SHARED_LIMIT, name
        assert dtype == "float64" or used.spilt_bytes == 0, name


@pytest.mark.parametrize(
    ("architecture", "size", "dtype", "limit"),
    [
        ("sm_75", 96, "float32", 64),
        ("sm_75", 64, "float64", 64),
        ("sm_90", 192, "float32", 227),
        ("sm_120", 128, "float32", 99),
    ],
)
def test_the_fused_kernel_fits_and_keeps_its_loops_in_registers(architecture, size, dtype, limit):
    layout, used = fused_layout(size, dtype), fused_resources(architecture, dtype, size)
    needed = used.shared_bytes + layout.dynamic_bytes(np.dtype(dtype))
    assert needed <= layout.shared_bytes(np.dtype(dtype)) <= limit * 1024
    assert used.registers * layout.threads <= REGISTERS_A_BLOCK
    assert spills_in_loops(used.cubin) == 0


def test_a_spill_in_a_loop_is_found():
    greedy = fused_layout(128, "float32")._replace(rows=13, kept=4)
    source = sources.module_source("fused/fused.cu", np.dtype("float32"), greedy)
    assert spills_in_loops(compile_for(source, "sm_80")["solve_fused"].cubin) > 0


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

"""Runs every kernel with each array in an allocation of its own, for AddressSanitizer to watch.

Given a directory, it takes the CUDA sources from there.
"""

import sys
from pathlib import Path

import numpy as np

import frimgpu
from frimgpu.bench.checks import verdicts
from frimgpu.solvers.exact import cut
from frimgpu.tomography import Tomograph, simulate
from tests.dense_layers import TARGETS, small_system
from tests.emulator import install_unless_gpu
from tests.support import PRIOR, lopsided_mask

if __name__ == "__main__":
    install_unless_gpu()
    import cupy

    from frimgpu.backends.cupy import sources

    if len(sys.argv) > 1:
        sources.DIRECTORY = Path(sys.argv[1])
    cupy.cuda.set_allocator(None)
    for mask in (np.ones((80, 80), bool), lopsided_mask(7, 5), np.ones((1, 1), bool)):
        slopes = frimgpu.simulate(mask, PRIOR, 0.5, frames=2).slopes
        for space, path in (("generator", "levels"), ("generator", "fused"), ("phase", "levels")):
            rec, reference = (
                frimgpu.Reconstructor(mask, PRIOR, 0.5, backend=name, space=space, path=path)
                for name in ("cupy", "numpy")
            )
            expected = reference.reconstruct(slopes, 2).phase
            np.testing.assert_allclose(rec.reconstruct(slopes, 2).phase, expected, atol=1e-3)
            step = rec.stream(2).step(slopes[0][:, mask].ravel(), np.ones(2 * mask.sum()))
            np.testing.assert_allclose(step.phase, expected[0], atol=1e-3)
        slopes[0, 0, 0, mask.shape[1] // 2] = np.nan
        rec, reference = (
            frimgpu.Reconstructor(mask, PRIOR, 0.5, backend=name, preconditioner="cholesky")
            for name in ("cupy", "numpy")
        )
        many = np.tile(slopes, (17 if mask.size < 100 else 1, 1, 1, 1))
        expected = reference.reconstruct(many, 2).phase
        np.testing.assert_allclose(rec.reconstruct(many, 2).phase, expected, atol=1e-3)
        step = rec.stream(2).step(slopes[0], np.ones(slopes[0].shape))
        np.testing.assert_allclose(step.phase, expected[0], atol=1e-3)
    for size in (5, 21):
        air, stars = small_system(size)
        slopes = simulate(air, stars, TARGETS, frames=2).slopes
        ours, reference = (Tomograph(air, stars, TARGETS, backend=n) for n in ("cupy", "numpy"))
        expected = reference.reconstruct(slopes, 2).phase
        np.testing.assert_allclose(ours.reconstruct(slopes, 2).phase, expected, atol=1e-2)
        frame = [each[0] for each in slopes]
        step = ours.stream(2).step(frame, list(map(np.ones_like, frame)))
        np.testing.assert_allclose(step.phase, reference.stream(2).step(frame).phase, atol=1e-2)
    # The other families, and a chain that is cut twice.
    cut._Cut._candidates = lambda self: [(20, 60)]
    families = [(name, "float32") for name in ("products", "matrix", "pyramid", "controller")]
    for verdict in verdicts("cupy", 0, 12, [*families, ("products", "float16")]):
        assert verdict.outcome == "ok", verdict
    k = frimgpu.FractalOperator(4, PRIOR, backend="cupy", dtype="float32")
    np.testing.assert_allclose(k.apply_inverse(np.zeros((3, 5, 5))), 0)
    print("clean")

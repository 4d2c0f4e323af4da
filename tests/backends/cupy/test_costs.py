"""What the GPU is asked to do: launches, synchronisations, allocations and bytes."""

import json

import numpy as np
import pytest

import frimgpu
from frimgpu import Reconstructor
from frimgpu.tomography import Tomograph
from tests.dense_layers import small_system
from tests.support import PRIOR, run_python

pytestmark = pytest.mark.gpu

MASK = frimgpu.annulus(40, 0.3)
SLOPES = frimgpu.simulate(MASK, PRIOR, 0.3, frames=3).slopes


def test_launches_and_traffic_at_128_subapertures():
    run = run_python("-m", "tests.backends.cupy.counts", "--json", "iterations", 128)
    assert run.returncode == 0, run.stderr
    levels, fused = json.loads(run.stdout)
    # The level path reads and writes x, z and p. The fused one moves x, and reads Q.
    assert 0 < levels["launches"] <= 14 and 24 < levels["bytes"] <= 80
    assert fused["launches"] == 0 and fused["other launches"] == 1 and 12 <= fused["bytes"] <= 13


def test_a_fixed_solve_is_one_graph_whatever_its_length(emulator, path):
    import cupy

    rec, slopes = Reconstructor(MASK, PRIOR, 0.3, backend="cupy", path=path), cupy.asarray(SLOPES)
    costs = []
    for iterations in (2, 9):
        rec.reconstruct(slopes, iterations)
        emulator.log.clear()
        allocations = []
        with cupy.cuda.MemoryHook() as hook:
            hook.malloc_preprocess = lambda allocations=allocations, **facts: allocations.append(
                facts
            )
            rec.reconstruct(slopes, iterations)
        (graph,) = (call for call in emulator.log if call.kind == "graph")
        assert {node.kind for node in graph.nodes} == {"launch"}
        costs.append((len(allocations), [call.kind for call in emulator.log]))
    assert costs[0] == costs[1] and costs[0][0] > 0


def test_the_host_looks_only_every_few_iterations(emulator):
    import cupy

    rec = Reconstructor(MASK, PRIOR, 0.1, aliasing=False, backend="cupy", path="levels")
    result = rec.reconstruct(cupy.asarray(SLOPES[:1]))
    transfers, iterations = emulator.count("transfer"), int(result.iterations[0])
    emulator.log.clear()
    rec.reconstruct(cupy.asarray(SLOPES[:1]))
    # Besides those looks, a call makes a few of its own, such as one for holes in the frames.
    assert iterations > 40 and emulator.count("transfer") <= min(transfers, iterations / 4 + 8)


@pytest.mark.parametrize("weighted", [False, True])
def test_a_warm_step_waits_for_nothing(watched, path, weighted):
    import cupy

    rec = Reconstructor(MASK, PRIOR, 0.3, backend="cupy", path=path)
    stream, slopes = rec.stream(iterations=3), cupy.asarray(SLOPES, order="F")
    weights = cupy.ones_like(slopes[0]) if weighted else None
    stream.update(r0=1.0 + weighted)
    first = stream.step(slopes[0], weights)
    kept = first.phase.get()
    watched.clear()
    second = stream.step(slopes[1], weights)
    watched.expect(sync=0, transfer=0, graph=1, most_others=4)
    assert np.isfinite(second.phase.get()).all() and not np.allclose(second.phase.get(), kept)
    np.testing.assert_array_equal(first.phase.get(), kept)


@pytest.mark.parametrize(
    ("size", "kilobytes", "path", "is_fused"),
    [
        (40, 48, "auto", True),
        (40, 99, "levels", False),
        (80, 64, "auto", True),
        (128, 64, "auto", False),
        (128, 96, "auto", True),
        (112, 64, "fused", False),  # the grid fits, but not what goes with it
        (7, 64, "fused", False),  # a root alone
    ],
)
def test_the_path_is_chosen_by_the_devices_limits(emulator, size, kilobytes, path, is_fused):
    emulator.shared_limit = kilobytes * 1024
    rec = Reconstructor(np.ones((size, size), bool), PRIOR, 0.3, backend="cupy", path=path)
    rec.reconstruct(np.ones((2, size, size)), 1)
    launched = {call.name for call in emulator.log} & {"solve_fused", "apply_sensor"}
    assert launched == {"solve_fused" if is_fused else "apply_sensor"}


def test_a_grid_too_large_for_the_fused_path_is_refused(emulator):
    emulator.shared_limit = 64 * 1024
    large = np.ones((128, 128), bool)
    with pytest.raises(frimgpu.BackendError, match=r"shared memory.*allows 65536"):
        Reconstructor(large, PRIOR, 0.3, backend="cupy", path="fused").stream()


def test_the_factors_tree_is_one_graph(emulator):
    import cupy

    from frimgpu.backends.cupy import sources

    stream = Reconstructor(MASK, PRIOR, 0.3, backend="cupy", preconditioner="cholesky").stream(1)
    slopes = cupy.asarray(SLOPES[0])
    stream.step(slopes)
    emulator.log.clear()
    stream.step(slopes)
    (graph,) = (call for call in emulator.log if call.kind == "graph")
    assert 10 < len(graph.nodes) < 30 and {node.kind for node in graph.nodes} == {"launch"}
    texts = [path.read_text() for path in sources.DIRECTORY.glob("exact/*")]
    assert texts and not any("atomic" in text.replace("is atomic", "") for text in texts)


def test_a_tomographic_iteration_takes_a_launch_for_each_fine_level(emulator):
    """Its layers have 129 points across or more, so two or three levels are too large to share."""
    import cupy

    air, stars = small_system(64)
    tomograph = Tomograph(air, stars[:1], backend="cupy")
    frame, launches = [cupy.zeros((2, *stars[0].mask.shape), "f4")], []
    for iterations in (1, 2):
        stream = tomograph.stream(iterations)
        emulator.log.clear()
        stream.step(frame)
        launches.append(emulator.count("launch"))
    assert 7 <= launches[1] - launches[0] <= 11


def test_an_exact_step_waits_for_nothing_and_marks_bad_frames(watched):
    import cupy

    rec = Reconstructor(MASK, PRIOR, 0.3, backend="cupy", preconditioner="cholesky")
    slopes, stream = cupy.asarray(SLOPES), rec.stream(2)
    stream.step(slopes[0]), stream.step(slopes[0], slopes[0] ** 2)
    weights, spoilt = slopes[1] ** 2, slopes[0] + np.inf
    watched.clear()
    results = stream.step(spoilt), stream.step(slopes[1], -weights), stream.step(slopes[1], weights)
    watched.expect(sync=0, transfer=0, graph=3)
    for result, is_good in zip(results, (False, False, True), strict=True):
        assert (np.isfinite(result.phase.get()[rec.support]) == is_good).all()

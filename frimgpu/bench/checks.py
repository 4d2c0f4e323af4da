"""Compares each family of a back end's kernels with NumPy, for `frimgpu info --check`.

A CUDA fault spoils its process for good. So after one, the other checks run in a new process.
"""

import json
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.backends import open_backend
from frimgpu.common.arrays import to_host
from frimgpu.loop import Controller, FriedMirror, TiltMirror
from frimgpu.model.decoding import Decoder, Packing, RowFormat
from frimgpu.model.priors import Kolmogorov, VonKarman
from frimgpu.model.sensors.base import MATRIX
from frimgpu.model.sensors.builders import lenslet_sensor
from frimgpu.model.sensors.shack_hartmann import annulus
from frimgpu.reconstructor import Reconstructor
from frimgpu.reconstructor.setup import setup_of
from frimgpu.simulation.one_sensor import faint_pyramid, simulate
from frimgpu.solvers.methods import Cholesky
from frimgpu.solvers.protocol import Job, Measurements, ProductForm
from frimgpu.tomography import Atmosphere, GuideStar, TiltStar, Tomograph
from frimgpu.tomography import simulate as simulate_stars

_TOLERANCES = {"float16": 3e-3, "float32": 1e-4, "float64": 1e-9}  # of the result's deviation
_PRIOR = VonKarman(1.0, 50.0)
_NOISE = 0.3
_ITERATIONS = 5
_FULL = 1e-9  # a tolerance that leaves nothing to float16

Results = list[Any]  # arrays, which should be the same on every back end


class Verdict(NamedTuple):
    name: str
    precision: str
    outcome: str  # "ok", "skipped" or "FAILED"
    detail: str


class _Unsuited(Exception):
    """This GPU cannot run these kernels, and frimgpu would not use them on it."""


def _one_sensor(size: int, options: dict[str, Any], **more: Any) -> tuple[Reconstructor, NDArray]:
    mask = annulus(size, 0.3)
    slopes = simulate(mask, _PRIOR, _NOISE, frames=3).slopes
    slopes[1, 0, size // 4] = np.nan
    return Reconstructor(mask, _PRIOR, _NOISE, **options, **more), slopes


def _iterated(reconstructor: Any, slopes: Any, frame: Any) -> Results:
    """Run PCG twice, so that the second solve replays a graph, and then one step of a stream."""
    batches = [reconstructor.reconstruct(slopes, _ITERATIONS, tolerance=_FULL) for _ in range(2)]
    return [each.phase for each in (*batches, reconstructor.stream(_ITERATIONS).step(frame))]


def _sensor(size: int, options: dict[str, Any], **more: Any) -> Results:
    if more.get("path") == "fused" and options["backend"] == "cupy":
        from frimgpu.backends.cupy.path_choice import grid_fits

        if not grid_fits(size + 1, np.dtype(options["dtype"]), options["device"]):
            raise _Unsuited("this GPU has too little shared memory for it")
    reconstructor, slopes = _one_sensor(size, options, **more)
    return _iterated(reconstructor, slopes, slopes[1])


def _products(size: int, options: dict[str, Any], precision: str | None = None) -> Results:
    """Solve a batch by cuBLAS and one frame by our own kernel, whatever "auto" would take."""
    reconstructor, slopes = _one_sensor(size, options, preconditioner=Cholesky.name)
    setup = setup_of(reconstructor)
    (prepared,) = setup.solvers_on(setup.best_backend)
    card = getattr(prepared.backend, "card", None)
    if precision and card and not card.multiply_adds(precision):
        raise _Unsuited("this GPU has no tensor cores")
    form = ProductForm(precision or prepared.dtype.name, 1.0, False, 0.0, 0.0)
    jobs = [
        Job((Measurements(frames),), (1,), prepared.stop(1.0), True, form=form)
        for frames in (slopes[::2], slopes[:1])
    ]
    return [prepared.solver.solve(job).phase for job in jobs]


def _system(size: int, **options: Any) -> tuple[Tomograph, list[NDArray]]:
    """Build lasers, one of them turned, and a tilt star, each a quarter of `size` across."""
    mask = annulus(max(4, size // 4))
    stars = [
        GuideStar(mask, 0.5, _NOISE, (x, y), 90e3, "tilt", rotation=turn)
        for x, y, turn in ((8, 0, 0), (-4, 7, 0), (-4, -7, 20))
    ]
    atmosphere = Atmosphere(VonKarman(0.5, 25.0), [0, 8000], [0.7, 0.3])
    stars.append(TiltStar(mask, 0.5, 0.05, (3, 3)))
    slopes = simulate_stars(atmosphere, stars, frames=3).slopes
    return Tomograph(atmosphere, stars, **options), slopes


def _tomography(size: int, options: dict[str, Any]) -> Results:
    tomograph, slopes = _system(size, **options)
    return _iterated(tomograph, slopes, [each[1] for each in slopes])


def _matrix(size: int, options: dict[str, Any]) -> Results:
    tomograph, slopes = _system(size, preconditioner=MATRIX, **options)
    tolerance = 1e-3 if options["dtype"] == "float32" else _FULL
    return [tomograph.reconstruct(slopes, tolerance=tolerance).phase]


def _pyramid(size: int, options: dict[str, Any]) -> Results:
    sensor, r0, noise = faint_pyramid(annulus(max(6, size // 2), 0.3), 3)
    slopes = simulate(sensor, Kolmogorov(r0), noise, frames=2).slopes
    reconstructor = Reconstructor(sensor, Kolmogorov(r0), noise, **options)
    controller = Controller(reconstructor, FriedMirror(sensor.mask), iterations=2)
    return [*_iterated(reconstructor, slopes, slopes[1]), *map(controller.step, slopes)]


def _linear_sensor(size: int, options: dict[str, Any]) -> Results:
    y, x = np.nonzero(annulus(max(4, size // 4)))
    sensor = lenslet_sensor(x + y % 2 / 2, y, 1.0)
    slopes = simulate(sensor, _PRIOR, _NOISE, frames=2).slopes
    return [Reconstructor(sensor, _PRIOR, _NOISE, **options).reconstruct(slopes).phase]


def _controller(size: int, options: dict[str, Any]) -> Results:
    reconstructor, slopes = _one_sensor(size, options)
    mirrors = [FriedMirror(reconstructor.mask), TiltMirror(reconstructor.mask)]
    controller = Controller(reconstructor, mirrors, delay=1.5, iterations=3)
    return list(map(controller.step, (*slopes, slopes[2], slopes[0] * np.nan)))


def _frames(size: int, options: dict[str, Any]) -> Results:
    """Apply the conversions that a run makes before and after the solver."""
    reconstructor, slopes = _one_sensor(size, options)
    backend, dtype, mask = (
        setup_of(reconstructor).best_backend,
        reconstructor.dtype,
        reconstructor.mask,
    )
    stored = np.ascontiguousarray(slopes[:, :, mask].reshape(len(slopes), -1), ">f4")
    count = stored.shape[1]
    decoder = Decoder(mask, np.arange(count), np.full(count, 2.0), None, keep_zeros=False)
    form = RowFormat(stored.dtype, 0, Packing(), decoder)
    xp = backend.xp
    with backend.guard()():
        kernels = backend.frame_kernels(dtype)
        packed, valid = xp.empty(stored.shape, dtype), xp.empty(len(stored), np.int32)
        kernels.decoding(form)(backend.array(stored.view(np.uint8), np.uint8), packed, valid)
        corners = backend.array(simulate(mask, _PRIOR, frames=3).phase, dtype)
        centres, squares = xp.empty((3, *mask.shape), dtype), xp.empty(3)
        kernels.centring(mask)(corners, centres)
        kernels.finishing(3.0, False)(centres.reshape(3, -1), squares)
        return [np.nan_to_num(to_host(each)) for each in (packed, valid, centres, squares)]


Check = Callable[[int, dict[str, Any]], Results]

_ON_ANY_BACK_END: dict[str, Check] = {
    "exact": partial(_sensor, preconditioner=Cholesky.name),
    "tomography": _tomography,
    "matrix": _matrix,
    "pyramid": _pyramid,
    "controller": _controller,
    "frames": _frames,
}
_ON_A_GPU: dict[str, Check] = {
    "levels": partial(_sensor, path="levels"),
    "fused": partial(_sensor, path="fused"),
    "phase space": partial(_sensor, space="phase", preconditioner="jacobi"),
    "products": _products,
    **_ON_ANY_BACK_END,
    "linear sensor": _linear_sensor,
}


def checks_for(backend: str) -> list[tuple[str, str]]:
    """List the name and the precision of each check."""
    if backend != "cupy":
        return [(name, "float32") for name in ("iterative", *_ON_ANY_BACK_END)]
    full = [(name, precision) for precision in ("float32", "float64") for name in _ON_A_GPU]
    return [*full, ("products", "float16")]


def verdicts(
    backend: str, device: int | None, size: int, checks: Sequence[Sequence[str]]
) -> Iterator[Verdict]:
    """Run those checks on a sensor of that size. Nothing that one of them does stops the others."""
    for number, (name, precision) in enumerate(checks):
        verdict = _verdict(backend, device, size, name, precision)
        yield verdict
        if verdict.outcome == "FAILED" and not _still_works(backend, device):
            yield from _in_a_new_process(backend, device, size, checks[number + 1 :])
            return


def _verdict(backend: str, device: int | None, size: int, name: str, precision: str) -> Verdict:
    check = _ON_A_GPU.get(name, _sensor)
    options = {"dtype": "float64" if precision == "float64" else "float32"}
    if precision == "float16":
        check = partial(_products, precision=precision)
    try:
        found = check(size, options | {"backend": backend, "device": device})
        expected = check(size, options | {"backend": "numpy"})
    except _Unsuited as error:
        return Verdict(name, precision, "skipped", str(error))
    except Exception as error:  # CuPy has many kinds, from NVRTC, the driver and the libraries
        reason = str(error).strip().partition("\n")[0]
        return Verdict(name, precision, "FAILED", f"{type(error).__name__}: {reason}")
    pairs = zip(found, expected, strict=True)
    difference = np.max([abs(a - b).max() / np.sqrt(np.mean(b**2.0)) for a, b in pairs])
    outcome = "ok" if difference < _TOLERANCES[precision] else "FAILED"
    return Verdict(name, precision, outcome, f"differs by {difference:.1e}")


def _still_works(backend: str, device: int | None) -> bool:
    try:
        opened = open_backend(backend, device=device)
        with opened.guard()():
            to_host(opened.xp.arange(2))
    except Exception:
        return False
    return True


def _in_a_new_process(
    backend: str, device: int | None, size: int, checks: Sequence[Sequence[str]]
) -> Iterator[Verdict]:
    if not checks:
        return
    program = (
        "import json, sys; from frimgpu.bench.checks import verdicts\n"
        "for each in verdicts(*json.loads(sys.argv[1])): print(json.dumps(each), flush=True)"
    )
    arguments = json.dumps([backend, device, size, checks])
    run = subprocess.run([sys.executable, "-c", program, arguments], capture_output=True, text=True)
    done = [Verdict(*json.loads(line)) for line in run.stdout.splitlines() if line.startswith("[")]
    yield from done
    if len(done) < len(checks):  # the process itself has crashed
        name, precision = checks[len(done)]
        yield Verdict(name, precision, "FAILED", f"its process ended with {run.returncode}")
        yield from _in_a_new_process(backend, device, size, checks[len(done) + 1 :])

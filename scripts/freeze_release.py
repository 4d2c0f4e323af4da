"""Stores a release's pickles and files, which the tests of all later releases must open.

    PYTHONPATH=CHECKOUT .venv-simulators/bin/python scripts/freeze_release.py tests/data/release_N

CHECKOUT holds the release. `scripts/test --simulators` makes the environment, which has OOPAO.
"""

import contextlib
import lzma
import pickle
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np
from click.testing import CliRunner

import frimgpu
from frimgpu import _pickles, loop, tomography
from frimgpu.cli import main

RECORDING = Path(__file__).parents[1] / "tests" / "data" / "telemetry" / "loop_a.fits.gz"
SYSTEM = Path(__file__).parents[1] / "tests" / "data" / "systems" / "tiny.toml"
MASK = frimgpu.annulus(8, 0.2)
PRIOR = frimgpu.VonKarman(1.0, 40.0)
CPU = {"backend": "numpy"}
MODEL = "--noise 0.3 --r0 1 --outer-scale 40 --backend numpy"
SUFFIXES = "fits", "npz", "h5"
COMMANDS = [
    *(f"simulate --size 8 --frames 5 -o one.{each}" for each in SUFFIXES),
    *(f"simulate --system system.toml --frames 3 -o stars.{each}" for each in SUFFIXES),
    "simulate --size 8 --modulation 3 --frames 3 -o pyramid.npz",
    *(
        f"reconstruct one.npz {MODEL} --zernikes 3 -o out_one.{each}"
        for each in (*SUFFIXES, "zarr", "csv")
    ),
    f"reconstruct one.npz {MODEL} -o out_one.npy",
    f"reconstruct one.npz {MODEL} --samples centres --reject 5 -o out_centres.fits",
    f"reconstruct one.npz {MODEL} --no-phase --zernikes 3 -o out_numbers.h5",
    "reconstruct pyramid.npz --backend numpy -o out_pyramid.npz",
    *(
        f"reconstruct stars.npz --system system.toml --backend numpy -o out_stars.{each}"
        for each in (*SUFFIXES, "zarr", "csv")
    ),
    "matrix --system system.toml --backend numpy -o matrix.fits",
]
READ = "phase support mask iterations x y converged chi2 rms zernikes rejected valid directions"


def run(command):
    done = CliRunner().invoke(main, command.split(), catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout


def write_files():
    """Write an output of every kind, and in as_read.npz what this release reads from them."""
    run(f"info --system {SYSTEM} -o system.toml")
    for command in COMMANDS:
        run(command)
    run(f"telemetry {RECORDING} --backend numpy -o night.ecsv")
    Path("commands.txt").write_text("\n".join(COMMANDS))
    as_read = {f"one.{each}/slopes": frimgpu.open_slopes(f"one.{each}").read() for each in SUFFIXES}
    for path in sorted(Path().glob("out_*")):
        if path.suffix not in (".csv", ".npy"):
            result = frimgpu.read_result(path)
            arrays = {name: getattr(result, name) for name in READ.split()}
            as_read |= {f"{path}/{name}": a for name, a in arrays.items() if a is not None}
    np.savez("as_read.npz", **as_read)


def case(thing, method, inputs):
    """Pickle it after the first input, and note what it makes of the others."""
    getattr(thing, method)(inputs[0])
    pickled = pickle.dumps(thing)
    outputs = [getattr(thing, method)(each) for each in inputs[1:]]
    outputs = [getattr(each, "phase", each) for each in outputs]
    outputs = [np.concatenate(each) if isinstance(each, list) else each for each in outputs]
    return {"pickle": pickled, "method": method, "inputs": inputs[1:], "outputs": outputs}


def own_cases(system):
    data = frimgpu.simulate(MASK, PRIOR, 0.3, frames=3)
    slopes, phases = list(data.slopes), list(data.phase)
    rec = frimgpu.Reconstructor(MASK, PRIOR, 0.3, **CPU)
    pyramid, faint = frimgpu.Pyramid(MASK, 3), frimgpu.Kolmogorov(20.0)
    of_pyramid = list(frimgpu.simulate(pyramid, faint, 0.01, frames=3).slopes)
    y, x = np.nonzero(MASK)
    hexagons = frimgpu.lenslet_sensor(x + y % 2 / 2, y, 1.0)
    of_hexagons = list(frimgpu.simulate(hexagons, PRIOR, 0.3, frames=3).slopes)
    of_stars = [list(each) for each in zip(*system.simulate(frames=3).slopes, strict=True)]
    tomograph = system.tomograph(**CPU)
    updated = rec.stream()
    updated.update(r0=0.7, noise=0.4)
    y, x = (np.indices((32, 32)) - 15.5) / 16
    images = np.stack([x, y, x * y], -1).reshape(-1, 3)
    mirrors = {
        "fried": loop.FriedMirror(MASK),
        "tilt": loop.TiltMirror(MASK),
        "matrix": loop.MatrixMirror(MASK, np.eye(4, 81, 30), np.eye(81, 4, -30)),
        "sampled": loop.SampledMirror(MASK, images, np.kron(MASK, np.ones((4, 4)))),
    }
    high = [loop.FriedMirror(tomograph.metapupil(h), height=h) for h in (0, 4000)]
    law = frimgpu.StructureFunction(np.sqrt)
    steps = {
        "updated stream": (updated, slopes),
        "exact stream": (rec.stream(None), slopes),
        "stream of stars": (tomograph.stream(), of_stars),
        "controller": (loop.Controller(rec, [*mirrors.values()][:2], 0.6, 0.01, 1.5), slopes),
        "controller of stars": (loop.Controller(tomograph, high, exposure=[1, 1, 2]), of_stars),
        "controller of pyramid": (
            loop.Controller(frimgpu.Reconstructor(pyramid, faint, **CPU), mirrors["fried"]),
            of_pyramid,
        ),
    }
    batches = {
        "reconstructor": (rec, slopes),
        "structure function": (frimgpu.Reconstructor(MASK, law, 0.3, **CPU), slopes),
        "hexagons": (frimgpu.Reconstructor(hexagons, PRIOR, 0.3, **CPU), of_hexagons),
        "tomograph": (tomograph, of_stars),
    }
    return {
        **{name: case(thing, "step", inputs) for name, (thing, inputs) in steps.items()},
        **{name: case(thing, "reconstruct", inputs) for name, (thing, inputs) in batches.items()},
        **{f"{name} mirror": case(each, "commands", phases) for name, each in mirrors.items()},
        "zernike": case(loop.Zernike(rec.support, 5), "coefficients", phases),
        "fractal operator": case(frimgpu.FractalOperator(8, PRIOR, **CPU), "apply", phases),
    }, mirrors["sampled"]


def adapter_cases(sampled):
    import hcipy
    from OOPAO import Atmosphere, DeformableMirror, ShackHartmann, Source, Telescope

    from frimgpu.adapters import hcipy as for_hcipy
    from frimgpu.adapters import oopao
    from frimgpu.adapters._descriptions import MirrorDescription, SensorDescription
    from frimgpu.adapters._loop import SimulatorLoop
    from frimgpu.adapters._tomography import TomographyLoop, layered

    random = np.random.default_rng(0)

    def noises(count, size):
        return list(size * random.normal(size=(3, count)))

    plain = SimulatorLoop(MASK, sampled, 1.0, pitch=0.5, r0=0.3, **CPU)
    y, x = (np.indices((32, 32)) - 15.5) / 16
    mirror = MirrorDescription(np.stack([x, y, x * y], -1).reshape(-1, 3), x == x, 16, 1.0, 0.0)
    sensors = [SensorDescription(MASK, 1.0, (n, 0), np.inf) for n in (-5, 5)]
    air = layered(0.3, [25, 25], heights=[0, 5000], shares=[3, 1])
    stars = TomographyLoop(sensors, [mirror], air, np.kron(MASK, np.ones((4, 4))), 4.0, **CPU)
    count = 2 * MASK.sum()
    cases = {
        "simulator loop": case(plain, "step", noises(count, 1)),
        "tomography loop": case(stars, "step", [[each, -each] for each in noises(count, 1)]),
    }

    grid = hcipy.make_pupil_grid(24, 1.2)
    aperture = hcipy.make_circular_aperture(1.2)(grid)
    dm = hcipy.DeformableMirror(hcipy.make_gaussian_influence_functions(grid, 4, 0.4))
    lenslets = hcipy.SquareShackHartmannWavefrontSensorOptics(grid.scaled(4e-3), 50, 4, 4.8e-3)
    index = lenslets.micro_lens_array.mla_index
    lit = np.bincount(index, aperture, lenslets.mla_grid.size) > 18
    estimator = hcipy.ShackHartmannWavefrontSensorEstimator(lenslets.mla_grid, index, lit)
    adapter = for_hcipy.HcipyLoop(
        lenslets, estimator, dm, aperture, 8e-7, 0.3, sensor_gain=1, **CPU
    )
    count = 2 * len(estimator.estimation_subapertures)
    cases["hcipy"] = case(adapter, "step", [each.reshape(2, -1) for each in noises(count, 1e-6)])
    prism = hcipy.PyramidWavefrontSensorOptics(
        grid, hcipy.make_pupil_grid(16, 3.2), 1.6, wavelength_0=8e-7, q=4
    )
    optics = hcipy.ModulatedPyramidWavefrontSensorOptics(prism, 2e-6, 12)
    flat = np.asarray(sum(each.power for each in optics(hcipy.Wavefront(aperture, 8e-7))))
    adapter = for_hcipy.HcipyPyramidLoop(optics, dm, aperture, 8e-7, 0.3, **CPU)
    cases["hcipy pyramid"] = case(adapter, "step", [flat * (1 + n) for n in noises(256, 0.02)])

    telescope = Telescope.Telescope(resolution=32, diameter=1.6, samplingTime=0.001)
    Source.Source("I", 4) * telescope
    air = Atmosphere.Atmosphere(telescope, 0.15, 25, [5], [1], [30], [0])
    wfs = ShackHartmann.ShackHartmann(4, telescope, 0.5)
    dm = DeformableMirror.DeformableMirror(telescope, 4)
    signals = noises(wfs.nSignal, 0.1)
    cases["oopao"] = case(oopao.OopaoLoop(wfs, dm, air, **CPU), "step", signals)
    adapter = oopao.OopaoTomography([wfs], [dm], air, **CPU)
    return cases | {"oopao tomography": case(adapter, "step", [[each] for each in signals])}


def held(system):
    """Pickle what the functions return."""
    data = frimgpu.simulate(MASK, PRIOR, 0.3, frames=3)
    rec = frimgpu.Reconstructor(MASK, PRIOR, 0.3, **CPU)
    things = {
        "result": rec.reconstruct(data.slopes, 3, history=True),
        "simulation": data,
        "simulation of stars": tomography.simulate(system.atmosphere, system.stars),
        "estimate": frimgpu.estimate_parameters(data.slopes, MASK),
        "summary": frimgpu.reconstruct_file("one.npz", "held.npz", zernikes=3, **CPU),
        "saved result": frimgpu.read_result("held.npz"),
        "layer grid": system.tomograph(**CPU).layers[0],
        "system": system,
        "slope file": frimgpu.open_slopes("one.npz"),
        "night": frimgpu.analyse_telemetry(RECORDING, zernikes=3, **CPU),
    }
    return {name: pickle.dumps(each) for name, each in things.items()}


def freeze(folder):
    sys.modules["cupy"] = None  # or OOPAO would look for a GPU
    folder.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        write_files()
        system = frimgpu.load_system("system.toml")
        cases, sampled = own_cases(system)
        frozen = {"cases": cases | adapter_cases(sampled), "held": held(system)}
        blobs = b"".join(
            [*frozen["held"].values(), *(c["pickle"] for c in frozen["cases"].values())]
        )
        missing = [name for name in _pickles.CLASSES if name.encode() not in blobs]
        assert not missing, missing
        (folder / "pickles.xz").write_bytes(lzma.compress(pickle.dumps(frozen)))
        with tarfile.open(folder / "files.tar.xz", "w:xz") as archive:
            for path in sorted(Path().glob("*.*")):
                archive.add(path)


if __name__ == "__main__":
    import astropy.io.fits  # noqa: F401  (its import looks into every module, CuPy's too)

    freeze(Path(sys.argv[1]).resolve())

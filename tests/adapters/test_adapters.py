"""Each adapter against the real simulator: its slopes must give back the simulator's own phase."""

import importlib
from pathlib import Path

import numpy as np
import pytest

from tests.support import ROOT, hide_cupy, run_python

LOOPS = ROOT / "scripts" / "loops"
needs_simulators = pytest.mark.simulators


@pytest.fixture
def example(monkeypatch, scratch):
    monkeypatch.setenv("MPLBACKEND", "agg")

    def load(name, **settings):
        for key, value in settings.items():
            monkeypatch.setattr(importlib.import_module("comparison"), key, value)
        if name == "oopao":
            hide_cupy(monkeypatch)
        return importlib.import_module(f"{name}_loop").Example("bright")

    return load


@pytest.mark.parametrize(
    "name",
    [
        "hcipy",
        *(pytest.param(name, marks=needs_simulators) for name in ("oopao", "soapy", "specula")),
    ],
)
def test_the_loop_closes(example, name):
    """A wrong order, sign or axis diverges, and a wrong scale spoils the first step."""
    simulation = example(name)
    variances = [phase.var() for phase in simulation.run(simulation.frim(1.0), 36)]
    assert variances[0] > 1 and variances[1] < 0.15 * variances[0]
    assert max(variances[10:]) < 0.12


def test_hcipy_with_an_off_centre_pupil(example):
    import hcipy

    simulation = example("hcipy", SUBAPERTURES=10, DIAMETER=2.0)
    simulation.aperture[(simulation.grid.x > 0.3) & (simulation.grid.y < -0.1)] = 0
    simulation.star.electric_field *= simulation.aperture
    index = simulation.optics.micro_lens_array.mla_index
    light = np.bincount(index, simulation.aperture, simulation.optics.mla_grid.size)
    simulation.estimator = hcipy.ShackHartmannWavefrontSensorEstimator(
        simulation.optics.mla_grid, index, light >= light.max() / 2
    )
    variances = [phase.var() for phase in simulation.run(simulation.frim(0.7), 20)]
    assert variances[-1] < 0.12 < variances[0] / 3


@needs_simulators
@pytest.mark.parametrize("delay", [0, 1])
def test_soapy_runs_its_own_loop_with_the_class_its_file_names(example, delay):
    sim = example("soapy").sim
    sim.config.sim.loopDelay, sim.config.dms[0].gain = delay, 0.6
    sim.makeIMat()
    for _ in range(25):
        sim.loopFrame()
    wfs = sim.wfss[0]
    assert type(sim.recon).__module__ == "frimgpu.adapters.soapy"
    assert wfs.los.residual[wfs.mask > 0].std() < 150  # uncorrected it is over 400 nm


@needs_simulators
def test_specula_runs_the_object_from_its_parameter_file(example):
    subapertures = example("specula").subapertures
    from specula.simul import Simul

    Path("subapdata").mkdir()
    subapertures.save("subapdata/subapertures.fits")
    simulation = Simul(str(LOOPS / "specula.yml"))
    simulation.run()
    field = simulation.objs["prop"].outputs["out_star_ef"]
    assert field.phaseInNm[field.A > 0].std() < 90  # uncorrected it is over 400 nm


@needs_simulators
def test_speculas_device_arrays_stay_in_place(example, watched):
    import cupy

    simulation = example("specula")
    slopes = simulation.measure(0)
    from frimgpu.adapters.specula import FrimController

    controllers = []
    for backend in ("numpy", "cupy"):
        options = {"backend": backend, "noise": 0.5}
        controllers.append(
            FrimController(simulation.sh, simulation.slopec, simulation.dm, 0.15, options)
        )
        controllers[-1].inputs["in_slopes"].set(slopes)
        controllers[-1].setup()
    on_cpu, on_gpu = controllers
    on_cpu.trigger_code(), on_cpu.trigger_code()
    # The rest of SPECULA needs cuFFT, which is not emulated, so only these two arrays move.
    slopes.slopes, commands = cupy.asarray(slopes.slopes), cupy.zeros(simulation.dm.nmodes, "f4")
    on_gpu.out_comm.value = commands
    on_gpu.trigger_code()
    watched.clear()
    on_gpu.trigger_code()
    watched.expect(sync=0, transfer=0)
    assert on_gpu.out_comm.value is commands
    np.testing.assert_allclose(commands.get(), on_cpu.out_comm.value, atol=0.5)


@needs_simulators
def test_specula_objects_that_never_ran_keep_a_gain_of_one_and_say_so(example):
    simulation = example("specula")
    from frimgpu.adapters.specula import FrimController

    control = FrimController(simulation.sh, simulation.slopec, simulation.dm, 0.15)
    control.inputs["in_slopes"].set(simulation.slopec.slopes)
    control.setup()
    with pytest.warns(UserWarning, match="has had no light"):
        first, *_, last = (
            phase.var() for phase in simulation.run(simulation.controller(control), 8)
        )
    assert last < first / 5


@needs_simulators
@pytest.mark.parametrize("heights", [(0,), (0, 9000)])
@pytest.mark.parametrize(("name", "limit"), [("oopao", 0.31), ("specula", 0.26)])
def test_the_laser_loops_close(example, monkeypatch, name, limit, heights):
    """With a wrong direction or cone, tomography does worse than the lasers' average.

    A mirror fitted to straight lines between the corners misses the limit, which is in rad².
    """
    if name == "oopao":
        hide_cupy(monkeypatch)
    lasers = importlib.import_module("lasers")
    simulation = importlib.import_module(f"{name}_lasers").Example(heights)

    def residuals(controller):
        return np.var(list(simulation.run(controller, 34))[12:], axis=-1).mean(axis=0)

    on, off = residuals(simulation.frim(0.7, lasers.TARGETS[heights]))
    assert on < limit
    if len(heights) == 1:
        assert on < 0.7 * residuals(lasers.average(simulation, 0.7, 0.04))[0]
    else:
        assert off < 0.4


@needs_simulators
def test_specula_runs_tomography_from_its_parameter_file(example):
    helpers = importlib.import_module("specula_loop")
    from specula.simul import Simul

    Path("subapdata").mkdir()
    pupil = helpers.Pupilstop(helpers.SimulParams(80, 0.05))
    helpers.subapertures_of(pupil, 8, 10).save("subapdata/subapertures.fits")
    simulation = Simul(str(LOOPS / "specula_lasers.yml"))
    simulation.run()
    field = simulation.objs["prop"].outputs["out_science_ef"]
    assert field.phaseInNm[field.A > 0].std() < 200  # uncorrected it is over 400 nm


@pytest.mark.slow
def test_adapters_import_no_simulator():
    names = "hcipy", "oopao", "soapy", "specula"
    imports = "; ".join(f"import frimgpu.adapters.{name}" for name in names)
    run = run_python(
        "-c", f"import sys; {imports}; print(set(map(str.lower, sys.modules)) & set({names}))"
    )
    assert run.stdout == "set()\n", run.stderr


@pytest.mark.slow
def test_the_elt_loop_closes():
    run = run_python(LOOPS / "elt_loop.py", 200, CUDA_VISIBLE_DEVICES="")
    opened, closed = (float(run.stdout.splitlines()[1].split()[n]) for n in (1, 4))
    assert closed < 0.02 * opened

"""Each simulator's own pyramid: a known tilt must come back, and a loop must close."""

import importlib
import pickle
from functools import partial

import numpy as np
import pytest

import frimgpu
from tests.adapters.test_soapy_systems import residual, simulation
from tests.support import hide_cupy

pytestmark = pytest.mark.usefixtures("scratch")
needs_simulators = pytest.mark.simulators
TILT = np.array([1.2, -0.5])  # radians across the pupil, along x and y
OPEN = {"gain": 1.0, "iterations": None, "noise": 0.0, "sensor_gain": 1, "backend": "numpy"}


def plane(side, pupil=48):
    """A ripple rides on the tilt, since a tilt hardly shows a pupil that is off by a pixel."""
    y, x = (np.indices((side, side)) - (side - 1) / 2) / pupil
    return TILT[0] * x + TILT[1] * y + 0.2 * np.sin(11 * x + 8 * y)


def assert_takes_the_tilt_away(left, lit):
    """`left` is the phase on the pupil, after one step."""
    assert np.std(left[lit]) < 0.2 * np.std(plane(len(lit), len(lit))[lit])


@pytest.fixture
def example(monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")
    monkeypatch.setenv("OOPAO_PRECISION", "64")

    def load(name, pixels=12, **settings):
        if name == "oopao":
            hide_cupy(monkeypatch)
        else:  # on so small a pupil, its search for the images needs them far apart
            settings = {"pup_dist": 20, "output_resolution": 40, "fft_res": 4} | settings
        return importlib.import_module(f"{name}_pyramid").Example(pixels, **settings)

    return load


@needs_simulators
@pytest.mark.parametrize("name", ["oopao", "specula"])
def test_the_loop_closes(example, name):
    bench = example(name)
    first, *others = (each.std() for each in bench.run(bench.frim, 1000, 40, 1))
    assert np.mean(others[15:]) < 60 < first / 3
    twin = pickle.loads(pickle.dumps(bench.loop))
    assert twin.noise == bench.loop.noise == pytest.approx(0.035, abs=0.012)


@needs_simulators
@pytest.mark.parametrize(("spiders", "screen"), [(True, 2), (False, 5)])
def test_neither_petals_nor_a_saturated_start_mislead_the_default_law(example, spiders, screen):
    """One petal of six that is off by a wave leaves 290 nm."""
    bench = example("oopao", 20, spiders=spiders)
    errors = [left.std() for left in bench.run(bench.frim, 1000, 120, screen)]
    assert max(errors[50:]) < 200 and bench.loop.controller.plant.delay == 1


@needs_simulators
def test_petals_cost_the_default_law_no_more_than_a_fixed_gain(example):
    bench = example("oopao", 20, spiders=True)

    def left_by(**options):
        make = partial(bench.frim, **options)
        runs = [[left.var() for left in bench.run(make, 1000, 120, screen)] for screen in (1, 2, 3)]
        return np.mean(np.array(runs)[:, 50:]) ** 0.5

    assert left_by() < 1.1 * left_by(gain=0.7)


@needs_simulators
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"modulation": 6, "n_pix_separation": 8, "n_pix_edge": 4},
        {"postProcessing": "slopesMaps_incidence_flux"},
        {"postProcessing": "slopesMaps_camera_flux", "psfCentering": False},
        {"postProcessing": "fullFrame"},
        {"postProcessing": "fullFrame_incidence_flux"},
    ],
    ids=str,
)
def test_oopao_with_a_known_tilt(example, settings):
    bench = example("oopao", **settings)
    step = bench.frim(**OPEN)
    lit = bench.telescope.pupil > 0
    bench.wfs.wfs_measure(phase_in=plane(48) * lit)
    path = (bench.dm.modes @ step(bench.wfs.signal)).reshape(lit.shape)
    assert_takes_the_tilt_away(plane(48) + path * 2 * np.pi / bench.star.wavelength, lit)


@needs_simulators
@pytest.mark.parametrize("r0", [0.15, 0.06])
def test_the_optical_gain_is_that_under_the_fitting_error(example, r0):
    bench = example("oopao")
    bench.atmosphere.r0 = r0
    *_, left = bench.run(bench.frim, 1000, 20, 1)
    lit = bench.telescope.pupil > 0
    blur = np.zeros(lit.shape)
    blur[lit] = left * 2e-9 * np.pi / bench.star.wavelength
    bench.wfs.cam.photonNoise = False

    def response(around):
        signals = []
        for sign in 1, -1:
            bench.wfs.wfs_measure(phase_in=around + 0.1 * sign * plane(48) * lit)
            signals.append(bench.wfs.signal)
        return signals[0] - signals[1]

    flat = response(0)
    measured = response(blur) @ flat / (flat @ flat)
    assert 1 / bench.loop._to_radians == pytest.approx(measured, abs=0.12)


@needs_simulators
def test_oopao_settings_that_the_model_lacks_are_refused(example):
    with pytest.raises(frimgpu.InputError, match="has a rooftop"):
        example("oopao", rooftop=1).frim()
    with pytest.warns(frimgpu.DataWarning, match="modulation of 0"):
        example("oopao", modulation=0).frim()


@needs_simulators
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"mod_amp": 5, "pup_dist": 22},
        {"pup_diam": 11.5},
        {"intensities": True},
        {"rotAnglePhInDeg": 30},
        {"xShiftPhInPixel": 1.5},
        {"pup_shifts": (1.0, -0.5)},
    ],
    ids=str,
)
def test_specula_with_a_known_tilt(example, settings):
    bench = example("specula", **settings)
    bench.build(1e6)
    step = bench.frim(**OPEN)
    lit = bench.pupil.A > 0
    to_phase = 2 * np.pi / bench.settings["wavelengthInNm"]
    tilted = np.linalg.lstsq(bench.influence, -plane(48)[lit] / to_phase)[0]
    slopes = bench.measure(tilted)
    image = bench.pyramid.out_i.i.copy()
    commands = step(slopes)
    np.testing.assert_allclose(bench.pyramid.out_i.i, image, rtol=1e-5)
    bench.measure(tilted + commands)
    assert_takes_the_tilt_away(to_phase * bench.field.phaseInNm, lit)


@needs_simulators
def test_specula_settings_that_the_model_lacks_are_refused(example):
    bench = example("specula")
    bench.build(mod_type="vertical")
    with pytest.raises(frimgpu.InputError, match="lacks the mod_type"):
        bench.frim()
    bench.build(pup_dist=21)
    with pytest.warns(frimgpu.DataWarning, match="21 pixels apart, and its pupdata has them 20"):
        bench.frim()
    bench.pupil.A[18:30, 18:30] = 0
    bench.build()
    with pytest.raises(frimgpu.InputError, match="give it as pupilstop_ref"):
        bench.frim()(bench.measure(0))


class Hcipy:
    WAVELENGTH, DIAMETER = 8e-7, 2.4

    def __init__(self, apart=14, pixels=32):
        import hcipy

        self.grid = grid = hcipy.make_pupil_grid(48, self.DIAMETER)
        self.aperture = hcipy.make_obstructed_circular_aperture(self.DIAMETER, 0.2)(grid)
        self.aperture[(grid.x > 0.5) & (grid.y > 0.4)] = 0  # so that no turn maps it onto itself
        detector = hcipy.make_pupil_grid(pixels, 0.2 * pixels)
        prism = hcipy.PyramidWavefrontSensorOptics(
            grid, detector, 0.2 * apart, wavelength_0=self.WAVELENGTH, q=4
        )
        modulation = 3 * self.WAVELENGTH / self.DIAMETER
        self.optics = hcipy.ModulatedPyramidWavefrontSensorOptics(prism, modulation, 20)
        self.mirror = hcipy.DeformableMirror(hcipy.make_gaussian_influence_functions(grid, 13, 0.2))

    def loop(self, **options):
        from frimgpu.adapters.hcipy import HcipyPyramidLoop

        parts = self.optics, self.mirror, self.aperture, self.WAVELENGTH
        return HcipyPyramidLoop(*parts, 0.3, **{"backend": "numba"} | options)

    def left(self, phase):
        return phase + np.asarray(self.mirror.phase_for(self.WAVELENGTH).shaped)

    def image(self, phase):
        import hcipy

        field = self.aperture * np.exp(1j * self.left(phase).ravel())
        return sum(each.power for each in self.optics(hcipy.Wavefront(field, self.WAVELENGTH)))


@pytest.mark.parametrize("settings", [{}, {"apart": 15, "pixels": 33}, {"apart": 16, "pixels": 33}])
def test_hcipy_with_a_known_tilt(settings):
    bench = Hcipy(**settings)
    bench.mirror.actuators = bench.loop(**OPEN).step(bench.image(plane(48)))
    assert_takes_the_tilt_away(bench.left(plane(48)), bench.aperture.shaped > 0)


def test_hcipys_loop_closes_and_holds_in_the_dark():
    bench = Hcipy()
    loop = bench.loop()
    prior = frimgpu.VonKarman(0.3, 25.0)
    screen = frimgpu.simulate(np.ones((47, 47)), prior, pitch=0.05, screens="fourier").phase[0]
    for _ in range(15):
        bench.mirror.actuators = commands = loop.step(bench.image(screen))
    lit = bench.aperture.shaped > 0
    assert bench.left(screen)[lit].var() < 0.25 < screen[lit].var() / 10
    dark = 0 * bench.image(screen)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(loop)).step(dark), commands)


def test_hcipys_images_must_lie_on_its_pixels():
    with pytest.raises(frimgpu.InputError, match="whole number of pixels"):
        Hcipy(apart=14.5).loop()


def soapy_simulation(**settings):
    sensor = {"type": "Pyramid", "GSPosition": [0, 0], "wavelength": 8e-7, "nxSubaps": 16}
    sensor |= {"nb_modulation": 32, "amplitude_modulation": 0.2, "pupil_separation": 4, "FOV": 1}
    mirror = {"type": "FastPiezo", "nxActuators": 13, "iMatValue": 100, "gain": 0.7}
    sensor["fftwFlag"] = "FFTW_ESTIMATE"
    return simulation([sensor | settings], [mirror], simOversize=2.5)


@needs_simulators
def test_soapy_with_a_known_tilt():
    sim = soapy_simulation()
    sim.recon.options = OPEN
    sim.makeIMat()
    wfs = sim.wfss[0]
    side = sim.config.sim.scrnSize
    tilted = -plane(side, 64)[None] * wfs.wavelength / 2e-9 / np.pi
    commands = sim.recon.reconstruct(wfs.frame(None, tilted))
    wfs.frame(None, tilted + sim.runDM(commands))
    pupil = slice(len(wfs.mask) // 2 - 32, len(wfs.mask) // 2 + 32)
    assert_takes_the_tilt_away(wfs.los.phase[pupil, pupil], wfs.mask[pupil, pupil] > 0)


@needs_simulators
def test_soapys_loop_closes():
    assert residual(soapy_simulation()) < 90
    with pytest.raises(frimgpu.InputError, match="nb_modulation below 32"):
        soapy_simulation(nb_modulation=16).makeIMat()

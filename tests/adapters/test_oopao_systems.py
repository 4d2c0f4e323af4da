"""Small OOPAO systems with sensors that are undersampled, slow, turned or shifted."""

import numpy as np
import pytest

import frimgpu
from frimgpu.adapters.oopao import OopaoLoop, OopaoTomography
from tests.support import hide_cupy

pytestmark = pytest.mark.simulators


class Bench:
    def __init__(self, transform=None, exposure=None, **sensor):
        from OOPAO.Atmosphere import Atmosphere
        from OOPAO.DeformableMirror import DeformableMirror
        from OOPAO.FieldTransformer import FieldTransformer
        from OOPAO.ShackHartmann import ShackHartmann
        from OOPAO.Source import Source
        from OOPAO.Telescope import Telescope

        self.tel = Telescope(resolution=80, diameter=2.4, samplingTime=0.001)
        self.star = Source("I", 4)
        self.star * self.tel
        self.air = Atmosphere(self.tel, 0.15, 25, [5], [1], [30], [0])
        self.air.initializeAtmosphere(self.tel)
        self.transform = transform and FieldTransformer(
            self.star, **{k: [v] for k, v in transform.items()}
        )
        self.wfs = ShackHartmann(10, self.tel, 0.5, em_field_transform=self.transform, **sensor)
        self.wfs.cam.integrationTime = exposure
        planes = (np.indices((80, 80)) - 39.5).reshape(2, -1).T / 40
        self.dms = [DeformableMirror(self.tel, 10), DeformableMirror(self.tel, 10, modes=planes)]

    def residual(self, step):
        """In nm."""
        left = []
        for _ in range(45):
            self.air.update()
            self.star**self.air * self.tel * self.dms[0] * self.dms[1]
            left.append(self.star.OPD[self.tel.pupil > 0].std() * 1e9)
            self.star * self.transform * self.wfs
            self.dms[0].coefs, self.dms[1].coefs = step(self.wfs.signal)
        assert left[0] > 200
        return left[-1]


@pytest.fixture(autouse=True)
def without_the_emulated_gpu(monkeypatch, scratch):
    hide_cupy(monkeypatch)
    monkeypatch.setenv("MPLBACKEND", "agg")


@pytest.mark.parametrize("is_tomographic", [False, True])
@pytest.mark.parametrize(
    "settings",
    [
        {"shannon_sampling": False},
        {"is_geometric": True},
        {"shannon_sampling": True, "exposure": 0.002},
        {
            "shannon_sampling": True,
            "transform": {"rotation_angle": 25, "shift_x": 3, "shift_y": -2},
        },
    ],
    ids=str,
)
def test_the_loop_closes_with_a_tip_tilt_mirror_too(settings, is_tomographic):
    bench = Bench(**settings)
    signal, path = bench.wfs.signal.copy(), bench.star.OPD.copy()
    if is_tomographic:
        loop = OopaoTomography([bench.wfs], bench.dms, bench.air, backend="numba")
    else:
        loop = OopaoLoop(bench.wfs, bench.dms, bench.air, backend="numba")
    np.testing.assert_array_equal(bench.wfs.signal, signal)
    np.testing.assert_array_equal(bench.star.OPD, path)
    assert bench.residual(lambda signal: loop.step([signal] if is_tomographic else signal)) < 95


def test_a_stretched_pupil_is_refused_by_name():
    bench = Bench({"radialScaling": 0.05})
    with pytest.raises(frimgpu.InputError, match="radialScaling"):
        OopaoLoop(bench.wfs, bench.dms[0], bench.air)

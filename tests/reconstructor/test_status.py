"""A frame that has no wavefront is NaN and says why, and a wild slope harms nothing."""

import math

import numpy as np
import pytest

import frimgpu
from frimgpu import Status
from frimgpu.tomography import Tomograph, simulate
from tests.dense_layers import small_system
from tests.support import PRIOR, error_variance

MASK = frimgpu.annulus(12)
FAINT = frimgpu.VonKarman(30.0, 60.0)


def case(kind, backend="numpy"):
    """Return a reconstructor for that kind of sensor, and twelve of its frames."""
    if kind == "pyramid":
        sensor, prior, noise = frimgpu.Pyramid(MASK, 3), FAINT, 0.02
    elif kind == "listed":
        y, x = np.nonzero(MASK)
        sensor, prior, noise = frimgpu.lenslet_sensor(x + 0.5 * (y % 2), y, 1.0), PRIOR, 0.2
    else:
        sensor, prior, noise = MASK, PRIOR, 0.2
    data = frimgpu.simulate(sensor, prior, noise, frames=12)
    return frimgpu.Reconstructor(sensor, prior, noise, backend=backend), data.slopes


@pytest.mark.parametrize(
    ("kind", "backend"),
    [("square", "numba"), ("square", "cupy"), ("listed", "numpy"), ("pyramid", "numpy")],
)
def test_each_spoilt_frame_is_mended_or_nan(kind, backend, random):
    rec, slopes = case(kind, backend)
    clean = rec.reconstruct(slopes)
    slopes[2] = np.nan
    slopes[5] = 30 * slopes.std(where=slopes == slopes) * random.normal(size=slopes[5].shape)
    slopes[7].flat[slopes[7].size // 4 + 3] += 200 * slopes[0].std()
    result = rec.reconstruct(slopes)
    assert not clean.status.any() and np.flatnonzero(result.status).tolist() == [2, 5, 7]
    assert result.status[2] == Status.NO_DATA and result.status[5] == Status.GARBAGE
    assert result.status[7] == Status.OUTLIERS_LEFT_OUT
    assert np.isnan(result.phase[[2, 5]]).all() and result.converged.sum() == 10

    def harm(phase):
        return error_variance(phase[7], clean.phase[7], rec.support)

    assert harm(result.phase) < 0.01 * harm(rec.reconstruct(slopes, reject=math.inf).phase)


def test_a_dark_part_of_the_pupil_is_nan_beyond_two_pitches(backend):
    rec, slopes = case("square", backend)
    clean = rec.reconstruct(slopes[:2]).phase[1]
    slopes[1, :, 7:] = np.nan
    for result in rec.reconstruct(slopes[1]), rec.stream(None).step(slopes[1]):
        assert result.status == Status.PARTLY_DARK
        assert np.isnan(result.phase[10:][rec.support[10:]]).all()
        assert error_variance(result.phase[:7], clean[:7], rec.support[:7]) < 0.05


def test_a_stream_passes_over_a_lost_frame(backend):
    rec, slopes = case("square", backend)
    stream, twin = rec.stream(2), rec.stream(2)
    stream.step(slopes[0]), twin.step(slopes[0])
    lost = stream.step(slopes[1] * np.nan)
    assert lost.status == Status.NO_DATA and np.isnan(lost.phase).all()
    np.testing.assert_array_equal(stream.step(slopes[2]).phase, twin.step(slopes[2]).phase)


def test_a_saturated_pyramid_gives_no_wavefront():
    rec, slopes = case("pyramid")
    slopes[3] = 0.7 * np.sign(slopes[3].sum(axis=(1, 2), keepdims=True)) * MASK
    with pytest.warns(frimgpu.DataWarning, match="saturate the pyramid in frame 3,"):
        result = rec.reconstruct(slopes)
    assert result.status[3] & Status.SATURATED and np.isnan(result.phase[3]).all()
    assert np.count_nonzero(result.status) == 1


@pytest.mark.parametrize("preconditioner", ["row-norm", "matrix"])
def test_a_wild_slope_of_one_star_is_left_out(preconditioner):
    air, stars = small_system()
    slopes = simulate(air, stars, frames=6).slopes
    tomograph = Tomograph(air, stars, backend="numba", preconditioner=preconditioner)
    clean = tomograph.reconstruct(slopes).phase
    slopes[1][4, 0, 2, 2] += 300
    result = tomograph.reconstruct(slopes)
    assert result.status.tolist() == [0, 0, 0, 0, Status.OUTLIERS_LEFT_OUT, 0]
    assert error_variance(result.phase[4], clean[4], tomograph.support) < 0.2


def test_a_frame_stopped_by_max_iterations_says_so():
    rec, slopes = case("pyramid")
    result = rec.reconstruct(slopes[0], max_iterations=1)
    assert result.status == Status.NOT_CONVERGED and np.isfinite(result.phase).all()

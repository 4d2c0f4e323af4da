"""Layouts, masks and units, on a mask that no flip or transpose maps onto itself."""

import numpy as np
import pytest

import frimgpu
from frimgpu import InputError, open_slopes
from tests.support import PRIOR, lopsided_mask

pytestmark = pytest.mark.usefixtures("scratch")
MASK = lopsided_mask(9, 9)
MAPS = frimgpu.simulate(MASK, PRIOR, 0.1, frames=5).slopes
BY_ROW, BY_COLUMN = MAPS[:, :, MASK], MAPS.swapaxes(2, 3)[:, :, MASK.T]
PACKED = BY_ROW.reshape(5, -1)
INDEX = np.full(MASK.shape, -1)
INDEX.T[MASK.T] = np.arange(MASK.sum())


def opened(array, **options):
    np.save("slopes.npy", array)
    return open_slopes("slopes.npy", **options)


def flat(array):
    return array.reshape(5, -1)


LAYOUTS = {
    "maps": (MAPS, {}),
    "maps, frames last": (np.moveaxis(MAPS, 0, -1), {}),
    "maps, components last": (np.moveaxis(MAPS, 1, -1), {}),
    "maps as in MATLAB": (MAPS.transpose(2, 3, 1, 0), {}),
    "maps in Fortran order": (np.asfortranarray(MAPS), {}),
    "maps indexed x, y": (MAPS.swapaxes(2, 3), {"mask": MASK.T, "order": "column"}),
    "stacked": (MAPS.reshape(5, 18, 9), {}),
    "stacked, with a stacked mask": (MAPS.reshape(5, 18, 9), {"mask": np.tile(MASK, (2, 1))}),
    "blocked, with a stacked mask": (PACKED, {"mask": np.tile(MASK, (2, 1))}),
    "blocked": (PACKED, {}),
    "blocked, frames last": (PACKED.T, {}),
    "blocked in two rows": (BY_ROW, {}),
    "blocked by column": (flat(BY_COLUMN), {"order": "column"}),
    "blocked, by an index map": (flat(BY_COLUMN), {"mask": INDEX}),
    "blocked, by an index map from 1": (flat(BY_COLUMN), {"mask": INDEX + 1.0}),
    "an index map overridden": (PACKED, {"mask": INDEX, "order": "row"}),
    "interleaved": (flat(BY_ROW.swapaxes(1, 2)), {"layout": "interleaved"}),
    "interleaved in two columns": (BY_ROW.swapaxes(1, 2), {}),
    "interleaved by column": (
        flat(BY_COLUMN.swapaxes(1, 2)).T,
        {"layout": "interleaved", "order": "column"},
    ),
    "every subaperture": (flat(MAPS), {}),
    "every subaperture by column": (flat(MAPS.swapaxes(2, 3)), {"order": "column"}),
    "swapped": (MAPS[:, ::-1], {"swap_xy": True}),
    "swapped and flipped": (flat(BY_ROW[:, ::-1] * [[-1], [1]]), {"swap_xy": True, "flip_y": True}),
    "flipped": (flat(BY_ROW * [[-1], [1]]), {"flip_x": True}),
    "mask from NaN": (np.where(MASK, MAPS, np.nan), {"mask": None}),
    "mask from zeros": (MAPS, {"mask": None}),
    "scaled": (MAPS / -4, {"scale": -4}),
    "with a reference": ((PACKED + PACKED[0]) / 2, {"reference": MAPS[0] / 2, "scale": 2}),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_every_layout_gives_the_same_slopes(name):
    array, options = LAYOUTS[name]
    file = opened(array, **{"mask": MASK} | options)
    np.testing.assert_array_equal(file.mask, MASK)
    np.testing.assert_allclose(file.read(), PACKED, atol=1e-5)
    np.testing.assert_allclose(file.read(slice(1, 5, 2)), PACKED[1::2], atol=1e-5)
    source = file._source
    rows = np.empty((5, np.prod(source.raw.stored.shape[1:])), source.row_format.dtype)
    source.read_raw(slice(None), rows)
    np.testing.assert_array_equal(source.row_format.decode(rows, np.dtype("f4")), file.read())
    assert len(file) == 5 and file.read(slice(9, 12)).shape == (0, PACKED.shape[1])


@pytest.mark.parametrize(
    "frame",
    [MAPS[0], MAPS[0].reshape(18, 9), PACKED[0], PACKED[:1], PACKED[:1].T, BY_ROW[0], BY_ROW[0].T],
)
def test_a_single_frame(frame):
    np.testing.assert_array_equal(opened(frame, mask=MASK).read(), PACKED[:1])


def test_a_rectangular_sensor_read_by_column():
    mask = lopsided_mask(5, 8)
    maps = frimgpu.simulate(mask, PRIOR, frames=2).slopes
    file = opened(maps.swapaxes(2, 3)[:, :, mask.T].reshape(2, -1), mask=mask, order="column")
    np.testing.assert_array_equal(file.read(), maps[:, :, mask].reshape(2, -1))


@pytest.mark.parametrize(
    ("array", "options", "message"),
    [
        (np.ones((PACKED.shape[1],) * 2), {"mask": MASK}, "give --frames-axis"),
        (MAPS[:2].reshape(2, 18, 9), {}, "give --frames-axis or --mask"),
        (PACKED, {}, "give --mask"),
        (BY_ROW.swapaxes(1, 2), {}, "give --mask"),
        (MAPS[0, 0], {}, "--y-slopes"),
        (PACKED[:, 1:], {"mask": MASK}, f"needs {PACKED.shape[1]} numbers a frame"),
        (PACKED, {"mask": "annulus"}, "give --subapertures"),
        (MAPS, {"mask": MASK * 0.7}, "--subapertures"),
        (MAPS[:0], {}, "holds no slopes"),
        (MAPS, {"units": "arcsec"}, "--wavelength .* and --pitch"),
        (MAPS, {"units": "pixel", "pitch": 1, "wavelength": 1e-6}, "--plate-scale"),
        (MAPS, {"units": "rad", "scale": 2}, "not both"),
        (MAPS, {"wavelength": 600}, "in metres"),
        (MAPS, {"scale": 0}, "scale must be"),
        (MAPS, {"reference": PACKED[0, 1:]}, "does not fit"),
    ],
)
def test_what_is_lacking_is_named(array, options, message):
    with pytest.raises(InputError, match=message):
        opened(array, **options)


def test_the_frames_axis_settles_a_square_array(random):
    square = random.normal(size=(PACKED.shape[1],) * 2).astype("f4")
    np.testing.assert_array_equal(opened(square, mask=MASK, frames_axis="last").read(), square.T)


@pytest.mark.parametrize(
    ("units", "value", "plate_scale"),
    [
        ("rad", 2e-6, None),
        ("mrad", 2e-3, None),
        ("arcsec", 0.41252961, None),
        ("pixel", 4.1252961, 0.1),
    ],
)
def test_a_tilt_of_one_wave_a_subaperture_is_two_pi(units, value, plate_scale):
    file = opened(
        np.full((2, 3, 3), value), units=units, wavelength=5e-7, pitch=0.25, plate_scale=plate_scale
    )
    np.testing.assert_allclose(file.read(), 2 * np.pi, rtol=1e-6)


def test_a_flat_frame_is_not_taken_for_padding():
    poke = np.zeros((2, 8, 8))
    poke[0, 3, 3] = 1
    assert opened(poke).mask.all()


def test_masks_from_a_pupil_image_or_an_annulus():
    image = np.zeros((10, 10))
    image[:, :5], image[:3, 5:] = 3, 3
    # The middle column of three is half lit, and the top right nine tenths.
    assert frimgpu.mask_from_pupil(image, 3).tolist() == [[1, 1, 1], [1, 1, 0], [1, 1, 0]]
    assert frimgpu.mask_from_pupil(image, 3, fill=0.92).tolist() == [
        [1, 1, 0],
        [1, 0, 0],
        [1, 0, 0],
    ]
    np.save("pupil.npy", np.kron(MASK, np.ones((7, 7))))
    np.testing.assert_array_equal(opened(PACKED, mask="pupil.npy", subapertures=9).mask, MASK)
    np.testing.assert_array_equal(
        opened(MAPS, mask="annulus", obstruction=0.3).mask, frimgpu.annulus(9, 0.3)
    )

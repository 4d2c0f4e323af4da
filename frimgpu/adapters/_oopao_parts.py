"""What frimgpu needs of OOPAO's objects."""

import cmath
import copy
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from frimgpu.adapters._descriptions import MirrorDescription, SensorDescription
from frimgpu.adapters._gain import PupilImage, given_gains, measured_gain
from frimgpu.adapters._loop import r0_at
from frimgpu.adapters._oopao_pyramid import signal_of
from frimgpu.adapters._placement import Placement
from frimgpu.common.arrays import host_array
from frimgpu.common.errors import InputError
from frimgpu.reading.units import to_radians

_MOST_DISTORTION = 0.005


def sources_of(wfs: Any) -> list[Any]:
    return wfs.src.src if wfs.src.tag == "asterism" else [wfs.src]


def described(sensors: list[Any], r0_at_500_nm: float, sensor_gain: Any) -> list[SensorDescription]:
    """Describe each source of each sensor."""
    for n, wfs in enumerate(sensors):
        if wfs.tag not in ("shackHartmann", "pyramid"):
            raise InputError(
                f"sensor {n} is a {wfs.tag}, and this adapter serves only Shack-Hartmann sensors "
                "and pyramids"
            )
    wavelength = sensors[0].wavelength_calibration
    finest = max(wfs.nSubap for wfs in sensors)
    descriptions = []
    for n, gain in enumerate(given_gains(sensor_gain, len(sensors))):
        wfs = sensors[n]
        telescope = wfs.telescope
        frames = (wfs.cam.integrationTime or 0) / telescope.samplingTime
        exposure = 1 if getattr(wfs, "is_geometric", False) else max(1, math.ceil(frames - 1e-6))
        for k, source in enumerate(sources_of(wfs)):
            name = f"sensor {n}"
            placement = _placement(wfs, source, name)
            where = tuple(source.coordinates), source.altitude, placement, exposure
            if wfs.tag == "pyramid":
                signal = signal_of(wfs, placement, name)
                descriptions.append(SensorDescription.of_pyramid(signal, gain, *where))
                continue
            mask = host_array("the mask", wfs.sh_data[f"src_{k}"].valid_subapertures)
            own_gain = gain or _gain(wfs, k, r0_at_500_nm, finest, name)
            unit = to_radians("pixel", wavelength, telescope.D, wfs.pixel_scale) / own_gain
            descriptions.append(SensorDescription(mask, unit, *where))
    return descriptions


def described_mirror(dm: Any, wavelength: float) -> MirrorDescription:
    """Describe a mirror.

    OOPAO adds its optical path to the wavefront, where frimgpu subtracts it.
    """
    return MirrorDescription(
        influence=dm.modes,
        lit=np.ones((dm.resolution, dm.resolution)),
        centre=dm.altitude_layer.center if dm.altitude is not None else dm.resolution / 2,
        scale=-2 * np.pi / wavelength,
        height=dm.altitude or 0.0,
    )


def _gain(wfs: Any, number: int, r0_at_500_nm: float, finest: int, name: str) -> float:
    """Measure a sensor's gain on copies, so that the user's objects stay as they are."""
    sensor = copy.copy(wfs)
    sensor.wavelength_calibration = wfs.telescope.src.wavelength  # the last source to pass it
    sensor.cam = camera = copy.copy(wfs.cam)
    camera.buffer_frame = []
    camera.integrationTime = camera.backgroundMap = None
    camera.photonNoise = camera.readoutNoise = camera.darkCurrent = 0
    camera.backgroundNoise = False
    camera.sensor = "CCD"  # OOPAO's EMCCD is always noisy
    source = copy.copy(sources_of(wfs)[number])
    source.phase_filtered = None
    data = copy.copy(wfs.sh_data[f"src_{number}"])
    pupil = host_array("pupil", wfs.telescope.pupil) > 0
    unit = to_radians("pixel", source.wavelength, wfs.d_subap, wfs.pixel_scale)

    def respond(phase: NDArray) -> NDArray:
        sensor.wfs_measure(source, data, phase_in=phase)
        return unit * host_array("the signal", sensor.signal)

    r0 = r0_at(source.wavelength, r0_at_500_nm) * len(pupil) / wfs.telescope.D
    image = PupilImage(pupil.shape, len(pupil) / wfs.nSubap, r0, len(pupil) / finest)
    return measured_gain(respond, image, data.nValidSubaperture, name)


def _placement(wfs: Any, source: Any, name: str) -> Placement:
    """Find a sensor's placement from what its FieldTransformer, if any, does to the pupil."""
    on_the_way = [part for tag, part in source.optical_path or () if tag == "FieldTransformer"]
    transformers = on_the_way or list(filter(None, [getattr(wfs, "em_field_transform", None)]))
    if not transformers:
        return Placement()
    side = wfs.telescope.resolution
    y, x = np.indices((side, side)) - (side - 1) / 2
    seen = []
    for image in (x, y, np.ones((side, side))):
        probe = copy.copy(source)
        probe.optical_path = []
        probe.intensity = np.ones((side, side))
        probe.OPD = image
        for transformer in transformers:
            copy.copy(transformer).relay(probe)
        seen.append(host_array("the field", probe.OPD))
    is_inside = abs(seen[2] - 1) < 1e-6
    own = (x + 1j * y)[is_inside]
    in_pupil = (seen[0] + 1j * seen[1])[is_inside]
    offset, turn, distortion = np.linalg.lstsq(np.c_[own**0, own, own.conj()], in_pupil)[0]
    if abs(distortion) > _MOST_DISTORTION * abs(turn):
        raise InputError(
            f"the FieldTransformer of {name} stretches the pupil one way, and only square lenslets "
            "are modelled; make its radialScaling and tangentialScaling equal"
        )
    dx, dy, degrees, size = np.round(
        [offset.real, offset.imag, math.degrees(cmath.phase(turn)), abs(turn)], 5
    ).tolist()
    return Placement(degrees, (dx, dy), size)

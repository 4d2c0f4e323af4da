"""pyTomoAO's configuration files, as the table of a system file."""

from typing import Any

import numpy as np

from frimgpu.common.errors import InputError
from frimgpu.model.sensors.shack_hartmann import MAX_SUBAPERTURES
from frimgpu.model.tomography.parts import MOST
from frimgpu.reading.systems.foreign import Section, layers_table, note_of, rounded

_NOISE = 0.5  # radians
_PADDING = 4  # lenslets that pyTomoAO adds to the width of which its offsets are fractions


def from_sections(sections: dict[str, Any]) -> dict[str, Any]:
    sensor, air, lasers = (
        Section(name, sections.get(name))
        for name in ("lgs_wfs_parameters", "atmosphere_parameters", "lgs_asterism")
    )
    fit, mirrors = (
        Section(name, sections.get(name) or {})
        for name in ("tomography_parameters", "dm_parameters")
    )
    heights = 1000 * air.array("altitude").ravel()
    columns = [air.by_layer(key, len(heights)) for key in ("fractionnalR0", "L0")]
    columns += [air.by_layer(key, len(heights), 0) for key in ("windSpeed", "windDirection")]
    strength = {"r0": air.number("r0"), "r0_wavelength": air.number("wavelength")}
    assumed = [
        f"the slopes have {_NOISE} rad of noise",
        "the lasers measure tilt, as there is no tilt star",
    ]
    return {
        "note": note_of("pyTomoAO", assumed),
        "diameter": sensor.number("D"),
        "wavelength": lasers.number("LGSwavelength"),
        "zenith_angle": air.number("zenithAngleInDeg", 0),
        "targets": _targets(fit),
        "mirror_heights": rounded(mirrors.array("dmHeights", 0).ravel()),
        "atmosphere": strength | layers_table(heights, *columns),
        "stars": [_lasers(lasers, sensor)],
    }


def _targets(fit: Section) -> list:
    across = fit.count("nFitSrc", int(MOST["targets"] ** 0.5), 1)
    along = np.linspace(-0.5, 0.5, across) * fit.number("fovOptimization", 0) * (across > 1)
    return rounded(np.stack(np.meshgrid(along, along), axis=-1).reshape(-1, 2))


def _lasers(lasers: Section, sensor: Section) -> dict[str, Any]:
    count = lasers.count("nLGS", MOST["stars"])
    across = sensor.count("nLenslet", MAX_SUBAPERTURES)
    pitch = sensor.number("D") / across
    mask = sensor.array("validLLMap")
    if mask.shape != (across, across):
        raise InputError(
            f"validLLMap must be {across} x {across}, as nLenslet says, not {mask.shape}"
        )
    rotations = sensor.array("wfsLensletsRotation", [0] * count)
    offsets = sensor.array("wfsLensletsOffset", [[0] * count] * 2)
    if rotations.shape != (count,) or offsets.shape != (2, count):
        raise InputError(
            f"for {count} lasers, wfsLensletsRotation needs {count} angles, and "
            "wfsLensletsOffset two such rows"
        )
    # pyTomoAO takes the offset away from its grid's points.
    offsets = -offsets.T * (across + _PADDING) * pitch
    angles = np.arange(count) * 360 / count
    return {
        "kind": "laser",
        "noise": _NOISE,
        "ignore": [],
        "height": lasers.number("baseLGSHeight"),
        "polar_directions": rounded(np.c_[np.full(count, lasers.number("radiusAst")), angles]),
        "rotation": rounded(np.degrees(rotations)) if rotations.any() else None,
        "offset": rounded(offsets) if offsets.any() else None,
        "pitch": pitch,
        "mask": (mask != 0).astype(int).tolist(),
    }

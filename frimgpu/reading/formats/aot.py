"""AOT, the adaptive-optics telemetry standard."""

from typing import Any

import numpy as np

from frimgpu.common.errors import InputError
from frimgpu.common.messages import Finding, note
from frimgpu.model.sensors.shack_hartmann import lit_width
from frimgpu.model.tomography.parts import ARCSEC
from frimgpu.reading.formats.aot_loops import recording_of
from frimgpu.reading.formats.aot_tables import (
    image_at,
    main_telescope,
    positive,
    referred,
    row_named,
    rows_of,
)
from frimgpu.reading.options import ANY_SENSOR, SlopeOptions
from frimgpu.reading.storage.contents import Contents


def read(hdus: Any, plain: Contents, options: SlopeOptions) -> Contents:
    sensors = rows_of(hdus, "AOT_WAVEFRONT_SENSORS")
    sensor = _choose(sensors, options.sensor)
    names = [row["UID"] for row in sensors if row["TYPE"] == "Shack-Hartmann"]
    contents = Contents({}, radians_mean="rad", sensors=names)
    columns = {
        "slopes": "MEASUREMENTS",
        "mask": "SUBAPERTURE_MASK",
        "reference": "REF_MEASUREMENTS",
    }
    for name, column in columns.items():
        if name == "slopes" or sensor.get(column):
            _add_image(contents, name, sensor.get(column), plain, options)
    if "slopes" not in contents.arrays:
        raise InputError(f"the measurements of sensor {sensor['UID']!r} are not in this file")
    of_kind = rows_of(hdus, "AOT_WAVEFRONT_SENSORS_SHACK_HARTMANN")
    details = sensor | next((row for row in of_kind if row["UID"] == sensor["UID"]), {})
    for column in ("OPTICAL_GAIN", "CENTROID_GAINS") if options.optical_gain is None else ():
        _doubt_gain(contents, column, details.get(column), plain)
    if "slopes" not in contents.units:
        contents.needs["scale"] = "it does not give the slopes' unit: give --units or --scale"
    if "mask" not in contents.arrays and len(contents.arrays["slopes"].shape) == 3:
        contents.needs["mask"] = "it does not say where its subapertures lie: give --mask"

    detector = row_named(hdus, "AOT_DETECTORS", referred(sensor.get("DETECTOR_UID"))[1])
    telescope = main_telescope(hdus)
    frames = contents.arrays["slopes"].shape[0]
    diameter = positive(telescope.get("ENCLOSING_D", telescope.get("ENCLOSING_DIAMETER")))
    recording = recording_of(hdus, sensor, detector, frames, plain)
    contents.recording = recording._replace(diameter=diameter)
    for part, row in (("sensor", sensor), ("detector", detector), ("telescope", telescope)):
        _note_transformation(contents, part, row.get("TRANSFORMATION_MATRIX"), plain)
    pixel = positive(detector.get("PIXEL_SCALE"))
    mask = contents.arrays.get("mask")
    contents.options = {
        "wavelength": positive(sensor.get("WAVELENGTH")),
        "plate_scale": pixel and pixel / ARCSEC,
        "pitch": diameter / lit_width(mask.whole()) if diameter and mask else None,
        "frames_axis": "first",
    }
    return contents


def _add_image(
    contents: Contents, name: str, reference: Any, plain: Contents, options: SlopeOptions
) -> None:
    wants_own = isinstance(options.reference, str) and options.reference == "own"
    is_needed = {"slopes": True, "mask": options.mask is None, "reference": wants_own}[name]
    if is_needed or referred(reference)[0] == "INTREF":
        stored, unit = image_at(reference, name, plain, contents.other_files)
        if stored is not None:
            contents.arrays[name] = stored
        if unit is not None:
            contents.units[name] = unit


def _doubt_gain(contents: Contents, column: str, reference: Any, plain: Contents) -> None:
    """Doubt gains that are not 1.

    The standard does not say whether the measurements include them.
    """
    kind, target = referred(reference)
    key = plain.find(target) if kind == "INTREF" else None
    gains = plain.arrays[key].whole() if key else np.full(1, np.nan if kind else 1.0)
    if not np.allclose(gains, 1):
        size = f" of about {np.nanmedian(gains):.3g}" if np.isfinite(gains).any() else ""
        contents.findings.append(
            Finding(
                f"it records {column}{size}, and AOT leaves open whether the slopes are corrected "
                "for that",
                "give --optical-gain 1 if they are, or else the gain to divide them by",
            )
        )


def _note_transformation(contents: Contents, part: str, reference: Any, plain: Contents) -> None:
    kind, target = referred(reference)
    key = plain.find(target) if kind == "INTREF" else None
    matrices = plain.arrays[key].whole() if key else np.zeros(0)
    is_identity = matrices.shape[-2:] == (3, 3) and np.allclose(matrices, np.eye(3), atol=1e-6)
    if kind and not is_identity:
        contents.is_in_own_frame = True
        contents.findings.append(
            note(
                f"it records a TRANSFORMATION_MATRIX for the {part}, which was not applied",
                "the phase is in the sensor's own frame, and may be mirrored, turned or "
                "shifted on the sky",
            )
        )


def _choose(sensors: list[dict[str, Any]], wanted: str | None) -> dict[str, Any]:
    """Choose a sensor by name or by row. With no choice, take the only Shack-Hartmann sensor."""
    names = ", ".join(f"{row['UID']!r} ({row['TYPE']})" for row in sensors) or "none"
    if wanted in (None, ANY_SENSOR):
        found = [row for row in sensors if row["TYPE"] == "Shack-Hartmann"]
        if len(found) > 1 and wanted is None:
            raise InputError(
                f"it holds several sensors, {names}; choose one with --sensor, or give --system"
            )
    else:
        found = [row for row in sensors if row["UID"] == wanted]
        found = found or [row for number, row in enumerate(sensors) if str(number) == str(wanted)]
    if not found or found[0]["TYPE"] != "Shack-Hartmann":
        which = "" if wanted in (None, ANY_SENSOR) else f" called {wanted!r}"
        raise InputError(f"it has no Shack-Hartmann sensor{which}; its sensors are {names}")
    return found[0]

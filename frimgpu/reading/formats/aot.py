"""AOT, the adaptive-optics telemetry standard."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from frimgpu.common.errors import InputError
from frimgpu.model.sensors.shack_hartmann import lit_width
from frimgpu.model.tomography.parts import ARCSEC
from frimgpu.reading.options import ANY_SENSOR, SlopeOptions
from frimgpu.reading.storage.contents import Contents


def recognises(header: Any) -> bool:
    return "AOT-VERS" in header


def read(hdus: Any, plain: Contents, options: SlopeOptions) -> Contents:
    sensors = _rows(hdus, "AOT_WAVEFRONT_SENSORS")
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
    of_kind = _rows(hdus, "AOT_WAVEFRONT_SENSORS_SHACK_HARTMANN")
    details = sensor | next((row for row in of_kind if row["UID"] == sensor["UID"]), {})
    for column in ("OPTICAL_GAIN", "CENTROID_GAINS"):
        _warn_of_gain(contents, column, details.get(column), plain)
    if "slopes" not in contents.units:
        contents.needs["scale"] = "it does not give the slopes' unit: give --units or --scale"

    detector_name = _reference(sensor.get("DETECTOR_UID"))[1]
    detector = next((r for r in _rows(hdus, "AOT_DETECTORS") if r["UID"] == detector_name), {})
    telescopes = _rows(hdus, "AOT_TELESCOPES")
    telescope = next((r for r in telescopes if r.get("TYPE") == "Main Telescope"), {})
    for part, row in (("sensor", sensor), ("detector", detector), ("telescope", telescope)):
        _warn_of_transformation(contents, part, row.get("TRANSFORMATION_MATRIX"), plain)
    diameter = _number(telescope.get("ENCLOSING_D", telescope.get("ENCLOSING_DIAMETER")))
    pixel = _number(detector.get("PIXEL_SCALE"))
    mask = contents.arrays.get("mask")
    contents.options = {
        "wavelength": _number(sensor.get("WAVELENGTH")),
        "plate_scale": pixel and pixel / ARCSEC,
        "pitch": diameter / lit_width(mask.whole()) if diameter and mask else None,
        "frames_axis": "first",
    }
    return contents


def _add_image(
    contents: Contents, name: str, reference: Any, plain: Contents, options: SlopeOptions
) -> None:
    """An image of this file, or of one beside it."""
    kind, target = _reference(reference)
    wants_own = isinstance(options.reference, str) and options.reference == "own"
    is_needed = {"slopes": True, "mask": options.mask is None, "reference": wants_own}[name]
    if kind == "INTREF":
        holder = plain
        key = plain.find(target)
    elif not kind or not is_needed:
        return
    elif kind == "FILEREF" and Path(target).name == target:
        path = plain.other_files[0].with_name(target)
        assert plain.read_linked
        holder = plain.read_linked(path)
        number = str(reference).rpartition(">")[2].strip()
        key = holder.find(number) if number else next(iter(holder.arrays), None)
        contents.other_files.append(path)
    else:
        raise InputError(
            f"its {name} are kept at {target}, which frimgpu does not fetch; put them in a file "
            "beside this one, and reconstruct that"
        )
    if key is not None:
        contents.arrays[name] = holder.arrays[key]
        if key in holder.units:
            contents.units[name] = holder.units[key]


def _warn_of_gain(contents: Contents, column: str, reference: Any, plain: Contents) -> None:
    """The standard does not say whether the measurements have these gains applied."""
    kind, target = _reference(reference)
    key = plain.find(target) if kind == "INTREF" else None
    gains = plain.arrays[key].whole() if key else np.full(1, np.nan if kind else 1.0)
    if not np.allclose(gains, 1):
        size = f" of about {np.nanmedian(gains):.3g}" if np.isfinite(gains).any() else ""
        contents.warnings.append(
            f"it records {column}{size}, which was not applied; if the measurements do not include "
            "it already, correct them, or give --scale"
        )


def _warn_of_transformation(contents: Contents, part: str, reference: Any, plain: Contents) -> None:
    kind, target = _reference(reference)
    key = plain.find(target) if kind == "INTREF" else None
    matrices = plain.arrays[key].whole() if key else np.zeros(0)
    is_identity = matrices.shape[-2:] == (3, 3) and np.allclose(matrices, np.eye(3), atol=1e-6)
    if kind and not is_identity:
        contents.is_in_own_frame = True
        contents.warnings.append(
            f"it records a TRANSFORMATION_MATRIX for the {part}, which was not applied; the phase "
            "is in the sensor's own frame, and may be mirrored, turned or shifted on the sky"
        )


def _choose(sensors: list[dict[str, Any]], wanted: str | None) -> dict[str, Any]:
    """By name or by row; with no choice, the only Shack-Hartmann sensor."""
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


def _rows(hdus: Any, table: str) -> list[dict[str, Any]]:
    if table not in hdus or hdus[table].data is None:
        return []
    return [{name: row[name] for name in row.array.names} for row in hdus[table].data]


def _reference(text: Any) -> tuple[str, str]:
    """INTREF<name> as ("INTREF", "name")."""
    kind, _, rest = str(text or "").partition("<")
    return kind, rest.rpartition(">")[0]


def _number(value: Any) -> float | None:
    return float(value) if value is not None and math.isfinite(value) and value > 0 else None

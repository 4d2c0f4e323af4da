"""Reads the reference slopes, which are subtracted from every frame."""

from contextlib import nullcontext
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.arrays import host_array
from frimgpu.common.errors import InputError
from frimgpu.common.messages import Finding, counted, note
from frimgpu.model.decoding import lost_spots
from frimgpu.model.sensors.shack_hartmann import ShackHartmann
from frimgpu.reading import units
from frimgpu.reading.formats import naming_file, read_contents
from frimgpu.reading.options import SlopeOptions, as_path
from frimgpu.reading.slopes import layouts
from frimgpu.reading.slopes.selection import Selected, factor_for, slopes_in
from frimgpu.reading.storage.contents import Contents
from frimgpu.reading.storage.stored import Loaded, Stacked, Stored


def reference_frame(
    contents: Contents,
    slopes: Selected,
    template: layouts.Template,
    sensor: ShackHartmann,
    options: SlopeOptions,
) -> NDArray:
    """Return the mean reference as one flattened frame, in the unit and layout of the `slopes`."""
    path = as_path(options.reference)
    unit = None
    with naming_file(path) if path else nullcontext():
        if path is not None:
            own = SlopeOptions(y_slopes=options.y_reference, swap_xy=options.swap_xy)
            own = replace(own, pixel_size=options.pixel_size, pitch=options.pitch)
            _, _, stored, unit = slopes_in(path, read_contents(path, own), own)
        elif not isinstance(options.reference, str):
            stored = _from_arrays(options)
        elif (key := contents.nearest(slopes.key, "reference")) is not None:
            stored = contents.arrays[key]
            unit = contents.units.get(key)
        else:
            raise InputError('it holds no array called "reference"')
        ratio = _unit_ratio(unit, slopes.unit, contents.radians_mean, options)
        return ratio * _laid_out(stored, template, sensor, options, contents.findings)


def _from_arrays(options: SlopeOptions) -> Stored:
    x = Loaded.of(host_array("reference", options.reference))
    if options.y_reference is None:
        return x
    y = Loaded.of(host_array("y_reference", options.y_reference))
    if x.shape != y.shape:
        raise InputError(f"the x reference has shape {x.shape} and the y reference {y.shape}")
    return Stacked([x, y], max(0, len(x.shape) - 2))


def _unit_ratio(
    unit: str | None, of_slopes: str | None, radians_mean: str, options: SlopeOptions
) -> float:
    """Return the factor from the reference's unit to the slopes'.

    If only one states a unit, the other is taken to share it.
    """
    if unit is None or units.spelt(unit) == units.spelt(of_slopes or options.units or unit):
        is_settled = of_slopes or options.units or options.scale or options.plate_scale
        if unit and not (is_settled or options.focal_length) and units.spelt(unit) != "rad":
            raise InputError(f"the reference is in {unit}; say the slopes' unit with --units")
        return 1.0
    wanted = units.unit_named(of_slopes, radians_mean) if of_slopes else options.units
    names = units.unit_named(unit, radians_mean), str(wanted)
    if {"phase", "waves"}.isdisjoint(names):  # these two lengths then cancel
        options = replace(options, pitch=1.0, wavelength=1e-6)
    return factor_for(names[0], options) / factor_for(names[1], options)


def _laid_out(
    stored: Stored,
    wanted: layouts.Template,
    sensor: ShackHartmann,
    options: SlopeOptions,
    findings: list[Finding],
) -> NDArray:
    loose = replace(options, layout=None, frames_axis=None)
    for reading in stored.readings():
        if found := layouts.matching(reading.stored.shape, sensor, loose):
            break
    else:
        raise layouts.mismatch(stored.shape, sensor, loose, "--y-reference")
    template = layouts.only(found)
    values = reading.stored.whole().astype(float)
    axis = template.frames_axis
    frames = values[None] if axis is None else np.moveaxis(values, axis, 0)
    layout = options.layout
    order = options.order
    mask = sensor.mask
    source = template.positions(sensor, layout if template.frame in "MA" else None, order)
    packed = frames.reshape(len(frames), -1)[:, source[:, mask]]
    if not options.keep_zeros and (lost := _lost_in(packed)).any():
        packed = np.where(lost[:, None], np.nan, packed)
        findings.append(
            note(f"{lost.sum()} spots of the reference are exactly zero, and were left out")
        )
    counts = np.count_nonzero(~np.isnan(packed), axis=0)
    if lacking := int((counts == 0).any(axis=0).sum()):
        findings.append(
            note(f"the reference lacks {counted(lacking, 'subaperture')}, left out too")
        )
    frame = np.zeros(2 * mask.size)
    means = np.nansum(packed, axis=0) / np.where(counts, counts, np.nan)
    frame[wanted.positions(sensor, layout, order)[:, mask]] = means
    return frame


def _lost_in(packed: NDArray) -> NDArray:
    """Mark a reference's lost spots and the zeros of its blank frames, as (frames, valid).

    `packed` is (frames, 2, valid). If every frame is mostly zero, the zeros are true values.
    """
    lost = lost_spots(*packed.swapaxes(0, 1))
    return lost & (2 * lost.sum(axis=1) < np.count_nonzero(~np.isnan(packed[:, 0]), axis=1)).any()

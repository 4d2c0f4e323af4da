"""Which decoder a file's layout and the options call for."""

import math

import numpy as np
from numpy.typing import NDArray

from frimgpu.model.decoding import Decoder
from frimgpu.model.sensors.shack_hartmann import ShackHartmann
from frimgpu.reading.options import SlopeOptions
from frimgpu.reading.slopes.layouts import Template


def decoder_of(
    template: Template,
    sensor: ShackHartmann,
    options: SlopeOptions,
    scale: float,
    reference: NDArray | None,
) -> Decoder:
    mask = sensor.mask
    positions = template.positions(sensor, options.layout, options.order)
    if template.map_shape and options.order == "column":  # maps indexed [x, y]
        mask = mask.T
        positions = positions.swapaxes(1, 2)
    positions = positions[::-1] if options.swap_xy else positions
    signs = [-1.0 if flipped else 1.0 for flipped in (options.flip_x, options.flip_y)]
    factors = np.repeat(signs, sensor.valid) * scale
    turn = math.radians(options.turn) if options.turn else None
    return Decoder(mask, positions[:, mask].ravel(), factors, reference, options.keep_zeros, turn)


def is_packed_already(decoder: Decoder, template: Template) -> bool:
    """Whether the file's frames are packed slopes in radians."""
    is_in_order = np.array_equal(decoder.positions, np.arange(len(decoder.positions)))
    return decoder.keeps_values and is_in_order and template.frame in ("M", "CV", "VC")

"""Launches `kernels/frames/convert.cu`. Make and use each step in one CUDA stream."""

import numpy as np
from numpy.typing import NDArray

from frimgpu.backends import Centre, Decode, Finish, FrameKernels
from frimgpu.backends.cupy.launch import Kernels, upload
from frimgpu.common.arrays import Array
from frimgpu.model.decoding import RowFormat


class CupyFrameKernels(FrameKernels):
    def decodes_in_place(self, row_bytes: int, slope_bytes: int) -> bool:
        return False

    def decoding(self, form: RowFormat) -> Decode:
        kernels = Kernels(self.dtype)
        positions, reference, factors = form.terms()
        size = form.dtype.itemsize
        described = kernels.struct(
            "RowFormat",
            positions=upload(positions, np.int32),
            reference=upload(reference, float),
            factors=upload(factors, float),
            constants=upload(form.constants(), float),
            count=len(positions) // 2,
            kind="fiu".index(form.dtype.kind),
            bytes=size,
            is_swapped=not form.dtype.isnative,
            is_turned=bool(form.decoder.turn),
            keeps_zeros=bool(form.decoder.keep_zeros),
        )

        def decode(rows: Array, slopes: Array, valid: Array) -> None:
            width = rows.shape[1] // size
            kernels.launch("decode_frames", len(rows), described, rows, width, slopes, valid)

        return decode

    def centring(self, mask: NDArray) -> Centre:
        kernels = Kernels(self.dtype)
        lit = upload(mask, np.uint8)

        def centre(corners: Array, centres: Array) -> None:
            kernels.launch("centre_maps", len(corners), corners, lit, *mask.shape, centres)

        return centre

    def finishing(self, scale: float, swaps: bool) -> Finish:
        kernels = Kernels(self.dtype)
        factor = upload(np.array([scale]), self.dtype) if swaps or scale != 1 else None

        def finish(maps: Array, squares: Array) -> None:
            kernels.launch("finish_maps", len(maps), maps, maps.shape[1], factor, swaps, squares)

        return finish

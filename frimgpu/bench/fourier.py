"""The Fourier reconstructor, as a peer: three real transforms, and not exact on a real pupil."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from frimgpu.bench.case import Case

_POINTS_AT_A_TIME = 1 << 15  # so that the transforms stay in cache


class FourierPeer:
    """This is a Wiener filter on Fried slopes, continued beyond the pupil and made periodic.

    x slopes are continued along columns and y slopes along rows, which keeps them a gradient around
    a convex pupil, though not across an obstruction. The mean tilt bypasses the transforms.
    """

    def __init__(self, case: Case) -> None:
        sensor = case.problem.sensor
        self._mask = sensor.mask
        self._support = sensor.support
        self._side = side = fft.next_fast_len(case.size + case.size // 8, real=True)
        sources = [
            ndimage.distance_transform_edt(~sensor.mask, costs, return_indices=True)[1]
            for costs in ((1, case.size), (case.size, 1))
        ]
        flat = [np.ravel_multi_index(tuple(each), sensor.shape) for each in sources]
        self._sources = np.stack([flat[0], flat[1] + sensor.mask.size])

        fy = fft.fftfreq(side)[:, None]
        fx = fft.rfftfreq(side)
        ey = np.exp(2j * np.pi * fy)
        ex = np.exp(2j * np.pi * fx)
        sensing = np.stack([(ex - 1) * (ey + 1), (ey - 1) * (ex + 1)]) / 2
        inverse_spectrum = (fx**2 + fy**2) ** (11 / 6) / 0.0229
        power = (abs(sensing) ** 2).sum(axis=0) + case.noise**2 * inverse_spectrum
        power[0, 0] = np.inf
        self._filter = (sensing.conj() / power).astype(np.complex64)
        self._ramp = np.arange(case.size + 1, dtype=np.float32)
        self._mean = (sensor.support / sensor.support.sum()).astype(np.float32)

    def __call__(self, slopes: NDArray) -> NDArray:
        phase = np.empty((len(slopes), *self._support.shape), np.float32)
        step = max(1, _POINTS_AT_A_TIME // self._side**2)
        for first in range(0, len(slopes), step):
            phase[first : first + step] = self._solve(slopes[first : first + step])
        return phase

    def _solve(self, slopes: NDArray) -> NDArray:
        size = len(self._mask)
        side = self._side
        d = slopes.reshape(len(slopes), -1).take(self._sources, axis=1)
        tilt = d.mean(axis=(2, 3))
        grid = np.empty((len(d), 2, side, side), np.float32)
        grid[..., :size, :size] = d - tilt[..., None, None]
        # Each row must add up to no phase at all, and so must each column.
        blend = np.linspace(0, 1, side - size + 2, dtype=np.float32)[1:-1]
        for along, across, rows in (
            (grid[:, 0], grid[:, 1], size),
            (grid[:, 1].swapaxes(1, 2), grid[:, 0].swapaxes(1, 2), side),
        ):
            along = along[:, :rows]
            across = across[:, :rows]
            along[..., size:] = -along[..., :size].sum(axis=2, keepdims=True) / (side - size)
            across[..., size:] = (
                across[..., size - 1 : size] * (1 - blend) + across[..., :1] * blend
            )
        spectrum = fft.rfft2(grid) * self._filter
        w = fft.irfft2(spectrum[:, 0] + spectrum[:, 1], (side, side))[:, : size + 1, : size + 1]
        w = w + tilt[:, :1, None] * self._ramp + tilt[:, 1:, None] * self._ramp[:, None]
        return (w - np.tensordot(w, self._mean)[:, None, None]) * self._support

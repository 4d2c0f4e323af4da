"""A chunk's way out: its phase as the output has it, and each frame's numbers."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from frimgpu.backends.bus import Bus, Room
from frimgpu.backends.frame_kernels import FrameKernels
from frimgpu.common.compiling import compiling
from frimgpu.common.devices import Array
from frimgpu.reconstructor.result import Result
from frimgpu.runs.intake import Slopes
from frimgpu.writing.presentation import Presentation


class SolvedChunk(NamedTuple):
    """`phase` is as the output has it. It is None if there is none to write."""

    chunk: slice
    phase: NDArray | None
    statistics: NDArray
    compiling: float  # seconds, in that worker since its first chunk


class Outlet:
    """Make and `convert` in the bus's lane outward. `stored` has the output's byte order."""

    def __init__(
        self,
        shown: Presentation,
        statistics: np.dtype,
        stored: np.dtype,
        kernels: FrameKernels,
        bus: Bus,
    ) -> None:
        self._shown = shown
        self._statistics = statistics
        self._stored = stored
        self._bus = bus
        self._compiled_before = compiling.seconds
        self._samples = int(shown.support.sum())
        self._centre = kernels.centring(shown.mask) if shown.samples == "centres" else None
        conversion = (1.0, False) if shown.no_phase else (shown.scale, not stored.isnative)
        self._finish = kernels.finishing(*conversion)
        self._fit = None
        if shown.zernikes:
            self._fit = bus.table(shown.zernike_fit().astype(kernels.dtype))

    def convert(self, result: Result, slopes: Slopes, room: Room) -> dict[str, Array]:
        """The arrays to download, by name. It uses up the result's phase."""
        xp = self._bus.xp
        phase = result.phase
        if not slopes.commands_known.all():
            phase[xp.asarray(np.flatnonzero(~slopes.commands_known))] = np.nan
        maps = phase.reshape(-1, *phase.shape[-2:])
        arrays = {f"valid {n}": each for n, each in enumerate(slopes.valid)}
        for name in {"iterations", "converged", "chi2", "rejected"} & {*self._statistics.names}:  # type: ignore[misc]
            arrays[name] = getattr(result, name)
        if self._fit is not None:
            arrays["zernikes"] = self._bus.product(maps.reshape(len(maps), -1), self._fit.T)
        if self._centre:
            corners, maps = maps, room("centres", (len(maps), *self._shown.mask.shape), maps.dtype)
            self._centre(corners, maps)
        arrays["squares"] = xp.empty(len(maps), float)
        self._finish(maps.reshape(len(maps), -1), arrays["squares"])
        if not self._shown.no_phase:
            arrays["phase"] = maps.reshape(*phase.shape[:-2], *maps.shape[1:])
        return arrays

    def collect(self, chunk: slice, arrays: dict[str, NDArray]) -> SolvedChunk:
        """From what `convert` gave, once that is on the host."""
        arrays = arrays | {
            "rms": np.sqrt(arrays["squares"] / self._samples) * self._shown.scale,
            "valid": np.column_stack([each for name, each in arrays.items() if "valid" in name]),
        }
        statistics = np.empty(len(arrays["chi2"]), self._statistics)
        for name in self._statistics.names or ():
            statistics[name] = arrays[name].reshape(statistics[name].shape)
        is_unknown = ~arrays["commands_known"]
        statistics["converged"][is_unknown] = False
        statistics["chi2"][is_unknown] = np.nan
        phase = arrays["phase"].view(self._stored) if "phase" in arrays else None
        return SolvedChunk(chunk, phase, statistics, compiling.seconds - self._compiled_before)

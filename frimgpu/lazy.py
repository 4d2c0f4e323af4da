"""Dask arrays of slopes in, lazy Dask arrays out."""

import hashlib
import pickle
import threading
from collections import OrderedDict
from typing import Any

import numpy as np

from frimgpu import arrays
from frimgpu.errors import InputError
from frimgpu.result import Result

_KEPT = 4
_unpacked: OrderedDict[str, Any] = OrderedDict()
_lock = threading.Lock()


class Parcel:
    """An object on its way to workers. Each process unpacks it once, however many tasks it runs."""

    def __init__(self, content: Any) -> None:
        import cloudpickle  # unlike pickle, it takes a lambda in a StructureFunction

        self._pickled = cloudpickle.dumps(content)
        self.token = hashlib.sha256(self._pickled).hexdigest()

    def open(self) -> Any:
        with _lock:
            if self.token not in _unpacked:
                _unpacked[self.token] = pickle.loads(self._pickled)
                if len(_unpacked) > _KEPT:
                    _unpacked.popitem(last=False)
            return _unpacked[self.token]


def reconstruct_lazily(reconstructor: Any, slopes: Any, **options: Any) -> Result:
    """One task for each chunk of frames; nothing is computed yet."""
    import dask
    import dask.array

    if np.isnan(slopes.shape).any():
        raise InputError("the Dask array's shape is unknown; call compute_chunk_sizes() first")
    _, single = arrays.frame_layout(reconstructor._sensor, slopes.shape)
    frames = slopes[None] if single else slopes
    frames = frames.rechunk(dict.fromkeys(range(1, frames.ndim), -1))
    total, parcel = max(1, len(frames)), Parcel(reconstructor)
    shared = dask.delayed(parcel, name=f"reconstructor-{parcel.token}", traverse=False)
    solve = dask.delayed(_solve, pure=True, nout=4)
    tasks = [solve(shared, block, total, options) for block in frames.to_delayed().ravel()]

    real = reconstructor.dtype
    kinds = (reconstructor.support.shape, real), ((), np.int32), ((), bool), ((), real)
    fields = []
    for field, (shape, dtype) in enumerate(kinds):
        meta = dask.array.utils.meta_from_array(frames, 1 + len(shape), dtype)
        blocks = [
            dask.array.from_delayed(task[field], (count, *shape), meta=meta)
            for task, count in zip(tasks, frames.chunks[0], strict=True)
        ]
        fields.append(dask.array.concatenate(blocks)[0 if single else slice(None)])
    used = reconstructor._engine.choose(total, options["iterations"])
    phase, iterations, converged, chi2 = fields
    return Result(phase, iterations, converged, chi2, used)


def _solve(parcel: Parcel, slopes: Any, total: int, options: dict[str, Any]) -> tuple[Any, ...]:
    result = parcel.open().reconstruct(slopes, total_frames=total, **options)
    return result.phase, result.iterations, result.converged, result.chi2

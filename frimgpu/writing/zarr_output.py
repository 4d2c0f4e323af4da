"""An output as a Zarr group of version 3, with the names and coordinates that xarray looks for."""

import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.extras import optional_module
from frimgpu.common.folders import flush
from frimgpu.writing.cubes import ChunkFiles, Container
from frimgpu.writing.record import Record

_NUMBERS_IN_A_CHUNK = 1 << 20  # of what is not the phase


class Zarr(Container):
    """A Zarr output is not compressed, which would slow the run and hardly shrink the phase."""

    cube_type = ChunkFiles

    def __init__(self) -> None:
        self._zarr = optional_module("zarr", "zarr", "writing Zarr")

    def begin(self, path: Path, record: Record) -> int:
        path.mkdir()
        if record.has_phase:
            self._create(
                path,
                "phase",
                record,
                shape=record.shape,
                dtype=record.dtype,
                chunks=(record.chunk, *record.shape[1:]),
                serializer=self._zarr.codecs.BytesCodec(endian="little"),
                compressors=None,
                fill_value=np.nan,
                chunk_key_encoding={"name": "default", "separator": "."},
            )
        return 0

    def finish(self, path: Path, start: int, record: Record, frames: NDArray) -> Path:
        arrays = record.arrays(frames) | {"frame": np.arange(*record.settings["frames"])}
        if count := record.presentation.zernikes:
            arrays["noll"] = np.arange(2, 2 + count)
        for name, values in arrays.items():
            rows = max(1, min(len(values), _NUMBERS_IN_A_CHUNK // values[0].size))
            layout = {"shape": values.shape, "chunks": (rows, *values.shape[1:])}
            self._create(path, name, record, dtype=values.dtype, **layout)[...] = values
        stated = record.plain_parameters() | {"parameters": json.dumps(record.parameters)}
        store = self._zarr.storage.LocalStore(path)
        self._zarr.open_group(store, mode="a", zarr_format=3).attrs.update(stated)
        with warnings.catch_warnings(action="ignore"):  # that it is not in the standard yet
            self._zarr.consolidate_metadata(store)
        for each in path.rglob("*"):
            if not each.name.startswith("c."):  # the phase's chunks are on the disk already
                flush(each)
        return path

    def _create(self, path: Path, name: str, record: Record, **layout: Any) -> Any:
        unit = record.units().get(name)
        return self._zarr.create_array(
            self._zarr.storage.LocalStore(path / name),
            dimension_names=record.dimensions(name),
            attributes={} if unit is None else {"units": unit},
            overwrite=True,
            zarr_format=3,
            **layout,
        )

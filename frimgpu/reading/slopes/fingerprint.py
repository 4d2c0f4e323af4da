"""Tells whether a file of slopes, or the way it is read, has changed."""

import hashlib
import os
from typing import Any

import numpy as np

from frimgpu.common.folders import extent_of, files_of
from frimgpu.reading.slopes.source import Source

SAMPLED_BYTES = 1 << 20
_SAMPLED_FILES = 16  # of a folder


def fingerprint(source: Source) -> dict[str, Any]:
    """Changes when the frames or their meaning do. Large files are only sampled."""
    given = source.given
    digest = hashlib.sha256(repr((source.frames.template, given.dataset, given.sensor)).encode())
    for part in source.decoder:
        digest.update(b"" if part is None else np.ascontiguousarray(part).tobytes())
    if mirrors := source.mirrors:
        sizes = abs(np.nan_to_num(mirrors.response)).sum(axis=0)
        digest.update(f"{sizes.sum():.5g} {sizes @ np.arange(len(sizes)):.5g}".encode())
        if not isinstance(given.commands, str | os.PathLike | None):
            digest.update(np.ascontiguousarray(given.commands).data)
        for commands in mirrors.commands:
            digest.update(np.r_[commands.delay, commands.offset].tobytes())
    stamps = []
    for path in source.slope_paths():
        extent = extent_of(path)
        stamps.append([extent.size, extent.modified_ns])
        files = files_of(path)
        for each in files[:: -(-len(files) // _SAMPLED_FILES)]:
            with each.open("rb") as file:
                digest.update(file.read(SAMPLED_BYTES))
                file.seek(max(0, each.stat().st_size - SAMPLED_BYTES))
                digest.update(file.read())
    return {"stamps": stamps, "digest": digest.hexdigest()}

"""Writes a system's reconstruction matrix to a file, block by block, so that it can resume."""

from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from frimgpu._version import __version__
from frimgpu.common.checks import magnitude
from frimgpu.common.errors import InputError
from frimgpu.common.messages import Doubts
from frimgpu.reading.systems.system_file import load_system
from frimgpu.reconstructor.matrices import summed_rows
from frimgpu.reconstructor.setup import setup_of
from frimgpu.tomography.system import announce_system, recorded_system
from frimgpu.writing.atomic import check_target
from frimgpu.writing.matrix_file import MatrixFits, MatrixRecord, parameters_in
from frimgpu.writing.partial import (
    PartialOutput,
    advising_on_room,
    check_unfinished,
    discard_finished,
)


def write_matrix(
    source: str,
    output: Path,
    *,
    overwrite: bool,
    resume: bool,
    force: bool,
    tolerance: float,
    progress: Callable[[int, int], object] | None,
    **options: Any,
) -> tuple[tuple[int, int], int]:
    """Write the matrix, and return its shape and how many rows had to be built.

    The `options` go to the `Tomograph`.
    """
    if output.suffix.lower() not in (".fits", ".fit"):
        raise InputError(f"a matrix is written as FITS; name it {output.stem}.fits")
    may_be_done = resume and not overwrite and output.is_file()
    doubts = Doubts(force)
    with doubts.from_warnings():
        system = load_system(source)
    check_target(output, overwrite or may_be_done, system.files)
    check_unfinished(output, may_go_on=resume or overwrite)
    announce_system(system)
    setup = setup_of(system.tomograph(**options))
    dtype = setup.options.dtype
    shape = setup.problem.matrix_shape
    parameters = recorded_system(system) | {
        "frimgpu_version": __version__,
        "wavelength": system.wavelength,
        "dtype": dtype.name,
        "tolerance": magnitude("tolerance", tolerance),
    }
    if doubts.messages:
        parameters["doubts"] = doubts.messages
    if may_be_done:
        if parameters_in(output) != parameters:
            raise InputError(
                f"{output} exists, and is not this matrix; give --overwrite to replace it"
            )
        discard_finished(output)
        return shape, 0

    record = MatrixRecord(system, shape, dtype, parameters)
    identity = parameters | {"backend": setup.best_backend.name, "content": "matrix"}
    with (
        advising_on_room(output),
        closing(PartialOutput(output, record, identity, resume, MatrixFits())) as partial,
    ):
        left = range(int(np.argmin([*partial.finished_frames(), False])), shape[0])
        done = left.start

        def tell(rows: int) -> None:
            nonlocal done
            done += rows
            if progress:
                progress(done, shape[0])

        tell(0)
        if left:
            blocks = summed_rows(
                setup.problem, setup.best_backend, dtype, left, None, tell, tolerance
            )
            with closing(blocks):
                for rows, values in blocks:
                    partial.store(rows.start, values, np.empty(len(values), record.statistics))
        partial.finish(overwrite)
    return shape, len(left)

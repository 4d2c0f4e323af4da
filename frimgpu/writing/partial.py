"""An output in the making: a directory beside it that survives a kill, and can be resumed."""

import contextlib
import json
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from frimgpu.common.errors import FrimError, InputError
from frimgpu.writing.atomic import Taken, publish, replacing
from frimgpu.writing.containers import container_for
from frimgpu.writing.cubes import Container, Cube

PARTIAL_VERSION = 5


def directory_for(output: Path) -> Path:
    return output.with_name(output.name + ".partial")


def begun_with(output: Path) -> dict[str, Any] | None:
    """Return the manifest of an unfinished run that this version could resume, if there is one."""
    directory = directory_for(output)
    if not ((directory / "manifest.json").exists() and (directory / "cube").exists()):
        return None
    manifest = json.loads((directory / "manifest.json").read_text())
    return manifest if manifest.get("version") == PARTIAL_VERSION and "chunk" in manifest else None


def check_unfinished(output: Path, may_go_on: bool) -> None:
    """Refuse a directory that is someone else's, or a run's that the user has not thought of."""
    unfinished = directory_for(output)
    if unfinished.exists() and not (unfinished / "lock").exists() and any(unfinished.iterdir()):
        raise InputError(f"{unfinished} is in the way, and is not frimgpu's; move it")
    if (unfinished / "manifest.json").exists() and not may_go_on:
        raise InputError(
            f"{unfinished} holds an unfinished run; give --resume to go on with it, or "
            "--overwrite to start again"
        )


@contextlib.contextmanager
def advising_on_room(output: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise FrimError(
            f"cannot write {output} ({error.strerror or error}); the finished chunks are "
            "kept, so make room and run again with --resume"
        ) from error


class PartialOutput:
    """This is a directory with the unfinished file, a log of finished frames, and a manifest.

    The manifest holds `identity`, which is all that decides the result. A run resumes only if that
    is unchanged. `record` is a run's `Record`, or what another `container` takes for one.
    """

    def __init__(
        self,
        output: Path,
        record: Any,
        identity: dict[str, Any],
        resume: bool,
        container: Container | None = None,
    ) -> None:
        self._output = output
        self._record = record
        self._container = container or container_for(output)
        # A frame counts as done only if the last byte of its entry was written.
        self._entry = np.dtype([("statistics", record.statistics), ("done", "?")])
        self.directory = directory_for(output)
        self._cube, self._log, manifest = (
            self.directory / name for name in ("cube", "frames", "manifest.json")
        )
        self.matrix = self.directory / "matrix.npz"  # where a run keeps the one that it built
        self.directory.mkdir(exist_ok=True)
        self._lock = _lock(self.directory / "lock")
        identity = json.loads(json.dumps(identity))
        try:
            _release_published(self.directory)
            if resume and manifest.exists() and self._cube.exists():
                self._manifest = self._checked(json.loads(manifest.read_text()), identity)
            else:
                self._begin(manifest, identity)
            self.cube = self._cube_at(self._manifest["start"], self._manifest["token"], identity)
            self.cube.set_magic()
        except BaseException:
            # Another run's log cannot be read with this one's entries, and must not be lost.
            (self._lock.close if manifest.exists() else self.discard)()
            raise

    def finished_frames(self) -> NDArray:
        """Return a boolean for each frame, which tells whether it is finished."""
        return self._entries()["done"]

    def store(self, first: int, phase: NDArray | None, statistics: NDArray) -> None:
        """Write the phase, and only then mark its frames as done.

        None means it is on the disk already.
        """
        if phase is not None:
            self.cube.write(first, phase)
        entries = np.empty(len(statistics), self._entry)
        entries["statistics"] = statistics
        entries["done"] = True
        with self._log.open("r+b") as file:
            file.seek(first * self._entry.itemsize)
            file.write(entries.tobytes())

    def finish(self, overwrite: bool) -> NDArray:
        """Give the output its name. Returns each frame's statistics."""
        entries = self._entries()
        assert entries["done"].all()
        statistics = entries["statistics"].copy()
        self.cube.set_magic(bytes.fromhex(self._manifest["magic"]))
        start = self._manifest["start"]
        finished = self._container.finish(self._cube, start, self._record, statistics)
        try:
            publish(finished, self._output, overwrite)
        except Taken as error:
            self.cube.set_magic()
            raise Taken(f"{error}. The frames are kept, so add --resume") from None
        self.discard()
        return statistics

    def close(self) -> None:
        """Keep the directory only if it holds finished frames, or a matrix."""
        if self.matrix.exists() or (self._log.exists() and self._entries()["done"].any()):
            self._lock.close()
        else:
            self.discard()

    def discard(self) -> None:
        self._lock.close()
        shutil.rmtree(self.directory, ignore_errors=True)

    def _begin(self, manifest: Path, identity: dict[str, Any]) -> None:
        manifest.unlink(missing_ok=True)
        self.matrix.unlink(missing_ok=True)
        self._log.write_bytes(b"")
        token = uuid.uuid4().hex  # `Cube` says why it comes first
        (self.directory / "token").write_text(token)
        for leftover in [*self.directory.glob("*.tmp"), self._cube]:
            shutil.rmtree(leftover) if leftover.is_dir() else leftover.unlink(missing_ok=True)
        start = self._container.begin(self._cube, self._record)
        magic = self._cube_at(start, token, identity).magic().hex()
        own = {"version": PARTIAL_VERSION, "start": start, "magic": magic, "token": token}
        self._manifest = own | identity
        with replacing(manifest, overwrite=True) as temporary:
            temporary.write_text(json.dumps(self._manifest, indent=1))

    def _checked(self, manifest: dict[str, Any], identity: dict[str, Any]) -> dict[str, Any]:
        expected = {"version": PARTIAL_VERSION} | identity
        for name in ("backend", "precision"):  # others change only the rounding
            expected.pop(name, None)
        if changed := [name for name, value in expected.items() if manifest.get(name) != value]:
            raise InputError(
                f"cannot resume {self._output}: {', '.join(changed)} changed since the run began; "
                "restore that, or start again with --overwrite and no --resume"
            )
        return manifest

    def _entries(self) -> NDArray:
        entries = np.zeros(self._record.frames, self._entry)
        with self._log.open("rb") as file:
            file.readinto(entries.view(np.uint8).data)
        return entries

    def _cube_at(self, start: int, token: str, identity: dict[str, Any]) -> Cube:
        record = self._record
        stored = record.dtype.newbyteorder(self._container.byte_order)
        layout = (
            record.frames,
            record.frame_bytes,
            stored,
            min(identity.get("chunk", 1), record.frames),
        )
        return self._container.cube_type(self.directory.absolute(), token, start, *layout)


def discard_finished(output: Path) -> None:
    """Remove what a kill left behind just after `output` got its name."""
    directory = directory_for(output)
    if (directory / "lock").exists():
        with _lock(directory / "lock"):
            shutil.rmtree(directory, ignore_errors=True)


def _release_published(directory: Path) -> None:
    """Replace the cube by a copy if a kill left it linked to the finished output."""
    for path in directory.glob("cube*"):
        if path.is_file() and path.stat().st_nlink > 1:
            copy = shutil.copyfile(path, directory / "copy")
            os.replace(copy, path)


def _lock(path: Path) -> IO[bytes]:
    """Take a lock until the file is closed or the process dies. Some file systems have no locks."""
    file = path.open("ab")
    with contextlib.suppress(ImportError):
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            file.close()
            raise InputError(f"another run is writing {path.parent}; wait for it") from None
        except OSError:
            pass
    return file

"""Waits for Dask's tasks, and notices when no worker can run them.

Dask alone would wait for ever, in silence, for workers that are gone or have paused for lack of
memory.
"""

import logging
import time
from collections.abc import Callable, Collection
from concurrent.futures import CancelledError
from typing import Any, NamedTuple

from frimgpu.common.errors import BackendError, FrimError

WORKER_SECONDS = 60
_LOOK_SECONDS = 1
logger = logging.getLogger("frimgpu")


class WorkerState(NamedTuple):
    threads: int
    is_running: bool  # whether it starts tasks; a paused one only finishes those it has begun
    is_busy: bool
    waiting: set[str]  # the keys of tasks that it has not begun
    memory_limit: int


class Call:
    """A task that can be submitted again. `submit` does that, and returns the future."""

    def __init__(self, submit: Callable[..., Any], **placing: Any) -> None:
        self._submit = submit
        self.future = submit(**placing)

    def move(self) -> None:
        self.future.cancel()
        self.future = self._submit()


class Watch:
    def __init__(self, distributed: Any, client: Any) -> None:
        self._distributed = distributed
        self._client = client
        self._looked = 0.0
        self._paused: set[str] = set()
        self.running: dict[str, int] = {}  # each worker's threads, by address
        self._look(())

    def first_finished(self, calls: Collection[Call]) -> Call:
        while True:
            if time.monotonic() > self._looked + _LOOK_SECONDS:
                self._look(calls)
            if finished := [call for call in calls if call.future.done()]:
                return finished[0]
            try:
                with self._client.as_current():
                    futures = [call.future for call in calls]
                    self._distributed.wait(futures, _LOOK_SECONDS, "FIRST_COMPLETED")
            except (TimeoutError, CancelledError):  # a cancelled one is done, and will say why
                pass

    def result(self, call: Call, where: str = "") -> Any:
        self.first_finished([call])
        try:
            return call.future.result()
        except FrimError as error:
            if not where:
                raise
            raise BackendError(f"{where}{error}") from error
        except Exception as error:  # whatever befell the worker or the connection
            raise _failure(error, where) from error

    def _look(self, calls: Collection[Call]) -> None:
        """Take tasks away from paused workers, and wait for a while if no worker can run."""
        deadline = None
        while True:
            states = self._states()
            self.running = {name: each.threads for name, each in states.items() if each.is_running}
            if self.running or any(each.is_busy for each in states.values()):
                break
            if any(call.future.done() for call in calls):
                break
            if deadline is None:
                logger.info("waiting up to %d s for a Dask worker", WORKER_SECONDS)
                deadline = time.monotonic() + WORKER_SECONDS
            if time.monotonic() > deadline:
                raise BackendError(_why_none_works(states))
            time.sleep(_LOOK_SECONDS / 10)
        paused = [each for each in states.values() if not each.is_running]
        for call in calls if self.running else ():
            if any(call.future.key in each.waiting for each in paused):
                call.move()
        self._looked = time.monotonic()

    def _states(self) -> dict[str, WorkerState]:
        def look(dask_scheduler: Any) -> dict[str, tuple]:  # the scheduler may not have frimgpu
            return {
                address: (
                    each.nthreads,
                    each.status.name,
                    bool(each.executing),
                    [task.key for task in each.processing if task not in each.executing],
                    each.memory_limit,
                )
                for address, each in dask_scheduler.workers.items()
            }

        try:
            found = self._client.run_on_scheduler(look)
        except OSError as error:
            raise _failure(error) from error
        states = {}
        for address, (threads, status, is_busy, keys, limit) in found.items():
            if status == "paused" and address not in self._paused:
                self._paused.add(address)
                logger.info("Dask has paused worker %s, which is short of memory", address)
            if status in ("running", "paused"):
                states[address] = WorkerState(threads, status == "running", is_busy, {*keys}, limit)
        return states


def _why_none_works(states: dict[str, WorkerState]) -> str:
    if not states:
        return "the Dask cluster has no workers; start some, and go on with --resume"
    limit = max(each.memory_limit or 0 for each in states.values()) / 2**20
    return (
        f"Dask has paused every worker, near a memory limit of {limit:.0f} MiB; give them more "
        "(dask worker --memory-limit), or start fewer, and go on with --resume"
    )


def _failure(error: Exception, where: str = "") -> BackendError:
    reason = " ".join(str(error).split())[:200] or type(error).__name__
    return BackendError(f"{where}the Dask cluster failed ({reason})")

"""Starts a local cluster, or joins one."""

import logging
import signal
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.machinery import ModuleSpec
from multiprocessing import resource_tracker
from typing import Any

from frimgpu.backends.cupy.backend import device_count
from frimgpu.common.errors import BackendError
from frimgpu.common.extras import optional_module
from frimgpu.runs.chunks import ChunkSolver
from frimgpu.runs.cluster.client import Cluster

CONNECT_SECONDS = 5


@contextmanager
def cluster_workers(task: ChunkSolver, scheduler: str, workers: int | None) -> Iterator[Cluster]:
    """Connect to the `scheduler`, which is "local" or an address.

    A cluster that was joined is left running.
    """
    distributed = optional_module("distributed", "dask", "--scheduler")
    with ExitStack() as stack:
        gpus = 0
        target = scheduler
        if scheduler == "local":
            from dask.system import CPU_COUNT

            gpus = _gpus(task.arguments)
            count = workers or gpus or CPU_COUNT
            task.arguments = task.arguments | {
                "threads": task.arguments["threads"] or max(1, CPU_COUNT // count)
            }
            stack.enter_context(_without_main())
            with _deaf_to_interrupts():
                target = stack.enter_context(
                    distributed.LocalCluster(
                        n_workers=count,
                        threads_per_worker=1,
                        host="127.0.0.1",
                        dashboard_address=None,
                        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                        silence_logs=logging.CRITICAL,
                    )
                )
        try:
            client = distributed.Client(target, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            raise BackendError(
                f"no Dask scheduler answers at {scheduler}; check the address, such as "
                "tcp://host:8786, or use --scheduler local"
            ) from error
        stack.enter_context(client)
        yield Cluster(distributed, client, task, gpus)


@contextmanager
def _deaf_to_interrupts() -> Iterator[None]:
    """Keep Ctrl-C from the processes that are started meanwhile, which inherit the signal mask.

    A terminal sends it to all of them, and each would print a traceback. The client stops them.
    """
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # starting it later would unblock the signal
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextmanager
def _without_main() -> Iterator[None]:
    """Keep new workers from running the user's script, which may have no `__main__` guard.

    The workers need nothing from it. Python skips a main module whose spec is named "__main__".
    """
    main = sys.modules["__main__"]
    before = getattr(main, "__spec__", None)
    main.__spec__ = ModuleSpec("__main__", None)
    try:
        yield
    finally:
        main.__spec__ = before


def _gpus(arguments: dict[str, Any]) -> int:
    if arguments["backend"] not in ("auto", "cupy"):
        return 0
    try:
        return device_count() if arguments["device"] is None else 0
    except BackendError:
        return 0

"""Streams and events as a graph of postponed work."""

from collections.abc import Callable
from dataclasses import dataclass

DEFAULT_STREAM = 0


@dataclass(eq=False)
class Work:
    action: Callable[[], object] | None
    after: list["Work"]
    done: bool = False


class Scheduler:
    """Runs work only when the host waits, in an order that CUDA allows but a GPU seldom shows.

    With `order` "lazy", only what is waited for runs: this exposes reading a result too early.
    With "uploads first", a copy to the device also runs as early as its events let it: this
    exposes overwriting an input too early.
    """

    def __init__(self):
        self.order = "lazy"
        self.blocking = {DEFAULT_STREAM}
        self._last: dict[int, Work] = {}
        self._pending: list[Work] = []

    def submit(self, stream, action=None, after=None, upload=False):
        # The default stream and the blocking ones wait for each other.
        related = {stream}
        if stream in self.blocking:
            related |= self.blocking if stream == DEFAULT_STREAM else {DEFAULT_STREAM}
        earlier = [self._last[other] for other in related if other in self._last]
        work = self._last[stream] = Work(action, earlier + ([after] if after else []))
        self._pending.append(work)
        if upload and self.order == "uploads first":
            self._run(work)
        return work

    def wait_for(self, work):
        self._run(work)
        self._pending = [other for other in self._pending if not other.done]

    def drain(self):
        while self._pending:
            self._run(self._pending.pop())

    @staticmethod
    def _run(work):
        stack = [work]
        while stack:
            top = stack[-1]
            waiting = [other for other in top.after if not other.done]
            if waiting:
                stack += waiting
                continue
            stack.pop()
            action, top.action, top.after, top.done = top.action, None, [], True
            if action:
                action()

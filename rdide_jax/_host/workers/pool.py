"""A pool of processes that call the user's functions. It outlives calls that hang or crash."""

import contextlib
import sys
import time
import traceback
import warnings
from collections import Counter, deque
from multiprocessing import connection
from typing import Any

from rdide_jax._batch.threads import core_count
from rdide_jax._host.workers.raw_calls import RawCall
from rdide_jax._host.workers.worker import (
    TIMED_OUT,
    Reply,
    Worker,
    close,
    read_launch,
    watching_for_orphans,
)

_MOST_ON_WINDOWS = 60  # it can wait for only 63 things at once
_POLL_SECONDS = 0.5  # after so long, a death is noticed even if the worker's pipe stays open
# If so many fail before any succeeds, something is wrong. Where 60% of the box crashes, chance does
# that to one run in millions.
_FIRST_CALLS = 30


class Workers:
    """A context manager. A submitted item gets what `call` returns, or None if that failed.

    Args:
        count: of processes, or -1 for one on each core.
        needs_loky: otherwise Python's own processes will do, if loky is not installed.
    """

    def __init__(
        self, call: RawCall, count: int, seconds: float | None, needs_loky: bool = True
    ) -> None:
        self._launch, self._seconds = read_launch(call, needs_loky), seconds
        self.count: int | None = _usable_cores() if count == -1 else count
        self._queue: deque[tuple[Reply, Any]] = deque()
        self._workers: list[Worker] = []
        self._failures: Counter[str] = Counter()
        self._calls = 0

    def __enter__(self) -> "Workers":
        with contextlib.ExitStack() as stack:
            self._note = stack.enter_context(watching_for_orphans())
            stack.push(lambda kind, *_: close(self._workers, kill=kind is not None))
            for _ in range(self.count or 0):
                self._workers.append(Worker(self._launch, self._note))
            for worker in self._workers:  # they load while the first generation compiles
                worker.load()
            self._stack = stack.pop_all()
        return self

    def __exit__(self, kind: Any, *details: Any) -> None:
        self._stack.__exit__(kind, *details)
        if self._failures and kind is None:
            _warn(f"{self._describe_failures()}. Those points ranked worst.")

    def submit(self, item: Any) -> Reply:
        self._queue.append((reply := Reply(), item))
        self._serve()
        return reply

    def wait(self, awaited: list[Reply], seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while not any(reply.done() for reply in awaited):
            self._wait(deadline)
            self._serve()
            if time.monotonic() >= deadline:
                return

    @property
    def seems_broken(self) -> bool:
        return self._failures.total() == self._calls >= _FIRST_CALLS

    def refuse_if_all_failed(self) -> None:
        if self.seems_broken:
            mend = ", or raise call_seconds" if TIMED_OUT in self._failures else ""
            raise RuntimeError(
                f"All the first calls failed. {self._describe_failures()}. Check that the "
                f"function works in a process of its own{mend}."
            )

    def _serve(self) -> None:
        """Take in the calls that have ended, and give out new ones."""
        for worker in list(self._workers):
            reply, failure = worker.reply, worker.collect(self._seconds)
            if failure:
                self._replace(worker)
                if worker.reply:
                    self._failures[failure] += 1
                    worker.reply.set_result(None)
            elif self._queue and worker.takes(*self._queue[0]):
                self._queue.popleft()
            self._calls += bool(reply and reply.done())

    def _replace(self, worker: Worker) -> None:
        self._workers.remove(worker)
        close([worker], kill=True)
        self._workers.append(new := Worker(self._launch, self._note))
        new.load()

    def _wait(self, deadline: float) -> None:
        """Wait until a worker sends something, or a call is overdue."""
        for worker in self._workers:
            if self._seconds is not None and worker.began is not None:
                deadline = min(deadline, worker.began + self._seconds)
        timeout = min(max(deadline - time.monotonic(), 0), _POLL_SECONDS)
        connection.wait([worker.pipe for worker in self._workers], timeout)

    def _describe_failures(self) -> str:
        counts = " and ".join(f"{count:,} {reason}" for reason, count in self._failures.items())
        return f"{self._failures.total():,} of {self._calls:,} calls failed: {counts}"


def _usable_cores() -> int:
    return min(core_count(), _MOST_ON_WINDOWS) if sys.platform == "win32" else core_count()


def _warn(message: str) -> None:
    """At the user's own call."""
    inside = (
        level
        for level, (frame, _) in enumerate(traceback.walk_stack(sys._getframe()), start=1)
        if frame.f_globals.get("__name__", "").startswith("rdide_jax.")
    )
    warnings.warn(message, RuntimeWarning, stacklevel=max(inside) + 1)

"""Calls shared out among the cores."""

import contextlib
import math
import os
import queue
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future
from pathlib import Path

from rdide_jax._base.pytree import T

_CGROUP = Path("/sys/fs/cgroup")
# Each has the microseconds that a container may use, and their period: cgroup v2, and then v1.
_QUOTAS = ["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]
_POLL_SECONDS = 0.2  # a wait without a limit does not see Ctrl-C on every system


def core_count() -> int:
    """Those that this process may run on, or its container's quota if that is less."""
    counts = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()]
    for names in _QUOTAS:
        with contextlib.suppress(OSError, ValueError):  # no limit is "max" or -1
            quota, period = map(int, " ".join((_CGROUP / n).read_text() for n in names).split())
            counts.append(math.ceil(max(quota, 0) / period))
    return min(filter(None, counts), default=1)


def in_threads(
    calls: Iterable[Callable[[], T]], threads: int, ahead: int
) -> Generator[T, None, None]:
    """Yield what the calls return, in order. `calls` is read `ahead` of that by so many.

    Closing it drops the calls that have not begun, and waits for none. An `Executor` would refuse
    work once the main thread has ended.
    """
    waiting: queue.SimpleQueue[tuple[Future[T], Callable[[], T]] | None] = queue.SimpleQueue()
    futures: deque[Future[T]] = deque()

    def serve() -> None:
        for future, call in iter(waiting.get, None):
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(call())
                except BaseException as error:
                    future.set_exception(error)

    def oldest() -> T:
        while not futures[0].done():
            with contextlib.suppress(TimeoutError):
                futures[0].exception(_POLL_SECONDS)
        return futures.popleft().result()

    try:
        for count, call in enumerate(calls):
            futures.append(Future())
            waiting.put((futures[-1], call))
            if count < threads:
                threading.Thread(target=serve, name="rdide_jax runs").start()
            if len(futures) > ahead:
                yield oldest()
        while futures:
            yield oldest()
    finally:
        for future in futures:
            future.cancel()
        for _ in range(threads):
            waiting.put(None)

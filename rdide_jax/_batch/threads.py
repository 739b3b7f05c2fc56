"""Work shared out among the cores."""

import contextlib
import math
import os
import threading
import time
from collections.abc import Callable, Generator, Iterator
from itertools import chain
from pathlib import Path

_CGROUP = Path("/sys/fs/cgroup")
# Each has the microseconds that a container may use, and their period: cgroup v2, and then v1.
_QUOTAS = ["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]
_SECONDS = 0.2  # of a share, which not even Ctrl-C can end, and of a wait, which may not see that


def core_count() -> int:
    """Count the cores that this process may use, or its container's quota if that is less."""
    counts = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()]
    for names in _QUOTAS:
        with contextlib.suppress(OSError, ValueError):  # no limit is "max" or -1
            quota, period = map(int, " ".join((_CGROUP / n).read_text() for n in names).split())
            counts.append(math.ceil(max(quota, 0) / period))
    return min(filter(None, counts), default=1)


def share_size(left: int, threads: int, most: int) -> int:
    """Shares shrink towards the end, so that the threads finish together however long a run is."""
    return min(math.ceil(left / (3 * threads - 2)), most)


def share_out(
    do: Callable[[int, int], None], count: int, threads: int, most: int
) -> Generator[int, None, None]:
    """Call `do(first, size)` on shares of `range(count)`, and now and then yield how far it is.

    It first yields 0, as soon as its threads have begun. A single thread is the caller's own.
    Closing it drops the shares that have not begun, and waits for none. An `Executor` would refuse
    work once the main thread has ended.
    """
    lock, stop, begun = threading.Lock(), threading.Event(), 0
    under_way: set[int] = set()
    errors: list[BaseException] = []

    def take_shares() -> Iterator[int]:
        nonlocal begun
        fitting = 1
        while not stop.is_set():
            with lock:
                first, size = begun, share_size(count - begun, threads, fitting)
                if not size:
                    return
                begun += size
                under_way.add(first)
            began = time.monotonic()
            do(first, size)
            fitting = min(math.ceil(size * _SECONDS / max(time.monotonic() - began, 1e-6)), most)
            with lock:
                under_way.remove(first)
            yield first + size

    def serve() -> None:
        try:
            for _ in take_shares():
                pass
        except BaseException as error:
            errors.append(error)
            stop.set()

    if threads == 1:
        yield from chain([0], take_shares())
        return
    try:
        workers = [
            threading.Thread(target=serve, name="rdide_jax runs")
            for _ in range(min(threads, count))
        ]
        for worker in workers:
            worker.start()
        yield 0
        while workers and not errors:
            workers[0].join(_SECONDS)
            workers = [worker for worker in workers if worker.is_alive()]
            with lock:
                done = min(under_way, default=begun)
            yield done
        if errors:
            raise errors[0]
    finally:
        stop.set()

"""Where and when plain Python is called: here, through the user's `map`, or in workers.

Every runner on the host submits its calls to a `Scheduler`, and collects them as they end.
"""

import contextlib
import dataclasses
import math
import numbers
import threading
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from typing import Any, NamedTuple

from rdide_jax._host.workers.pool import Workers
from rdide_jax._host.workers.raw_calls import RawCall
from rdide_jax._jax.settings import with_users_settings
from rdide_jax._problem.ranges import Range

Map = Callable[..., Iterable[Any]]
# It is given the place of the first item that has ended, and what those have returned: for each,
# what `RawCall` gives, or None if its process failed. Calls in this process are made only as
# their results are read, since a function may fill one array again and again.
OnEnd = Callable[[int, Iterable[Any]], None]
Meanwhile = Callable[[], float]  # saves if that is due, and says when it wants to be called again
_CALL_SECONDS = Range("call_seconds", 1e-6, math.inf)


class _Job(NamedTuple):
    items: list[Any]
    first: int
    on_end: OnEnd


class Scheduler:
    """It calls either through `mapper`, which blocks, or through a `pool`, whose calls overlap."""

    def __init__(self, call: RawCall, mapper: Map = map, pool: Any = None) -> None:
        self.pool, self.is_here = pool, pool is None and mapper is map
        self._do = with_users_settings(
            lambda job: job.on_end(job.first, _through(mapper, call, job.items))
        )
        self._queue: deque[_Job] = deque()
        self._running: dict[Future[Any], _Job] = {}
        self.most_at_once = math.inf

    @property
    def seems_broken(self) -> bool:
        return isinstance(self.pool, Workers) and self.pool.seems_broken

    def refuse_if_all_failed(self) -> None:
        if isinstance(self.pool, Workers):
            self.pool.refuse_if_all_failed()

    def submit(self, items: list[Any], on_end: OnEnd, singly: bool = False) -> None:
        """Queue these calls before any that wait. A pool takes them `singly` in any case."""
        size = 1 if singly or self.pool else int(min(self.most_at_once, len(items) or 1))
        firsts = reversed(range(0, len(items), size))
        self._queue.extendleft(_Job(items[first : first + size], first, on_end) for first in firsts)
        self._start()

    def collect(self, meanwhile: Meanwhile | None = None) -> None:
        """Wait until some calls have ended, or `meanwhile` is due, and hand on those that have."""
        seconds = meanwhile() if meanwhile else math.inf
        if self.pool is None:
            self._do(self._queue.popleft())
            return
        self.pool.wait(list(self._running), seconds)
        ended = [future for future in self._running if future.done()]
        # An exception comes last, so that it loses no other call.
        for future in sorted(ended, key=lambda future: future.exception() is not None):
            job = self._running.pop(future)
            job.on_end(job.first, [future.result()])
        self._start()

    @property
    def has_ended_calls(self) -> bool:
        return any(future.done() for future in self._running)

    def finish(self) -> None:
        """Collect until no call is left."""
        while self._queue or self._running:
            self.collect()

    def map(self, read: Callable[[Any], Any], items: list[Any]) -> list[Any]:
        """Give what `read` makes of each call's result, once all have ended."""
        found = [None] * len(items)

        def note(first: int, returned: Iterable[Any]) -> None:
            for place, one in enumerate(returned, first):
                found[place] = read(one)

        self.submit(items, note)
        self.finish()
        return found

    def _start(self) -> None:
        """Each worker has a call at hand for when its own ends."""
        most = self.pool and min(2 * (self.pool.count or math.inf), self.most_at_once)
        while most and self._queue and len(self._running) < most:
            job = self._queue.popleft()
            self._running[self.pool.submit(job.items[0])] = job


@contextlib.contextmanager
def open_scheduler(
    call: RawCall, mapper: Any, workers: Any, call_seconds: Any, needs_loky: bool = True
) -> Iterator[Scheduler]:
    """Read the options `map`, `workers` and `call_seconds`, and start any processes."""
    if not callable(mapper):
        raise TypeError(f"map must be a function, such as a pool's map, but is {mapper!r}.")
    if workers is not None and mapper is not map:
        raise ValueError("Both map and workers were given; give only one of them.")
    pool: Any
    if workers is None or isinstance(workers, Executor):
        if call_seconds is not None:
            raise ValueError(
                "call_seconds ends the process of a call, so it needs workers to be a number of "
                "processes, and not None, an Executor or a map. Pass workers=1 or more."
            )
        pool = contextlib.nullcontext() if workers is None else _ExecutorPool(workers, call)
    else:
        is_count = isinstance(workers, numbers.Integral) and not isinstance(workers, bool)
        if not (is_count and (workers > 0 or workers == -1)):
            raise ValueError(
                "workers must be a positive number of processes, -1 for one on each core, or a "
                f"concurrent.futures.Executor, but is {workers!r}."
            )
        seconds = math.inf if call_seconds is None else float(_CALL_SECONDS.read(call_seconds))
        pool = Workers(call, int(workers), seconds if seconds < math.inf else None, needs_loky)
    with pool as opened:
        yield Scheduler(call, mapper, opened)


def _through(mapper: Map, call: RawCall, items: list[Any]) -> Iterable[Any]:
    """`mapper` may return futures."""
    if mapper is map:
        return map(call, items)
    returned = list(mapper(_Fresh(call), items))
    if len(returned) != len(items):
        raise ValueError(f"map was given {len(items)} items, but returned {len(returned)}.")
    return [one.result() if hasattr(one, "result") else one for one in returned]


class _ExecutorPool(contextlib.AbstractContextManager["_ExecutorPool"]):
    """The user's `Executor`, with the methods of `Workers`."""

    count = None

    def __init__(self, executor: Executor, call: RawCall) -> None:
        self._submit, self._call = with_users_settings(executor.submit), call
        self._open: set[Future[Any]] = set()

    def __exit__(self, *_: Any) -> None:
        for future in list(self._open):
            future.cancel()

    def submit(self, item: Any) -> Future[Any]:
        self._open.add(future := self._submit(_Fresh(self._call), item))
        future.add_done_callback(self._open.discard)
        return future

    def wait(self, awaited: list[Future[Any]], seconds: float) -> None:
        wait(awaited, min(seconds, threading.TIMEOUT_MAX), FIRST_COMPLETED)


@dataclasses.dataclass(frozen=True)
class _Fresh:
    """Dask answers a task that it has seen from memory, even with the error that ended a run."""

    call: Callable[..., Any]
    token: str = dataclasses.field(default_factory=lambda: uuid.uuid4().hex)

    def __call__(self, item: Any) -> Any:
        return self.call(item)

    def __dask_tokenize__(self) -> str:
        return self.token

"""Where plain Python is called: in this process, through the user's `map`, or in workers."""

import contextlib
import dataclasses
import numbers
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from functools import partial
from typing import Any, Protocol, runtime_checkable

import numpy as np

from rdide_jax._domain.ranges import Range
from rdide_jax._drive.host.calls.raw_calls import RawCall
from rdide_jax._drive.host.processes.workers import Workers

Map = Callable[..., Iterable[Any]]
Calls = Callable[[list[Any]], Iterable[Any]]  # for each item, what `RawCall` gives, or None

_CALL_SECONDS = Range("call_seconds", 1e-6, np.inf)


@runtime_checkable
class Pool(Protocol):
    """`Calls` that can also be started one by one."""

    count: int | None  # of the workers, if that is known

    def submit(self, item: Any) -> Future[Any]: ...

    def wait(self, awaited: list[Future[Any]], seconds: float) -> None:
        """Until one is done, but no longer than `seconds`."""


@dataclasses.dataclass(frozen=True)
class InProcess:
    """`Calls` that are made here, one after another."""

    call: RawCall

    def __call__(self, items: list[Any]) -> Iterator[Any]:
        return map(self.call, items)


def open_calls(
    call: RawCall, mapper: Any, workers: Any, call_seconds: Any, needs_loky: bool = True
) -> contextlib.AbstractContextManager[Calls]:
    if not callable(mapper):
        raise TypeError(f"map must be a function, such as a pool's map, but is {mapper!r}.")
    if workers is not None and mapper is not map:
        raise ValueError("Both map and workers were given; give only one of them.")
    if workers is None or isinstance(workers, Executor):
        if call_seconds is not None:
            raise ValueError(
                "call_seconds ends the process of a call, so it needs workers to be a number of "
                "processes, and not None, an Executor or a map. Pass workers=1 or more."
            )
        if workers is not None:
            return _ExecutorCalls(workers, call)
        calls = InProcess(call) if mapper is map else partial(_through, mapper, call)
        return contextlib.nullcontext(calls)
    is_count = isinstance(workers, numbers.Integral) and not isinstance(workers, bool)
    if not (is_count and (workers > 0 or workers == -1)):
        raise ValueError(
            "workers must be a positive number of processes, -1 for one on each core, or a "
            f"concurrent.futures.Executor, but is {workers!r}."
        )
    seconds = np.inf if call_seconds is None else float(_CALL_SECONDS.read(call_seconds))
    return Workers(call, int(workers), seconds if seconds < np.inf else None, needs_loky)


def seems_broken(calls: Calls | Pool) -> bool:
    return isinstance(calls, Workers) and calls.seems_broken


def refuse_if_all_failed(calls: Calls) -> None:
    if isinstance(calls, Workers):
        calls.refuse_if_all_failed()


def _through(mapper: Map, call: RawCall, items: list[Any]) -> Iterator[Any]:
    """`mapper` may return futures."""
    returned = list(mapper(_Fresh(call), items))
    if len(returned) != len(items):
        raise ValueError(f"map was given {len(items)} items, but returned {len(returned)}.")
    return (one.result() if hasattr(one, "result") else one for one in returned)


class _ExecutorCalls(contextlib.AbstractContextManager["_ExecutorCalls"]):
    count = None

    def __init__(self, executor: Executor, call: RawCall) -> None:
        self._executor, self._call = executor, call
        self._open: list[Future[Any]] = []

    def __call__(self, items: list[Any]) -> Iterator[Any]:
        return _through(self._executor.map, self._call, items)

    def __exit__(self, *_: Any) -> None:
        for future in self._open:
            future.cancel()

    def submit(self, item: Any) -> Future[Any]:
        future = self._executor.submit(_Fresh(self._call), item)
        self._open = [*(other for other in self._open if not other.done()), future]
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

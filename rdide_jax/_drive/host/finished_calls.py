"""The calls that have ended in a generation that has not. A checkpoint keeps them too."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import Any, NamedTuple

import numpy as np

from rdide_jax._base.pytree import PyTree, take
from rdide_jax._domain.cache import Answer, Cache, point_keys
from rdide_jax._domain.layout import Layout
from rdide_jax._drive.host.calls.mapping import InProcess, Pool
from rdide_jax._drive.host.calls.python_calls import PythonCalls, Steps

Meanwhile = Callable[[], float]  # saves if that is due, and says when it wants to be called again


class Called(NamedTuple):
    point: np.ndarray
    key: np.ndarray
    answer: Answer


class FinishedCalls:
    def __init__(self, saved: Cache | None = None) -> None:
        self._answers = dict(saved.entries() if saved else ())  # by their points and keys
        self.made: list[Called] = []  # those of this process

    def as_cache(self) -> Cache | None:
        return Cache(self._answers.items()) if self._answers else None

    def answers(
        self,
        calls: PythonCalls,
        layout: Layout,
        points: np.ndarray,
        keys: np.ndarray,
        meanwhile: Meanwhile,
    ) -> list[Answer]:
        """For each point. Only those that have none yet are called."""
        if not len(keys):  # the cache had them all
            return []
        names = point_keys((np.arange(len(keys)), points, keys))
        places = np.flatnonzero([name not in self._answers for name in names])
        x = layout.unflatten(points[places])
        for row, answer in _as_they_end(calls, x, keys[places], meanwhile):
            self.made.append(Called(points[places[row]], keys[places[row]], answer))
            self._answers[names[places[row]]] = answer
        return [self._answers[name] for name in names]


def in_order_of_landing(futures: dict[Any, Future[Any]]) -> list[Any]:
    """The names of those that are done. An exception comes last, so that it loses no other call."""
    ended = [name for name, future in futures.items() if future.done()]
    return sorted(ended, key=lambda name: futures[name].exception() is not None)


def _as_they_end(
    calls: PythonCalls, x: PyTree, keys: np.ndarray, meanwhile: Meanwhile
) -> Iterator[tuple[int, Answer]]:
    options, pool, count = calls.options, calls.calls, len(keys)
    together = options.batch_size or count or 1
    # The user's own `map` is given a whole batch.
    size = together if options.vectorized or not isinstance(pool, Pool | InProcess) else 1
    waiting = deque(slice(start, start + size) for start in range(0, count, size))
    if not isinstance(pool, Pool):
        for rows in waiting:
            meanwhile()
            yield from enumerate(calls.answers(take(x, rows), keys[rows]), rows.start)
        return

    most = min(2 * (pool.count or count), count if options.vectorized else together)
    steps: dict[int, Steps] = {}
    futures: dict[int, Future[Any]] = {}
    while waiting or futures:
        while waiting and len(futures) < most:
            rows = waiting.popleft()
            steps[rows.start] = calls.in_steps(take(x, rows), keys[rows])
            futures[rows.start] = pool.submit(next(steps[rows.start]))
        pool.wait(list(futures.values()), meanwhile())
        for start in in_order_of_landing(futures):
            try:
                futures[start] = pool.submit(steps[start].send(futures.pop(start).result()))
            except StopIteration as end:
                yield from enumerate(end.value, start)

"""A run in plain Python that starts a new call as soon as any has ended.

Each finished call is a generation of one point. So the run depends on the order in which they end.
"""

from concurrent.futures import Future
from typing import Any, NamedTuple

import numpy as np

from rdide_jax._core.config import Config
from rdide_jax._domain.cache import point_keys
from rdide_jax._domain.options import Options
from rdide_jax._drive.host.calls.mapping import Calls, Pool, seems_broken
from rdide_jax._drive.host.calls.python_calls import Steps
from rdide_jax._drive.host.choosing import choose_one
from rdide_jax._drive.host.finished_calls import Meanwhile, in_order_of_landing
from rdide_jax._drive.host.runner import PythonRunner
from rdide_jax._drive.host.session import Rules


def calls_in_flight(calls: Calls, options: Options, config: Config) -> int:
    """How many calls to keep running, or 0 if each generation must end before the next begins."""
    in_batches = options.vectorized or options.noisy == "shared"
    if in_batches or not (config.algorithm.is_model_based and isinstance(calls, Pool)):
        return 0
    return calls.count or config.population_size


class _Flight(NamedTuple):
    member: np.ndarray  # these three have one row
    point: np.ndarray
    key: np.ndarray
    steps: Steps
    future: Future[Any]


class OverlappingRunner(PythonRunner):
    def __init__(self, pool: Pool, count: int, *others: Any) -> None:
        """Up to `count` calls are in flight. The others are the arguments of `PythonRunner`."""
        self._pool, self._count = pool, count
        self._flights: dict[int, _Flight] = {}  # by their place among the pending points
        super().__init__(*others)

    def advance(self, generations: int, meanwhile: Meanwhile | None = None) -> float:
        compiling, before = self._compiling, self._turn.recorded
        while self._turn.recorded == before:
            futures = {place: flight.future for place, flight in self._flights.items()}
            room = min(self._count, int(self.plan.stop.max_evaluations) - self.nfev)
            if ended := in_order_of_landing(futures):
                for place in ended:
                    self._land(place)
            elif not futures or (len(futures) < room and not seems_broken(self._pool)):
                self._launch()
            else:
                self._pool.wait(list(futures.values()), meanwhile() if meanwhile else np.inf)
        if not self._flights:  # crashes come back sooner than results
            self._calls.refuse_if_all_failed()
        return self._compiling - compiling

    def _rules(self) -> Rules:
        """A point is chosen when there is a worker for it."""
        return super()._rules()._replace(proposes=False, one_by_one=True)

    def _launch(self) -> None:
        """Start a call at a new point, unless the cache can answer in its place."""
        state, cache = self._turn.session.state, self._turn.cache
        waiting = np.array([place in self._flights for place in range(self._count)])
        pending = np.tile(np.asarray(state.population)[:1], (self._count, 1))
        for place, flight in self._flights.items():
            pending[place] = flight.member[0]
        place = int(np.argmin(waiting))
        with self._stepping("choice"):
            member, point, key = choose_one(
                self._turn.session, pending, waiting, place, self._calls
            )
        x = self._layout.unflatten(point)
        if cache and (answer := cache.get(point_keys(x)[0])):
            self._take_in(self._turn.session.with_trials(member, point), key, [answer], {})
            return
        steps = self._calls.in_steps(x, key.copy())
        self._flights[place] = _Flight(member, point, key, steps, self._pool.submit(next(steps)))

    def _land(self, place: int) -> None:
        flight = self._flights.pop(place)
        try:
            item = flight.steps.send(flight.future.result())
        except StopIteration as end:
            new = {point_keys(self._layout.unflatten(flight.point))[0]: end.value[0]}
            self._take_in(
                self._turn.session.with_trials(flight.member, flight.point),
                flight.key,
                end.value,
                new,
            )
        else:
            self._flights[place] = flight._replace(future=self._pool.submit(item))

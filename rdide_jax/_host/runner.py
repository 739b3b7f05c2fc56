"""A run in which compiled generations and plain Python take turns.

A flight is a generation whose calls are under way. Usually there is one at a time, so that the
run waits for all its calls. With `costly` and workers, each flight is a single point, and a new one
starts as soon as any has ended. That run depends on the order in which they end.
"""

import contextlib
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import count
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rdide_jax._batch.calling import call_compiled
from rdide_jax._host.calls import PythonCalls
from rdide_jax._host.choosing import choose_one
from rdide_jax._host.scheduler import Meanwhile
from rdide_jax._host.session import Rules, Session, settings_for
from rdide_jax._host.uncounted import (
    Called,
    Witness,
    differ,
    first_calls,
    from_witness,
    judged,
    stored_in,
)
from rdide_jax._jax.pytree import PyTree, T, take
from rdide_jax._jax.settings import full_width
from rdide_jax._jobs.trial_log import TrialLog
from rdide_jax._numerics.ranking import Score
from rdide_jax._problem.cache import Answer, Cache, point_keys
from rdide_jax._problem.outcome import Outcome
from rdide_jax._problem.status import Status
from rdide_jax._run.generation import forget_ask
from rdide_jax._run.history import row
from rdide_jax._run.plan import Loop, Plan, finish, with_patience
from rdide_jax._run.recheck import Verdict, forgotten
from rdide_jax._run.result import Result, in_layout
from rdide_jax._run.start import Start, fitted
from rdide_jax._state.archive import balanced
from rdide_jax._state.config import Config
from rdide_jax._state.state import State, bare, cache_of, tolerance_of, with_host_parts
from rdide_jax._state.trial_table import rows_of, trimmed
from rdide_jax._storage.identity import given_points, origin_digests, python_digests

# Asked for in a row, and all in the cache, after which nothing new is taken to be coming.
_STALE_POINTS, _STALE_BATCHES = 3000, 30
_LONG_STEP = 0.05  # seconds. Nothing compiles in less


class _Turn(NamedTuple):
    session: Session
    recorded: int
    aux: PyTree
    cache: Cache | None
    log: TrialLog | None


class _Flight(NamedTuple):
    members: np.ndarray | None  # unless the session has proposed them
    points: np.ndarray
    keys: np.ndarray
    sources: list[Any]  # for each point, its answer from the cache, or the place of its call
    called: np.ndarray  # the rows of the points that are called
    cache_keys: list[bytes]  # of those points, if there is a cache
    answers: dict[int, Answer]  # by the places of the calls that have ended

    def names(self) -> list[bytes]:
        """Name its calls, for a checkpoint."""
        rows = self.called
        return point_keys((np.arange(len(rows)), self.points[rows], self.keys[rows]))


def overlapping_calls(calls: PythonCalls, config: Config) -> int:
    """How many single calls to keep running, or 0 if each generation must wait for the last."""
    options, pool = calls.options, calls.scheduler.pool
    in_batches = options.vectorized or options.noisy == "shared"
    if in_batches or not (config.algorithm.traits.is_model_based and pool):
        return 0
    return pool.count or config.population_size


class PythonRunner:
    """The `Runner` of `run_python` and `resume_python`."""

    resumer, allows_edits = "resume_python", True

    def __init__(self, calls: PythonCalls, state: State, plan: Plan, start: Start | None) -> None:
        self._slow_stages: set[tuple[Any, ...]] = set()
        self._compiling = 0.0  # seconds so far
        self._witness: Witness | None = None  # of a checkpoint that it has gone on from
        self._saved_calls: dict[bytes, Answer] = {}  # of its unfinished generation
        self._flights: dict[int, _Flight] = {}  # by their places among the pending points
        self._overlap = overlapping_calls(calls, state.config)
        self._is_model_based = state.algorithm.traits.is_model_based
        self._calls, self.plan, self._start, self._layout = calls, plan, start, state.layout
        self._dtype, self._size, self._limit_count = state.values.dtype, len(state.values), 0
        table = None if plan.recorder is None else self._on_host(plan.recorder.blank, bare(state))
        self.restart(Loop(state, jnp.int32(0), table))

    @property
    def loop(self) -> Loop:
        turn = self._turn
        state = self._with_host_parts(turn.session.state, turn)
        return Loop(state, jnp.int32(turn.recorded), self._table)

    @property
    def status(self) -> int:
        cache, may_return = self._turn.cache, not self._is_model_based
        patience = max(_STALE_POINTS * may_return, _STALE_BATCHES * self._size)
        is_stale = cache and cache.stale >= patience
        return self._turn.session.standing.status or (
            Status.CONVERGED if is_stale else Status.RUNNING
        )

    @property
    def nfev(self) -> int:
        return self._turn.session.standing.nfev

    def restart(self, loop: Loop) -> None:
        state, calls = loop.state, self._calls
        cache = (cache_of(state) or Cache()).copy() if calls.options.cache else None
        self._table: Any = jax.tree.map(np.array, loop.table)
        aux = state.aux if calls.options.has_aux else None
        log = None if self.plan.trial_rows is None else _log_of(state, calls.options.has_aux)
        with settings_for(self._layout):
            state = jax.device_get(bare(state))  # from whichever device
            self._tolerance = tolerance_of(state)
            session = Session.at(
                call_compiled(_open, state, self.plan), self.plan.stop, self._rules()
            )
        self._turn = _Turn(session, int(loop.recorded), aux, cache, log)

    def advance(self, generations: int, meanwhile: Meanwhile | None = None) -> float:
        compiling, before, scheduler = self._compiling, self._turn.recorded, self._calls.scheduler
        while self._turn.recorded == before:
            room = min(self._overlap, int(self.plan.stop.max_evaluations) - self.nfev)
            has_room = len(self._flights) < room and not scheduler.seems_broken
            if not self._flights or (has_room and not scheduler.has_ended_calls):
                self._launch(saves=meanwhile is not None)
            else:
                scheduler.collect(meanwhile)
        return self._compiling - compiling

    def result(self, status: int | None, with_history: bool = True) -> Result:
        turn, plan = self._turn, self.plan if with_history else replace(self.plan, recorder=None)
        loop = Loop(
            turn.session.state, jnp.int32(turn.recorded), self._table if with_history else None
        )
        code = np.int32(self.status if status is None else status)
        result = self._on_host(call_compiled, _finish, loop, plan, code)
        state = self._with_host_parts(result.state, turn)
        aux = turn.aux
        if aux is not None and state.archive is not None:
            aux = aux[int(self._on_host(call_compiled, balanced, state.archive))]
        return replace(result, state=state, aux=aux, trials=in_layout(state.trials, self._layout))

    def agreed(self, decision: tuple[int, int]) -> tuple[int, int]:
        return decision

    def digests(self) -> dict[str, str]:
        return python_digests(self._calls.options) | origin_digests(self._start)

    @property
    def calls_in_hand(self) -> int:
        return sum(len(flight.answers) for flight in self._flights.values())

    def beside_state(self) -> dict[str, Any]:
        witness, calls, made = None, dict(self._saved_calls), []
        for flight in self._flights.values():
            names = flight.names() if flight.answers else []
            for place, answer in flight.answers.items():
                calls[names[place]], own = answer, flight.called[place]
                made.append(Called(flight.points[own], flight.keys[own], answer))
        if not self.nfev:
            witness = self._witness or (made and first_calls(self._calls, self.loop.state, made))
        return {"witness": witness or None} | ({"calls": Cache(calls.items())} if calls else {})

    def verdict_on(self, saved: dict[str, Any]) -> Verdict | None:
        state, witness = saved["state"], saved.get("witness")
        if witness is not None:
            stored = from_witness(witness)
        elif state.nfev:
            stored = stored_in(self._calls, state).without(given_points(self._start))
        else:
            return None
        return judged(self._calls, state, stored).verdict if stored.usable.any() else None

    def take_up(self, saved: dict[str, Any]) -> None:
        self._witness = saved.get("witness")
        self._saved_calls = dict(saved.get("calls", Cache()).entries())

    def recheck(self) -> None:
        """Drop the state's values, trials and cache, unless the problem still gives them."""
        if not (loop := self.loop).state.generation:
            return
        stored, is_front = stored_in(self._calls, loop.state), loop.state.archive is not None
        verdict, score, aux = judged(self._calls, loop.state, stored)
        if verdict.has_changed:
            rows = take((stored, score), slice(None if is_front else 1))
            state = self._on_host(call_compiled, forgotten, bare(loop.state), *rows)
            aux = [aux[row] for row in np.asarray(state.archive.source)] if is_front else aux[0]
            self.restart(loop._replace(state=replace(state, aux=aux)))
        elif verdict.agrees and self._calls.options.has_aux and not self.plan.noisy:
            olds = loop.state.aux if is_front else [loop.state.aux]
            both = zip(stored.usable, aux, olds, strict=False)
            aux = [new if usable and differ(new, old) else old for usable, new, old in both]
            self._turn = self._turn._replace(aux=aux if is_front else aux[0])

    def _with_host_parts(self, state: State, turn: _Turn) -> State:
        trials = turn.log and turn.log.table()
        return with_host_parts(state, turn.aux, turn.cache, trials)

    def _logged(self, flight: _Flight, outcome: Outcome, answers: list[Answer]) -> TrialLog | None:
        if (log := self._turn.log) is None:
            return None
        points, places = flight.points, flight.called
        if not len(places):
            return log
        score = jax.device_get(outcome.score(self._tolerance))
        rows = rows_of(*take((points, score), places), None, np)
        answers = [answers[place] for place in places]
        skipped = np.array(
            [one.value is None and one.meets_inequalities is False for one in answers]
        )
        return log.extended(
            replace(rows, failed=rows.failed & ~skipped), [one.aux for one in answers]
        )

    def _rules(self) -> Rules:
        """Set the session's rules. Screened or overlapping points are chosen only when due."""
        options = self._calls.options
        chooses = self._overlap or (options.skip_infeasible and self._is_model_based)
        return Rules(options.noisy == "shared", not chooses, bool(self._overlap))

    def _launch(self, saves: bool) -> None:
        """Start a flight. Its points are called, unless the cache or a checkpoint has them."""
        place = min(set(range(len(self._flights) + 1)) - self._flights.keys())
        members, points, keys = self._next_points(place)
        sources: list[Any] = list(range(len(points)))
        rows, missing = np.arange(len(points)), dict[bytes, int]()
        if (cache := self._turn.cache) is not None:
            names = point_keys(self._layout.unflatten(points))
            missing = {name: row for row, name in enumerate(names) if cache.get(name) is None}
            rows, places = np.array(list(missing.values()), int), dict(zip(missing, count()))
            sources = [places[name] if name in places else cache.get(name) for name in names]
        flight = self._flights[place] = _Flight(
            members, points, keys, sources, rows, list(missing), {}
        )
        waiting = np.arange(len(rows))
        if self._saved_calls and len(rows):
            saved = enumerate(map(self._saved_calls.get, flight.names()))
            flight.answers.update((call, answer) for call, answer in saved if answer)
            waiting = np.setdiff1d(waiting, list(flight.answers))

        def on_end(ended: Iterable[int], answers: list[Answer]) -> None:
            flight.answers.update(zip(waiting[list(ended)].tolist(), answers, strict=True))
            if len(flight.answers) == len(rows):
                self._land(place)

        if not len(waiting):
            return self._land(place)
        x = self._layout.unflatten(points[rows[waiting]])
        return self._calls.submit(x, keys[rows[waiting]], on_end, saves)

    def _next_points(self, place: int) -> tuple[Any, np.ndarray, np.ndarray]:
        """Give the members, points and keys of the flight that takes this place."""
        session = self._turn.session
        if session.rules.proposes:
            return None, np.asarray(session.points), np.asarray(session.keys)
        size, chosen = self._overlap or self._size, []
        members = np.resize(session.state.population, (size, self._layout.size))
        waiting = np.isin(np.arange(size), list(self._flights))
        for other, flight in self._flights.items():
            members[other] = flight.members[0]  # type: ignore[index]
        for own in [place] if self._overlap else range(size):
            with self._stepping("choice"):
                chosen.append(choose_one(session, members.copy(), waiting.copy(), own, self._calls))
            members[own], waiting[own] = chosen[-1][0][0], True
        members, points, keys = map(np.concatenate, zip(*chosen, strict=True))
        return members, points, keys if self._overlap else np.asarray(session.keys)

    def _land(self, place: int) -> None:
        """End the generation whose calls have all ended."""
        flight, turn, session = self._flights[place], self._turn, self._turn.session
        if len(self._flights) == 1:  # crashes come back sooner than results
            self._calls.scheduler.refuse_if_all_failed()
        answers = [flight.answers[own] if type(own) is int else own for own in flight.sources]
        outcome = self._calls.outcome(answers, self._dtype)
        new = {name: flight.answers[call] for call, name in enumerate(flight.cache_keys)}
        with self._stepping("generation"):
            if self._limit_count != outcome.limit_count:
                self._limit_count = outcome.limit_count
                session = session.with_state(_fitted, replace(outcome, aux=None), self.plan)
            keys = flight.keys if self.plan.noisy else None
            calls = None if turn.cache is None else np.int32(len(new))
            after, best = session.told(outcome, keys, calls, flight.members)
            if self.plan.recorder is not None:
                self.plan.recorder.write(
                    self._table, turn.recorded, call_compiled(row, after.state)
                )
            aux = turn.aux if best is None else _kept_aux(turn.aux, np.asarray(best), answers)
            cache = turn.cache and turn.cache.extended(new, len(answers))
            log = self._logged(flight, outcome, answers)
            # In one assignment, which Ctrl-C cannot split.
            self._turn = _Turn(after, turn.recorded + 1, aux, cache, log)
            self._saved_calls = {}
            del self._flights[place]

    @contextlib.contextmanager
    def _stepping(self, name: str) -> Iterator[None]:
        """Each search compiles in its first generations. A later slow step is only slow."""
        began, part = time.monotonic(), self._turn.session.rules.part
        with settings_for(self._layout):
            yield
        if (seconds := time.monotonic() - began) > _LONG_STEP:
            stage = name, part, self._turn.session.rules.part
            self._compiling += seconds * (stage not in self._slow_stages)
            self._slow_stages.add(stage)

    def _on_host(self, function: Callable[..., T], *args: Any) -> T:
        return full_width(self._layout.python_floats, function, *args)


def _log_of(state: State, has_aux: bool) -> TrialLog:
    objectives = () if state.archive is None else state.archive.values.shape[1:]
    values: Any = np.zeros((1, *objectives), state.values.dtype)
    blank = rows_of(np.asarray(state.population)[:1], Score(values, None), None, np)
    table = trimmed(state.trials or replace(blank, size=0))
    aux = [take(table.aux, row) for row in range(len(table.failed))]
    return TrialLog.of(replace(table, aux=None), aux if has_aux else None)


def _kept_aux(old: Any, places: np.ndarray, answers: list[Answer]) -> Any:
    if places.ndim:
        pairs = zip(old or [None] * len(places), places, strict=True)
        return [_kept_aux(own, place, answers) for own, place in pairs]
    return old if places < 0 else answers[int(places)].aux


def _open(state: State, plan: Plan) -> State:
    return with_patience(fitted(forget_ask(state), Outcome(state.values), plan.noisy), plan)


def _fitted(state: State, form: Outcome, plan: Plan) -> State:
    return fitted(state, form, plan.noisy)


def _finish(loop: Loop, plan: Plan, status: Array) -> Result:
    return finish(loop, None, plan, status)

"""A run in which compiled generations and plain Python take turns."""

import contextlib
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rdide_jax._base.compile import call_compiled
from rdide_jax._base.precision import full_width
from rdide_jax._base.pytree import PyTree, T, take
from rdide_jax._base.ranking import Score
from rdide_jax._base.status import Status
from rdide_jax._checkpoint.identity import given_points, origin_digests, python_digests
from rdide_jax._core.archive import balanced
from rdide_jax._core.generation import forget_ask
from rdide_jax._core.host_state import bare, cache_of, with_host_parts
from rdide_jax._core.state import State, tolerance_of
from rdide_jax._core.trial_table import rows_of, trimmed
from rdide_jax._domain.cache import Answer, Cache, point_keys
from rdide_jax._domain.outcome import Outcome
from rdide_jax._drive.host.calls.python_calls import PythonCalls
from rdide_jax._drive.host.choosing import choose_one
from rdide_jax._drive.host.finished_calls import FinishedCalls, Meanwhile
from rdide_jax._drive.host.points import (
    Witness,
    differ,
    first_calls,
    from_witness,
    judged,
    stored_in,
)
from rdide_jax._drive.host.session import Rules, Session, settings_for
from rdide_jax._drive.trial_log import TrialLog
from rdide_jax._lifecycle.history import row
from rdide_jax._lifecycle.plan import Loop, Plan, finish, with_patience
from rdide_jax._lifecycle.recheck import Verdict, forgotten
from rdide_jax._lifecycle.result import Result, in_layout
from rdide_jax._lifecycle.start import Start, fitted

# Asked for in a row, and all in the cache, after which nothing new is taken to be coming.
_STALE_POINTS, _STALE_BATCHES = 3000, 30
_LONG_STEP = 0.05  # seconds. Nothing compiles in less


class _Turn(NamedTuple):
    session: Session
    recorded: int
    aux: PyTree
    cache: Cache | None
    log: TrialLog | None


class PythonRunner:
    """The `Runner` of `run_python` and `resume_python`."""

    resumer, allows_edits = "resume_python", True

    def __init__(self, calls: PythonCalls, state: State, plan: Plan, start: Start | None) -> None:
        self._slow_stages: set[tuple[str, int, int]] = set()
        self._compiling = 0.0  # seconds so far
        self._witness: Witness | None = None  # of a checkpoint that it has gone on from
        self._finished, self._is_model_based = FinishedCalls(), state.algorithm.is_model_based
        self._calls, self.plan, self._start, self._layout = calls, plan, start, state.layout
        self._dtype, self._size, self._limit_count = state.values.dtype, len(state.values), -1
        table = None if plan.recorder is None else self._on_host(plan.recorder.blank, bare(state))
        self.restart(Loop(state, jnp.int32(0), table))

    @property
    def loop(self) -> Loop:
        turn = self._turn
        state = self._with_host_parts(self._on_host(lambda: turn.session.state), turn)
        return Loop(state, jnp.int32(turn.recorded), self._table)

    @property
    def status(self) -> int:
        cache, may_return = self._turn.cache, not self._is_model_based
        patience = max(_STALE_POINTS * may_return, _STALE_BATCHES * self._size)
        is_stale = cache and cache.stale >= patience
        return self._turn.session.status or (Status.CONVERGED if is_stale else Status.RUNNING)

    @property
    def nfev(self) -> int:
        return self._turn.session.nfev

    def restart(self, loop: Loop) -> None:
        state, calls = loop.state, self._calls
        cache = (cache_of(state) or Cache()).copy() if calls.options.cache else None
        self._table: Any = jax.tree.map(np.array, loop.table)
        aux = state.aux if calls.options.has_aux else None
        log = None if self.plan.trial_rows is None else _log_of(state, calls.options.has_aux)
        with settings_for(self._layout):
            state = jax.device_get(bare(state))  # from whichever device
            session = Session.at(call_compiled(_open, state, self.plan), self._rules())
        self._turn = _Turn(session, int(loop.recorded), aux, cache, log)

    def advance(self, generations: int, meanwhile: Meanwhile | None = None) -> float:
        turn, compiling = self._turn, self._compiling
        session = turn.session if turn.session.rules.proposes else self._chosen(turn.session)
        points, keys = np.array(session.points), session.keys
        answers, new = self._answers(points, keys.copy(), turn.cache, meanwhile)
        self._calls.refuse_if_all_failed()
        self._take_in(session, keys, answers, new)
        self._finished = FinishedCalls()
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
        return len(self._finished.made)

    def beside_state(self) -> dict[str, Any]:
        witness, calls = None, self._finished.as_cache()
        if not self.nfev:
            made = self._finished.made
            witness = first_calls(self._calls, self.loop.state, made) if made else self._witness
        return {"witness": witness} | ({} if calls is None else {"calls": calls})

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
        self._witness, self._finished = saved.get("witness"), FinishedCalls(saved.get("calls"))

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

    def _logged(
        self, session: Session, outcome: Outcome, answers: list[Answer], new: dict[bytes, Answer]
    ) -> TrialLog | None:
        if (log := self._turn.log) is None:
            return None
        points, places = np.asarray(session.points), np.arange(len(answers))
        if self._turn.cache is not None:
            names = point_keys(self._layout.unflatten(points))
            place_of = {name: place for place, name in enumerate(names)}
            places = np.array([place_of[name] for name in new], int)
        if not len(places):
            return log
        score = jax.device_get(outcome.score(tolerance_of(session.state)))
        rows = rows_of(*take((points, score), places), None, np)
        answers = [answers[place] for place in places]
        skipped = np.array(
            [one.value is None and one.meets_inequalities is False for one in answers]
        )
        return log.extended(
            replace(rows, failed=rows.failed & ~skipped), [one.aux for one in answers]
        )

    def _rules(self) -> Rules:
        options, stop = self._calls.options, jax.device_put(self.plan.stop)  # not at each call
        screens = options.skip_infeasible and self._is_model_based
        return Rules(stop, shares_keys=options.noisy == "shared", proposes=not screens)

    def _chosen(self, session: Session) -> Session:
        """With points that meet the constraints. Those may raise, so this waits until now."""
        members, points = (np.array(session.state.population) for _ in range(2))
        for place in range(self._size):
            waiting = np.arange(self._size) < place
            with self._stepping("choice"):
                chosen = choose_one(session, members.copy(), waiting, place, self._calls)
            members[place], points[place] = chosen[0][0], chosen[1][0]
        return session.with_trials(members, points)

    def _take_in(
        self, session: Session, keys: np.ndarray, answers: list[Answer], new: dict[bytes, Answer]
    ) -> None:
        """End a generation. `new` has those of the answers that did not come from the cache."""
        turn, outcome = self._turn, self._calls.outcome(answers, self._dtype)
        count = None if turn.cache is None else np.int32(len(new))
        with self._stepping("generation"):
            if self._limit_count != outcome.limit_count:
                self._limit_count = outcome.limit_count
                state = call_compiled(
                    _fitted, session.prepared, replace(outcome, aux=None), self.plan
                )
                session = session._replace(prepared=state)
            after, place = session.told(outcome, keys if self.plan.noisy else None, count)
            if self.plan.recorder is not None:
                self.plan.recorder.write(
                    self._table, turn.recorded, call_compiled(row, after.state)
                )
            aux = turn.aux if place is None else _kept_aux(turn.aux, np.asarray(place), answers)
            cache = turn.cache and turn.cache.extended(new, len(answers))
            log = self._logged(session, outcome, answers, new)
            # In one assignment, which Ctrl-C cannot split.
            self._turn = _Turn(after, turn.recorded + 1, aux, cache, log)

    @contextlib.contextmanager
    def _stepping(self, name: str) -> Iterator[None]:
        """Each search compiles in its first generations. A later slow step is only slow."""
        began = time.monotonic()
        with settings_for(self._layout):
            yield
        if (seconds := time.monotonic() - began) > _LONG_STEP:
            state = self._turn.session.state
            position = state.algorithm.schedule(state)[1]
            stage = name, position is not None and int(position), min(int(state.age), 2)
            self._compiling += seconds * (stage not in self._slow_stages)
            self._slow_stages.add(stage)

    def _answers(
        self, points: np.ndarray, keys: np.ndarray, cache: Cache | None, meanwhile: Meanwhile | None
    ) -> tuple[list[Any], dict[bytes, Answer]]:
        """An answer for each point, and those that the cache did not have."""

        def called(points: np.ndarray, keys: np.ndarray) -> list[Answer]:
            if meanwhile is None:
                return self._calls.answers(self._layout.unflatten(points), keys)
            return self._finished.answers(self._calls, self._layout, points, keys, meanwhile)

        if cache is None:
            return called(points, keys), {}
        names = point_keys(self._layout.unflatten(points))
        missing = {name: place for place, name in enumerate(names) if cache.get(name) is None}
        places = np.array(list(missing.values()), int)
        new = dict(zip(missing, called(points[places], keys[places]), strict=True))
        return [new.get(name) or cache.get(name) for name in names], new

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

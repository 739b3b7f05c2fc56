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
from rdide_jax._base.status import Status
from rdide_jax._checkpoint.identity import origin_digests, python_digests
from rdide_jax._core.archive import balanced
from rdide_jax._core.generation import forget_ask
from rdide_jax._core.host_state import bare, cache_of, with_host_parts
from rdide_jax._core.state import State, tolerance_of
from rdide_jax._domain.cache import Answer, Cache, point_keys
from rdide_jax._domain.outcome import Outcome
from rdide_jax._drive.host.calls.python_calls import PythonCalls
from rdide_jax._drive.host.choosing import choose_one
from rdide_jax._drive.host.finished_calls import FinishedCalls, Meanwhile
from rdide_jax._drive.host.recheck import (
    Witness,
    compare,
    differ,
    first_calls,
    known_points,
    latest_points,
)
from rdide_jax._drive.host.session import Rules, Session, settings_for
from rdide_jax._drive.host.trial_log import TrialLog
from rdide_jax._lifecycle.history import row
from rdide_jax._lifecycle.plan import Loop, Plan, finish, with_patience
from rdide_jax._lifecycle.recheck import forgotten, given_points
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

    resumer = "resume_python"

    def __init__(self, calls: PythonCalls, state: State, plan: Plan, start: Start | None) -> None:
        self._last: tuple[Array, np.ndarray, Outcome] | None = None  # the last generation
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
        log = None if self.plan.trial_rows is None else TrialLog.of(state)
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
        witness, calls = self._witness, self._finished.as_cache()
        if self._last is not None and self._calls.options.noisy:
            witness = latest_points(self._calls, self._turn.session.state, *self._last)
        elif not self.nfev and self._finished.made:
            witness = first_calls(self._calls, self._turn.session.state, self._finished.made)
        return {"witness": witness} | ({} if calls is None else {"calls": calls})

    def has_problem_of(self, saved: dict[str, Any]) -> bool | None:
        state, witness = saved["state"], saved.get("witness")
        if state.nfev and not self._calls.options.noisy:
            witness = known_points(self._calls, state, given_points(self._start))
        return None if witness is None else compare(self._calls, state, witness).same

    def take_up(self, saved: dict[str, Any]) -> None:
        self._witness, self._finished = saved.get("witness"), FinishedCalls(saved.get("calls"))

    def recheck(self) -> None:
        """Drop the state's values and its cache, unless the problem still gives them."""
        if self._calls.options.noisy or not self.nfev:
            return
        loop = self.loop
        witness = known_points(self._calls, loop.state)
        assert witness is not None
        same, score, aux = compare(self._calls, loop.state, witness)
        if same is False:
            state = self._on_host(call_compiled, forgotten, bare(loop.state), score)
            if aux is not None and state.archive is not None:
                aux = [aux] * len(state.archive.alive)
            self.restart(loop._replace(state=replace(state, aux=aux, trials=loop.state.trials)))
        elif same and loop.state.archive is None and differ(aux, loop.state.aux):
            self._turn = self._turn._replace(aux=aux)

    def _with_host_parts(self, state: State, turn: _Turn) -> State:
        trials = turn.log and turn.log.table(self._calls.options.has_aux)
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
        score = jax.device_get(outcome.score(tolerance_of(session.state)))
        return log.extended(*take((points, score), places), [answers[row] for row in places])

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
                chosen = choose_one(session.state, members.copy(), waiting, place, self._calls)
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
            after, place = session.told(outcome, count)
            if self.plan.recorder is not None:
                self.plan.recorder.write(
                    self._table, turn.recorded, call_compiled(row, after.state)
                )
            aux = turn.aux if place is None else _kept_aux(turn.aux, np.asarray(place), answers)
            cache = turn.cache and turn.cache.extended(new, len(answers))
            self._last = session.points, keys, outcome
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

"""A run in which compiled generations and plain Python take turns."""

import contextlib
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rdide_jax._algorithm.start import Start, fitted
from rdide_jax._algorithm.state import State, best_member, best_score
from rdide_jax._base import fingerprint
from rdide_jax._base.compile import call_compiled
from rdide_jax._base.precision import full_width
from rdide_jax._base.pytree import PyTree, T, take
from rdide_jax._base.status import Status
from rdide_jax._domain.cache import Answer, Cache, point_keys
from rdide_jax._domain.objective import noise_words
from rdide_jax._domain.outcome import Outcome
from rdide_jax._loop.driver import Loop, Plan, finish, forget_ask
from rdide_jax._loop.history import Row, row
from rdide_jax._loop.result import Result
from rdide_jax._loop.stopping import reason
from rdide_jax._runners.ask_tell import begin_generation, finish_generation
from rdide_jax._runners.python_calls import PythonCalls
from rdide_jax._runners.segments import origin_digests

# Asked for in a row, and all in the cache, after which nothing new is taken to be coming.
_STALE_POINTS, _STALE_BATCHES = 3000, 30


class _Asked(NamedTuple):
    """What the compiled program hands over."""

    state: State
    points: Array
    words: Array  # the status, `nfev`, the place of a new best point's aux or -1, and the keys
    row: Row | None


class _Turn(NamedTuple):
    asked: _Asked
    words: np.ndarray
    recorded: int
    aux: PyTree
    cache: Cache | None


class Turns:
    """The `Runner` of `run_python` and `resume_python`."""

    resumer = "resume_python"

    def __init__(self, calls: PythonCalls, state: State, plan: Plan, start: Start | None) -> None:
        self._calls, self.plan, self._start, self._layout = calls, plan, start, state.layout
        self._dtype, self._size, self._limit_count = state.values.dtype, len(state.values), -1
        bare = replace(state, aux=None, cache=None)
        table = plan.recorder and self._on_host(plan.recorder.blank, bare)
        self.restart(Loop(state, np.int32(0), table))  # type: ignore[arg-type]

    @property
    def loop(self) -> Loop:
        turn = self._turn
        state = self._on_host(call_compiled, forget_ask, turn.asked.state)
        state = replace(state, aux=turn.aux, cache=turn.cache)
        return Loop(state, np.int32(turn.recorded), self._table)  # type: ignore[arg-type]

    @property
    def status(self) -> int:
        cache = self._turn.cache
        is_stale = cache is not None and cache.stale >= max(
            _STALE_POINTS, _STALE_BATCHES * self._size
        )
        return int(self._turn.words[0]) or (Status.CONVERGED if is_stale else Status.RUNNING)

    @property
    def nfev(self) -> int:
        return int(self._turn.words[1])

    def restart(self, loop: Loop) -> None:
        state, calls = loop.state, self._calls
        cache = (state.cache or Cache()).copy() if calls.cache else None
        self._table = jax.tree.map(np.array, loop.table)
        asked = self._compiled(_open, replace(state, aux=None, cache=None), self.plan)
        aux = state.aux if calls.calling.has_aux else None
        self._turn = _Turn(asked, np.asarray(asked.words), int(loop.recorded), aux, cache)

    def advance(self, generations: int) -> float:
        turn = self._turn
        x = self._layout.unflatten(np.asarray(turn.asked.points))
        answers, new = self._answers(x, turn.words[3:].reshape(-1, 2).copy(), turn.cache)
        outcome = self._calls.outcome(answers, self._dtype)
        count = np.int32(len(answers) if turn.cache is None else len(new))

        began, state = time.monotonic(), turn.asked.state
        if compiles := self._limit_count != outcome.limit_count:
            self._limit_count = outcome.limit_count
            form = replace(outcome, aux=None)
            state = self._compiled(_fitted, state, form, self.plan)
        asked = self._compiled(_take_turn, state, outcome, count, self.plan)
        words = np.asarray(asked.words)
        if self.plan.recorder is not None:
            self.plan.recorder.write(self._table, turn.recorded, asked.row)  # type: ignore[arg-type]
        place = words[2:3].view(np.int32)[0]
        aux = turn.aux if place < 0 else answers[place].aux
        cache = turn.cache and turn.cache.extended(new, len(answers))
        self._turn = _Turn(asked, words, turn.recorded + 1, aux, cache)  # Ctrl-C cannot split this
        return time.monotonic() - began if compiles else 0

    def result(self, status: int | None, with_history: bool = True) -> Result:
        turn, plan = self._turn, self.plan if with_history else replace(self.plan, recorder=None)
        loop = Loop(turn.asked.state, np.int32(turn.recorded), plan.recorder and self._table)  # type: ignore[arg-type]
        result = self._on_host(
            call_compiled, _finish, loop, plan, np.int32(self.status if status is None else status)
        )
        return replace(
            result, state=replace(result.state, aux=turn.aux, cache=turn.cache), aux=turn.aux
        )

    def agreed(self, decision: tuple[int, int]) -> tuple[int, int]:
        return decision

    def digests(self) -> dict[str, str]:
        calling = self._calls.calling
        flags = tuple(map(bool, (calling.noisy, calling.residuals, calling.has_aux)))
        function = fingerprint.digest((calling.fn, calling.limits, calling.args))
        return {"fn": function, "noisy, residuals or has_aux": str(flags)} | origin_digests(
            self._start
        )

    def has_function_of(self, state: State) -> bool:
        """Code changes for many reasons, such as a mended bug. So ask it about two known points."""
        if self._calls.calling.noisy:
            return False
        points, known = self._on_host(
            call_compiled, _known_points, replace(state, aux=None, cache=None)
        )
        answers = self._calls.answers(
            self._layout.unflatten(np.asarray(points)), np.zeros((2, 2), np.uint32)
        )
        outcome = self._calls.outcome(answers, self._dtype)
        found = self._on_host(outcome.score, state.slack and state.slack.tolerance)
        pairs = zip(jax.tree.leaves(found), jax.tree.leaves(known), strict=True)
        return all(np.allclose(now, then, rtol=1e-6, atol=0, equal_nan=True) for now, then in pairs)

    def _answers(
        self, x: PyTree, keys: np.ndarray, cache: Cache | None
    ) -> tuple[list[Any], dict[bytes, Answer]]:
        """An answer for each point, and those that the cache did not have."""
        if cache is None:
            return self._calls.answers(x, keys), {}
        names = point_keys(jax.tree.leaves(x))
        missing = {name: place for place, name in enumerate(names) if cache.get(name) is None}
        places = np.array(list(missing.values()), int)
        new = dict(zip(missing, self._calls.answers(take(x, places), keys[places]), strict=True))
        return [new.get(name) or cache.get(name) for name in names], new

    def _compiled(self, function: Callable[..., T], *args: PyTree) -> T:
        with jax.enable_x64(True) if self._layout.python_floats else contextlib.nullcontext():
            return call_compiled(function, *args)

    def _on_host(self, function: Callable[..., T], *args: Any) -> T:
        return full_width(self._layout.python_floats, function, *args)


def _open(state: State, plan: Plan) -> _Asked:
    state = forget_ask(state)
    return _ask(fitted(state, Outcome(state.values), plan.noisy), plan, jnp.int32(-1))


def _fitted(state: State, form: Outcome, plan: Plan) -> State:
    return replace(fitted(state, form, plan.noisy), pending=state.pending, asked=state.asked)


def _take_turn(asked: State, outcome: Outcome, count: Array, plan: Plan) -> _Asked:
    # One program for a tell and the next ask, because each call from Python has a fixed cost.
    none = jnp.int32(-1)
    state = finish_generation(replace(asked, aux=None if outcome.aux is None else none), outcome)
    place = none if outcome.aux is None else state.aux
    return _ask(replace(state, aux=None, nfev=asked.nfev + count), plan, place)


def _ask(state: State, plan: Plan, place: Array) -> _Asked:
    points, asked = begin_generation(state)
    numbers = jnp.stack([reason(state, plan.stop), state.nfev, place]).astype(jnp.uint32)
    words = jnp.concatenate([numbers, noise_words(state.stream, len(points)).ravel()])
    return _Asked(asked, points, words, plan.recorder and row(state))  # type: ignore[arg-type]


def _finish(loop: Loop, plan: Plan, status: Array) -> Result:
    return finish(loop._replace(state=forget_ask(loop.state)), None, plan, status)


def _known_points(state: State) -> tuple[Array, Any]:
    """The best point and the first member, with their scores."""
    first = state.values[0], None if state.violations is None else state.violations[0]
    scores = jax.tree.map(lambda *both: jnp.stack(both), tuple(best_score(state)), first)
    return state.space.decode(jnp.stack([best_member(state), state.population[0]])), scores

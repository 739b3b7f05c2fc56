"""Calls that do not count: to check a run's stored values, or for an aux."""

from typing import Any, NamedTuple

import jax
import numpy as np

from rdide_jax._batch.calling import call_compiled
from rdide_jax._host.calls import PythonCalls
from rdide_jax._jax.pytree import PyTree
from rdide_jax._jax.settings import full_width
from rdide_jax._numerics.ranking import Score
from rdide_jax._problem.cache import Answer, points_of
from rdide_jax._run import recheck
from rdide_jax._run.recheck import SAMPLE, Stored, Verdict
from rdide_jax._state.state import State, bare, cache_of, tolerance_of

Witness = tuple[np.ndarray, np.ndarray, Score]  # some points, their keys, and what they scored


class Called(NamedTuple):
    point: np.ndarray
    key: np.ndarray
    answer: Answer


class Judgement(NamedTuple):
    verdict: Verdict
    score: Score  # of each row, now
    aux: list[PyTree]


def stored_in(calls: PythonCalls, state: State) -> Stored:
    """The answers, and a sample of the members, the trials and the cache."""
    noisy = bool(calls.options.noisy)
    stored = _on_host(state, _draws_in if noisy else _values_in)
    if noisy:
        return stored
    if state.trials is not None:
        stored = stored.joined(recheck.trials_in(jax.device_get(state.trials), stored, SAMPLE))
    cache = cache_of(state) if calls.options.cache else None
    # Any entries before those of the run's own calls are `x0_values`, which may be rounded.
    if entries := cache and cache.entries()[max(cache.size - int(state.nfev), 0) :]:
        names, answers = zip(*entries[:: max(len(entries) - 1, 1)], strict=True)
        points, score = points_of(names, state.layout), _score(calls, state, list(answers))
        stored = stored.joined(recheck.rows_of_table(points, score, None))
    return stored


def from_witness(witness: Witness) -> Stored:
    points, keys, score = witness
    return Stored.of(points, score)._replace(keys=keys)


def first_calls(calls: PythonCalls, state: State, made: list[Called]) -> Witness:
    """Pick witnesses for a state that has no values yet. Calls that gave a value come first."""
    made = sorted(made, key=lambda call: call.answer.value is None)
    points, keys, answers = zip(*(made[place % len(made)] for place in range(SAMPLE)), strict=True)
    return np.array(points), np.array(keys), _score(calls, state, list(answers))


def judged(calls: PythonCalls, state: State, stored: Stored) -> Judgement:
    """`recheck.verdict`, and what the rows give now."""
    answers = _answers_at(calls, state, stored)
    now = _score(calls, state, answers)
    verdict = recheck.verdict(
        stored,
        now,
        lambda again: _score(calls, state, _answers_at(calls, state, again)),
        lambda: _on_host(state, recheck.usual_size),
    )
    return Judgement(verdict, now, [answer.aux for answer in answers])


def known_aux(calls: PythonCalls, state: State) -> PyTree:
    """`x0_values` holds no aux, so `fn` is called at the best point, or at each one of a front."""
    found = [answer.aux for answer in _answers_at(calls, state, _on_host(state, _answers_in))]
    return found[0] if state.archive is None else found


def differ(aux: PyTree, other: PyTree) -> bool:
    """Say whether they differ in structure, numbers or strings. Other objects are not compared."""
    if len({jax.tree.structure(aux), jax.tree.structure(other)}) > 1:
        return True
    pairs = zip(jax.tree.leaves(aux), jax.tree.leaves(other), strict=True)
    comparable = (pair for pair in pairs if np.isscalar(pair[0]) or isinstance(pair[0], np.ndarray))
    return not all(np.array_equal(*pair) for pair in comparable)


def _answers_at(calls: PythonCalls, state: State, stored: Stored) -> list[Answer]:
    """Call the functions at each usable row."""
    rows, answers = np.flatnonzero(stored.usable), [Answer(*[None] * 4)] * len(stored.usable)
    size = len(state.values) if calls.options.vectorized else len(rows)  # it may take no other
    for first in range(0, len(rows), size):
        batch = np.resize(rows[first : first + size], size)
        found = calls.answers(state.layout.unflatten(stored.points[batch]), stored.keys[batch])
        for row, answer in zip(batch, found, strict=True):
            answers[row] = answer
    return answers


def _score(calls: PythonCalls, state: State, answers: list[Answer]) -> Score:
    outcome = calls.outcome(answers, state.values.dtype)
    return jax.device_get(
        full_width(state.layout.python_floats, outcome.score, tolerance_of(state))
    )


def _on_host(state: State, function: Any) -> Any:
    wide = state.layout.python_floats
    return jax.device_get(full_width(wide, call_compiled, function, bare(state)))


def _answers_in(state: State) -> Stored:
    return recheck.answers_in(state, noisy=False)


def _values_in(state: State) -> Stored:
    return recheck.stored_in(state, noisy=False, most=SAMPLE - 1)


def _draws_in(state: State) -> Stored:
    return recheck.stored_in(state, noisy=True, most=None)

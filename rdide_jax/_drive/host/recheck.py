"""Whether a plain Python function still gives the values that a state or a checkpoint holds.

`_lifecycle/recheck.py` says why, and does the same for a function that JAX can trace.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from rdide_jax._base.compile import call_compiled
from rdide_jax._base.precision import full_width
from rdide_jax._base.pytree import PyTree, take
from rdide_jax._base.ranking import Score
from rdide_jax._core.state import State, tolerance_of
from rdide_jax._domain.cache import Answer
from rdide_jax._domain.outcome import Outcome
from rdide_jax._drive.host.calls.python_calls import PythonCalls
from rdide_jax._drive.host.finished_calls import Called
from rdide_jax._lifecycle.recheck import agree, best_and_members, evaluated_rows, usual_size

_POINTS = 2
_BEYOND_SCATTER = 100  # times the gap between two evaluations; the best value is a lucky one

Witness = tuple[np.ndarray, np.ndarray, Score]  # some points, their keys, and what they scored


class Verdict(NamedTuple):
    same: bool | None  # None if the function has randomness of its own, and may be the same
    score: Score  # of the first point, today
    aux: PyTree


def compare(calls: PythonCalls, state: State, witness: Witness) -> Verdict:
    points, keys, then = witness

    def again() -> tuple[Score, list[Answer]]:
        answers = calls.answers(state.layout.unflatten(points.copy()), keys.copy())
        return _score(state, calls.outcome(answers, state.values.dtype)), answers

    def agrees(now: Score, scatter: Score) -> bool:
        parts = zip(*map(jax.tree.leaves, (now, then, scatter)), strict=True)
        first_best = np.asarray(usual_size(state))
        return all(agree(new, old, first_best, gap).all() for new, old, gap in parts)

    now, answers = again()
    same: bool | None = agrees(now, jax.tree.map(np.zeros_like, now))
    if not same:
        # Many functions draw random numbers of their own, such as a training run. Only a change
        # far beyond their scatter shows another problem.
        same = None if agrees(now, jax.tree.map(_scatter, now, again()[0])) else False
    return Verdict(same, take(now, 0), answers[0].aux)


def known_points(
    calls: PythonCalls, state: State, given: np.ndarray | None = None
) -> Witness | None:
    """The best point, and then members; but none of those whose values were `given`."""
    bare, wide = replace(state, aux=None, cache=None), state.layout.python_floats
    points, known = jax.device_get(full_width(wide, call_compiled, best_and_members, bare))
    if not len(rows := evaluated_rows(points, known, given)):
        return None
    rows = np.resize(rows, _count(calls, state))
    return points[rows], np.zeros((len(rows), 2), np.uint32), take(known, rows)


def first_calls(calls: PythonCalls, state: State, made: list[Called]) -> Witness:
    """For a state that has no values of its own yet. Calls that gave a value come first."""
    made = sorted(made, key=lambda call: call.answer.value is None)
    rows = (made[place % len(made)] for place in range(_count(calls, state)))
    points, keys, answers = zip(*rows, strict=True)
    outcome = calls.outcome(list(answers), state.values.dtype)
    return np.array(points), np.array(keys), _score(state, outcome)


def latest_points(
    calls: PythonCalls, state: State, points: Array, keys: np.ndarray, outcome: Outcome
) -> Witness:
    """Under noise, a value can be had again only with its key, which a state does not keep."""
    return take((np.asarray(points), keys, _score(state, outcome)), slice(_count(calls, state)))


def differ(aux: PyTree, other: PyTree) -> bool:
    """In their structure, or in numbers or strings. Other objects cannot be compared."""
    if len({jax.tree.structure(aux), jax.tree.structure(other)}) > 1:
        return True
    pairs = zip(jax.tree.leaves(aux), jax.tree.leaves(other), strict=True)
    comparable = (pair for pair in pairs if np.isscalar(pair[0]) or isinstance(pair[0], np.ndarray))
    return not all(np.array_equal(*pair) for pair in comparable)


def _count(calls: PythonCalls, state: State) -> int:
    """A vectorized function gets a whole batch, which may be the only size that it takes."""
    return len(state.values) if calls.options.vectorized else _POINTS


def _score(state: State, outcome: Outcome) -> Score:
    tolerance = tolerance_of(state)
    return jax.device_get(full_width(state.layout.python_floats, outcome.score, tolerance))


def _scatter(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """A bound on how far the function's own randomness moves a value."""
    with np.errstate(all="ignore"):
        gaps = np.where(agree(first, second), 0, np.abs(first - second))
        return _BEYOND_SCATTER * np.where(np.isnan(gaps), np.inf, gaps).max()

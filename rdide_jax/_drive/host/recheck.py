"""Whether a plain Python function still gives the values that a state or a checkpoint holds.

`_lifecycle/recheck.py` says why, and does the same for a function that JAX can trace.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from rdide_jax._base.compile import call_compiled
from rdide_jax._base.precision import full_width
from rdide_jax._base.pytree import PyTree, take
from rdide_jax._base.ranking import Score
from rdide_jax._core.archive import in_use
from rdide_jax._core.host_state import bare
from rdide_jax._core.state import State, best_member, tolerance_of
from rdide_jax._domain.outcome import Outcome
from rdide_jax._drive.host.calls.python_calls import PythonCalls
from rdide_jax._drive.host.finished_calls import Called
from rdide_jax._lifecycle.recheck import best_and_members, evaluated_rows, still_agrees, usual_sizes

_POINTS = 2

Witness = tuple[np.ndarray, np.ndarray, Score]  # some points, their keys, and what they scored


class Verdict(NamedTuple):
    same: bool | None  # None if the function has randomness of its own, and may be the same
    score: Score  # of the first point, today
    aux: PyTree


def compare(calls: PythonCalls, state: State, witness: Witness) -> Verdict:
    points, keys, then = witness
    found: list[tuple[Score, PyTree]] = []

    def again() -> Score:
        answers = calls.answers(state.layout.unflatten(points.copy()), keys.copy())
        found.append((_score(state, calls.outcome(answers, state.values.dtype)), answers[0].aux))
        return found[-1][0]

    same = still_agrees(again, then, lambda: usual_sizes(state))
    return Verdict(same, take(found[0][0], 0), found[0][1])


def known_points(
    calls: PythonCalls, state: State, given: np.ndarray | None = None
) -> Witness | None:
    """The best point, and then members; but none of those whose values were `given`."""
    wide = state.layout.python_floats
    points, known = jax.device_get(full_width(wide, call_compiled, best_and_members, bare(state)))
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


def known_aux(calls: PythonCalls, state: State) -> PyTree:
    """`x0_values` holds no aux, so `fn` is called at the best point, or at each one of a front."""
    points, used = jax.device_get(full_width(state.layout.python_floats, _in_use, state))
    copies = len(state.values) if calls.options.vectorized else 1

    def aux_at(point: np.ndarray) -> PyTree:
        x = state.layout.unflatten(np.tile(point, (copies, 1)))
        return calls.answers(x, np.zeros((copies, 2), np.uint32))[0].aux

    found = [
        aux_at(point) if is_used else None for point, is_used in zip(points, used, strict=True)
    ]
    return found[0] if state.archive is None else found


def _in_use(state: State) -> tuple[Array, Any]:
    if state.archive is None:
        return state.space.decode(best_member(state)[None]), [True]
    return state.space.decode(state.archive.members), in_use(state.archive)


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

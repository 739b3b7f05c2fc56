"""One point of `costly` at a time, for a run in plain Python."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from rdide_jax._algorithms import noise
from rdide_jax._algorithms.costly import algorithm as costly
from rdide_jax._algorithms.costly.choice import GENERATIONS, Acquisition, Candidates
from rdide_jax._batch.calling import call_compiled
from rdide_jax._host.calls import PythonCalls
from rdide_jax._host.session import Session
from rdide_jax._problem.objective import noise_words
from rdide_jax._problem.space import Space
from rdide_jax._state.assessment import batches_of
from rdide_jax._state.state import State


def choose_one(
    session: Session, pending: np.ndarray, waiting: np.ndarray, place: int, calls: PythonCalls
) -> tuple[np.ndarray, ...]:
    """Choose a member, and give it with its point and key, as one row each.

    With `skip_infeasible`, the constraints are cheap, and so they are asked and not modelled.
    """
    state, others = session.state, (pending, waiting, np.int32(place))
    if (candidate := _to_assess(session, pending[waiting])) is not None:
        return tuple(map(np.array, call_compiled(_rows, state, candidate, pending, others[2])))
    if not calls.options.skip_infeasible:
        return tuple(map(np.array, call_compiled(_chosen, state, *others)))
    judged = calls.inequality_count(lambda: state.layout.unflatten(_any_point(state)))
    search = call_compiled(costly.screening, state, *others, np.int32(judged))
    member = screened(*search, lambda points: calls.violations(state.layout.unflatten(points)))[0]
    return tuple(map(np.array, call_compiled(_or_next_start, state, member, *others)))


def _to_assess(session: Session, in_flight: np.ndarray) -> np.ndarray | None:
    """Find the member to evaluate afresh under noise, unless enough such calls are under way."""
    state = session.state
    if (assessment := state.assessment) is None or not noise.is_assessing(state):
        return None
    begun = assessment.batches + (in_flight == assessment.candidate).all(axis=1).sum()
    has_enough = session.rules.one_by_one and begun >= batches_of(assessment.due, 1)
    return None if has_enough else np.asarray(assessment.candidate)


def _any_point(state: State) -> np.ndarray:
    return np.array(call_compiled(Space.decode, state.space, state.population[:1]))


def _chosen(state: State, pending: Array, waiting: Array, place: Array) -> tuple[Array, ...]:
    return _rows(state, costly.ask_one(state, pending, waiting, place), pending, place)


def _or_next_start(
    state: State, member: Array, pending: Array, waiting: Array, place: Array
) -> tuple[Array, ...]:
    return _rows(state, costly.or_next_start(state, member, pending, waiting), pending, place)


def _rows(state: State, member: Array, pending: Array, place: Array) -> tuple[Array, ...]:
    key = noise_words(state.stream, len(pending))[place]
    return member[None], state.space.decode(member[None]), key[None]


# A choice of `costly` among the points that plain Python allows.
#
# The search for the most promising point goes one generation at a time, and the host judges each
# trial in between.


_MOST_GENERATIONS = 200  # while no allowed point has been found


def screened(
    acquisition: Acquisition, candidates: Candidates, violations: Callable[[np.ndarray], Any]
) -> tuple[np.ndarray, np.ndarray]:
    """The best member, and its point. `violations` takes rows of points, and gives 0 if allowed."""
    found = np.full(len(candidates.shares), np.inf)
    for count in range(_MOST_GENERATIONS + 1):
        candidates, points, best = call_compiled(_step, acquisition, candidates, found)
        if count >= GENERATIONS and best[0]:
            break
        found = np.asarray(violations(np.array(points)), float)
    return jax.tree.map(np.array, best[1:])


def _step(acquisition: Acquisition, candidates: Candidates, violations: Array) -> tuple[Any, ...]:
    candidates = acquisition.with_trials(acquisition.selected(candidates, violations))
    (is_allowed, member), space = acquisition.best(candidates), acquisition.space
    points = space.decode(acquisition.members(candidates.trials))
    return candidates, points, (is_allowed, member, space.decode(member))

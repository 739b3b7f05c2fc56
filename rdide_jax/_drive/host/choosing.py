"""One point of `costly` at a time, for a run in plain Python."""

import numpy as np
from jax import Array

from rdide_jax._base.compile import call_compiled
from rdide_jax._core import noise
from rdide_jax._core.assessment import batches_of
from rdide_jax._core.state import State
from rdide_jax._domain.objective import noise_words
from rdide_jax._domain.space import Space
from rdide_jax._drive.host.calls.python_calls import PythonCalls
from rdide_jax._drive.host.screening import screened
from rdide_jax._drive.host.session import Session
from rdide_jax._solvers.surrogate import costly


def choose_one(
    session: Session, pending: np.ndarray, waiting: np.ndarray, place: int, calls: PythonCalls
) -> tuple[np.ndarray, ...]:
    """Its member, point and key, with one row each. See `costly.ask_one`.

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
    """Under noise, the member to evaluate afresh, unless enough such calls are under way."""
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

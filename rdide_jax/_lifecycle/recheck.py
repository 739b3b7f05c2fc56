"""A state's values are trusted only if the problem still gives them.

A state holds no function and no data, so either may have changed by the time that it is resumed.
The only sure test is to evaluate a known point again. That evaluation is not counted, so that a
run which is resumed on the same problem stays the run that was never stopped.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rdide_jax._base.pytree import PyTree, select, take
from rdide_jax._base.ranking import Score, worst_like
from rdide_jax._core import archive, patience
from rdide_jax._core.state import State, best_member, best_of_run, scores, tolerance_of
from rdide_jax._domain.cache import point_keys
from rdide_jax._domain.layout import array_module
from rdide_jax._domain.objective import Evaluator, outcome_form
from rdide_jax._domain.outcome import Outcome
from rdide_jax._lifecycle.start import Start, with_aux

# Another program may round otherwise. These are in units of the dtype's precision: of the value
# itself, and of the run's first values, whose size tells how much has cancelled in a small one.
_ROUNDING, _CANCELLATION = 1000, 4
_BEYOND_SCATTER = 100  # times the gap between two evaluations; the best value is a lucky one


def agree(now: Any, then: Any, first_best: Any = 0, scatter: Any = 0) -> Any:
    """Where two evaluations differ by no more than rounding, and the function's own `scatter`."""
    xp = array_module(now, then, first_best)
    if not jnp.issubdtype(now.dtype, jnp.floating):
        return now == then
    first = xp.asarray(xp.where(xp.isfinite(first_best), xp.abs(first_best), 0), now.dtype)
    least = xp.minimum(xp.abs(now), xp.abs(then))
    slack = float(jnp.finfo(now.dtype).eps) * (_ROUNDING * least + _CANCELLATION * first)
    with np.errstate(all="ignore"):
        near = (xp.abs(now - then) <= slack + scatter) & xp.isfinite(least)
    return near | (scatter == np.inf) | (now == then) | (xp.isnan(now) & xp.isnan(then))


def usual_sizes(state: State) -> Score:
    """Of the run's first values. With several objectives, that of the smallest one."""
    front = state.archive
    size = state.first_best if front is None else abs(front.sample).max(axis=0).min()
    return Score(size, size)


def still_agrees(
    again: Callable[[], Score], then: Score, usual: Callable[[], Score]
) -> bool | None:
    """On the host, whether known points still score as they did. It evaluates as little as it can.

    Many functions draw random numbers of their own, such as a training run. Only a change far
    beyond their scatter shows another problem; with a smaller one, the answer is None.
    """

    def holds(sizes: Score, scatter: Score) -> bool:
        parts = zip(now, then, jax.device_get(sizes), scatter, strict=True)
        return all(agree(*part).all() for part in parts if part[0] is not None)

    now = again()
    zeros = jax.tree.map(np.zeros_like, now)
    if holds(zeros, zeros) or holds(sizes := usual(), zeros):
        return True
    return None if holds(sizes, jax.tree.map(_scatter, now, again())) else False


def _scatter(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """A bound on how far the function's own randomness moves a value."""
    with np.errstate(all="ignore"):
        gaps = np.where(agree(first, second), 0, np.abs(first - second))
        return _BEYOND_SCATTER * np.where(np.isnan(gaps), np.inf, gaps).max()


def outcome_at(evaluate: Evaluator, point: Array, copies: int) -> Outcome:
    """A vectorized function is given a whole batch, which may be the only size that it takes."""
    points = jnp.broadcast_to(point, (copies, point.size))
    return take(evaluate(points, jnp.zeros((copies, 2), jnp.uint32)), 0)


def best_and_members(state: State) -> tuple[Array, Score]:
    """As points, with their scores."""
    if state.archive is not None:
        (member, score), front = best_of_run(state), archive.in_order(state.archive)
        places = jnp.arange(len(state.values) + 1) % len(front.fun)
        members, values = (
            front.x[places].at[0].set(member),
            front.fun[places].at[0].set(score.value),
        )
        violation = None if score.violation is None else jnp.full(len(places), score.violation)
        return state.space.decode(members), Score(values, violation)
    members, known = jax.tree.map(
        lambda best, others: jnp.concatenate([best[None], others]),
        state.algorithm.best(state),
        (state.population, scores(state)),
    )
    return state.space.decode(members), known


def given_points(origin: Start | State | None) -> np.ndarray | None:
    """Those of `x0_values`. They prove nothing, since the user may have rounded their values."""
    return np.asarray(origin.x0) if isinstance(origin, Start) and origin.known else None


def evaluated_rows(points: np.ndarray, known: Score, given: np.ndarray | None) -> np.ndarray:
    """Of a best point and others, those at which the run itself has surely called `fn`."""
    usable: Any = ~np.isnan(known.value).reshape(len(points), -1).any(axis=1)
    usable[0] = True
    if given is not None:
        others = set(point_keys(given.astype(points.dtype)))
        usable &= [name not in others for name in point_keys(points)]
    return np.flatnonzero(usable)


def score_at(evaluate: Evaluator, point: Array, size: int, tolerance: Array | None) -> Score:
    """`size` is that of a whole batch."""
    outcome = outcome_at(evaluate, point, size if evaluate.is_vectorized else 1)
    return outcome.score(None if tolerance is None else tolerance.astype(evaluate.dtype))


def with_known_aux(state: State, evaluate: Evaluator) -> State:
    """`x0_values` holds no aux, so `fn` is called at the best point, or at each one of a front."""
    copies = len(state.values) if evaluate.is_vectorized else 1

    def aux_at(member: Array) -> PyTree:
        return outcome_at(evaluate, state.space.decode(member), copies).aux

    if (front := state.archive) is None:
        return replace(state, aux=aux_at(best_member(state)))

    def of_slot(own: tuple[Array, Array, PyTree]) -> PyTree:
        return lax.cond(own[0], aux_at, lambda _: own[2], own[1])

    return replace(state, aux=lax.map(of_slot, (archive.in_use(front), front.members, state.aux)))


def rechecked(state: State, evaluate: Evaluator) -> State:
    """The state to go on from."""
    copies, used = len(state.values) if evaluate.is_vectorized else 1, state.nfev > 0
    state = with_aux(state, outcome_form(evaluate, copies, state.layout))
    member, then = best_of_run(state)
    member = jnp.where(used, member, state.population[0])
    outcome = outcome_at(evaluate, state.space.decode(member), copies).astype(state.values.dtype)
    now = outcome.score(tolerance_of(state))
    parts = zip(now, then, usual_sizes(state), strict=True)
    changed = used & ~jnp.stack([agree(*part).all() for part in parts if part[0] is not None]).all()

    def fresh(new: Array, old: Array) -> Array:
        if state.archive is not None:
            return jnp.where(changed, jnp.broadcast_to(new, old.shape), old)
        return jnp.where(used & ~agree(new, old).all(), new, old)

    aux: PyTree = jax.tree.map(fresh, outcome.aux, state.aux)
    return replace(select(changed, forgotten(state, now), state), aux=aux)


def forgotten(state: State, score: Score) -> State:
    """A state that knows no value but this new one of its best point, and searches on."""
    blank, member = worst_like(Score(state.values, state.violations)), best_member(state)
    if state.archive is not None:
        slots, objectives = state.archive.values.shape
        front = archive.empty(slots - 1, objectives, member, take(blank, 0))
        front = archive.add(front, member[None], take(score, None), jnp.array(True))
        state, score = replace(state, archive=front), take(blank, 0)
    state = replace(
        state,
        values=blank.value,
        violations=blank.violation,
        age=jnp.zeros_like(state.age),
        kept_member=member,
        kept_score=score,
    )
    state = state.algorithm.restarted(state)
    return replace(state, last_gain=state.last_gain and patience.from_now(state))

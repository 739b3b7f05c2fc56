"""A state's values are trusted only if the problem still gives them.

A state holds no function and no data, so either may have changed by the time that it is resumed.
The only sure test is to evaluate a known point again. That evaluation is not counted, so that a
run which is resumed on the same problem stays the run that was never stopped.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rdide_jax._algorithm.front import archive
from rdide_jax._algorithm.start import with_aux
from rdide_jax._algorithm.state import State, best_member, best_of_run, tolerance_of
from rdide_jax._base.pytree import PyTree, select, take
from rdide_jax._base.ranking import Score, worst_like
from rdide_jax._domain.layout import array_module
from rdide_jax._domain.objective import Evaluator, outcome_form
from rdide_jax._domain.outcome import Outcome

# Another program may round otherwise. These are in units of the dtype's precision: of the value
# itself, and of the run's first values, whose size tells how much has cancelled in a small one.
_ROUNDING, _CANCELLATION = 1000, 4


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


def usual_size(state: State) -> Any:
    """Of the run's first values. With several objectives, that of the smallest one."""
    return (
        state.first_best if state.archive is None else abs(state.archive.sample).max(axis=0).min()
    )


def outcome_at(evaluate: Evaluator, point: Array, copies: int) -> Outcome:
    """A vectorized function is given a whole batch, which may be the only size that it takes."""
    points = jnp.broadcast_to(point, (copies, point.size))
    return take(evaluate(points, jnp.zeros((copies, 2), jnp.uint32)), 0)


def rechecked(state: State, evaluate: Evaluator) -> tuple[State, Array]:
    """The state to go on from, and whether the problem has changed."""
    copies, used = len(state.values) if evaluate.is_vectorized else 1, state.nfev > 0
    state = with_aux(state, outcome_form(evaluate, copies, state.layout))
    member, then = best_of_run(state)
    member = jnp.where(used, member, state.population[0])
    outcome = outcome_at(evaluate, state.space.decode(member), copies).astype(state.values.dtype)
    now = outcome.score(tolerance_of(state))
    same = jax.tree.map(lambda new, old: agree(new, old, usual_size(state)).all(), now, then)
    changed = used & ~jnp.stack(jax.tree.leaves(same)).all()

    def fresh(new: Array, old: Array) -> Array:
        if state.archive is not None:
            return jnp.where(changed, jnp.broadcast_to(new, old.shape), old)
        return jnp.where(used & ~agree(new, old).all(), new, old)

    aux: PyTree = jax.tree.map(fresh, outcome.aux, state.aux)
    return replace(select(changed, forgotten(state, now), state), aux=aux), changed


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
    return state.algorithm.restarted(state)

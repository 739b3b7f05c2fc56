"""Gradient steps from the best point, inside the box, the constraints and the budget."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from rdide_jax._algorithm.state import State, best_member, best_score
from rdide_jax._base.pytree import select
from rdide_jax._base.ranking import Score, no_worse
from rdide_jax._base.status import Status
from rdide_jax._domain.objective import Evaluator, Objective, noise_words
from rdide_jax._loop.descent import Probe, descend
from rdide_jax._loop.stopping import Stop, meets_target

_BUDGET_SHARE = 10  # a tenth of the budget is held back


def read_polish(polish: Any) -> Any:
    """True for L-BFGS, an Optax optimiser, or None."""
    if polish is False or polish is None:
        return None
    if polish is not True and not (hasattr(polish, "init") and hasattr(polish, "update")):
        raise TypeError(
            f"polish must be True or an Optax optimiser, such as optax.adam(1e-3), "
            f"but is {polish!r}."
        )
    return polish


def check_polish(choice: Any, objective: Objective) -> None:
    if choice is not None and objective.noisy:
        raise ValueError("polish needs repeatable values, but noisy=True; turn one of them off.")


def before_polish(stop: Stop, population_size: int) -> Stop:
    """The rule for the generations, which leaves the polish its share of the budget."""
    budget = stop.max_evaluations
    left = jnp.maximum(budget - budget // _BUDGET_SHARE, jnp.minimum(budget, population_size))
    return replace(stop, max_evaluations=left)


def polish_best(state: State, evaluate: Evaluator, stop: Stop, choice: Any) -> State:
    """Descend from the best point, and keep aside what that gains."""
    share = stop.max_evaluations // _BUDGET_SHARE + state.config.population_size
    allowance = jnp.minimum(stop.max_evaluations - state.nfev, share)

    def value(point: Array) -> tuple[Array, Score]:
        scores = evaluate(point[None], noise_words(state.stream, 1))
        score = jax.tree.map(lambda part: part[0].astype(state.values.dtype), scores)
        return score.value, score

    def probe(point: Array) -> Probe:
        try:
            gradient, score = jax.grad(value, has_aux=True)(point)
        except (ValueError, NotImplementedError) as error:
            raise ValueError(f"polish needs jax.grad of fn, which failed: {error}") from error
        return Probe(point, score, gradient)

    def may_go_on(best: Score, evaluations: Array) -> Array:
        usable = (state.fault == Status.RUNNING.value) & jnp.isfinite(best.feasible_value)
        wanted = stop.target is None or ~meets_target(best, stop)
        return usable & wanted & (evaluations < allowance)

    space = state.space
    point = space.decode(best_member(state))
    box = space.lower, space.upper
    if space.integer is not None:
        box = select(space.integer, (point, point), box)
    start = Probe(point, best_score(state), jnp.zeros_like(point))
    best, evaluations = descend(probe, start, box, choice, may_go_on)
    improved = ~no_worse(start.score, best.score)
    return replace(
        state,
        kept_member=jnp.where(improved, best.point, state.kept_member),
        kept_score=select(improved, best.score, state.kept_score),
        nfev=state.nfev + evaluations,
    )

"""Constraints as the searches see them: each divided by its size in the run's first batch.

Otherwise the constraint with the largest units would be the only one that a search tries to meet.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from rdide_jax._algorithms.extended.schedule import Portfolio
from rdide_jax._algorithms.searches.interface import Batch
from rdide_jax._jax.arithmetic import ordered_sum
from rdide_jax._jax.pytree import select
from rdide_jax._numerics.ranking import Score, total_violation
from rdide_jax._problem.outcome import Outcome, folded
from rdide_jax._state.relaxation import tighten
from rdide_jax._state.state import State, Trials


def as_searches_see_it(
    state: State, trials: Trials, outcome: Outcome, score: Score, running: Array
) -> tuple[State, Batch]:
    """The batch, free of units, and the state with what it has learned of the constraints."""
    points = trials.members / state.space.unit[None]
    if state.slack is None or (limits := outcome.limits(state.slack.tolerance)) is None:
        return state, Batch(points, score, None, outcome.residuals)
    room = len(state.learned.sizes)
    limits = folded(limits, room)
    sizes = ordered_sum(jnp.where(jnp.isfinite(limits), jnp.abs(limits), 0) / len(limits))
    sizes = jnp.pad(jnp.where(sizes > 0, sizes, 1), (0, room - len(sizes)), constant_values=1)
    sizes = jnp.where(state.generation == 0, sizes, state.learned.sizes)
    limits = limits / sizes[None, : limits.shape[1]]
    violation, slack = total_violation(limits), state.slack
    if outcome.equalities is not None:
        slack = tighten(slack, violation, state.age == 0, state.layout.size)
    survived = (state.population == trials.members).all(axis=1)
    violations = jnp.where(survived, violation, state.learned.violations)
    learned = replace(state.learned, sizes=sizes, violations=violations)
    state = select(running, replace(state, learned=learned, slack=slack), state)
    return state, Batch(points, Score(score.value, violation), limits, outcome.residuals)


def widened(portfolio: Portfolio, narrow: Portfolio, wide: Portfolio) -> Portfolio:
    """`portfolio`, with more room where the blank `wide` has more than `narrow`."""

    def shapes(blank: Portfolio, name: str) -> list[tuple[int, ...]]:
        return [part.shape for part in jax.tree.leaves(blank.memories.get(name))]

    def widen(old: Array, new: Array) -> Array:
        widths = [(0, more - had) for had, more in zip(old.shape, new.shape, strict=True)]
        return jnp.pad(old, widths) if old.ndim else old

    memories = {
        name: own
        if shapes(narrow, name) == shapes(wide, name)
        else jax.tree.map(widen, own, wide.memories[name])
        for name, own in portfolio.memories.items()
    }
    assert portfolio.sizes is not None and wide.sizes is not None
    return replace(
        portfolio,
        memories=memories,
        sizes=wide.sizes.at[: len(portfolio.sizes)].set(portfolio.sizes),
    )

"""The generation step: propose trials, keep the ones that are no worse, and learn from them.

With a `stage` of `extended.stages`, only that one is traced, and it is right only for runs in it.
"""

from dataclasses import replace

import chex
import jax
import jax.numpy as jnp
from jax import Array

from rdide_jax._algorithm import extended, published
from rdide_jax._algorithm.relaxation import EQUALITIES, INEQUALITIES
from rdide_jax._algorithm.state import State, Trials, best_member, best_score
from rdide_jax._base import random
from rdide_jax._base.pytree import PyTree, select
from rdide_jax._base.ranking import Score
from rdide_jax._domain.outcome import Outcome


def propose(state: State, stage: str | None = None) -> Trials:
    if state.config.extension is None:
        trials = published.propose(state)
    else:
        trials = extended.propose(state, stage)
    chex.assert_trees_all_equal_shapes_and_dtypes(trials, state.pending)
    return trials


def accept(
    state: State, trials: Trials, outcome: Outcome, running: Array, stage: str | None = None
) -> State:
    """A run that is not `running` stays as it is, while its batch goes on."""
    score = outcome.score(state.slack and state.slack.tolerance)
    if state.config.extension is None:
        after = published.learn(state, trials, outcome, score)
    else:
        after = extended.learn(state, trials, outcome, score, running, stage)
        state = extended.with_memories_of(after, state)
    if after.slack is not None:
        after = replace(after, slack=replace(after.slack, kinds=jnp.int32(kinds_of(outcome))))
    if outcome.aux is not None:
        after = replace(after, aux=_aux_of_best(after, trials.members, score, outcome.aux))
    after = replace(
        after,
        generation=state.generation + 1,
        nfev=state.nfev + len(trials.members),
        stream=random.next_stream(state.stream),
        first_best=jnp.where(state.age == 0, score.feasible_value.min(), state.first_best),
    )
    after = select(running, after, state)
    return after if state.config.extension is None else extended.prepare(after, stage)


def kinds_of(outcome: Outcome) -> int:
    has_inequalities, has_equalities = (
        outcome.inequalities is not None,
        outcome.equalities is not None,
    )
    return INEQUALITIES * has_inequalities + EQUALITIES * has_equalities


def _aux_of_best(state: State, members: Array, score: Score, aux: PyTree) -> PyTree:
    """The best point is either the old one, or one of these trials."""
    is_best = (members == best_member(state)[None]).all(axis=1)
    if not extended.estimates(state):  # an estimate is the mean of many values
        best = best_score(state).value
        is_best &= (score.value == best) | (jnp.isnan(score.value) & jnp.isnan(best))
    index = jnp.argmax(is_best)
    return select(is_best.any(), jax.tree.map(lambda part: part[index], aux), state.aux)

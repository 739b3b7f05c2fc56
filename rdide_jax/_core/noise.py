"""Noise, handled around an algorithm: the answer's value is a mean of fresh evaluations.

Each time that the run has grown by a tenth, the algorithm waits while a candidate is assessed. No
value that is reported has helped to choose its point.
"""

from dataclasses import replace
from functools import partial

import jax.numpy as jnp
from jax import Array

from rdide_jax._base.lanes import when
from rdide_jax._base.pytree import select
from rdide_jax._base.ranking import Score, best_index, no_worse
from rdide_jax._core.assessment import Assessment, assess, waiting
from rdide_jax._core.state import State, Trials, scores, with_record
from rdide_jax._domain.outcome import Outcome


def with_assessment(state: State, estimates: bool) -> State:
    """Begin to assess. The candidates are the algorithm's `estimates`, or else its best draws."""
    due, draw = jnp.maximum(state.generation, 1), None if estimates else state.kept_score
    return replace(state, assessment=waiting(state.kept_member, state.first_best, due, draw))


def is_assessing(state: State) -> Array:
    return (
        jnp.array(False) if state.assessment is None else state.generation >= state.assessment.due
    )


def uncertainty(state: State) -> Array | None:
    """If the best value is an estimate, by how much the truth may exceed it."""
    if state.assessment is None:
        return state.algorithm.uncertainty(state)
    return state.assessment.uncertainty


def ask(state: State) -> Trials:
    """The algorithm's own trials, or while an assessment lasts, copies of its candidate."""
    if state.assessment is None:
        return state.algorithm.ask(state)
    copies = jnp.broadcast_to(state.assessment.candidate[None], state.population.shape)
    own = partial(state.algorithm.ask, state)
    return when(~is_assessing(state), own, replace(state.pending, members=copies))


def tell(state: State, trials: Trials, outcome: Outcome, score: Score, running: Array) -> State:
    """Give the batch to the assessment or to the algorithm, whichever asked for it."""
    if (old := state.assessment) is None:
        return state.algorithm.tell(state, trials, outcome, score, running)
    assessing = running & is_assessing(state)
    searching = running & ~assessing
    # A survivor would only be a lucky draw, so every trial replaces its member.
    members, latest = select(searching, (trials.members, score), (state.population, scores(state)))
    before = replace(
        with_record(state, trials, score, searching & (state.generation == 0)),
        population=members,
        values=latest.value,
        violations=latest.violation,
    )
    after = state.algorithm.tell(before, trials, outcome, score, searching)

    answer = before.kept_member, before.kept_score
    assessed, mean, reported = assess(old, score, state.generation, *answer)
    member, kept = select(assessing & reported, (old.candidate, mean), answer)
    best = best_index(score)
    noted = _with_candidate(old, before, after, trials.members[best], score.take(best))
    assessment = select(assessing, assessed, select(searching, noted, old))
    return replace(after, assessment=assessment, kept_member=member, kept_score=kept)


def _with_candidate(
    old: Assessment, before: State, after: State, best_trial: Array, draw: Score
) -> Assessment:
    """Note the point to assess next."""
    is_first = before.generation == 0
    if old.draw is not None:
        better = replace(old, candidate=best_trial, draw=draw, follows=is_first)
        return select(no_worse(draw, old.draw), better, old)
    # A later estimate of one epoch is the better one. Its last is assessed at once.
    return replace(
        old,
        candidate=before.algorithm.estimate(before, after, best_trial),
        due=jnp.where((after.age == 0) & (before.age > 0), before.generation + 1, old.due),
        follows=old.follows & ((before.age > 0) | is_first),
    )

"""Noise, handled around an algorithm: the answer's value is a mean of fresh evaluations.

Each time that the run has grown by a tenth, the algorithm waits while a candidate is assessed. No
value that is reported has helped to choose its point.
"""

from dataclasses import replace
from functools import partial

import jax.numpy as jnp
from jax import Array

from rdide_jax._jax.lanes import when
from rdide_jax._jax.pytree import select
from rdide_jax._numerics.ranking import Score, best_index, no_worse
from rdide_jax._problem.outcome import Outcome
from rdide_jax._state.assessment import Assessment, Witness, assess, batches_of, waiting
from rdide_jax._state.config import Config
from rdide_jax._state.state import State, Trials

_SHORTEST_WAIT = 7  # generations between two assessments. Set on `benchmarks.noise`
# Evaluations before each, for a model. It has no say before it has seen so many. With the four of
# an assessment they make ten, so that a round budget ends with one, and wastes no search.
_MODEL_WAIT = 6


def with_assessment(state: State, estimates: bool) -> State:
    """Begin to assess. The candidates are the algorithm's `estimates`, or else its best draws."""
    member, score = state.algorithm.best(state)
    due = jnp.maximum(state.generation, _first_due(state.config))
    unknown = Witness(jnp.zeros(2, jnp.uint32), jnp.full_like(score.value, jnp.nan))
    assessment = waiting(member, due, None if estimates else score, unknown)
    return replace(state, assessment=assessment, kept_member=member, kept_score=score)


def least_generations(config: Config) -> int:
    """Count the generations until the first assessment has ended."""
    return (due := _first_due(config)) + int(batches_of(due, config.population_size))


def _first_due(config: Config) -> int:
    return (
        -(-_MODEL_WAIT // config.population_size) if config.algorithm.traits.is_model_based else 1
    )


def is_assessing(state: State) -> Array:
    return (
        jnp.array(False) if state.assessment is None else state.generation >= state.assessment.due
    )


def uncertainty(state: State) -> Array | None:
    """Say by how much the truth may exceed the best value, under noise."""
    return None if state.assessment is None else state.assessment.uncertainty


def ask(state: State) -> Trials:
    """The algorithm's own trials, or while an assessment lasts, copies of its candidate."""
    if state.assessment is None:
        return state.algorithm.ask(state)
    copies = jnp.broadcast_to(state.assessment.candidate[None], state.population.shape)
    own = partial(state.algorithm.ask, state)
    return when(~is_assessing(state), own, replace(state.pending, members=copies))


def tell(
    state: State, trials: Trials, outcome: Outcome, score: Score, running: Array, keys: Array | None
) -> State:
    """Give the batch to the assessment or to the algorithm, whichever asked for it."""
    if (old := state.assessment) is None:
        return state.algorithm.tell(state, trials, outcome, score, running)
    assessing = running & is_assessing(state)
    searching = learns = running & ~assessing
    if state.algorithm.traits.is_model_based:  # it takes any point, and calls may end in any order
        assessing, learns = assessing & (trials.members == old.candidate[None]).all(), running
    best, is_first = best_index(score), searching & (state.generation == 0)
    answer = state.kept_member, state.kept_score
    answer = select(is_first, (trials.members[best], score.take(best)), answer)
    before = replace(state, kept_member=answer[0], kept_score=answer[1])
    after = state.algorithm.tell(before, trials, outcome, score, learns)

    wait = _first_due(state.config) if state.algorithm.traits.is_model_based else _SHORTEST_WAIT
    assessed, mean, reported = assess(old, score, state.generation, wait, *answer)
    member, kept = select(assessing & reported, (old.candidate, mean), answer)
    noted = _with_candidate(old, before, after, trials.members[best], score.take(best))
    assessment = select(assessing, assessed, select(searching, noted, old))
    witness = replace(old.witness, value=jnp.full_like(old.witness.value, jnp.nan))
    witness = witness if keys is None else Witness(keys[best], score.value[best])
    witness = select(is_first | (assessing & reported), witness, old.witness)
    return replace(
        after, assessment=replace(assessment, witness=witness), kept_member=member, kept_score=kept
    )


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

"""Under noise, the answer is the search's own estimate, and its value a mean of fresh evaluations.

Each time that the run has grown by a tenth, a few batches evaluate the present estimate. No value
that is reported has helped to choose its point.
"""

from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from rdide_jax._base.arithmetic import ordered_sum
from rdide_jax._base.pytree import pytree, select, take
from rdide_jax._base.ranking import Score, best_index, no_worse
from rdide_jax._compose import epochs
from rdide_jax._core.state import State, Trials, scores, with_record

# Set on `benchmarks.noise`.
_GROWTH = 10  # the wait until the next assessment is the run's length over this
_SHORTEST_WAIT = 7  # generations
_COST = 160  # an assessment is as long as the run, over this
# The uncertainty is this many standard errors, because a target is tested again and again. Small
# samples have long tails, so it grows by the second number over their size.
_ERRORS, _SMALL_SAMPLE_ERRORS = 4, 16


@pytree
class Assessment:
    candidate: Array
    due: Array  # the generation at which it begins
    batches: Array  # done so far
    mean: Array
    squares: Array  # the sum of the squared deviations from it
    uncertainty: Array  # by how much the true value may exceed the one reported
    same_epoch: Array  # the reported point comes from the epoch that is running


def first_assessment(state: State) -> Assessment:
    return _waiting(state.kept_member, state.first_best, jnp.maximum(state.generation, 1))


def propose(state: State, trials: Trials) -> Trials:
    """The search's own trials, or while an assessment lasts, copies of its candidate."""
    candidate = state.learned.assessment.candidate[None]
    return replace(trials, members=jnp.where(is_assessing(state), candidate, trials.members))


def learn(
    teach: Callable[[State, Array], State],
    state: State,
    trials: Trials,
    score: Score,
    running: Array,
) -> State:
    """Give the batch to the assessment or to the search, whichever asked for it."""
    assessing = running & is_assessing(state)
    searching, before = running & ~assessing, state
    # A survivor would only be a lucky draw, so every trial replaces its member.
    members, latest = select(searching, (trials.members, score), (state.population, scores(state)))
    state = replace(state, population=members, values=latest.value, violations=latest.violation)
    state = teach(with_record(state, trials, score, searching & (state.generation == 0)), searching)

    old = before.learned.assessment
    assessed, mean, reported = _assess(old, score, state.generation, state.kept_score)
    member, kept = select(
        assessing & reported, (old.candidate, mean), (state.kept_member, state.kept_score)
    )
    noted = _with_candidate(before, state, trials.members[best_index(score)])
    assessment = select(assessing, assessed, select(searching, noted, old))
    learned = replace(state.learned, assessment=assessment)
    return replace(state, learned=learned, kept_member=member, kept_score=kept)


def is_assessing(state: State) -> Array:
    return state.generation >= state.learned.assessment.due


def _waiting(candidate: Array, like: Array, due: Array) -> Assessment:
    zero = jnp.zeros_like(like)
    return Assessment(candidate, due, jnp.int32(0), zero, zero, zero + jnp.inf, jnp.array(True))


def _with_candidate(before: State, after: State, best_trial: Array) -> Assessment:
    """Note the point to assess next: the search's estimate, or for want of one its best trial."""
    old = before.learned.assessment
    return replace(
        old,
        candidate=epochs.estimate(epochs.with_memories(before, after.learned.memories), best_trial),
        # An epoch's last estimate is its best, so it is assessed at once.
        due=jnp.where(after.age == 0, before.generation + 1, old.due),
        same_epoch=old.same_epoch & ((before.age > 0) | (before.generation == 0)),
    )


def _assess(
    assessment: Assessment, scores: Score, generation: Array, kept: Score
) -> tuple[Assessment, Score, Array]:
    """Take in a batch at the candidate. Also returns its score, and whether to report that."""
    values, size = scores.value, len(scores.value)
    before = (assessment.batches * size).astype(values.dtype)
    count, own_mean = before + size, ordered_sum(values) / size
    shift = own_mean - assessment.mean
    mean = assessment.mean + shift * size / count
    squares = (
        assessment.squares
        + ordered_sum((values - own_mean) ** 2)
        + shift**2 * before * size / count
    )
    score = take(scores, 0)._replace(value=mean)

    ends = assessment.batches >= assessment.due // _COST
    # A later estimate of one epoch is the better one. That of another epoch must win first, and
    # is then assessed again, because a winning mean is a lucky one.
    no_less_feasible = (
        kept.violation is None or score.violation is None or score.violation <= kept.violation
    )
    follows = (
        assessment.same_epoch & no_less_feasible & (jnp.isfinite(mean) | ~jnp.isfinite(kept.value))
    )
    reported, wins = ends & follows, ends & ~follows & ~no_worse(kept, score)
    uncertainty = (_ERRORS + _SMALL_SAMPLE_ERRORS / count) * jnp.sqrt(
        squares / (count * (count - 1))
    )
    going_on = replace(assessment, batches=assessment.batches + 1, mean=mean, squares=squares)
    wait = jnp.where(wins, 0, jnp.maximum(generation // _GROWTH, _SHORTEST_WAIT))
    ended = replace(
        _waiting(assessment.candidate, mean, generation + 1 + wait),
        uncertainty=jnp.where(reported, uncertainty, assessment.uncertainty),
        same_epoch=assessment.same_epoch | wins,
    )
    return select(ends, ended, going_on), score, reported

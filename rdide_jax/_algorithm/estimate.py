"""Under noise, the answer is the search's own estimate, and its value a mean of fresh evaluations.

Each time that the run has grown by a tenth, a few batches evaluate the present estimate. No value
that is reported has helped to choose its point.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from rdide_jax._base.arithmetic import ordered_sum
from rdide_jax._base.pytree import pytree, select, take
from rdide_jax._base.ranking import Score, no_worse

_GROWTH = 10  # the wait until the next assessment is the run's length over this
_SHORTEST_WAIT = 7  # generations
_COST = 160  # an assessment is as long as the run, over this


@pytree
class Assessment:
    candidate: Array
    due: Array  # the generation at which it begins
    batches: Array  # done so far
    mean: Array
    squares: Array  # the sum of the squared deviations from it
    doubt: Array  # by how much the true value may exceed the one reported
    same_epoch: Array  # the reported point comes from the epoch that is running


def first_assessment(point: Array, value: Array, generation: Array) -> Assessment:
    zero = jnp.zeros_like(value)
    due = jnp.maximum(generation, 1)
    return Assessment(point, due, jnp.int32(0), zero, zero, zero + jnp.inf, jnp.array(True))


def is_due(assessment: Assessment, generation: Array) -> Array:
    return generation >= assessment.due


def assess(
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
    # The true value is tested again and again, and small samples have long tails.
    doubt = (4 + 16 / count) * jnp.sqrt(squares / (count * (count - 1)))
    going_on = replace(assessment, batches=assessment.batches + 1, mean=mean, squares=squares)
    wait = jnp.where(wins, 0, jnp.maximum(generation // _GROWTH, _SHORTEST_WAIT))
    ended = replace(
        first_assessment(assessment.candidate, mean, generation + 1 + wait),
        doubt=jnp.where(reported, doubt, assessment.doubt),
        same_epoch=assessment.same_epoch | wins,
    )
    return select(ends, ended, going_on), score, reported

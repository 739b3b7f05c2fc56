"""An assessment is a few batches that evaluate one point, so that their mean gives its value."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from rdide_jax._jax.arithmetic import ordered_sum
from rdide_jax._jax.pytree import pytree, select, take
from rdide_jax._numerics.ranking import Score, no_worse, worst_like
from rdide_jax._problem.layout import array_module

# Set on `benchmarks.noise`.
_GROWTH = 10  # the wait until the next assessment is the run's length over this
_COST = 160  # an assessment is as long as the run, over this
_FEWEST = 4  # evaluations
# The uncertainty is this many standard errors, because a target is tested again and again. Small
# samples have long tails, so it grows by the second number over their size.
_ERRORS, _SMALL_SAMPLE_ERRORS = 4, 16


@pytree
class Witness:
    """One evaluation of the reported point. Its key can show that a problem has changed."""

    key: Array  # its words
    value: Array  # NaN if the key is not known


@pytree
class Assessment:
    candidate: Array
    due: Array  # the generation at which it begins
    batches: Array  # done so far
    mean: Array
    squares: Array  # the sum of the squared deviations from it
    uncertainty: Array  # by how much the true value may exceed the one reported
    follows: Array  # the candidate replaces the reported point, without having to beat it
    draw: Score | None  # the candidate's one value so far; None if an algorithm estimated it
    witness: Witness


def waiting(candidate: Array, due: Array, draw: Score | None, witness: Witness) -> Assessment:
    zero, draw = jnp.zeros_like(witness.value), draw and worst_like(draw)
    return Assessment(
        candidate, due, jnp.int32(0), zero, zero, zero + jnp.inf, jnp.array(True), draw, witness
    )


def batches_of(due: Any, size: int) -> Any:
    """How many an assessment takes, if it begins in this generation."""
    return array_module(due).maximum(due // _COST + 1, -(-_FEWEST // size))


def assess(
    assessment: Assessment,
    scores: Score,
    generation: Array,
    least_wait: int,
    member: Array,
    kept: Score,
) -> tuple[Assessment, Score, Array]:
    """Take in a batch at the candidate. Also returns its score, and whether to report that.

    `member` and `kept` are the point that is reported so far, and its score.
    """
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

    ends = assessment.batches + 1 >= batches_of(assessment.due, size)
    # A candidate that has to win is then assessed again, because a winning mean is a lucky one.
    no_less_feasible = (
        kept.violation is None or score.violation is None or score.violation <= kept.violation
    )
    follows = (
        assessment.follows & no_less_feasible & (jnp.isfinite(mean) | ~jnp.isfinite(kept.value))
    )
    reported, wins = ends & follows, ends & ~follows & ~no_worse(kept, score)
    uncertainty = (_ERRORS + _SMALL_SAMPLE_ERRORS / count) * jnp.sqrt(
        squares / (count * (count - 1))
    )
    going_on = replace(assessment, batches=assessment.batches + 1, mean=mean, squares=squares)
    # Draws contest the reported point every time, so a lucky mean would keep it in its place.
    repeats = wins if assessment.draw is None else ends & ~assessment.follows
    wait = jnp.where(repeats, 0, jnp.maximum(generation // _GROWTH, least_wait))
    candidate = jnp.where(repeats & ~wins, member, assessment.candidate)
    ended = replace(
        waiting(candidate, generation + 1 + wait, assessment.draw, assessment.witness),
        uncertainty=jnp.where(reported, uncertainty, assessment.uncertainty),
        follows=assessment.follows | repeats,
    )
    return select(ends, ended, going_on), score, reported

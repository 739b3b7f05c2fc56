"""Steps along a gradient that is estimated from mirrored pairs, for many variables.

Each pair of points lies on either side of the mean, along a random direction. The directions,
weighted by how much better one side was, add up to the estimate (Salimans et al. 2017). It is
normalised and followed with momentum, as in ClipUp (Toklu et al. 2020). The rate rises while new
estimates agree with the way that it is going, and falls when they do not. All of it is linear in D.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdide_jax._algorithms.operators import clamp
from rdide_jax._algorithms.searches import ending, integers
from rdide_jax._algorithms.searches.interface import Batch, Search, Storage, View
from rdide_jax._jax.arithmetic import product, weighted_sum
from rdide_jax._jax.pytree import pytree
from rdide_jax._numerics import random
from rdide_jax._numerics.random import Purpose
from rdide_jax._numerics.ranking import Score, ranks, relaxed

# Set on `benchmarks.networks`.
_MOMENTUM = 0.8
_FIRST_RATE = 0.4  # the mean moves by the velocity, times the rate, times the first deviation
_RATE_CHANGE, _MOST_AGREEMENT = 0.02, 2  # for each standard error of agreement, up to so many
_WANTED_AGREEMENT = 0.1  # as a share of what a straight slope would give
_WIDEST = 1.7  # a rate that has risen shows a smooth objective, and the pairs widen up to this
_NARROWING = 5  # pairs that narrow are at most this many times the rate apart
_TAIL = 12  # the estimate is a mean over about this fraction of the epoch
_FIRST_DEVIATION = 0.1  # of a half-width, where there is no step size
_LEAST_DEVIATION = 0.3  # of an integer, in steps
_PATIENCE = 100  # generations without progress
_FIRST_LENGTH = 50  # evaluations for each variable; each later epoch may take twice as many


class Style(NamedTuple):
    evaluates_estimate: bool  # in each batch
    narrows: bool  # the pairs close in as the rate falls


@pytree
class Memory:
    mean: Array
    velocity: Array
    average: Array  # of the recent means
    deviation: Array  # of each variable, at first
    rate: Array
    widening: Array  # of the pairs
    length: Array  # the most evaluations that this epoch may take; 0 before the first
    progress: ending.Progress


def _blank(view: View) -> tuple[Memory, None]:
    zeros = jnp.zeros_like(view.record)
    zero = zeros[0]
    return Memory(zeros, zeros, zeros, zeros, zero, zero, zero, ending.no_progress(view)), None


def _init(memory: Memory, view: View, drawn: Batch, is_new_record: Array, settings: None) -> Memory:
    """Go on from the run's best point, since a fresh start among so many variables is hopeless."""
    is_first = memory.length == 0
    if view.space.spread is None:
        weights = (ranks(drawn.scores) < view.size // 2).astype(view.record.dtype)
        start = weighted_sum(weights / (view.size // 2), drawn.points)
        start, deviation = (
            jnp.where(view.opening & ~is_new_record, start, view.record),
            _FIRST_DEVIATION * view.half,
        )
    else:
        start = jnp.where(view.at_origin, view.space.spread.origin / view.unit, view.record)
        deviation = jnp.minimum(view.space.spread.step / view.unit, view.half)
    return Memory(
        mean=start,
        velocity=jnp.zeros_like(start),
        average=start,
        deviation=deviation,
        rate=jnp.where(is_first, _FIRST_RATE, jnp.sqrt(_FIRST_RATE * memory.rate)),
        widening=jnp.ones_like(memory.widening),
        length=jnp.where(is_first, _FIRST_LENGTH * view.dimension, 2 * memory.length),
        progress=ending.no_progress(view),
    )


def _ask(memory: Memory, view: View) -> tuple[Array, None]:
    """The pairs are neighbours in the batch. The places that they leave go to the estimate."""
    width = jnp.maximum(memory.widening, memory.rate)
    if view.style.narrows:
        width = jnp.minimum(width, _NARROWING * memory.rate)
    deviation = integers.wide_enough(view, memory.deviation * width, memory.mean, _LEAST_DEVIATION)
    draws = _draws(view, -(-view.size // 2))
    signs = jnp.array([1, -1], draws.dtype)[None, :, None]
    offsets = (signs * draws[:, None]).reshape(-1, view.dimension)[: view.size]
    place = jnp.arange(view.size, dtype=jnp.int32)[:, None]
    own = jnp.where(place == view.size - 1, memory.average[None], memory.mean[None])
    points = jnp.where(place < 2 * _pairs(view), memory.mean[None] + deviation[None] * offsets, own)
    return clamp(points, view.box), None


def _tell(memory: Memory, view: View, batch: Batch, notes: None) -> tuple[Memory, Array]:
    pairs, dtype = _pairs(view), memory.mean.dtype
    scores = relaxed(batch.scores, view.allowance)
    places = ranks(scores)
    gradient = product(_weights(scores, places, pairs).astype(dtype), _draws(view, pairs))

    # By chance alone, this is a standard normal number.
    speed = jnp.sqrt(product(memory.velocity, memory.velocity))
    agreement = product(gradient, memory.velocity) / jnp.where(speed > 0, speed, 1)
    remembered = pairs * (1 + _MOMENTUM) / (1 - _MOMENTUM)
    straight = math.sqrt(pairs * remembered / (view.dimension + remembered))
    excess = jnp.clip(agreement - _WANTED_AGREEMENT * straight, -_MOST_AGREEMENT, _MOST_AGREEMENT)
    rate = jnp.minimum(memory.rate * jnp.exp(_RATE_CHANGE * excess), jnp.finfo(dtype).max ** 0.25)

    velocity = _MOMENTUM * memory.velocity + (1 - _MOMENTUM) * gradient
    mean = clamp((memory.mean + rate * memory.deviation * velocity)[None], view.box)[0]
    weight = jnp.minimum(_TAIL / view.age.astype(dtype), 1)
    memory = replace(
        memory,
        mean=mean,
        velocity=velocity,
        average=memory.average + weight * (mean - memory.average),
        rate=rate,
        widening=jnp.clip((rate / _FIRST_RATE) ** 2, memory.widening, _WIDEST),
    )
    median = batch.scores.take(jnp.argmax(places == view.size // 2))
    progress = ending.note_progress(memory.progress, median)
    too_long = view.age.astype(dtype) * view.size >= memory.length
    return replace(memory, progress=progress), too_long | (progress.idle > _PATIENCE)


def _weights(scores: Score, places: Array, pairs: int) -> Array:
    """Weigh each pair by the signed rank of its lead, so that no outlier counts for much."""
    values = scores.feasible_value[: 2 * pairs]
    # Where a point is infeasible or has no value, only the order of all the points is known.
    values = jnp.where(jnp.isfinite(values).all(), values, places[: 2 * pairs].astype(values.dtype))
    leads = values[1::2] - values[::2]
    weights = jnp.sign(leads) * (ranks(Score(jnp.abs(leads), None)).astype(leads.dtype) + 0.5)
    length = jnp.sqrt(product(weights, weights))
    return weights / jnp.where(length > 0, length, 1)


def _pairs(view: View) -> int:
    return (view.size - view.style.evaluates_estimate) // 2


def _draws(view: View, pairs: int) -> Array:
    return random.bell(view.stream, Purpose.GAUSSIAN, (pairs, view.dimension), view.record.dtype)


SEARCH = Search(
    "gradient",
    _blank,
    _init,
    _ask,
    _tell,
    Storage({Memory: "mean velocity average deviation rate widening length progress"}),
    contracts=True,
    estimate=lambda memory, view: memory.average,
)

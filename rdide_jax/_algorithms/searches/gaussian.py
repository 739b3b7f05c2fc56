"""Gaussian steps around a weighted elite, with a learned shape and no matrix factorisation.

This is matrix adaptation (Beyer and Sendhoff's MA-ES) with mirrored samples and negative weights
for the worst of them. The learning rates are the usual ones of CMA-ES, times an adapted one.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rdide_jax._algorithms.operators import clamp, rows
from rdide_jax._algorithms.searches import choices, directions, ending, integers
from rdide_jax._algorithms.searches.interface import FULL_MATRIX_LIMIT, Batch, Search, Storage, View
from rdide_jax._algorithms.searches.learning_rate import LearningRate, adapt, full_rate
from rdide_jax._jax.arithmetic import ordered_sum, product, weighted_sum
from rdide_jax._jax.barriers import barrier
from rdide_jax._jax.pytree import pytree
from rdide_jax._numerics import random
from rdide_jax._numerics.random import Purpose
from rdide_jax._numerics.ranking import ranks, relaxed

# Set on `benchmarks.quality`, and those for noise on `benchmarks.noise`.
_MARGIN = 0.1  # of a half-width, over which a bound bends the samples
_WIDEST = 0.6  # deviation, in half-widths. Wider samples are uniform once folded
_SPEED_UP = 1.5  # of the learning of a full matrix, which negative weights keep stable
_MEAN_POWER, _SHAPE_POWER = 0.8, 0.65  # of the learning rate, in their updates
_RADIAL_SHARE = 0.3  # of the evidence on the width, beside that on the mean, in adapting the rate
_FASTEST_AVERAGING, _TAIL = 0.03, 2  # the estimate is a mean over about the later half of the epoch
# An epoch has stalled after this many generations without progress, and as many again for each
# batch that D points fill. A lower learning rate lengthens the wait, by this power of it.
_PATIENCE, _PATIENCE_POWER = 30, 0.7
_PATIENCE_OF_A_HALF = 5  # generations, before a better half that agrees can end an epoch


class Style(NamedTuple):
    # The powers of the learning rate that scale the two updates of the width.
    path_power: float  # by the path's length
    dilation_power: float  # by the better samples' distance from the mean
    cooling: float  # the width falls by this for each D evaluations at the lowest rate
    wanted_ratio: float  # see `learning_rate.adapt`
    widest: float  # deviation, in half-widths
    # It weighs samples evenly by rank, lets its rate fall freely, and keeps a mean of its means.
    averages: bool
    ends_by_better_half: bool = False  # of a batch, and not by all of it


# Among many minima, the width must go on falling.
SELECTING = Style(0.75, 0.2, cooling=0.0008, wanted_ratio=1.7, widest=_WIDEST, averages=False)
# A faint signal is lost if the width falls, or if the samples are nearly uniform.
AVERAGING = Style(0.95, 1.15, cooling=0, wanted_ratio=0.9, widest=0.25, averages=True)


class Settings(NamedTuple):
    narrowest: Any  # the first deviation is log-uniform in this range, in half-widths
    widest: Any
    effective_size: Any = 0.0  # at its slowest, it acts as a population of this many times D
    from_best: Any = False  # start at the best point, not at the drawn elite's mean
    joins_consensus: Any = False  # where it ends counts towards the consensus
    from_consensus: Any = False


@pytree
class Memory:
    """The distribution `mean + z @ factor`."""

    mean: Array
    factor: Array  # (D, D), or its diagonal
    path: Array  # a moving sum of the selected z; a long one means that steps are too short
    learning_rate: LearningRate
    progress: ending.Progress
    pool: Array | None  # of the categorical variables' choices
    average: Array | None  # of the recent means
    # Where there are many minima in one funnel, epochs end scattered around the best one.
    consensus: Array  # the mean of those ends
    consensus_count: Array
    joins_consensus: Array  # this epoch will be one
    directions: Array | None  # beside a diagonal factor


class Rates(NamedTuple):
    # Weights by rank: for a first mean, for the mean's steps, and for the shape, which sum to 0.
    elite: np.ndarray
    pull: np.ndarray
    contrast: np.ndarray
    path: float
    rank_one: float
    rank_mu: float
    width: float


def _blank(view: View) -> tuple[Memory, None]:
    zeros = jnp.zeros_like(view.record)
    return _round(view, zeros, view.half, zeros[0] + 1, jnp.array(False)), None


def _init(
    memory: Memory, view: View, drawn: Batch, is_new_record: Array, settings: Settings
) -> Memory:
    dtype, places = view.record.dtype, ranks(drawn.scores)
    consensus_count = memory.consensus_count + memory.joins_consensus
    end = _into_box(memory.mean[None], view)[0]
    consensus = memory.consensus + memory.joins_consensus / jnp.maximum(consensus_count, 1) * (
        end - memory.consensus
    )

    elite = rows(jnp.asarray(rates(view.size, view.dimension).elite, dtype), places)
    weights = jnp.where(settings.from_best, (places == 0).astype(dtype), elite)
    mean = weighted_sum(weights, drawn.points)
    mean = jnp.where(settings.from_consensus & (consensus_count > 1), consensus, mean)
    from_record = settings.from_best & is_new_record
    mean = jnp.where(from_record, view.record, mean)

    share = random.uniform(view.stream, Purpose.FIRST_WIDTH, (), dtype)
    width = settings.narrowest * (settings.widest / settings.narrowest) ** share
    if view.space.spread is not None:  # a run begins with the user's own step size
        width = jnp.where(view.opening, 1 / math.sqrt(3), width)
        mean = jnp.where(view.at_origin, view.space.spread.origin / view.unit, mean)
    slowest = view.size / jnp.maximum(settings.effective_size * view.dimension, view.size)
    begun = _round(view, mean, width * view.half, slowest, settings.from_best)
    begun = replace(begun, directions=None) if memory.directions is None else begun
    return replace(
        begun,
        consensus=consensus,
        consensus_count=consensus_count,
        joins_consensus=settings.joins_consensus.astype(dtype),
    )


def _round(view: View, mean: Array, deviation: Array, slowest: Array, from_record: Array) -> Memory:
    zeros = jnp.zeros_like(mean)
    return Memory(
        mean=mean,
        factor=jnp.diag(deviation) if view.dimension <= FULL_MATRIX_LIMIT else deviation,
        path=zeros,
        learning_rate=full_rate(
            view.dimension + 1, jnp.zeros_like(slowest) if view.style.averages else slowest
        ),
        progress=ending.no_progress(view),
        pool=choices.first_pool(view, mean, from_record),
        average=mean if view.style.averages else None,
        consensus=zeros,
        consensus_count=zeros[0],
        joins_consensus=zeros[0],
        directions=None if view.dimension <= FULL_MATRIX_LIMIT else directions.no_directions(mean),
    )


def _ask(memory: Memory, view: View) -> tuple[Array, None]:
    steps = _times(_stretched(memory, _draws(view)), memory.factor)
    signs = jnp.array([1, -1], steps.dtype)[:, None, None]
    offsets = (signs * steps[None]).reshape(-1, view.dimension)[: view.size]
    return choices.sampled(memory.pool, view, _into_box(memory.mean[None] + offsets, view)), None


def _tell(memory: Memory, view: View, batch: Batch, notes: None) -> tuple[Memory, Array]:
    scores = relaxed(batch.scores, view.allowance)
    places = ranks(scores)
    memory = update(memory, view, places)
    pool = choices.learn(memory.pool, view, batch.points, places, memory.learning_rate.rate)
    if memory.average is not None:
        share = _FASTEST_AVERAGING * memory.learning_rate.rate + _TAIL / view.age.astype(
            memory.mean.dtype
        )
        weight = jnp.minimum(share, 1)
        memory = replace(memory, average=memory.average + weight * (memory.mean - memory.average))

    # One lucky sample says little about the distribution, so progress is the median's.
    median = batch.scores.take(jnp.argmax(places == view.size // 2))
    progress = ending.note_progress(memory.progress, median)
    patience = (
        _PATIENCE * (1 + view.dimension / view.size) / memory.learning_rate.rate**_PATIENCE_POWER
    )
    stalled = progress.idle.astype(patience.dtype) > patience
    if view.style.ends_by_better_half:
        numbers, best = jnp.arange(view.size, dtype=jnp.int32), jnp.argmin(places).astype(jnp.int32)
        half = batch.scores.take(jnp.where(places <= view.size // 2, numbers, best))
        spent = (progress.idle > _PATIENCE_OF_A_HALF) & ending.is_spent(half, view)
    else:
        spent = ending.is_spent(batch.scores, view)
    return replace(memory, pool=pool, progress=progress), stalled | spent


def update(memory: Memory, view: View, places: Array) -> Memory:
    """Move towards the best samples, and stretch along them."""
    dimension, dtype = view.dimension, memory.mean.dtype
    usual, style = rates(view.size, dimension, view.style.averages), view.style

    def by_pair(weights: np.ndarray) -> Array:
        earned = rows(jnp.asarray(weights, dtype), places)
        return jnp.pad(earned, (0, view.size % 2)).reshape(2, -1)

    elite, contrast, draws = by_pair(usual.pull), by_pair(usual.contrast), barrier(_draws(view))
    pull, weighted = barrier(elite[0] - elite[1]), (contrast[0] + contrast[1])[:, None] * draws
    selected = weighted_sum(pull, draws)
    # Mirrored samples cancel in part. Dividing by what is left keeps the path's length unbiased.
    gain = jnp.sqrt(usual.path * (2 - usual.path) / weighted_sum(pull, pull))
    path = (1 - usual.path) * memory.path + gain * selected
    full = memory.factor.ndim == 2
    spread = weighted_sum(weighted, draws)
    length, radial = weighted_sum(path, path), barrier(ordered_sum(spread))
    usual_length = math.sqrt(dimension) * (1 - 1 / (4 * dimension) + 1 / (21 * dimension**2))
    growth = jnp.minimum(usual.width * (jnp.sqrt(length) / usual_length - 1), 1)

    # The change of the covariance is split into a dilation, and a stretch that keeps the volume.
    level = (radial + usual.rank_one * length) / dimension
    dilation = level - usual.rank_one
    if not full:
        stretch = spread + usual.rank_one * path * path - level
    else:
        stretch = product(barrier(weighted.T), draws) + usual.rank_one * path[:, None] * path[None]
        stretch -= level * jnp.eye(dimension, dtype=dtype)

    evidence = jnp.append(selected, _RADIAL_SHARE / usual.rank_mu * radial)
    learning_rate = adapt(memory.learning_rate, evidence, style.wanted_ratio)
    rate = learning_rate.rate
    cooling = style.cooling * view.size / dimension * (1 - rate)
    widening = jnp.exp(
        rate**style.path_power * growth + rate**style.dilation_power * dilation / 2 - cooling
    )
    step = (
        weighted_sum(selected, memory.factor)
        if full
        else _stretched(memory, selected[None])[0] * memory.factor
    )
    mean = memory.mean + rate**_MEAN_POWER * step
    factor = widening * (memory.factor + rate**_SHAPE_POWER / 2 * _times(stretch, memory.factor))
    factor = _within_limits(factor, mean, view)
    if memory.directions is not None:
        standard = selected / jnp.sqrt(weighted_sum(pull, pull))
        learned = directions.learn(memory.directions, standard, view.size, rate**_SHAPE_POWER)
        memory = replace(memory, directions=learned)
    return replace(memory, mean=mean, factor=factor, path=path, learning_rate=learning_rate)


def _within_limits(factor: Array, mean: Array, view: View) -> Array:
    """Bound each variable's deviation: above by the box, and for an integer, below by its step."""
    deviation = jnp.abs(factor) if factor.ndim == 1 else jnp.sqrt(weighted_sum(factor, factor))
    widest = view.style.widest * view.half
    if view.space.spread is not None:  # the further it has gone, the longer its steps may be
        gone = jnp.abs(mean - view.space.spread.origin / view.unit)
        widest = _WIDEST * jnp.clip(gone, view.half, view.box[1] / 2 - view.box[0] / 2)
    wanted = integers.wide_enough(
        view, jnp.minimum(deviation, widest), _into_box(mean[None], view)[0]
    )
    ratio = jnp.where(deviation > 0, wanted / jnp.where(deviation > 0, deviation, 1), 1)
    return factor * (ratio if factor.ndim == 1 else ratio[None])


def _estimate(memory: Memory, view: View) -> Array:
    assert memory.average is not None
    return choices.with_commonest(memory.pool, view, _into_box(memory.average[None], view)[0])


def _draws(view: View) -> Array:
    """Draw one row for each pair of samples."""
    shape = ((view.size + 1) // 2, view.dimension)
    return random.bell(view.stream, Purpose.GAUSSIAN, shape, view.record.dtype)


def _stretched(memory: Memory, draws: Array) -> Array:
    return draws if memory.directions is None else directions.stretched(memory.directions, draws)


def _times(left: Array, factor: Array) -> Array:
    if factor.ndim == 1:
        return left * jnp.broadcast_to(factor, left.shape)
    return product(left, factor)


def rates(size: int, dimension: int, evenly: bool = False) -> Rates:
    """The default weights and learning rates of CMA-ES, as in Hansen's tutorial (2016)."""
    merit = math.log((size + 1) / 2) - np.log(np.arange(1, size + 1))
    elite, rest = np.maximum(merit, 0), np.minimum(merit, 0)
    elite, rest = elite / elite.sum(), rest / rest.sum()
    effective = float(1 / np.sum(elite**2))
    # A diagonal has fewer numbers to learn, so it can learn faster (Ros and Hansen).
    speed_up = _SPEED_UP if dimension <= FULL_MATRIX_LIMIT else (dimension + 2) / 3
    rank_one = speed_up * 2 / ((dimension + 1.3) ** 2 + effective)
    rank_mu = speed_up * 2 * (effective - 1.75 + 1 / effective) / ((dimension + 2) ** 2 + effective)
    rank_mu = min(rank_mu, 1 - rank_one)
    path = (effective + 2) / (dimension + effective + 5)
    damping = 1 + path + 2 * max(0, math.sqrt((effective - 1) / (dimension + 1)) - 1)
    pull, contrast = elite, elite - rest
    if evenly:  # weights that favour the very best would lead to where the noise is largest
        even = (size - 1) / 2 - np.arange(size)
        pull = contrast = even / even.clip(0).sum()
    return Rates(elite, pull, rank_mu * contrast, path, rank_one, rank_mu, path / damping)


def _into_box(points: Array, view: View) -> Array:
    """Mirror space at the bounds, with rounded folds, so that an optimum on a bound is smooth."""
    if view.space.spread is not None:
        return _reflected(points, view)
    half, centre = view.half[None], (view.box[0] + view.box[1])[None] / 2
    offset, reach = (points - centre) * (1 / jnp.where(half > 0, half, 1)), 1 + _MARGIN
    phase = (offset - reach) / (4 * reach)
    folded = 4 * reach * jnp.abs(phase - jnp.floor(phase) - 0.5) - reach
    bend = jnp.maximum(jnp.abs(folded) - (1 - _MARGIN), 0) ** 2 / (4 * _MARGIN)
    folded = centre + half * jnp.where(folded > 0, folded - bend, folded + bend)
    # Inside, points pass untouched, which keeps their precision near 0.
    return clamp(jnp.where(jnp.abs(offset) <= 1 - _MARGIN, points, folded), view.box)


def _reflected(points: Array, view: View) -> Array:
    """`_into_box` for bounds that may be very far apart, with one fold at each."""
    margin = _MARGIN * jnp.where(view.half > 0, view.half, 1)[None]
    for bound, inwards in ((view.box[0][None], 1), (view.box[1][None], -1)):
        depth = inwards * (points - bound)
        mirrored = jnp.abs(depth + margin)
        bent = jnp.where(mirrored < 2 * margin, mirrored**2 / (4 * margin), mirrored - margin)
        points = jnp.where(depth < margin, bound + inwards * bent, points)
    return clamp(points, view.box)


_STORED = {
    Memory: "mean factor path pace progress pool average consensus voters votes directions",
    LearningRate: "rate slowest drift power",
}
SEARCH = Search(
    "gaussian", _blank, _init, _ask, _tell, Storage(_STORED), contracts=True, estimate=_estimate
)

"""Gaussian steps around a weighted elite, with a learned shape and no matrix factorisation.

This is matrix adaptation (Beyer and Sendhoff's MA-ES) with mirrored samples and negative weights
for the worst of them. The learning rates are the usual ones of CMA-ES, times a pace.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rdide_jax._algorithm.operators import clamp, rows
from rdide_jax._algorithm.searches import choices, ending
from rdide_jax._algorithm.searches.interface import FULL_MATRIX_LIMIT, Batch, Search, View
from rdide_jax._algorithm.searches.pace import Pace, adapt, full_pace
from rdide_jax._base import random
from rdide_jax._base.arithmetic import ordered_sum, outer_sum
from rdide_jax._base.lanes import apart
from rdide_jax._base.pytree import pytree, select
from rdide_jax._base.random import Purpose
from rdide_jax._base.ranking import ranks, relaxed

_MARGIN = 0.1  # of a half-width, over which a bound bends the samples
_WIDEST = 0.6  # deviation, in half-widths. Beyond it the folded samples are uniform anyway


class Settings(NamedTuple):
    narrowest: Any  # the first deviation is log-uniform in this range, in half-widths
    widest: Any
    from_best: Any = False  # start at the best point, not at the drawn elite's mean
    paced: Any = False  # set the learning rates by `pace`


@pytree
class Memory:
    """The distribution `mean + z @ factor`."""

    mean: Array
    factor: Array  # (D, D), or its diagonal
    path: Array  # a moving sum of the selected z; a long one means that steps are too short
    paced: Array
    mean_pace: Pace
    shape_pace: Pace
    progress: ending.Progress
    pool: Array | None  # of the categorical variables' choices
    average: Array | None  # of the recent means, under noise


class Rates(NamedTuple):
    elite: np.ndarray  # weights by rank, for the mean
    contrast: np.ndarray  # weights by rank, for the shape; they sum to 0
    effective_size: float
    path: float
    rank_one: float
    width: float


def _blank(view: View) -> tuple[Memory, None]:
    return _round(
        view, jnp.zeros_like(view.record), view.half, jnp.array(False), jnp.array(False)
    ), None


def _begin(memory: Memory, view: View, drawn: Batch, news: Array, settings: Settings) -> Memory:
    dtype, places = view.record.dtype, ranks(drawn.scores)
    elite = rows(jnp.asarray(rates(view.size, view.dimension).elite, dtype), places)
    weights = jnp.where(settings.from_best, (places == 0).astype(dtype), elite)
    loyal = settings.from_best & news
    mean = jnp.where(loyal, view.record, ordered_sum(weights[:, None] * drawn.points))
    share = random.uniform(view.stream, Purpose.FIRST_WIDTH, (), dtype)
    width = settings.narrowest * (settings.widest / settings.narrowest) ** share
    return _round(view, mean, width * view.half, settings.paced | view.noisy, settings.from_best)


def _round(view: View, mean: Array, deviation: Array, paced: Array, loyal: Array) -> Memory:
    factor = jnp.diag(deviation) if view.dimension <= FULL_MATRIX_LIMIT else deviation
    return Memory(
        mean,
        factor,
        jnp.zeros_like(mean),
        paced,
        full_pace(mean),
        full_pace(factor),
        ending.no_progress(view),
        None if view.categorical is None else choices.first_pool(view, mean, loyal),
        mean if view.noisy else None,
    )


def _propose(memory: Memory, view: View) -> tuple[Array, None]:
    # Apart, or XLA would compute the steps again for each mirrored point.
    steps = apart(view.age > 0, lambda: _times(_draws(view), memory.factor))
    signs = jnp.array([1, -1], steps.dtype)[:, None, None]
    offsets = (signs * steps[None]).reshape(-1, view.dimension)[: view.size]
    points = _into_box(memory.mean[None] + offsets, view)
    if view.categorical is not None and memory.pool is not None:
        points = jnp.where(view.categorical[None], choices.sample(memory.pool, view), points)
    return points, None


def _learn(memory: Memory, view: View, batch: Batch, notes: None) -> tuple[Memory, Array]:
    scores = relaxed(batch.scores, view.allowance)
    places = ranks(scores)
    memory = update(memory, view, places)
    if memory.pool is not None:
        pool = choices.learn(memory.pool, view, batch.points, places, memory.mean_pace.rate)
        memory = replace(memory, pool=pool)
    if memory.average is not None:
        weight = jnp.minimum(
            0.3 * memory.shape_pace.rate + 5 / view.age.astype(memory.mean.dtype), 1
        )
        memory = replace(memory, average=memory.average + weight * (memory.mean - memory.average))

    # One lucky sample says little about the distribution, so progress is the median's.
    median = batch.scores.take(jnp.argmax(places == view.size // 2))
    progress = ending.note_progress(memory.progress, median)
    patience = (30 + 30 * view.dimension / view.size) / memory.shape_pace.rate
    stalled = progress.idle.astype(patience.dtype) > patience
    if view.noisy:  # values that agree are the only sign that luck cannot give
        return memory, ending.is_spent(batch.scores, view)
    if view.integer is not None:
        # The samples that moved an integer would keep the values from ever agreeing.
        better_half = jnp.where(
            places <= view.size // 2,
            jnp.arange(view.size, dtype=jnp.int32),
            jnp.argmin(places).astype(jnp.int32),
        )
        spent = (progress.idle > 5) & ending.is_spent(batch.scores.take(better_half), view)
    else:
        spent = ending.is_spent(batch.scores, view)
    return replace(memory, progress=progress), stalled | spent


def update(memory: Memory, view: View, places: Array) -> Memory:
    """Move towards the best samples, and stretch along them."""
    dimension, dtype = view.dimension, memory.mean.dtype
    usual, draws = rates(view.size, dimension), _draws(view)

    def by_pair(weights: np.ndarray) -> Array:
        earned = rows(jnp.asarray(weights, dtype), places)
        return jnp.pad(earned, (0, view.size % 2)).reshape(2, -1)

    elite, contrast = by_pair(usual.elite), by_pair(usual.contrast)
    pull = elite[0] - elite[1]
    selected = outer_sum(pull[:, None], draws)[0]
    # Mirrored samples cancel in part. Dividing by what is left keeps the path's length unbiased.
    gain = jnp.sqrt(usual.path * (2 - usual.path) / ordered_sum(pull * pull))
    path = (1 - usual.path) * memory.path + gain * selected
    usual_length = math.sqrt(dimension) * (1 - 1 / (4 * dimension) + 1 / (21 * dimension**2))
    growth = jnp.minimum(usual.width * (jnp.sqrt(ordered_sum(path * path)) / usual_length - 1), 1)

    # With the path as a last row, one product gives both the rank-one and the rank-mu update.
    draws = jnp.concatenate([draws, path[None]])
    weighted = (
        jnp.append(contrast[0] + contrast[1], jnp.array(usual.rank_one, dtype))[:, None] * draws
    )
    if memory.factor.ndim == 1:
        stretch, identity = ordered_sum(weighted * draws), jnp.ones_like(path)
    else:
        stretch, identity = outer_sum(weighted, draws), jnp.eye(dimension, dtype=dtype)
    stretch -= usual.rank_one * identity

    paces = memory.mean_pace, memory.shape_pace
    adapted = adapt(paces[0], selected, 0.1), adapt(paces[1], stretch + 2 * growth * identity, 0.03)
    mean_pace, shape_pace = select(memory.paced, adapted, paces)
    mean = memory.mean + mean_pace.rate * _times(selected[None], memory.factor)[0]
    stretched = _times(stretch, memory.factor) if stretch.ndim == 2 else stretch * memory.factor
    # Slower steps of the mean can afford, and need, samples that lie further out.
    widening = jnp.exp(shape_pace.rate * growth) * paces[0].rate / mean_pace.rate
    factor = (memory.factor + shape_pace.rate / 2 * stretched) * widening
    factor = _within_limits(factor, mean, view)
    return replace(
        memory, mean=mean, factor=factor, path=path, mean_pace=mean_pace, shape_pace=shape_pace
    )


def _within_limits(factor: Array, mean: Array, view: View) -> Array:
    """Bound each variable's deviation: above by the box, and for an integer, below by its step."""
    deviation = jnp.abs(factor) if factor.ndim == 1 else jnp.sqrt(ordered_sum(factor * factor))
    wanted = jnp.minimum(deviation, _WIDEST * view.half)
    if view.integer is not None:
        lower, upper = view.cell(_into_box(mean[None], view)[0])
        least = min(0.2, 2.5 / math.sqrt(view.dimension + 100)) * (upper - lower)
        wanted = jnp.where(view.integer, jnp.maximum(wanted, least), wanted)
    ratio = jnp.where(deviation > 0, wanted / jnp.where(deviation > 0, deviation, 1), 1)
    return factor * (ratio if factor.ndim == 1 else ratio[None])


def _estimate(memory: Memory, view: View) -> Array:
    assert memory.average is not None
    point = _into_box(memory.average[None], view)[0]
    if view.categorical is None or memory.pool is None:
        return point
    return jnp.where(view.categorical, choices.commonest(memory.pool, view), point)


def _draws(view: View) -> Array:
    """One row for each pair of samples."""
    shape = ((view.size + 1) // 2, view.dimension)
    return random.bell(view.stream, Purpose.GAUSSIAN, shape, view.record.dtype)


def _times(left: Array, factor: Array) -> Array:
    return left * factor[None] if factor.ndim == 1 else outer_sum(left.T, factor)


def rates(size: int, dimension: int) -> Rates:
    merit = math.log((size + 1) / 2) - np.log(np.arange(1, size + 1))
    elite, rest = np.maximum(merit, 0), np.minimum(merit, 0)
    elite, rest = elite / elite.sum(), rest / rest.sum()
    effective = float(1 / np.sum(elite**2))
    # A diagonal has fewer numbers to learn, so it can learn faster (Ros and Hansen).
    haste = 1 if dimension <= FULL_MATRIX_LIMIT else (dimension + 2) / 3
    rank_one = haste * 2 / ((dimension + 1.3) ** 2 + effective)
    rank_mu = haste * 2 * (effective - 1.75 + 1 / effective) / ((dimension + 2) ** 2 + effective)
    path = (effective + 2) / (dimension + effective + 5)
    damping = 1 + path + 2 * max(0, math.sqrt((effective - 1) / (dimension + 1)) - 1)
    contrast = min(rank_mu, 1 - rank_one) * (elite - rest)
    return Rates(elite, contrast, effective, path, rank_one, path / damping)


def _into_box(points: Array, view: View) -> Array:
    """Mirror space at the bounds, with rounded folds, so that an optimum on a bound is smooth."""
    half, centre = view.half[None], (view.box[0] + view.box[1])[None] / 2
    offset, reach = (points - centre) * (1 / jnp.where(half > 0, half, 1)), 1 + _MARGIN
    phase = (offset - reach) / (4 * reach)
    folded = 4 * reach * jnp.abs(phase - jnp.floor(phase) - 0.5) - reach
    bend = jnp.maximum(jnp.abs(folded) - (1 - _MARGIN), 0) ** 2 / (4 * _MARGIN)
    folded = centre + half * jnp.where(folded > 0, folded - bend, folded + bend)
    # Inside, points pass untouched, which keeps their precision near 0.
    return clamp(jnp.where(jnp.abs(offset) <= 1 - _MARGIN, points, folded), view.box)


_STORED = {
    Memory: "gaussian: mean factor path paced mean-pace shape-pace progress pool average",
    Pace: "pace: rate drift power",
}
SEARCH = Search(
    "gaussian",
    _blank,
    _begin,
    _propose,
    _learn,
    _STORED,
    lambda view: True,
    contracts=True,
    estimate=_estimate,
)

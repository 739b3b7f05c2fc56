"""Gaussian steps around a weighted elite, with a learned shape and no matrix factorisation.

This is matrix adaptation (Beyer and Sendhoff's MA-ES) with mirrored samples and negative weights
for the worst of them. The learning rates are the usual ones of CMA-ES.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rdide_jax._algorithm.operators import Box, clamp, rows
from rdide_jax._base import random
from rdide_jax._base.arithmetic import ordered_sum, outer_sum
from rdide_jax._base.pytree import pytree

_FULL_MATRIX_LIMIT = 100  # above it the shape is diagonal, so that cost stays proportional to D
_MARGIN = 0.1  # of a half-width, over which a bound bends the samples


@pytree
class Gaussian:
    """The distribution `mean + z @ factor`, measured in half-widths of the box."""

    mean: Array
    factor: Array  # (D, D), or its diagonal
    path: Array  # a moving sum of the selected z; a long one means that steps are too short


class _Rates(NamedTuple):
    elite: np.ndarray  # weights by rank, for the mean
    contrast: np.ndarray  # weights by rank, for the shape; they sum to 0
    effective_size: float
    path: float
    rank_one: float
    width: float


def blank(population: Array) -> tuple[Gaussian, Array]:
    """Zeros, shaped like a distribution and like what `draw_steps` returns."""
    size, dimension = population.shape
    vector = jnp.zeros_like(population[0])
    factor = jnp.diag(vector) if dimension <= _FULL_MATRIX_LIMIT else vector
    return Gaussian(vector, factor, vector), jnp.zeros((_pairs(size) + 1, dimension), vector.dtype)


@jax.jit
def begin(members: Array, ranks: Array, from_best: Array, width: Array, box: Box) -> Gaussian:
    """A round distribution of deviation `width`, at the best member or the elite's mean."""
    elite = rows(jnp.asarray(_rates(*members.shape).elite, members.dtype), ranks)
    weights = jnp.where(from_best, (ranks == 0).astype(members.dtype), elite)
    mean = ordered_sum(weights[:, None] * (members / _half_width(box)[None]))
    diagonal = jnp.full_like(mean, width)
    factor = jnp.diag(diagonal) if mean.size <= _FULL_MATRIX_LIMIT else diagonal
    return Gaussian(mean, factor, jnp.zeros_like(mean))


@partial(jax.jit, static_argnames="size")
def draw_steps(gaussian: Gaussian, stream: Array, size: int) -> Array:
    """A step for each pair of samples, and then the path's, which only `learn` needs."""
    draws = _draws(gaussian, stream, size)
    if gaussian.factor.ndim == 1:
        return draws * gaussian.factor[None]
    return outer_sum(draws.T, gaussian.factor)


@partial(jax.jit, static_argnames="size")
def mirrored_points(gaussian: Gaussian, steps: Array, size: int, box: Box) -> Array:
    signs = jnp.array([1, -1], steps.dtype)[:, None, None]
    offsets = (signs * steps[None, :-1]).reshape(-1, steps.shape[1])[:size]
    return _into_box(gaussian.mean[None] + offsets, box)


@jax.jit
def learn(gaussian: Gaussian, stream: Array, steps: Array, ranks: Array, pace: Array) -> Gaussian:
    """Move towards the best samples, and stretch along them."""
    size, dimension, dtype = len(ranks), gaussian.mean.size, gaussian.mean.dtype
    rates, draws = _rates(size, dimension), _draws(gaussian, stream, size)

    def by_pair(weights: np.ndarray) -> Array:
        earned = rows(jnp.asarray(weights, dtype), ranks)
        return jnp.pad(earned, (0, size % 2)).reshape(2, -1)

    elite, contrast = by_pair(rates.elite), by_pair(rates.contrast)
    pull = (elite[0] - elite[1])[:, None]
    shift, selected = outer_sum(pull, steps[:-1])[0], outer_sum(pull, draws[:-1])[0]
    gain = math.sqrt(rates.path * (2 - rates.path) * rates.effective_size)
    path = (1 - rates.path) * gaussian.path + gain * selected

    # The last row is the path, so one product gives both the rank-one and the rank-mu update.
    weighted = (
        jnp.append(contrast[0] + contrast[1], jnp.array(rates.rank_one, dtype))[:, None] * steps
    )
    if gaussian.factor.ndim == 1:
        stretch = ordered_sum(weighted * draws)
    else:
        stretch = outer_sum(draws, weighted)
    factor = gaussian.factor + pace / 2 * (stretch - rates.rank_one * gaussian.factor)

    usual_length = math.sqrt(dimension) * (1 - 1 / (4 * dimension) + 1 / (21 * dimension**2))
    excess = jnp.sqrt(ordered_sum(path * path)) / usual_length - 1
    growth = jnp.exp(jnp.minimum(pace * rates.width * excess, 1))
    return Gaussian(gaussian.mean + pace * shift, factor * growth, path)


def _pairs(size: int) -> int:
    return (size + 1) // 2


def _draws(gaussian: Gaussian, stream: Array, size: int) -> Array:
    """One row for each pair of samples, and then the path."""
    shape = (_pairs(size) + 1, gaussian.mean.size)
    draws = random.bell(stream, random.Purpose.GAUSSIAN, shape, gaussian.mean.dtype)
    last = jnp.arange(shape[0], dtype=jnp.int32)[:, None] == shape[0] - 1
    return jnp.where(last, gaussian.path[None], draws)


def _rates(size: int, dimension: int) -> _Rates:
    merit = math.log((size + 1) / 2) - np.log(np.arange(1, size + 1))
    elite, rest = np.maximum(merit, 0), np.minimum(merit, 0)
    elite, rest = elite / elite.sum(), rest / rest.sum()
    effective = float(1 / np.sum(elite**2))
    # A diagonal has fewer numbers to learn, so it can learn faster (Ros and Hansen).
    haste = 1 if dimension <= _FULL_MATRIX_LIMIT else (dimension + 2) / 3
    rank_one = haste * 2 / ((dimension + 1.3) ** 2 + effective)
    rank_mu = haste * 2 * (effective - 1.75 + 1 / effective) / ((dimension + 2) ** 2 + effective)
    path = (effective + 2) / (dimension + effective + 5)
    damping = 1 + path + 2 * max(0, math.sqrt((effective - 1) / (dimension + 1)) - 1)
    contrast = min(rank_mu, 1 - rank_one) * (elite - rest)
    return _Rates(elite, contrast, effective, path, rank_one, path / damping)


def _half_width(box: Box) -> Array:
    half = box[1] / 2 - box[0] / 2
    return jnp.where(half > 0, half, 1)


def _into_box(points: Array, box: Box) -> Array:
    """Mirror space at the bounds, with rounded folds, so that an optimum on a bound is smooth."""
    lower, upper, half = box[0][None], box[1][None], _half_width(box)[None]
    centre = (lower / 2 + upper / 2) / half
    offset, reach = points - centre, 1 + _MARGIN
    phase = (offset - reach) / (4 * reach)
    folded = 4 * reach * jnp.abs(phase - jnp.floor(phase) - 0.5) - reach
    bend = jnp.maximum(jnp.abs(folded) - (1 - _MARGIN), 0) ** 2 / (4 * _MARGIN)
    folded = centre + jnp.where(folded > 0, folded - bend, folded + bend)
    # Inside, points pass untouched, which keeps their precision near 0.
    return clamp(jnp.where(jnp.abs(offset) <= 1 - _MARGIN, points, folded) * half, box)

"""A whole number is searched as a real one. Its cell is the range that rounds to it."""

import math

import jax.numpy as jnp
from jax import Array

from rdide_jax._base import random
from rdide_jax._base.pytree import T, select
from rdide_jax._base.random import Purpose
from rdide_jax._core.operators import clamp
from rdide_jax._domain.space import Box
from rdide_jax._solvers.searches.interface import View

# Set on `benchmarks.quality`.
_NUDGES = 0.05  # how many of a mutant's integers are moved up by one, and as many down
# An integer's least deviation, in cells. It falls with the root of D beyond about 50 variables.
_LEAST_DEVIATION, _DEVIATION_FALL, _DEVIATION_DELAY = 0.2, 2.5, 100
_LONE_DEVIATION = 0.4  # that of a lone integer, which can move oftener; it falls with their number


def cell(view: View, points: Array) -> Box:
    unit = jnp.broadcast_to(view.unit, points.shape)
    lower, upper = view.space.cell(points * unit)
    return lower / unit, upper / unit


def counts(view: View) -> Array:
    """How many values each whole number has."""
    return view.space.upper - view.space.lower + 1


def where_whole(view: View, chosen: T, otherwise: T) -> T:
    """Of arrays with an entry for each variable."""
    whole = view.space.integer
    return otherwise if whole is None else select(whole, chosen, otherwise)


def wide_enough(view: View, deviation: Array, point: Array, least: float | None = None) -> Array:
    """`deviation`, but `least` cells for a whole number, so that samples can leave its cell."""
    if (whole := view.space.integer) is None:
        return deviation
    lower, upper = cell(view, point)
    width = (least or _least_deviation(view, whole)) * (upper - lower)
    return jnp.where(whole, jnp.maximum(deviation, width), deviation)


def nudged(view: View, mutants: Array) -> Array:
    """Now and then move an integer by one, which differences cannot once all members agree."""
    if (whole := view.space.integer) is None:
        return mutants
    lower, upper = cell(view, mutants)
    draw = random.uniform(view.stream, Purpose.CHOICE_RENEWAL, mutants.shape, mutants.dtype)
    chance = _NUDGES / view.dimension
    direction = jnp.where(draw < chance, -1, jnp.where(draw > 1 - chance, 1, 0)).astype(draw.dtype)
    return jnp.where(whole[None], clamp(mutants + direction * (upper - lower), view.box), mutants)


def _least_deviation(view: View, whole: Array) -> Array:
    ordered = whole if view.space.categorical is None else whole & ~view.space.categorical
    few = _LONE_DEVIATION * jnp.maximum(ordered.sum().astype(view.record.dtype), 1) ** (-1 / 3)
    falling = _DEVIATION_FALL / math.sqrt(view.dimension + _DEVIATION_DELAY)
    return jnp.maximum(few, min(_LEAST_DEVIATION, falling))

"""Whole numbers, for the searches. Where a problem has none, these operators change nothing.

A whole number is searched as a real one. Its cell is the range that rounds to it. Along one
variable, choices and a few whole numbers are listed: they are simply tried in turn.
"""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from rdide_jax._algorithms.operators import clamp
from rdide_jax._algorithms.searches.differences import Stencil
from rdide_jax._algorithms.searches.interface import View
from rdide_jax._jax.pytree import T, select, take
from rdide_jax._numerics import random
from rdide_jax._numerics.random import Purpose
from rdide_jax._numerics.ranking import Score, best_index, no_worse, total_violation
from rdide_jax._problem.space import Box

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
    """Take `chosen` for the whole numbers, in arrays with an entry for each variable."""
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


_MOST_VALUES = 50


def places(view: View, axis: Array, done: Array, room: int, otherwise: Array) -> Array:
    """A batch along `axis`, after so many are `done`. A line has `room` for so many points."""
    if (listed := _listed(view)) is None:
        return otherwise
    slots, count = jnp.arange(view.size, dtype=otherwise.dtype), counts(view)[axis]
    turn = (done.astype(slots.dtype) * view.size + slots) % count
    (least, most), (lower, upper) = ([end[axis] for end in box] for box in (view.box, view.window))
    in_turn = least + (turn + 0.5) / count * (most - least)
    shares = random.uniform(view.stream, random.Purpose.GRID, slots.shape, slots.dtype)
    own = jnp.where(count <= room, in_turn, lower + shares * (upper - lower))
    return jnp.where(listed[axis], own, otherwise)


def standing(view: View, axis: Array, done: Array) -> tuple[Any, Any]:
    """Whether `axis` is listed, and whether the batches that are `done` have tried all of it."""
    if (listed := _listed(view)) is None:
        return jnp.array(False), False
    count = counts(view)[axis]
    return listed[axis], listed[axis] & ((done * view.size).astype(count.dtype) >= count)


def next_line(view: View, first_axis: Array, lines: Array) -> Any:
    """Find the first line of a listed variable from number `lines` on; D, if there is none."""
    if (listed := _listed(view)) is None:
        return view.dimension
    turns = jnp.arange(view.dimension, dtype=jnp.int32)
    left = listed[(first_axis + turns) % view.dimension] & (turns >= lines)
    return jnp.where(left, turns, view.dimension).min()


def _listed(view: View) -> Array | None:
    if (space := view.space).integer is None:
        return None
    listed = space.integer & (counts(view) <= _MOST_VALUES)
    listed = listed if space.log is None else listed & ~space.log.mask
    return listed if space.categorical is None else listed | space.categorical


# In the quasi-Newton search, whole numbers have no slope, so their probes go to the neighbouring
# values. A descent moves to a better one, and so spends no digits in the wrong place.


def with_neighbours(stencil: Stencil, view: View, turn: Array) -> Stencil:
    """Each `turn` tries the other side first, and other choices of a categorical variable."""
    if view.space.integer is None:
        return stencil
    (lower, upper), (low, high) = view.box, cell(view, stencil.point)
    width = high - low
    up, down = high + width / 4, low - width / 4
    up, down = jnp.where(up < upper, up, down), jnp.where(down > lower, down, up)
    probes = [jnp.where(turn % 2 == 0, up, down), jnp.where(turn % 2 == 0, down, up)]
    if view.space.categorical is not None:
        for side in range(2):
            ahead = 1 + (2 * turn + side).astype(width.dtype) % jnp.maximum(counts(view) - 1, 1)
            choice = lower + (low + width / 2 - lower + ahead * width) % (upper - lower)
            probes[side] = jnp.where(view.space.categorical, choice, probes[side])
    first, second = (jnp.clip(probe, lower, upper) for probe in probes)
    return stencil._replace(
        first=jnp.where(view.space.integer, first, stencil.first),
        second=jnp.where(view.space.integer, second, stencil.second),
    )


def best_neighbour(
    stencil: Stencil, view: View, table: Array, count: Array
) -> tuple[Array, Array] | None:
    """Which variable to change, as a mask that is empty if none gains, and its new value.

    `table` has the value and the constraints of each probe, of which `count` are done.
    """
    if (whole := view.space.integer) is None:
        return None
    numbers = jnp.arange(len(table), dtype=jnp.int32)
    tried = jnp.concatenate([jnp.array([True]), whole, whole]) & (numbers < count)
    violation = jnp.where(tried, total_violation(table[:, 1:]), jnp.inf)
    scores = Score(jnp.where(tried, table[:, 0], jnp.nan), violation)
    best = best_index(scores).astype(jnp.int32)
    gains = ~no_worse(take(scores, 0), scores.take(best))
    changes = gains & (numbers[: view.dimension] == (best - 1) % view.dimension)
    return changes, jnp.where(best <= view.dimension, stencil.first, stencil.second)

"""A global line search along one variable after another, for problems that are nearly separable.

Each line starts as a grid. Then the intervals are split in which the gentlest parabola would beat
the best value, as in STEP (Swarzberg, Seront and Bersini 1994). The intervals lie in a table with
a column for each point of a batch, and each column splits its easiest one, so nothing is sorted.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rdide_jax._algorithms.operators import look_up, rows
from rdide_jax._algorithms.searches import integers
from rdide_jax._algorithms.searches.interface import BASIN_RADIUS, Batch, Search, Storage, View
from rdide_jax._jax.pytree import pytree, select
from rdide_jax._numerics import random
from rdide_jax._numerics.random import Purpose
from rdide_jax._numerics.ranking import Score, best_index, no_worse

# Set on `benchmarks.quality`.
_POINTS_PER_LINE, _LEAST_ROUNDS = 100, 4
# By how much a parabola must beat the best value, as a share of the line's range.
_LEAST_GAIN = 1e-4
_HIGHEST = 4  # values count as at most this many times the line's range above the best
_SHUFFLE = 5  # columns by which each round moves its new intervals further along
_MISSES = 3  # lines in a row with no new basin, after which the problem seems not to be separable


class Intervals(NamedTuple):
    left: Array
    right: Array
    left_value: Array
    right_value: Array


@pytree
class Memory:
    point: Array
    score: Score
    origin: Array  # where the point was on this line when it began
    first_axis: Array
    lines: Array  # how many are done
    round: Array  # within this line
    misses: Array
    basin_changes: Array
    range: Array  # of the values on this line's grid
    table: Intervals  # (rounds, size)


def _blank(view: View) -> tuple[Memory, Array]:
    shape = (max(math.ceil(_POINTS_PER_LINE / view.size), _LEAST_ROUNDS), view.size)
    places, values = (jnp.zeros(shape, part.dtype) for part in (view.record, view.first_best))
    zero, table = jnp.int32(0), Intervals(places, places, values, values)
    memory = Memory(
        view.record,
        view.record_score,
        places[0, 0],
        zero,
        zero,
        zero,
        zero,
        zero,
        values[0, 0],
        table,
    )
    return memory, jnp.zeros(view.size, jnp.int32)


def _init(memory: Memory, view: View, drawn: Batch, is_new_record: Array, settings: None) -> Memory:
    best = best_index(drawn.scores)
    point, score = select(
        is_new_record,
        (view.record, view.record_score),
        (drawn.points[best], drawn.scores.take(best)),
    )
    axis = random.below(view.stream, Purpose.AXIS, (), view.dimension).astype(jnp.int32)
    return replace(_blank(view)[0], point=point, score=score, first_axis=axis)


def _ask(memory: Memory, view: View) -> tuple[Array, Array]:
    axis = _axis(memory, view)
    lower, upper = view.window[0][axis], view.window[1][axis]
    slots = jnp.arange(view.size, dtype=lower.dtype)
    # A grid with both ends, whose inside is shifted anew each time.
    shift = random.uniform(view.stream, Purpose.GRID, (), lower.dtype) - 0.5
    shares = jnp.where((slots > 0) & (slots < view.size - 1), slots + shift / 2, slots) / (
        view.size - 1
    )
    chosen = jnp.argmin(_difficulty(memory, view), axis=0).astype(jnp.int32)
    easiest = _pick(memory.table, chosen)
    places = jnp.where(
        memory.round == 0, lower + shares * (upper - lower), easiest.left / 2 + easiest.right / 2
    )
    places = integers.places(view, axis, memory.round, memory.table.left.size, places)
    on_axis = jnp.arange(view.dimension, dtype=jnp.int32) == axis
    return jnp.where(
        on_axis[None],
        jnp.clip(places, view.box[0][axis], view.box[1][axis])[:, None],
        memory.point[None],
    ), chosen


def _tell(memory: Memory, view: View, batch: Batch, chosen: Array) -> tuple[Memory, Array]:
    axis, first = _axis(memory, view), memory.round == 0
    places, values = batch.points[:, axis], _merit(batch.scores, memory.score)
    here, value = memory.point[axis], _merit(memory.score, memory.score)
    table = select(
        first,
        _from_grid(memory, places, values, here, value),
        _split(memory, chosen, places, values),
    )
    grid_range = jnp.where(jnp.isfinite(values), values, values.min()).max() - values.min()

    best = best_index(batch.scores)
    point, score = select(
        no_worse(memory.score, batch.scores.take(best)),
        (memory.point, memory.score),
        (batch.points[best], batch.scores.take(best)),
    )
    origin = jnp.where(first, here, memory.origin)
    is_listed, all_tried = integers.standing(view, axis, memory.round + 1)
    done = (memory.round + 1 >= len(table.left)) | (view.half[axis] == 0) | all_tried
    telling = (view.half[axis] > 0) & ~is_listed  # a miss here says something of the other lines
    changed_basin = done & (jnp.abs(point[axis] - origin) > BASIN_RADIUS * view.half[axis])
    memory = replace(
        memory,
        point=point,
        score=score,
        origin=origin,
        lines=memory.lines + done.astype(jnp.int32),
        round=jnp.where(done, 0, memory.round + 1),
        misses=jnp.where(changed_basin, 0, memory.misses + (done & telling).astype(jnp.int32)),
        basin_changes=memory.basin_changes + changed_basin.astype(jnp.int32),
        range=jnp.where(first, grid_range, memory.range),
        table=table,
    )
    not_separable = memory.misses >= _MISSES + memory.basin_changes // 2
    # Listed variables are cheap to try, so it skips to those that are left.
    left = integers.next_line(view, memory.first_axis, memory.lines)
    lines = jnp.where(not_separable, left, memory.lines)
    return replace(memory, lines=lines), lines >= view.dimension


def _axis(memory: Memory, view: View) -> Array:
    return (memory.first_axis + memory.lines) % view.dimension


def _merit(scores: Score, best: Score) -> Array:
    """Make one number to minimise: the violation, until the line has a feasible point."""
    if scores.violation is None or best.violation is None:
        return scores.feasible_value
    return jnp.where(best.violation > 0, scores.violation, scores.feasible_value)


def _difficulty(memory: Memory, view: View) -> Array:
    """The root of the curvature that a parabola needs, to dip below the best within an interval."""
    table, best = memory.table, _merit(memory.score, memory.score)
    scale = 1 / jnp.where(memory.range > 0, memory.range, 1)
    left, right = (
        jnp.sqrt(jnp.clip(jnp.nan_to_num((value - best) * scale, nan=1), 0, _HIGHEST) + _LEAST_GAIN)
        for value in (table.left_value, table.right_value)
    )
    width = (table.right - table.left).astype(left.dtype)
    return jnp.where(width > 0, (left + right) / width, jnp.inf)


def _pick(table: Intervals, chosen: Array) -> Intervals:
    return jax.tree.map(lambda part: look_up(part, chosen), table)


def _from_grid(
    memory: Memory, places: Array, values: Array, here: Array, value: Array
) -> Intervals:
    """The intervals between the grid's points and the best point, as the table's first row."""
    # An interval reaches from a point towards `here`, as far as the next point or `here` itself.
    is_left = places < here

    def neighbours(part: Array) -> Array:
        return jnp.where(is_left, jnp.append(part[1:], part[-1]), jnp.append(part[0], part[:-1]))

    crosses = (neighbours(places) < here) != is_left
    near = places, values
    far = (
        jnp.where(crosses, here, neighbours(places)),
        jnp.where(crosses, value, neighbours(values)),
    )
    (left, left_value), (right, right_value) = select(is_left, (near, far), (far, near))
    row = Intervals(left, right, left_value, right_value)
    return jax.tree.map(
        lambda part: jnp.pad(part[None], ((0, len(memory.table.left) - 1), (0, 0))), row
    )


def _split(memory: Memory, chosen: Array, places: Array, values: Array) -> Intervals:
    """The left halves stay where they were. The right ones fill a new row, in other columns."""
    table, size = memory.table, len(places)
    row = jnp.arange(len(table.left), dtype=jnp.int32)[:, None]
    old = _pick(table, chosen)
    source = (jnp.arange(size, dtype=jnp.int32) + 1 + (memory.round * _SHUFFLE) % (size - 1)) % size
    lefts, rights = (
        old._replace(right=places, right_value=values),
        old._replace(left=places, left_value=values),
    )
    return jax.tree.map(
        lambda whole, left, right: jnp.where(
            row == memory.round,
            rows(right, source)[None],
            jnp.where(row == chosen[None], left[None], whole),
        ),
        table,
        lefts,
        rights,
    )


_STORED = {
    Memory: "point score origin first-axis lines round misses leaps range table",
    Intervals: "left right left-value right-value",
}
SEARCH = Search("coordinate", _blank, _init, _ask, _tell, Storage(_STORED))

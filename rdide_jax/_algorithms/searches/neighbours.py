"""Whole numbers in the quasi-Newton search.

They have no slope, so their probes go to the neighbouring values instead. A descent that finds a
better neighbour moves there, and so spends no digits on the other variables in the wrong place.
"""

import jax.numpy as jnp
from jax import Array

from rdide_jax._algorithms.searches import integers
from rdide_jax._algorithms.searches.differences import Stencil
from rdide_jax._algorithms.searches.interface import View
from rdide_jax._jax.pytree import take
from rdide_jax._numerics.ranking import Score, best_index, no_worse, total_violation


def with_neighbours(stencil: Stencil, view: View, turn: Array) -> Stencil:
    """Each `turn` tries the other side first, and other choices of a categorical variable."""
    if view.space.integer is None:
        return stencil
    (lower, upper), (low, high) = view.box, integers.cell(view, stencil.point)
    width = high - low
    up, down = high + width / 4, low - width / 4
    up, down = jnp.where(up < upper, up, down), jnp.where(down > lower, down, up)
    probes = [jnp.where(turn % 2 == 0, up, down), jnp.where(turn % 2 == 0, down, up)]
    if view.space.categorical is not None:
        for side in range(2):
            ahead = 1 + (2 * turn + side).astype(width.dtype) % jnp.maximum(
                integers.counts(view) - 1, 1
            )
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

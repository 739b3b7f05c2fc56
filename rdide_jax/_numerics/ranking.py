"""Which of two points is better: less violation first, then the lower value, and NaN last."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rdide_jax._jax.arithmetic import exact_sums

_PAIRWISE_LIMIT = 256  # up to here, comparing all pairs is faster than a sort


class Score(NamedTuple):
    """Objective values, and total constraint violations (None without constraints)."""

    value: Array
    violation: Array | None

    def take(self, index: Array) -> "Score":
        return jax.tree.map(lambda part: part.at[index].get(mode="promise_in_bounds"), self)

    @property
    def feasible_value(self) -> Array:
        """The value, or +inf if it is NaN or infeasible."""
        usable = ~jnp.isnan(self.value)
        if self.violation is not None:
            usable &= self.violation == 0
        return jnp.where(usable, self.value, jnp.inf)


def worst_like(score: Score) -> Score:
    """What a point scores before it is evaluated. Any evaluated point is no worse."""
    violation = None if score.violation is None else jnp.full_like(score.violation, jnp.inf)
    return Score(jnp.full_like(score.value, jnp.nan), violation)


def relaxed(score: Score, allowance: Array | None) -> Score:
    """`score`, with a violation of up to `allowance` counted as none."""
    if allowance is None or score.violation is None:
        return score
    return Score(score.value, jnp.where(score.violation <= allowance, 0, score.violation))


def total_violation(constraint_values: Array) -> Array:
    """Sum the positive parts over the last axis. A NaN constraint is violated without limit."""
    total = jnp.maximum(constraint_values, 0).sum(axis=-1)
    return jnp.where(jnp.isnan(total), jnp.inf, total)


def no_worse(score: Score, other: Score) -> Array:
    by_value = (score.value <= other.value) | jnp.isnan(other.value)
    if score.violation is None or other.violation is None:
        return by_value
    return jnp.where(
        score.violation == other.violation, by_value, score.violation < other.violation
    )


def best_of(scores: Score) -> Score:
    """The best along the last axis. Cheaper than finding its index."""
    if scores.violation is None:
        return Score(jnp.nanmin(scores.value, axis=-1), None)
    least = scores.violation.min(axis=-1)
    contenders = jnp.where(scores.violation == least[..., None], scores.value, jnp.nan)
    return Score(jnp.nanmin(contenders, axis=-1), least)


def have_settled(values: Array, first_best: Array) -> Array:
    """Whether values differ only by rounding, after a gain. Without one, they are on a plateau."""
    least, most = values.min(), values.max()
    rounding = 4 * jnp.finfo(values.dtype).eps * jnp.minimum(jnp.abs(least), jnp.abs(most))
    return (most - least <= rounding) & (least < first_best)


def ranks(scores: Score) -> Array:
    """Each score's place, from 0 for the best. Ties keep their order."""
    size = len(scores.value)
    index = jnp.arange(size, dtype=jnp.uint32)
    if size > _PAIRWISE_LIMIT:
        order = jnp.lexsort(jax.tree.leaves(scores))
        return jnp.zeros_like(index).at[order].set(index, unique_indices=True)
    earlier = index[None, :] < index[:, None]
    if scores.violation is None:  # the usual case, in a third of the operations
        most = jnp.finfo(scores.value.dtype).max
        keys = jnp.where(jnp.isnan(scores.value), jnp.inf, jnp.minimum(scores.value, most))
        better, tied = keys[None] < keys[:, None], keys[None] == keys[:, None]
    else:
        own = jax.tree.map(lambda part: part[:, None], scores)
        other = jax.tree.map(lambda part: part[None, :], scores)
        better = ~no_worse(own, other)
        tied = no_worse(other, own) & ~better
    counts = exact_sums(better.astype(jnp.uint32), (tied & earlier).astype(jnp.uint32), axis=1)
    return counts[0] + counts[1]


def first_places(places: Array, count: int) -> Array:
    """Find the indices of the best `count`, in order, from their `ranks`."""
    index = jnp.arange(len(places), dtype=places.dtype)
    if len(places) > _PAIRWISE_LIMIT:
        return jnp.zeros_like(index).at[places].set(index, unique_indices=True)[:count]
    return jnp.argmax(places[None] == index[:count, None], axis=1).astype(places.dtype)


def best_index(scores: Score) -> Array:
    best = jax.tree.map(lambda part: part[..., None], best_of(scores))
    return jnp.argmax(no_worse(scores, best), axis=-1)


def dominators(values: Array, violations: Array | None, rows: Array) -> Array:
    """Count the marked `rows` that are better than each row; all, if it is not marked.

    A row is better if it has less violation, or as much, no higher value, and one that is lower.
    """
    values = jnp.where(jnp.isnan(values).any(axis=1, keepdims=True), jnp.inf, values)
    covers = (values.T[:, None] <= values.T[:, :, None]).all(axis=0)
    better = covers & ~covers.T
    if violations is not None:
        own, other = violations[:, None], violations[None]
        better = jnp.where(other == own, better, other < own)
    return jnp.where(rows, (better & rows[None]).sum(axis=1, dtype=jnp.int32), len(rows))

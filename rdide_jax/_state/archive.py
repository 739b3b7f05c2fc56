"""The best trade-offs so far, in a fixed number of slots. Every evaluated point is offered to it.

A point dominates another if it is no worse in any objective. The archive holds feasible points that
no other dominates. When there is one too many, it drops the point that alone dominates the least
volume, as SMS-EMOA does (Beume, Naujoks and Emmerich 2007). That volume is taken to be the box
between a point and its neighbours, which for two objectives is exact.
"""

from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rdide_jax._jax.pytree import PyTree, pytree, select
from rdide_jax._numerics.ranking import Score, best_index, no_worse

# A box with no neighbour on one side reaches past the front by this share of the front's extent.
_MARGIN = 0.5
# With more than two objectives a box is only part of that volume. So a new point's must be so many
# times larger to take an old point's place, or the front would wander and lose volume.
_CLEAR_GAIN = 4
_SAMPLE = 10  # the first so many points, and the rest of their batch, show the objectives' sizes
_OUTLIER_GAP = 100  # a gap is wide if it is so many times the span of all the values below it
_EVENNESS = 1e-3  # the weight of the sum of the values, beside the largest, in a balanced point


@pytree
class Front:
    """Trade-offs, in the order of the first objective. Rows past `size` repeat the last one.

    Attributes:
        x: the points, with a leading axis of `front_size` on each leaf.
        fun: (front_size, M), their values.
        size: how many there are. All are feasible, and none dominates another.
    """

    x: PyTree
    fun: Array
    size: Array


@pytree
class Archive:
    """It has one slot to spare. While none is alive, the first holds the least infeasible point."""

    members: Array
    values: Array
    alive: Array
    gaps: Array  # (M, slots), the sides of each box. They may have grown since they were measured
    source: Array  # for each slot, the row of the last batch that it took, or -1
    violation: Array | None  # of the best point
    sample: Array  # the least and the greatest values of the first points
    sampled: Array  # how many those are


def empty(size: int, objectives: int, member: Array, score: Score) -> Archive:
    """`score` is that of a point that has not been evaluated."""
    slots, dtype = size + 1, score.value.dtype
    return Archive(
        members=jnp.broadcast_to(member, (slots, member.size)),
        values=jnp.full((slots, objectives), jnp.nan, dtype),
        alive=jnp.zeros(slots, bool),
        gaps=jnp.zeros((objectives, slots), dtype),
        source=jnp.full(slots, -1, jnp.int32),
        violation=score.violation,
        sample=jnp.full((2, objectives), jnp.nan, dtype),
        sampled=jnp.int32(0),
    )


def add(archive: Archive, members: Array, score: Score, running: Array) -> Archive:
    finite = running & jnp.isfinite(score.value).all(axis=1)
    usable = finite if score.violation is None else finite & (score.violation == 0)
    archive = _with_stand_in(_with_sample(archive, score.value, finite), score, running)
    held, new = archive.values.T, score.value.T
    covered = (archive.alive[None] & (held[:, None] <= new[:, :, None]).all(axis=0)).any(axis=1)
    slots = _Slots(held, archive.alive, archive.gaps, archive.source, usable & ~covered)
    least, most = extent(jnp.hstack([held, new]).T, jnp.append(slots.alive, slots.offered))
    slots = lax.while_loop(
        lambda slots: slots.offered.any() | slots.alive.all(),
        lambda slots: _step(slots, new, least[:, None], most[:, None]),
        slots,
    )
    taken = members.at[jnp.maximum(slots.source, 0)].get(mode="promise_in_bounds")
    archive = replace(
        archive,
        members=jnp.where((slots.source >= 0)[:, None], taken, archive.members),
        values=slots.values.T,
        alive=slots.alive,
        gaps=slots.gaps,
        source=slots.source,
    )
    if archive.violation is None:
        return archive
    return replace(archive, violation=jnp.where(slots.alive.any(), 0, archive.violation))


def extent(values: Array, rows: Array) -> tuple[Array, Array]:
    """Halves of the least and of the greatest values in these rows, as a width can overflow."""
    halves, rows = values / 2, rows[..., None]
    return halves.min(-2, initial=jnp.inf, where=rows), halves.max(-2, initial=-jnp.inf, where=rows)


def volumes(archive: Archive) -> Array:
    """Measure the slots' boxes, as shares of the front's own."""
    least, most = extent(archive.values, archive.alive)
    return _volumes(archive.gaps, archive.values.T, least[:, None], most[:, None])


def shares(archive: Archive, rows: Array | None = None) -> Array:
    """The slots' values, as shares of the way from the best to the worst of the front's `rows`."""
    ends = extent(archive.values, archive.alive if rows is None else rows)
    least, most = (end[..., None, :] for end in ends)
    return (archive.values / 2 - least) / _width(least, most)


def _without_outliers(archive: Archive) -> Array:
    """The slots in use, but for those beyond a wide gap, such as a failed model's value of 1e10."""
    halves, alive = archive.values / 2, archive.alive[..., None]
    ordered = jnp.sort(jnp.where(alive, halves, jnp.inf), axis=-2)
    below, above, count = ordered[..., :-1, :], ordered[..., 1:, :], alive.sum(-2, jnp.int32)
    places = lax.broadcasted_iota(jnp.int32, below.shape, below.ndim - 2)
    spans = below - ordered[..., :1, :]
    outlying = (
        ((above - below) / _OUTLIER_GAP > spans)
        & (spans > 0)
        & (places >= count[..., None, :] // 4)
    )
    last = jnp.where(outlying, below, jnp.inf).min(axis=-2, keepdims=True)
    usual = (alive & (halves <= last)).all(axis=-1)
    return jnp.where(usual.any(axis=-1, keepdims=True), usual, archive.alive)


def balanced(archive: Archive) -> Array:
    """The slot whose largest share is the least."""
    usual = _without_outliers(archive)
    own = shares(archive, usual)
    worst = own.max(axis=-1) + _EVENNESS * own.sum(axis=-1)
    return jnp.argmin(jnp.where(usual, worst, jnp.inf), axis=-1)


def best(archive: Archive) -> tuple[Array, Score]:
    """The balanced member, and its score. The archive may be a batch."""
    member, value = _rows(archive, balanced(archive)[..., None])
    return member[..., 0, :], Score(value[..., 0, :], archive.violation)


def in_order(archive: Archive) -> Front:
    """Sort the archive into a front whose `x` holds members. It may be a batch."""
    size, count = archive.alive.sum(axis=-1, dtype=jnp.int32), archive.alive.shape[-1] - 1
    order = jnp.argsort(jnp.where(archive.alive, archive.values[..., 0], jnp.inf), axis=-1)
    places = lax.broadcasted_iota(jnp.int32, (*size.shape, count), size.ndim)
    places = jnp.minimum(places, jnp.maximum(size - 1, 0)[..., None])
    return Front(*_rows(archive, jnp.take_along_axis(order, places, axis=-1)), size)


def in_use(archive: Archive) -> Array:
    """The slots that hold a point."""
    is_first = jnp.arange(len(archive.alive), dtype=jnp.int32) == 0
    return archive.alive | (is_first & ~archive.alive.any())


def is_sampled(archive: Archive) -> Array:
    return archive.sampled >= _SAMPLE


class _Slots(NamedTuple):
    values: Array  # (M, slots)
    alive: Array
    gaps: Array
    source: Array
    offered: Array  # the rows of the batch that have yet to be tried


def _step(slots: _Slots, new: Array, least: Array, most: Array) -> _Slots:
    """Try the next point; or if the spare slot is in use, measure the smallest box again.

    Boxes only grow when a point leaves. So one that is still the smallest is the one to drop.
    """
    numbers, full = jnp.arange(len(slots.alive), dtype=jnp.int32), slots.alive.all()
    trust = jnp.where(slots.source >= 0, 1 if len(new) == 2 else 1 / _CLEAR_GAIN, 1).astype(
        new.dtype
    )
    sizes = trust * _volumes(slots.gaps, slots.values, least, most)
    smallest, row = _first(sizes == sizes.min()), _first(slots.offered)
    point = jnp.where(full, slots.values[:, smallest], new[:, row])[:, None]
    others = slots.alive & ~(full & (numbers == smallest))
    leads = slots.values / 2 - point / 2
    own = jnp.where(others[None], _sides(leads, least, most), jnp.inf).min(axis=1, keepdims=True)
    size = trust[smallest] * _volumes(own, point, least, most)[0]
    drops = size <= jnp.where(others, sizes, jnp.inf).min()
    # Rounding can make each of two equal boxes seem the larger, and the loop must end.
    drops |= (own[:, 0] == slots.gaps[:, smallest]).all()

    enters = ~full & ~(others & (slots.values <= point).all(axis=0)).any()
    left = others & ~(enters & (slots.values >= point).all(axis=0))
    here = numbers == jnp.where(full, smallest, _first(~left))
    gaps = jnp.where(enters, jnp.minimum(slots.gaps, _sides(-leads, least, most)), slots.gaps)
    return _Slots(
        values=jnp.where(enters & here[None], point, slots.values),
        alive=left | (here & (enters | (full & ~drops))),
        gaps=jnp.where(here[None], own, gaps),
        source=jnp.where(enters & here, row, slots.source),
        offered=slots.offered & (full | (jnp.arange(new.shape[1], dtype=jnp.int32) != row)),
    )


def _first(marked: Array) -> Array:
    """`argmax`, or the last place if none is marked, in a form that a CPU vectorises."""
    return jnp.where(marked, jnp.arange(len(marked), dtype=jnp.int32), len(marked) - 1).min()


def _sides(leads: Array, least: Array, most: Array) -> Array:
    """A neighbour bounds a point's box in the objective where the point leads it by most."""
    scaled = leads * (1 / _width(least, most))
    return jnp.where((scaled >= reduce(jnp.maximum, scaled)[None]) & (leads > 0), leads, jnp.inf)


def _volumes(gaps: Array, values: Array, least: Array, most: Array) -> Array:
    width = _width(least, most)
    return reduce(jnp.multiply, jnp.minimum(gaps, most - values / 2 + _MARGIN * width) / width)


def _width(least: Array, most: Array) -> Array:
    return jnp.where(most > least, most - least, 1)


def _with_sample(archive: Archive, values: Array, rows: Array) -> Archive:
    rows &= ~is_sampled(archive)
    seen = jnp.concatenate([archive.sample, jnp.where(rows[:, None], values, jnp.nan)])
    sample = jnp.stack([jnp.nanmin(seen, axis=0), jnp.nanmax(seen, axis=0)])
    return replace(archive, sample=sample, sampled=archive.sampled + rows.sum(dtype=jnp.int32))


def _with_stand_in(archive: Archive, score: Score, running: Array) -> Archive:
    """While the front is empty, note the point to report in its place."""
    judged = Score(jnp.abs(score.value).max(axis=1), score.violation)
    row, held = best_index(judged), Score(jnp.abs(archive.values[0]).max(), archive.violation)
    archive = replace(archive, source=jnp.full_like(archive.source, -1))
    noted = replace(
        archive,
        values=archive.values.at[0].set(score.value[row]),
        source=archive.source.at[0].set(row.astype(jnp.int32)),
        violation=judged.take(row).violation,
    )
    return select(running & ~archive.alive.any() & no_worse(judged.take(row), held), noted, archive)


def _rows(archive: Archive, slots: Array) -> tuple[Array, Array]:
    parts = archive.members, archive.values
    members, values = (jnp.take_along_axis(part, slots[..., None], axis=-2) for part in parts)
    return members, values


# The measure of a front's progress: an estimate of the volume that it dominates.
#
# The volume is measured from a corner that the run's first points fix. It lies as far beyond their
# worst values as their best ones lie before them. A point with all those best values would have 1.


_RAYS = 512


def hypervolume(archive: Archive) -> Array:
    """Estimate it from the mean length of rays out of that corner (Deng and Zhang 2019)."""
    count, (least, most) = archive.values.shape[1], archive.sample[:, None] / 2
    width = jnp.where(most > least, most - least, jnp.inf)
    depths = jnp.where(archive.alive[:, None], 0.5 + (most - archive.values / 2) / width / 2, 0)
    rays = np.abs(np.random.RandomState(0).normal(size=(count, _RAYS, 1)))
    rays = (np.linalg.norm(rays, axis=0) / rays).astype(depths.dtype)
    lengths = (jnp.maximum(depths, 0).T[:, None] * rays).min(axis=0).max(axis=1)
    of_unit_cube = float((rays.min(axis=0) ** count).mean())
    return jnp.where(is_sampled(archive), (lengths**count).mean() / of_unit_cube, 0)

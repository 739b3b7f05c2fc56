"""A replicator over the choices of each categorical variable.

The distribution is held as a pool of choices, in which those of the better samples multiply. So
it needs neither their order nor their number.
"""

import jax.numpy as jnp
from jax import Array

from rdide_jax._algorithms import operators
from rdide_jax._algorithms.searches import integers
from rdide_jax._algorithms.searches.interface import View
from rdide_jax._numerics import random
from rdide_jax._numerics.random import Purpose

_POOL = 48
_RENEWED_SHARE = 0.2  # of the pool in a generation, at the full learning rate
_FLOOR = 0.25  # how many of a sample's choices are drawn from all there are, on average


def first_pool(view: View, start: Array, from_record: Array) -> Array | None:
    """Uniform choices, half of which are those of `start` if `from_record`."""
    if view.space.categorical is None:
        return None
    pool = operators.uniform_points(view.stream, Purpose.MEMBERS, _POOL, view.window)
    kept = from_record & (jnp.arange(_POOL, dtype=jnp.int32) % 2 == 0)
    return jnp.where(kept[:, None], start[None], pool)


def sampled(pool: Array | None, view: View, points: Array) -> Array:
    """`points`, with choices that are drawn from the pool."""
    if pool is None or (unordered := view.space.categorical) is None:
        return points
    shape = (view.size, view.dimension)
    picks = random.below(view.stream, Purpose.CHOICE, shape, _POOL, part=1)
    chance = _FLOOR / jnp.maximum(unordered.astype(jnp.float32).sum(), 2)
    anew = operators.uniform_points(view.stream, Purpose.CHOICE_REDRAW, view.size, view.window)
    redrawn = random.coins(view.stream, Purpose.CHOICE, shape, chance)
    drawn = jnp.where(redrawn, anew, jnp.take_along_axis(pool, picks, axis=0, mode="clip"))
    return jnp.where(unordered[None], drawn, points)


def learn(
    pool: Array | None, view: View, points: Array, places: Array, learning_rate: Array
) -> Array | None:
    """Replace some of the pool with the choices of samples from the better half."""
    if pool is None:
        return None
    # The lesser of two draws favours the best.
    wanted = jnp.minimum(
        *(
            random.below(view.stream, Purpose.CHOICE_RENEWAL, (_POOL,), view.size // 2, part)
            for part in (1, 2)
        )
    )
    parents = jnp.argmax(places[None, :] == wanted[:, None], axis=1)
    renewed = random.coins(
        view.stream, Purpose.CHOICE_RENEWAL, (_POOL, 1), _RENEWED_SHARE * learning_rate
    )
    return jnp.where(renewed, operators.rows(points, parents), pool)


def with_commonest(pool: Array | None, view: View, point: Array) -> Array:
    if pool is None or (unordered := view.space.categorical) is None:
        return point
    ends = integers.cell(view, pool)[0]
    counts = (ends[:, None] == ends[None]).astype(jnp.int32).sum(axis=1)
    commonest = jnp.take_along_axis(pool, jnp.argmax(counts, axis=0)[None], axis=0, mode="clip")
    return jnp.where(unordered, commonest[0], point)


def mutated(
    view: View, mutants: Array, members: Array, base: Array, donors: list[Array], scale: Array
) -> Array:
    """`mutants`, with the choices of the members numbered `base`, changed where `donors` differ."""
    if (unordered := view.space.categorical) is None:
        return mutants
    plus, minus = (integers.cell(view, operators.rows(members, donor))[0] for donor in donors)
    base = operators.rows(members, base)
    chosen = operators.mutate_choices(view.stream, base, plus != minus, scale, view.window)
    return jnp.where(unordered[None], chosen, mutants)


def within_reach(view: View, reach: Array) -> Array:
    """No choice is nearer than another, so none is within a short reach."""
    unordered = view.space.categorical
    return reach if unordered is None else jnp.where(unordered, 0, reach)

"""The operators of differential evolution, on a whole (NP, D) population at once."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from rdide_jax._jax.pytree import select, take
from rdide_jax._numerics import random
from rdide_jax._numerics.random import Purpose
from rdide_jax._numerics.ranking import Score, no_worse
from rdide_jax._problem.space import Box


def rows(population: Array, index: Array) -> Array:
    return population.at[index].get(mode="promise_in_bounds")


def look_up(options: Array | Sequence[Array], choices: Array) -> Array:
    """`options[choices]` for a few options, as selects, which vectorise where a gather does not."""
    picked = jnp.broadcast_to(options[0], jnp.broadcast_shapes(options[0].shape, choices.shape))
    for option in range(1, len(options)):
        picked = jnp.where(choices == option, options[option], picked)
    return picked


def uniform_points(stream: Array, purpose: Purpose, size: int, box: Box) -> Array:
    lower, upper = box[0][None], box[1][None]
    share = random.uniform(stream, purpose, (size, lower.size), lower.dtype)
    # Halves, because `upper - lower` can overflow. Only one product rounds: of two, XLA would
    # fuse either into the sum, by the program around it. Rounding can pass a bound.
    centre, half_width = lower / 2 + upper / 2, upper / 2 - lower / 2
    return clamp(centre + half_width * (2 * share - 1), box)


def clamp(points: Array, box: Box) -> Array:
    """`jnp.clip`, but faster, and NaN too comes out inside the box."""
    lower, upper = box[0][None], box[1][None]
    points = jnp.where(points >= lower, points, lower)
    return jnp.where(points <= upper, points, upper)


def distinct_donors(stream: Array, size: Any, count: int, own: Array | None = None) -> list[Array]:
    """Draw for each member, or each of `own`, `count` indices unlike its own and each other."""
    taken = [jnp.arange(size, dtype=jnp.uint32) if own is None else own]  # in ascending order
    donors = []
    for part in range(count):
        # Draw from the indices that are left, and step over those that are taken.
        donor = random.below(stream, Purpose.DONORS, taken[0].shape, size - len(taken), part)
        for index in taken:
            donor += (donor >= index).astype(jnp.uint32)
        donors.append(donor)
        for position, index in enumerate(taken):
            taken[position], donor = jnp.minimum(index, donor), jnp.maximum(index, donor)
        taken.append(donor)
    return donors


def tournament_winners(stream: Array, scores: Score, count: int, entrants: int) -> Array:
    """`count` times, the index of the best of so many members drawn at random."""
    drawn = random.below(stream, Purpose.TOURNAMENT, (entrants, count), len(scores.value))
    rivals = scores.take(drawn)
    winners, best = drawn[0], take(rivals, 0)
    for entrant in range(1, entrants):
        rival = take(rivals, entrant)
        winners, best = select(no_worse(rival, best), (drawn[entrant], rival), (winners, best))
    return winners


def current_to_winner_1(
    parents: Array, population: Array, winners: Array, donors: Sequence[Array], scale: Array
) -> Array:
    """`x[i] + F (x[winner] - x[i]) + F (x[r1] - x[r2])`."""
    winner, plus, minus = (rows(population, index) for index in (winners, *donors))
    return parents + scale * ((winner - parents) + (plus - minus))


def mutate_choices(stream: Array, base: Array, differ: Array, scale: Array, box: Box) -> Array:
    """The mutation of variables with no order, in which a difference can only be there or not.

    Where the donors `differ`, a choice is drawn anew with chance F. Where they agree it is `base`,
    but for a small chance that keeps a lost choice from being lost for good.
    """
    chance = jnp.where(differ, scale, 0.1 / base.shape[1])
    redrawn = random.coins(stream, Purpose.CHOICE, base.shape, chance)
    return jnp.where(redrawn, uniform_points(stream, Purpose.CHOICE_REDRAW, len(base), box), base)


def binomial_mask(stream: Array, rate: Array, shape: tuple[int, ...]) -> Array:
    """Which components come from the mutant: each with chance `rate`, and one for certain."""
    size, dimension = shape
    forced = random.below(stream, Purpose.FORCED_COMPONENT, (size, 1), dimension)
    certain = forced == jnp.arange(dimension, dtype=jnp.uint32)[None]
    return random.coins(stream, Purpose.CROSSOVER, shape, rate) | certain


def exponential_mask(stream: Array, rate: Array, shape: tuple[int, ...]) -> Array:
    """A stretch of components from a random start, which goes on with chance `rate`, in a ring."""
    size, dimension = shape
    start = random.below(stream, Purpose.FORCED_COMPONENT, (size, 1), dimension).astype(jnp.int32)
    offset = jnp.arange(dimension, dtype=jnp.int32)[None] - start
    offset = jnp.where(offset < 0, offset + dimension, offset).astype(jnp.float32)
    draw = random.uniform(stream, Purpose.CROSSOVER, (size, 1), jnp.float32)
    return (offset == 0) | (offset * jnp.log(rate.astype(jnp.float32)) > jnp.log(draw))


def redraw_outside(stream: Array, mutants: Array, box: Box, window: Box | None = None) -> Array:
    """Draw each component that left the box again, uniformly within it, or within `window`."""
    inside = (mutants >= box[0][None]) & (mutants <= box[1][None])
    return jnp.where(
        inside, mutants, uniform_points(stream, Purpose.REDRAW, len(mutants), window or box)
    )


def halfway_to_bounds(mutants: Array, parents: Array, box: Box) -> Array:
    """Move each component that left the box to halfway between its parent and that bound."""
    lower, upper = box[0][None], box[1][None]
    bound = jnp.where(mutants < lower, lower, upper)
    halfway = clamp(parents / 2 + bound / 2, box)
    return jnp.where((mutants >= lower) & (mutants <= upper), mutants, halfway)


def reflect(mutants: Array, box: Box) -> Array:
    """Mirror each component that left the box at its bounds, until it is inside."""
    width = (box[1] - box[0])[None]
    return _back_inside(mutants, box, lambda excess: _bounced(_modulo(excess, 2 * width), width), 0)


def wrap(mutants: Array, box: Box) -> Array:
    """Let each component that left the box come back in at its other side."""
    return _back_inside(mutants, box, lambda excess: _modulo(excess, (box[1] - box[0])[None]), 1)


def _back_inside(mutants: Array, box: Box, depth: Callable[[Array], Array], side: int) -> Array:
    """`depth` says how far in it comes: from the bound that it crossed, or the other `side`."""
    lower, upper = box[0][None], box[1][None]
    inward = depth(jnp.maximum(lower - mutants, mutants - upper))
    moved = jnp.where(mutants > upper if side else mutants < lower, lower + inward, upper - inward)
    return jnp.where((mutants >= lower) & (mutants <= upper), mutants, clamp(moved, box))


def _modulo(length: Array, period: Array) -> Array:
    """Faster than `%`. The period may have overflowed."""
    return jnp.where(length < period, length, length - period * jnp.floor(length / period))


def _bounced(length: Array, width: Array) -> Array:
    return jnp.where(length <= width, length, 2 * width - length)

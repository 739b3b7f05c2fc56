"""The space as the model sees it: a cube in which each variable runs from 0 to 1."""

import jax.numpy as jnp
from jax import Array, lax

from rdide_jax._algorithms.operators import clamp
from rdide_jax._problem.space import Space

# Each point has one of so many places in a table. A prime, so that no variable's digit cancels.
PLACES = 65_521
_DIGITS = 2**23  # of a continuous variable


def members_at(space: Space, shares: Array) -> Array:
    centre, half = _centre_and_half(space)
    inside = clamp(centre + half * (2 * shares - 1), space.search_box)
    lower, upper = (end[None] for end in space.search_box)
    return jnp.where(shares <= 0, lower, jnp.where(shares >= 1, upper, inside))  # to the last bit


def shares_of(space: Space, members: Array) -> Array:
    """Where in the cube these members are evaluated: whole numbers are rounded."""
    if space.integer is not None:
        members = jnp.where(space.integer[None], space.encode(space.decode(members)), members)
    centre, half = _centre_and_half(space)
    return (members / 2 - centre / 2) / jnp.where(half > 0, half, 1) + 0.5


def places_of(space: Space, members: Array) -> Array:
    """A point's digits, read as one number. In a space of up to `PLACES` points, no two agree."""
    digits = jnp.floor(shares_of(space, members) * _DIGITS)
    if space.integer is not None:
        digits = jnp.where(space.integer[None], space.decode(members) - space.lower[None], digits)
    terms = _reduced(jnp.where(_counts(space)[None] > 1, digits, 0)) * _strides(space)[None]
    return (terms % PLACES).sum(axis=1, dtype=jnp.uint32) % PLACES


def first_free(space: Space, taken: Array) -> Array:
    """Find a member whose place is not taken, if the space has up to `PLACES` points."""
    place, counts = jnp.argmin(taken).astype(jnp.uint32), _bases(space)
    digits = place // _strides(space) % counts
    point = space.lower + digits.astype(space.lower.dtype)
    return clamp(space.encode(point[None]), space.search_box)[0]


def _centre_and_half(space: Space) -> tuple[Array, Array]:
    lower, upper = (end[None] / 2 for end in space.search_box)  # a width can overflow
    return lower + upper, upper - lower


def _counts(space: Space) -> Array:
    counts = jnp.where(space.upper > space.lower, _DIGITS + 1, 1).astype(space.lower.dtype)
    if space.integer is None:
        return counts
    return jnp.where(space.integer, space.upper - space.lower + 1, counts)


def _bases(space: Space) -> Array:
    return _reduced(_counts(space) - 1) + 1


def _strides(space: Space) -> Array:
    def step(stride: Array, count: Array) -> tuple[Array, Array]:
        return jnp.maximum(stride * count % PLACES, 1), stride  # 0 would hide all later digits

    return lax.scan(step, jnp.uint32(1), _bases(space))[1]


def _reduced(numbers: Array) -> Array:
    """A remainder of floats is exact, however large they are."""
    return (jnp.maximum(numbers, 0) % PLACES).astype(jnp.uint32)

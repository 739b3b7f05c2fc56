"""Small products and sorts in plain array operations, which a kernel can hold.

XLA would call a library for these. Each function takes the operands and the parameters of the
primitive that it stands in for.
"""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from rdide_jax._base.arithmetic import kept, ordered_sum
from rdide_jax._base.native.stored import by_itself

# Above these, the library gains more than the kernel does. Set on `benchmarks.objectives`.
_MOST_MULTIPLICATIONS = 2**18
_MOST_COMPARISONS = 2**16
_MOST_TERMS = 16  # of a product that is written as one expression
_TERMS_AT_A_TIME, _VECTOR = 4, 8  # of a longer one, and the numbers that a CPU takes at once


class TooLarge(Exception):
    """The operation is better left to XLA, so its program is not made a kernel."""


def product(
    left: Array, right: Array, *, dimension_numbers: Any, preferred_element_type: Any, **_: Any
) -> Array:
    summed, batch = dimension_numbers
    dtype = preferred_element_type or left.dtype
    sides, shape = [], [left.shape[axis] for axis in batch[0]]
    for side, own_summed, own_batch in zip((left, right), summed, batch, strict=True):
        free = [axis for axis in range(side.ndim) if axis not in (*own_summed, *own_batch)]
        groups = own_summed, own_batch, free
        sizes = [math.prod(side.shape[axis] for axis in group) for group in groups]
        sides.append(side.transpose(*own_summed, *own_batch, *free).reshape(sizes).astype(dtype))
        shape += [side.shape[axis] for axis in free]
    first, second = sides
    _require(0 < first.size * second.shape[2] <= _MOST_MULTIPLICATIONS)
    _require(dtype in (jnp.float32, jnp.float64))  # XLA adds up narrower floats in float32
    turned = second.shape[2] < min(first.shape[2], _VECTOR)
    sides = sides[::-1] if turned else sides
    if math.prod(shape) < _VECTOR**2:
        total = kept(_sum_of_outer_products(*sides))
    else:  # or it could be merged into a loop that is not vectorised, such as one of cosines
        total = by_itself(_sum_of_outer_products, *sides)
    return (total.swapaxes(1, 2) if turned else total).reshape(shape)


def _sum_of_outer_products(first: Array, second: Array) -> Array:
    """Of (K, B, M) and (K, B, N), as (B, M, N). A CPU works along N in vectors."""

    def add_terms(total: Array, block: list[Array]) -> tuple[Array, None]:
        return sum(block[0][..., None] * block[1][:, :, None], total), None

    terms, batch, columns = second.shape
    if terms <= _MOST_TERMS or columns < _VECTOR // 2:
        return ordered_sum(first[..., None] * second[:, :, None])
    first, second = (
        jnp.pad(side, ((0, -terms % _TERMS_AT_A_TIME), (0, 0), (0, more)))
        for side, more in ((first, 0), (second, -columns % _VECTOR))
    )
    total = jnp.zeros((batch, first.shape[2], second.shape[2]), first.dtype)
    blocks = [side.reshape(-1, _TERMS_AT_A_TIME, *side.shape[1:]) for side in (first, second)]
    total = lax.scan(add_terms, total, blocks)[0]
    return total[..., :columns]


def sort(*operands: Array, dimension: int, num_keys: int, **_: Any) -> list[Array]:
    """Stable, with NaN last. Each number's place is the count of those that come before it."""
    size = operands[0].shape[dimension]
    _require(0 < operands[0].size * size <= _MOST_COMPARISONS)
    _require(not any(jnp.iscomplexobj(key) for key in operands[:num_keys]))
    operands = tuple(jnp.moveaxis(operand, dimension, 0) for operand in operands)
    others, own = (
        lax.broadcasted_iota(jnp.int32, (size, *operands[0].shape), axis) for axis in (0, 1)
    )
    before = others < own
    for key in reversed(operands[:num_keys]):
        other, key = key[:, None], key[None]
        other_is_nan, is_nan = other != other, key != key
        tied = (other == key) | (other_is_nan & is_nan)
        before = jnp.where(tied, before, (other < key) | is_nan)
    places = before.sum(axis=0, dtype=jnp.int32)
    sources = jnp.where(places[:, None] == own, others, 0).sum(axis=0, dtype=jnp.int32)
    taken = (jnp.take_along_axis(part, sources, 0, mode="promise_in_bounds") for part in operands)
    return [jnp.moveaxis(part, 0, dimension) for part in taken]


def _require(is_small: bool) -> None:
    if not is_small:
        raise TooLarge

"""Small products, sorts and scatters in plain array operations, which a kernel can hold.

XLA would call a library for these. Each function takes the operands and the parameters of the
primitive that it stands in for.
"""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.core import eval_jaxpr

from rdide_jax._jax.arithmetic import ordered_sum
from rdide_jax._jax.barriers import barrier, behind_branch

# Above these, the library gains more than the kernel does. Set on `benchmarks.objectives`.
_MOST_MULTIPLICATIONS = 2**18
_MOST_COMPARISONS = 2**16
_MOST_TERMS = 16  # of a product that is written as one expression
_TERMS_AT_A_TIME, _VECTOR = 4, 8  # of a longer one, and the numbers that a CPU takes at once


def product(
    left: Array,
    right: Array,
    *,
    dimension_numbers: Any,
    preferred_element_type: Any,
    precision: Any,
    **_: Any,
) -> Array:
    _require(precision is None or type(precision) is tuple, "a product by a named algorithm")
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
    _require(0 < first.size * second.shape[2] <= _MOST_MULTIPLICATIONS, "a large product")
    # XLA adds up narrower floats in float32.
    _require(dtype in (jnp.float32, jnp.float64), f"a product in {dtype}")
    turned = second.shape[2] < min(first.shape[2], _VECTOR)
    sides = sides[::-1] if turned else sides
    if math.prod(shape) < _VECTOR**2:
        total = barrier(_sum_of_outer_products(*sides))
    else:  # or it could be merged into a loop that is not vectorised, such as one of cosines
        total = behind_branch(_sum_of_outer_products, *sides)
    return (total.swapaxes(1, 2) if turned else total).reshape(shape)


def _sum_of_outer_products(first: Array, second: Array) -> Array:
    """Contract (K, B, M) and (K, B, N) to (B, M, N). A CPU works along N in vectors."""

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
    """Stable, with NaN last. Each number's place is the count of those that come before it.

    XLA may compute an array again wherever it is read, and round it otherwise each time. But what
    a loop reads lies in memory. So in there, every comparison sees the same keys, and the places
    are a permutation.
    """
    size = operands[0].shape[dimension]
    _require(0 < operands[0].size * size <= _MOST_COMPARISONS, "a large sort")
    operands = tuple(jnp.moveaxis(operand, dimension, 0) for operand in operands)
    rows = lax.broadcasted_iota(jnp.int32, operands[0].shape, 0)

    def place_row(row: Array, found: list[Array]) -> list[Array]:
        own = [
            lax.dynamic_index_in_dim(part, row, allow_negative_indices=False) for part in operands
        ]
        before = rows < row
        for others, key in reversed(list(zip(operands, own[:num_keys], strict=False))):
            is_nan = key != key
            tied = (others == key) | ((others != others) & is_nan)
            before = jnp.where(tied, before, (others < key) | is_nan)
        here = rows == before.sum(axis=0, dtype=jnp.int32, keepdims=True)
        return [jnp.where(here, new, old) for new, old in zip(own, found, strict=True)]

    found = lax.fori_loop(jnp.int32(0), jnp.int32(size), place_row, list(operands))
    return [jnp.moveaxis(part, 0, dimension) for part in found]


def scatter(
    operand: Array,
    indices: Array,
    updates: Array,
    *,
    update_jaxpr: Any,
    update_consts: Any,
    dimension_numbers: Any,
    mode: Any,
    **_: Any,
) -> Array:
    """Scatter one number after another. The gather that mirrors it says where each one goes."""
    if not (operand.size and updates.size):
        return operand
    numbers, widths = dimension_numbers, (updates.shape[n] for n in dimension_numbers[0])
    single = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    places = lax.gather(
        lax.iota(jnp.int32, operand.size).reshape(operand.shape),
        indices,
        lax.GatherDimensionNumbers(*numbers),
        [1 if axis in single else next(widths) for axis in range(operand.ndim)],
        mode="clip" if mode == lax.GatherScatterMode.CLIP else "fill",
        fill_value=operand.size,  # a spare place, for what is dropped
    )

    def update(flat: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
        place, new = pair
        if update_jaxpr is not None:
            old = lax.dynamic_index_in_dim(flat, place, 0, False, allow_negative_indices=False)
            (new,) = eval_jaxpr(update_jaxpr, update_consts, old, new)
        return lax.dynamic_update_index_in_dim(flat, new, place, 0), None

    flat = jnp.concatenate([operand.ravel(), operand.ravel()[:1]])
    return lax.scan(update, flat, (places.ravel(), updates.ravel()))[0][:-1].reshape(operand.shape)


def _require(holds: bool, otherwise: str) -> None:
    if not holds:
        raise NotImplementedError(f"it has {otherwise}, which is better left to XLA")

"""Sums and products whose rounding does not depend on how many runs are batched.

XLA orders the terms of `sum` and `matmul` by the arrays' sizes, so a run would drift from its
twin in another batch. Written out term by term, small ones keep one order. They also fuse into
one kernel, and keep full precision on accelerators.
"""

import functools
import operator

import jax
import jax.numpy as jnp
from jax import Array, lax

from rdide_jax._jax.barriers import barrier

_SUM_TERMS = 32


@functools.partial(jax.jit, static_argnames="axis")  # jitted, so that the terms are traced once
def ordered_sum(array: Array, axis: int = 0) -> Array:
    array = jnp.moveaxis(array, axis, 0)
    while len(array) > _SUM_TERMS:
        half = (len(array) + 1) // 2
        padding = [(0, len(array) % 2)] + [(0, 0)] * (array.ndim - 1)
        array = array[:half] + jnp.pad(array[half:], padding)
    return functools.reduce(operator.add, (_row(array, k) for k in range(len(array))))[0]


@jax.jit
def weighted_sum(weights: Array, array: Array) -> Array:
    """`ordered_sum(weights * array)` in one kernel. `weights` may be one number for each row."""
    weights = jnp.expand_dims(weights, range(weights.ndim, array.ndim))
    if len(array) > _SUM_TERMS:
        return barrier(ordered_sum(weights * array))
    terms = (_row(weights, k) * _row(array, k) for k in range(len(array)))
    return barrier(functools.reduce(operator.add, terms)[0])


def product(left: Array, right: Array) -> Array:
    """`left @ right` in any order, but without the fewer bits that accelerators would use."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def exact_sums(*arrays: Array, axis: int) -> tuple[Array, ...]:
    """Sum each over `axis`, in one pass and any order: for terms that add exactly."""
    zeros = tuple(jnp.zeros((), array.dtype) for array in arrays)
    return lax.reduce(arrays, zeros, lambda a, b: tuple(map(jnp.add, a, b)), (axis,))


def _row(array: Array, index: int) -> Array:
    return lax.slice_in_dim(array, index, index + 1)

"""A small dense quadratic program, solved in its dual by Lawson and Hanson's active sets."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rdide_jax._jax.arithmetic import product
from rdide_jax._jax.lanes import max_over_lanes
from rdide_jax._jax.pytree import select
from rdide_jax._numerics.triangular import cholesky, cholesky_solve

_SPARE_ROWS = 32  # beyond four for each variable, only the nearest constraints are looked at


def solve(
    inverse: Array, gradient: Array, normals: Array, gaps: Array
) -> tuple[Array, Array, Array]:
    """Minimise `gradient @ p + p @ inv(inverse) @ p / 2` where `normals @ p + gaps <= 0`.

    Returns p, the multipliers, and whether the constraints can be met. If they cannot, p misses
    them by the least sum of squares, and the multipliers are huge.
    """
    dtype, count = gradient.dtype, len(gaps)
    largest = jnp.abs(normals).max(axis=1)
    usable = (largest > 0) & jnp.isfinite(largest) & jnp.isfinite(gaps)
    largest = jnp.where(usable, largest, 1)
    normals = jnp.where(usable[:, None], normals / largest[:, None], 0)
    lengths = jnp.sqrt((product(normals, inverse) * normals).sum(axis=1))
    usable &= lengths > 0
    lengths = jnp.where(usable, lengths, 1)
    normals, scales = normals / lengths[:, None], largest * lengths
    gaps = jnp.where(usable, gaps / scales, -jnp.inf)

    kept = jnp.arange(count, dtype=jnp.int32)
    if count > (most := 4 * len(gradient) + _SPARE_ROWS):
        gaps, kept = lax.top_k(gaps, most)
        normals = normals[kept]
    free_step, pushes = -product(inverse, gradient), product(normals, inverse)
    reach = jnp.sqrt(jnp.abs(product(free_step, gradient)))
    misses = jnp.maximum(gaps + product(normals, free_step), -(np.finfo(dtype).max ** 0.5))
    found = _dual(product(pushes, normals.T), misses, active=gaps > -1e-3 * reach)
    step = free_step - product(found, pushes)
    worst = (gaps + product(normals, step)).max()
    met = worst <= 0.01 * jnp.maximum(gaps.max(), 0) + np.finfo(dtype).eps ** 0.5 * reach
    return step, jnp.zeros(count, dtype).at[kept].set(found) / scales, met


def _dual(gram: Array, misses: Array, active: Array) -> Array:
    """The multipliers m >= 0 that minimise `m @ gram @ m / 2 - misses @ m`."""
    size, dtype = len(misses), misses.dtype
    eps = float(np.finfo(dtype).eps)
    ridge = eps**0.75  # lets dependent and contradictory constraints be active together
    index, identity = jnp.arange(size, dtype=jnp.int32), jnp.eye(size, dtype=dtype)

    def iterate(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        found, active, count, going = carry
        factor = cholesky(
            jnp.where(active[:, None] & active[None], gram + ridge * identity, identity)
        )
        solution = cholesky_solve(factor, jnp.where(active, misses, 0))
        solution += cholesky_solve(
            factor, ridge * solution
        )  # undoes the ridge where it was not needed
        # Go towards it until a multiplier reaches 0. If none does, take in the worst miss.
        falls = active & (solution <= 0)
        room = jnp.where(falls, found / jnp.where(found > solution, found - solution, 1), 1)
        dropped = falls & (room <= room.min())
        found = jnp.where(dropped, 0, found + room.min() * (solution - found))
        slack = 16 * eps * (jnp.abs(misses) + product(jnp.abs(gram), found))
        left = jnp.where(active, -jnp.inf, misses - product(gram, found) - slack)
        added = ~falls.any() & (left > 0) & (index == jnp.argmax(left).astype(jnp.int32))
        goes_on = (falls.any() | added.any()) & (count < 3 * size)
        return select(going, (found, active & ~dropped | added, count + 1, goes_on), carry)

    first = jnp.zeros_like(misses), active, jnp.int32(0), jnp.array(True)
    return lax.while_loop(lambda carry: max_over_lanes(carry[3]), iterate, first)[0]

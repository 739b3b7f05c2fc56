"""The inverse of a Cholesky factor, in plain array operations.

On a CPU, JAX's own factorisation calls OpenBLAS, whose threads spin while they wait. When other
work kept the cores busy, as training runs do, a fit took forty times as long with it.
"""

import jax.numpy as jnp
from jax import Array, lax

from rdide_jax._base.arithmetic import product
from rdide_jax._base.lanes import max_over_lanes

_BLOCK = 8


def inverse_factor(matrix: Array, rows: Array) -> Array:
    """The lower triangle W with `W @ matrix @ W.T == I`, over the marked `rows`, and 0 elsewhere.

    Elimination turns `[matrix, I]` into `[L.T, W]`, and stops after the last marked row.
    """
    size, known = len(rows), rows[:, None] & rows[None]
    padded = size + -size % _BLOCK
    identity = jnp.eye(padded, dtype=matrix.dtype)
    matrix, known = (jnp.pad(part, (0, padded - size)) for part in (matrix, known))
    both = jnp.concatenate(
        [jnp.where(known, matrix, identity), identity * known.astype(matrix.dtype)], axis=1
    )
    places = jnp.arange(_BLOCK, dtype=jnp.int32)[:, None]

    def eliminate(number: Array, done: Array) -> Array:
        start = number * _BLOCK

        def pivot(place: Array, block: Array) -> Array:
            column = lax.dynamic_slice_in_dim(block, start + place, 1, axis=1)
            row = lax.dynamic_slice_in_dim(block, place, 1)
            scale = lax.rsqrt(column[place, 0])
            reduced = block - jnp.where(places > place, column * scale, 0) * (row * scale)
            return jnp.where(places == place, row * scale, reduced)

        above = lax.dynamic_slice_in_dim(done, start, _BLOCK, axis=1)
        block = lax.dynamic_slice_in_dim(both, start, _BLOCK) - product(above.T, done)
        block = lax.fori_loop(jnp.int32(0), jnp.int32(_BLOCK), pivot, block)
        return lax.dynamic_update_slice_in_dim(done, block, start, 0)

    end = jnp.where(rows, jnp.arange(size, dtype=jnp.int32) // _BLOCK + 1, 0).max()
    done = lax.fori_loop(jnp.int32(0), max_over_lanes(end), eliminate, jnp.zeros_like(both))
    return done[:size, padded : padded + size]

"""Cholesky's factorisation, and solving with its upper triangle.

A native kernel cannot call LAPACK, so a CPU does small ones in plain array operations.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy import linalg

from rdide_jax._jax.arithmetic import product
from rdide_jax._jax.barriers import barrier
from rdide_jax._jax.lanes import max_over_lanes

_MOST_ROWS = 64


@jax.jit
def cholesky(matrix: Array) -> Array:
    """The upper triangle U with `U.T @ U == matrix`. It holds NaN if there is none."""
    return _either(_factorise, linalg.cholesky, matrix)


@partial(jax.jit, static_argnames=("transposed", "unit_diagonal"))
def solve_upper(
    upper: Array, given: Array, transposed: bool = False, unit_diagonal: bool = False
) -> Array:
    """The vector or matrix x with `upper @ x == given`, or with `upper.T @ x == given`."""
    options: dict[str, Any] = {"trans": int(transposed), "unit_diagonal": unit_diagonal}
    library = partial(linalg.solve_triangular, **options)
    return _either(partial(_substitute, **options), library, upper, given)


def cholesky_solve(upper: Array, given: Array) -> Array:
    """The x with `matrix @ x == given`, from `cholesky(matrix)`."""
    return solve_upper(upper, solve_upper(upper, given, transposed=True))


def _either(plain: Callable[..., Array], library: Callable[..., Array], *arrays: Array) -> Array:
    if len(arrays[0]) > _MOST_ROWS:
        return library(*arrays)
    return lax.platform_dependent(*arrays, cpu=plain, default=library)


def _factorise(matrix: Array) -> Array:
    places = jnp.arange(len(matrix), dtype=jnp.int32)

    def eliminate(place: Array, rest: Array) -> Array:
        row = _at(rest, place)
        row = jnp.where(places >= place, row, 0) / jnp.sqrt(_at(row, place))
        return jnp.where((places == place)[:, None], row[None], rest - row[:, None] * row[None])

    return lax.fori_loop(jnp.int32(0), jnp.int32(len(matrix)), eliminate, matrix)


def _substitute(upper: Array, given: Array, trans: int, unit_diagonal: bool) -> Array:
    size = len(upper)
    places = jnp.arange(size, dtype=jnp.int32)[:, None]

    def eliminate(count: Array, rest: Array) -> Array:
        place = count if trans else size - 1 - count
        column, row = _at(upper, place, axis=1 - trans), _at(rest, place)
        row = (barrier(row) if unit_diagonal else row / _at(column, place))[None]
        rest = jnp.where(
            places > place if trans else places < place, rest - column[:, None] * row, rest
        )
        return jnp.where(places == place, row, rest)

    found = lax.fori_loop(jnp.int32(0), jnp.int32(size), eliminate, given.reshape(size, -1))
    return found.reshape(given.shape)


def _at(array: Array, place: Array, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(array, place, axis, False, allow_negative_indices=False)


# The inverse of a Cholesky factor, in plain array operations.
#
# On a CPU, JAX's own factorisation calls OpenBLAS, whose threads spin while they wait. When other
# work kept the cores busy, as training runs do, a fit took forty times as long with it.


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

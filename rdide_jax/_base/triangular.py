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

from rdide_jax._base.native.stored import kept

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
        row = (kept(row) if unit_diagonal else row / _at(column, place))[None]
        rest = jnp.where(
            places > place if trans else places < place, rest - column[:, None] * row, rest
        )
        return jnp.where(places == place, row, rest)

    found = lax.fori_loop(jnp.int32(0), jnp.int32(size), eliminate, given.reshape(size, -1))
    return found.reshape(given.shape)


def _at(array: Array, place: Array, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(array, place, axis, False, allow_negative_indices=False)

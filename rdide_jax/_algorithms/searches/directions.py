"""A few directions along which Gaussian steps are stretched, where a whole matrix is too large.

Each is a moving sum of the selected draws, over a time of its own. This is the limited-memory form
of matrix adaptation (Loshchilov, Glasmachers and Beyer 2019), with that paper's rates.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rdide_jax._jax.arithmetic import product

_COUNT = 8  # the later ones of the paper's 4 + 3 ln D remember longer than an epoch lasts


def no_directions(point: Array) -> Array:
    return jnp.zeros((_COUNT, point.size), point.dtype)


def stretched(directions: Array, draws: Array) -> Array:
    """`draws`, a row for each."""
    shares = jnp.asarray(1 / (1.5 ** np.arange(_COUNT) * draws.shape[1]), draws.dtype)

    def stretch(draws: Array, row: tuple[Array, Array]) -> tuple[Array, None]:
        direction, share = row
        along = product(draws, direction)[:, None] * direction[None]
        return (1 - share) * draws + share * along, None

    return lax.scan(stretch, draws, (directions, shares))[0]


def learn(directions: Array, selected: Array, size: int, learning_rate: Array) -> Array:
    """`selected` is the weighted mean of the better draws, scaled to a variance of 1."""
    rates = np.minimum(size / (4.0 ** np.arange(_COUNT) * selected.size), 0.5)
    own = (learning_rate * jnp.asarray(rates, selected.dtype))[:, None]
    return (1 - own) * directions + jnp.sqrt(own * (2 - own)) * selected[None]

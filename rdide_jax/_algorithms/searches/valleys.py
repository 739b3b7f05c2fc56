"""Probes for a fit, which follow its valleys.

A fit's residuals hardly change along a valley, so probes of single variables show that direction
only as a small difference of large slopes, which noise drowns. These probes are the rows of a
triangular root of the inverse Hessian instead. Each changes the residuals by about as much as the
next, as the points of DFO-LS do (Cartis, Fiala, Marteau and Roberts 2019).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdide_jax._algorithms.local_model import Model
from rdide_jax._numerics.triangular import cholesky, solve_upper

_LONGEST = 0.4  # of a variable's size, times the cube root of the noise. Set on `benchmarks.fits`


class Valley(NamedTuple):
    ways: Array  # row j moves variable j by 1, and the later ones as the valley does
    widths: Array  # the valley's extent along each row, in a common unit; 0 where it is unknown
    sizes: Array  # the change of each variable that would change the whole model


def valley_at(point: Array, model: Model, half: Array) -> Valley:
    identity = jnp.eye(point.size, dtype=point.dtype)
    free = jnp.diag(model.inverse) > 0
    root = cholesky(jnp.where(free[:, None], model.inverse, identity))
    known = free & jnp.isfinite(root).all()
    root = jnp.where(known[:, None], root, identity)
    # The box may be far wider than a variable's useful range. The Hessian's diagonal says how fast
    # each variable changes the residuals, and the largest of their terms how large the model is.
    pulls = jnp.linalg.norm(solve_upper(root, identity), axis=1)
    misfit = jnp.sqrt(2 * model.scale * model.value).astype(point.dtype)
    whole = jnp.maximum(
        jnp.where(known, pulls * jnp.minimum(jnp.abs(point), half), 0).max(), misfit
    )
    return Valley(
        ways=root / jnp.diag(root)[:, None],
        widths=jnp.where(known, jnp.diag(root), 0),
        sizes=jnp.where(known & (whole > 0), jnp.minimum(half, whole / pulls), half),
    )


def stretched(valley: Valley, distance: Array, noise: Array) -> Array:
    """Lengthen each probe until it is felt as much as the one that is felt most."""
    known = valley.widths > 0
    even = valley.widths * jnp.where(known, distance / valley.widths, 0).max()
    spans = jnp.where(known[None], jnp.abs(valley.ways) / valley.sizes[None], 0).max(axis=1)
    return jnp.where(known, jnp.minimum(even, _LONGEST * noise ** (1 / 3) / spans), distance)

"""A scalarisation makes one value of several objectives, for one epoch.

It leads first to the middle of the front, then to each end, and then mostly to points at random.
"""

import jax
import jax.numpy as jnp
from jax import Array

from rdide_jax._base import random
from rdide_jax._base.pytree import pytree
from rdide_jax._base.random import Purpose
from rdide_jax._core.archive import extent
from rdide_jax._core.state import State

# Set on `benchmarks.fronts`.
_SOFTNESS = 0.1  # of the front's extent, over which a scalarisation rounds its corners
_SUM_WEIGHT = 0.02  # so that no objective counts for nothing
_FAR = 1e3  # extents. At an end of the front, the other objectives have so much leeway
_RETURN = 3  # one epoch in so many goes to an end


@pytree
class Scalarisation:
    origin: Array  # in halves of the objectives' units, as is the next
    scale: Array
    number: Array  # it counts the epochs. Up to 0, they lead to the middle

    def value(self, values: Array) -> Array:
        """A smooth maximum, which unlike a weighted sum can reach the hollow parts of a front."""
        shares = (values / 2 - self.origin[None]) / self.scale[None]
        count = shares.shape[1]
        end = _end_of(self.number, count)
        spare = (end >= 0) & (jnp.arange(count, dtype=jnp.int32) != end)
        largest = jax.nn.logsumexp(
            jnp.where(spare[None], shares - _FAR, shares) / _SOFTNESS, axis=1
        )
        value = _SOFTNESS * largest + _SUM_WEIGHT * shares.sum(axis=1)
        return jnp.where(jnp.isfinite(values).all(axis=1), value, jnp.nan)


def scalarisation_of(state: State, number: Array) -> Scalarisation:
    """It is measured against the front, or where that has no extent, against the first points."""
    archive = state.archive
    assert archive is not None
    (least, most), (first_least, first_most) = (
        extent(archive.values, archive.alive),
        archive.sample / 2,
    )
    wide = (most > least) & (state.generation > 0)
    scale = jnp.where(wide, most - least, first_most - first_least)
    scale = jnp.where(scale > 0, scale, 1)
    origin = jnp.nan_to_num(jnp.where(archive.alive.any(), least, first_least))
    weights = -jnp.log1p(
        -random.uniform(state.stream, Purpose.SCALARISATION, scale.shape, scale.dtype)
    )
    is_random = (number > 0) & (_end_of(number, scale.size) < 0)
    offset = jnp.where(is_random, weights / weights.sum(), 0)
    return Scalarisation(origin + offset * scale, scale, number)


def _end_of(number: Array, count: int) -> Array:
    """The objective whose end of the front a scalarisation leads to, or a negative number.

    Filling seldom gets past an end, or into another basin, so the ends come again.
    """
    again = jnp.where(number % _RETURN == 0, number // _RETURN % count, -1)
    return jnp.where(number <= count, number - 1, again)

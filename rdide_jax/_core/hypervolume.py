"""The measure of a front's progress: an estimate of the volume that it dominates.

The volume is measured from a corner that the run's first points fix. It lies as far beyond their
worst values as their best ones lie before them. A point with all those best values would have 1.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from rdide_jax._core.archive import Archive, is_sampled

_RAYS = 512


def hypervolume(archive: Archive) -> Array:
    """From the mean length of rays out of that corner (Deng and Zhang 2019). It is 0 at first."""
    count, (least, most) = archive.values.shape[1], archive.sample[:, None] / 2
    width = jnp.where(most > least, most - least, jnp.inf)
    depths = jnp.where(archive.alive[:, None], 0.5 + (most - archive.values / 2) / width / 2, 0)
    rays = np.abs(np.random.RandomState(0).normal(size=(count, _RAYS, 1)))
    rays = (np.linalg.norm(rays, axis=0) / rays).astype(depths.dtype)
    lengths = (jnp.maximum(depths, 0).T[:, None] * rays).min(axis=0).max(axis=1)
    of_unit_cube = float((rays.min(axis=0) ** count).mean())
    return jnp.where(is_sampled(archive), (lengths**count).mean() / of_unit_cube, 0)

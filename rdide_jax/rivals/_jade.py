"""JADE."""

import jax.numpy as jnp
from jax import Array

from rdide_jax import Solver
from rdide_jax.rivals import _pbest


def jade(population_size: int = 100) -> Solver:
    """JADE (Zhang and Sanderson 2009), with its archive, p = 0.05 and c = 0.1.

    Mutants move towards one of the best members. F and Cr are drawn around means, which follow
    those of the trials that win.
    """
    return _pbest.solver(_pbest.Rules(1, (0.05, 0.05), 1, renewed), population_size)


def renewed(means: Array, tried: Array, weights: Array) -> Array:
    won = jnp.sign(weights)
    seen = jnp.stack([_pbest.lehmer_mean(tried[0], won), _pbest.mean(tried[1], won)])
    return 0.9 * means + 0.1 * seen

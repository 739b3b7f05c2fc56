"""jDE."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from rdide_jax import Solver
from rdide_jax.rivals._common import Population, adaptive, rand_1, uniforms


def jde(population_size: int = 50) -> Solver:
    """jDE (Brest et al. 2006). Each member has its own F and Cr, which a winning trial hands on."""
    return adaptive(population_size, 4, start, mutate, adapt)


def start(key: Array, population: Population) -> Any:
    own = jnp.tile(jnp.array([[0.5], [0.9]], population.points.dtype), len(population.points))
    return own, own  # F and Cr of the members, and of their trials


def varied(own: Array, draws: Array) -> Array:
    return jnp.where(draws[:2] < 0.1, jnp.stack([0.1 + 0.9 * draws[2], draws[3]]), own)


def mutate(key: Array, population: Population, settings: Any) -> tuple[Array, Array, Any]:
    draws = uniforms(key, 7, population.points)
    scale, rate = tried = varied(settings[0], draws)
    return rand_1(draws[4:], population.points, scale[:, None]), rate[:, None], (settings[0], tried)


def adapt(settings: Any, before: Population, after: Population, won: Array) -> Any:
    own, tried = settings
    return jnp.where(won[None], tried, own), tried

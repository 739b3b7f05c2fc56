"""ADE."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from rdide_jax import Solver
from rdide_jax.rivals._common import Population, adaptive, rand_1, uniforms

_LEAST_RATE = 0.01


def ade(population_size: int = 50) -> Solver:
    """ADE (Zaharie 2003). Each variable's F and Cr, in turn, make up for the variance just lost."""
    return adaptive(population_size, 4, start, mutate, adapt)


def start(key: Array, population: Population) -> Any:
    draws, least = uniforms(key, 2, population.points.T), len(population.points) ** -0.5
    return least + (2 - least) * draws[0], _LEAST_RATE + (1 - _LEAST_RATE) * draws[1], True


def mutate(key: Array, population: Population, settings: Any) -> tuple[Array, Array, Any]:
    points, (scale, rate, _) = population.points, settings
    return rand_1(uniforms(key, 3, points), points, scale[None]), rate[None], settings


def solved(scale: Array, rate: Array, wanted: Array, size: int) -> tuple[Array, Array]:
    """The F given Cr, and the Cr given F, for `1 + 2 Cr F^2 - (2 Cr - Cr^2) / NP = wanted`."""
    square = (size * (wanted - 1) + rate * (2 - rate)) / (2 * size * rate)
    excess = size * scale**2 - 1
    root = jnp.sqrt(excess**2 + size * jnp.maximum(wanted - 1, 0)) - excess
    return jnp.sqrt(jnp.clip(square, 1 / size, 4)), jnp.clip(root, _LEAST_RATE, 1)


def adapt(settings: Any, before: Population, after: Population, won: Array) -> Any:
    (scale, rate, sets_scale), left = settings, after.points.var(axis=0)
    wanted = jnp.where(left > 0, before.points.var(axis=0) / left, 1)
    new_scale, new_rate = solved(scale, rate, wanted, len(won))
    scale, rate = jnp.where(sets_scale, new_scale, scale), jnp.where(sets_scale, rate, new_rate)
    return scale, rate, ~sets_scale

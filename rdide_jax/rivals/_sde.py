"""SDE."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from rdide_jax import Solver
from rdide_jax.rivals._common import Population, adaptive, donors, normal, rand_1, uniforms


def sde(population_size: int = 50) -> Solver:
    """SDE (Omran, Salman and Engelbrecht 2005). F is bred by DE's mutation, and Cr is normal."""
    # A new F stays whether it won or not. If only winners' did, F would shrink until runs stall.
    return adaptive(population_size, 4, start, mutate, lambda scales, *_: scales)


def start(key: Array, population: Population) -> Array:
    return jnp.abs(normal(uniforms(key, 1, population.points)[0], 0.5, 0.15)) % 1


def bred(scales: Array, parents: list[Array], weight: Array) -> Array:
    base, plus, minus = (scales[parent] for parent in parents)
    return jnp.abs(base + weight * (plus - minus)) % 1


def mutate(key: Array, population: Population, scales: Array) -> tuple[Array, Array, Any]:
    draws = uniforms(key, 8, population.points)
    scales = bred(scales, donors(draws[2:5]), normal(draws[0], 0, 0.5))
    mutants = rand_1(draws[5:], population.points, scales[:, None])
    return mutants, normal(draws[1], 0.5, 0.15)[:, None], scales

"""SaDE."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr

from rdide_jax import Solver
from rdide_jax.rivals._common import Population, adaptive, below, donors, normal, uniforms

_STRATEGIES, _BINS = 4, 200


def sade(population_size: int = 50) -> Solver:
    """SaDE (Qin, Huang and Suganthan 2009). It learns which of four strategies wins, and its Cr."""
    return adaptive(population_size, 6, start, mutate, adapt)


class Settings(NamedTuple):
    """A trial's cell is its strategy and its bin of Cr, as one number."""

    generation: Any
    cells: Array  # of the waiting trials
    tried: Array  # (learning period, strategies)
    winning_cells: Array  # (learning period, NP). A trial that lost has one past the last
    histogram: Array  # of those cells
    probabilities: Array
    median_rates: Array


def start(key: Array, population: Population, period: int = 50) -> Settings:
    size, half = len(population.points), jnp.full(_STRATEGIES, 0.5, population.points.dtype)
    tried, histogram = (jnp.zeros(n, jnp.int32) for n in [(period, _STRATEGIES), half.size * _BINS])
    cells = jnp.full((period, size), len(histogram), jnp.int32)
    return Settings(jnp.int32(0), cells[0], tried, cells, histogram, half / 2, half)


def mutate(key: Array, population: Population, settings: Settings) -> tuple[Array, Array, Any]:
    x, draws = population.points, uniforms(key, 9, population.points)
    edges = jnp.cumsum(settings.probabilities)[:-1]
    strategy = (draws[0][None] >= edges[:, None]).sum(axis=0, dtype=jnp.int32)
    # N(median, 0.1), drawn again until it is in [0, 1], by inverting that distribution.
    low, high = (ndtr((end - settings.median_rates) / 0.1)[strategy] for end in (0, 1))
    rate = normal(low + draws[1] * (high - low), settings.median_rates[strategy], 0.1).clip(0, 1)
    scale, pull = normal(draws[2], 0.5, 0.3)[:, None], draws[3][:, None]
    a, b, c, d, e = (x[donor] for donor in donors(draws[4:]))
    mutants = x + pull * (a - x) + scale * (b - c)  # current-to-rand/1, which has no crossover
    others = a + scale * (b - c), x + scale * (population.best() - x + b - c + d - e)
    for number, own in enumerate([*others, a + scale * (b - c + d - e)]):
        mutants = jnp.where(strategy[:, None] == number, own, mutants)
    settings = settings._replace(cells=strategy * _BINS + below(rate, _BINS))
    return mutants, jnp.where(strategy == 3, 1, rate)[:, None], settings


def adapt(old: Settings, before: Population, after: Population, won: Array) -> Settings:
    slot, dtype = old.generation % len(old.tried), old.probabilities.dtype
    cells = jnp.where(won, old.cells, len(old.histogram))
    histogram = old.histogram.at[old.winning_cells[slot]].add(-1, mode="drop")
    histogram = histogram.at[cells].add(1, mode="drop")
    chose = old.cells[None] // _BINS == jnp.arange(_STRATEGIES, dtype=jnp.int32)[:, None]
    tried = old.tried.at[slot].set(chose.sum(axis=1, dtype=jnp.int32))
    fewer = jnp.cumsum(histogram.reshape(_STRATEGIES, _BINS), axis=1).astype(dtype)
    wins, has_learned = fewer[:, -1], old.generation + 1 >= len(tried)
    success = wins / jnp.maximum(tried.sum(axis=0), 1).astype(dtype) + 0.01
    median = ((2 * fewer < wins[:, None]).sum(axis=1).astype(dtype) + 0.5) / _BINS
    return old._replace(
        generation=old.generation + 1,
        tried=tried,
        winning_cells=old.winning_cells.at[slot].set(cells),
        histogram=histogram,
        probabilities=jnp.where(has_learned, success / success.sum(), old.probabilities),
        median_rates=jnp.where(has_learned & (wins > 0), median, old.median_rates),
    )

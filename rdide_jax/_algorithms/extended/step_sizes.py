"""Correcting a step size that is far too large for some variables, and far too small for others.

Between two epochs, the run moves each variable in turn by one step from the best point. A variable
whose effect on the value is far from the median one gets another step, and the probes are repeated.
The window of every later search has the corrected steps.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from rdide_jax._algorithms import operators
from rdide_jax._algorithms.extended.kinds import Landscape
from rdide_jax._algorithms.searches.interface import FULL_MATRIX_LIMIT
from rdide_jax._jax.pytree import pytree
from rdide_jax._numerics import random
from rdide_jax._numerics.random import Purpose
from rdide_jax._state.state import State

_LEAST_CHANGE, _MOST_CHANGE = 10, 100  # of a step, in one round. The searches learn a smaller one
_MOST_FACTOR = 1e8
_ROUNDS = 6


@pytree
class Correction:
    factors: Array  # on the user's step size
    rounds: Array  # of probes, at most, before the next epoch


def first_correction(landscape: Landscape, point: Array) -> Correction | None:
    """None where a variable's effect on the value says too little, or costs too much to measure."""
    misleads = landscape.noisy or landscape.constraints or landscape.integers
    if not landscape.step_size or misleads or not 1 < landscape.dimension <= FULL_MATRIX_LIMIT:
        return None
    return Correction(jnp.ones_like(point), jnp.int32(0))


def due(correction: Correction | None) -> Correction | None:
    return correction and replace(correction, rounds=jnp.int32(_ROUNDS))


def probes(state: State) -> Array:
    assert state.space.spread is not None
    portfolio, box = state.learned, state.space.search_box
    step = state.space.spread.step * portfolio.correction.factors
    moved = portfolio.start + jnp.where(portfolio.start + step <= box[1], step, -step)
    return operators.clamp(jnp.where(_moved(state), moved[None], portfolio.start[None]), box)


def after_probes(state: State, values: Array) -> Correction:
    """Near a minimum, an effect grows as the square of the step."""
    old, moved = state.learned.correction, _moved(state)
    effects = jnp.abs(values - state.learned.start_score.value)
    effects = jnp.where(jnp.isnan(effects), jnp.inf, effects)
    usual = jnp.sort(effects)[len(effects) // 2]
    change = jnp.clip(jnp.sqrt(usual / effects), 1 / _MOST_CHANGE, _MOST_CHANGE)
    is_far = (change > _LEAST_CHANGE) | (change < 1 / _LEAST_CHANGE)
    change = jnp.where(is_far & (usual > 0) & jnp.isfinite(usual), change, 1)
    change = jnp.where(moved.any(axis=0), change[moved.argmax(axis=0)], 1)
    factors = old.factors * change.astype(old.factors.dtype)
    factors = jnp.clip(factors, 1 / _MOST_FACTOR, _MOST_FACTOR)
    return Correction(factors, jnp.where((factors == old.factors).all(), 0, old.rounds - 1))


def _moved(state: State) -> Array:
    """Mark the variable that each point of the batch moves. A small batch moves only some."""
    size, dimension = state.population.shape
    first = random.below(state.stream, Purpose.AXIS, (), dimension).astype(jnp.int32)
    axes = (first + jnp.arange(size, dtype=jnp.int32)) % dimension
    return axes[:, None] == jnp.arange(dimension, dtype=jnp.int32)[None]

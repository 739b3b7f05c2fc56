"""A run with a step size that starts on a plateau, such as that of a sparse reward.

No search has anything to follow there. So the run goes on drawing, from ever wider windows.
"""

import jax.numpy as jnp
from jax import Array

from rdide_jax._jax.pytree import select
from rdide_jax._numerics import random
from rdide_jax._numerics.random import Purpose
from rdide_jax._problem.space import Box
from rdide_jax._state.state import State


def _is_unsearched(state: State) -> Array:
    """A run that has been restarted has spent nothing either, but it began from a score."""
    return (state.learned.spent.sum() == 0) & jnp.isnan(state.learned.start_score.value)


def was_met(state: State, opening_batches: int) -> Array:
    """Whether the run has gone past its usual opening without a search."""
    return _is_unsearched(state) & (state.generation >= opening_batches)


def is_flat(state: State) -> Array:
    """Whether no search has run yet, and the batch that was just drawn has one score."""
    flat = _is_unsearched(state) & (state.values == state.values[0]).all()
    if state.violations is not None:
        flat &= (state.violations == state.violations[0]).all()
    return flat


def window(state: State, opening_batches: int, usual: Box) -> Box:
    """Widen it log-uniformly, up to the square of the draws, so that near places are tried too."""
    if state.space.spread is None:
        return usual
    dtype, late = usual[0].dtype, state.generation - opening_batches + 1
    share = random.uniform(state.stream, Purpose.FIRST_WIDTH, (), dtype)
    widening = (1 + jnp.maximum(late, 0).astype(dtype)) ** (2 * share)
    return select(was_met(state, opening_batches), state.space.window(widening), usual)

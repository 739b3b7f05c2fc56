"""When a population has nothing more to give. No rule depends on the values' scale or offset."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdide_jax._algorithm.searches.interface import View
from rdide_jax._base.pytree import select
from rdide_jax._base.ranking import Score, have_settled, no_worse, worst_like


class Progress(NamedTuple):
    level: Score  # the best so far
    idle: Array  # generations since it improved


def no_progress(view: View) -> Progress:
    return Progress(worst_like(view.record_score), jnp.int32(0))


def note_progress(progress: Progress, level: Score) -> Progress:
    kept = no_worse(progress.level, level)
    return Progress(select(kept, progress.level, level), jnp.where(kept, progress.idle + 1, 0))


def lag(value: Array, view: View) -> Array:
    """How far `value` is behind the run's best."""
    return value - view.record_score.feasible_value


def is_spent(scores: Score, view: View) -> Array:
    """The scores agree to rounding, or to a small share of their lag behind the run's best."""
    values = scores.feasible_value
    least, most = values.min(), values.max()
    give_up = view.config.extension.give_up.astype(values.dtype)
    spent = have_settled(values, view.first_best) | (most - least < give_up * lag(least, view))
    if scores.violation is None:
        return spent
    # With no feasible point, the goal is a violation of 0.
    least, most = scores.violation.min(), scores.violation.max()
    return spent | (most - least < give_up**2 * least)

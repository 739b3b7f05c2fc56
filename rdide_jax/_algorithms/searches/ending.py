"""When a population has nothing more to give. No rule depends on the values' scale or offset."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from rdide_jax._algorithms.searches.interface import View
from rdide_jax._jax.pytree import select
from rdide_jax._numerics.ranking import Score, have_settled, no_worse, worst_like

# Set on `benchmarks.trajectories` and `benchmarks.quality`.
# The span of a batch's values, as a share of the way that they have come in this epoch.
_CLOSING, _NARROW = 0.5, 1e-3
GIVE_UP = 1e-2  # an epoch is dropped when its values span less than this share of its lag
_SLOW = 0.2  # of the span, if more is left after a period
# In evaluations for each variable. A shape takes D squared to learn.
_PERIOD, _PERIOD_PER_VARIABLE = 50, 5
_PERIOD_SHARE = 0.05  # of the run's evaluations, if that is more


class Progress(NamedTuple):
    level: Score  # the best so far
    idle: Array  # generations since it improved


STORED = {Progress: "level idle"}


def no_progress(view: View) -> Progress:
    return Progress(worst_like(view.record_score), jnp.int32(0))


def note_progress(progress: Progress, level: Score) -> Progress:
    kept = no_worse(progress.level, level)
    return Progress(select(kept, progress.level, level), jnp.where(kept, progress.idle + 1, 0))


def lag(value: Array, view: View) -> Array:
    """How far `value` is behind the run's best."""
    return value - view.record_score.feasible_value


def note_period(last_span: Array, scores: Score, view: View, spent: Array) -> tuple[Array, Array]:
    """The span of the values at the end of the last period, and whether the epoch stagnates.

    It does if it has closed in on one place, and has all but stopped closing in further. Along a
    kinked valley that can take the whole budget, for the last few digits. Periods lengthen with
    the evaluations that the run has `spent`, so a long run does get those digits.
    """
    usual = view.dimension * (_PERIOD + _PERIOD_PER_VARIABLE * view.dimension)
    batches = jnp.maximum(float(usual), _PERIOD_SHARE * spent) / view.size
    period = jnp.ceil(jnp.minimum(batches, 2**30)).astype(jnp.int32)
    ends, least = view.age % period == 0, scores.feasible_value.min()
    span = scores.feasible_value.max() - least
    narrow = span < _NARROW * (view.first_best - least)
    stagnates = ends & (view.age > period) & narrow & (span > _SLOW * last_span)
    return jnp.where(ends, span, last_span), stagnates


def is_spent(scores: Score, view: View) -> Array:
    """The scores agree to rounding, or to a small share of their lag behind the run's best."""
    values = scores.feasible_value
    least, most = values.min(), values.max()
    # Values also agree on a plain far from the minima, before the search has closed in at all.
    reach = jnp.minimum(GIVE_UP * lag(least, view), _CLOSING * jnp.abs(view.first_best - least))
    spent = have_settled(values, view.first_best) | (most - least < reach)
    if scores.violation is None:
        return spent
    # With no feasible point, the goal is a violation of 0.
    least, most = scores.violation.min(), scores.violation.max()
    return spent | (most - least < GIVE_UP**2 * least)

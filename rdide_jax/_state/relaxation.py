"""Equalities leave almost no room to move in, so a search widens them and then closes in.

This is the epsilon level of Takahama and Sakai (2006), lowered by the search's own success, so
that it needs no budget.
"""

import math
from dataclasses import replace

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from rdide_jax._jax.arithmetic import ordered_sum
from rdide_jax._jax.pytree import pytree
from rdide_jax._numerics.ranking import Score, ranks

INEQUALITIES, EQUALITIES = 1, 2
# Set on `benchmarks.constraints`.
_EVALUATIONS_TO_FALL_BY_E = 300  # for each variable, while enough trials are within the level
_ENOUGH = 0.15
_FASTEST_FALL = 0.1  # in one generation, however large its batch
_SLOWER = 0.25  # the relative speed of the fall while too few are


@pytree
class Slack:
    tolerance: Array  # the user's, for equalities
    allowance: Array  # the violation that the search now counts as none
    kinds: Array  # INEQUALITIES + EQUALITIES, of those that the run has been given


def first_slack(tolerance: Array, dtype: DTypeLike) -> Slack:
    return Slack(tolerance.astype(dtype), jnp.zeros((), dtype), jnp.int32(0))


def tighten(slack: Slack, violations: Array, drawn: Array, dimension: int) -> Slack:
    """Start at the median violation of a population that was just `drawn`, and then fall."""
    size, dtype = len(violations), violations.dtype
    middle = ranks(Score(violations, None)) == size // 2
    first = jnp.where(middle & jnp.isfinite(violations), violations, 0).max()
    within = ordered_sum((violations <= slack.allowance).astype(dtype)) >= _ENOUGH * size
    factor = math.exp(-min(size / (_EVALUATIONS_TO_FALL_BY_E * dimension), _FASTEST_FALL))
    lowered = slack.allowance * jnp.where(within, factor, factor**_SLOWER).astype(dtype)
    # A population that closes in on one point of the widened edge could never follow it inwards.
    lowered = jnp.fmin(lowered, violations.max() - violations.min())
    return replace(slack, allowance=jnp.where(drawn, first, lowered))


def has_equalities(slack: Slack | None) -> Array | bool:
    return slack is not None and slack.kinds & EQUALITIES > 0

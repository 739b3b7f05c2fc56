"""Learning which family of searches suits the problem.

Where all minima lie in one funnel, a wide Gaussian search ends lower than any other. Among traps,
differential evolution does, by hopping from the best point. No fixed shares are right for both, so
the two families are the options of a replicator. With two options, the replicator equation moves
the logarithm of their weights' ratio in proportion to the difference of their payoffs.
"""

import math

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from rdide_jax._algorithm.searches.interface import Family, Kind
from rdide_jax._base.pytree import pytree

# Set on `benchmarks.trajectories` and `benchmarks.quality`. The steps are in learning rates. A hop
# is a gamble that mostly fails even where it pays, so a loss counts for less than a win.
_WIN, _LOSS = 7.0, -1.5
_LEAST_RATIO, _MOST_RATIO = 1 / 4, 16


@pytree
class Contest:
    ends: Array  # by `Family`, the value at which its champion's last epoch ended
    lead: Array  # the logarithm of the differential family's weight over the Gaussian one's


def undecided(dtype: DTypeLike) -> Contest:
    return Contest(jnp.full(len(Family), jnp.nan, dtype), jnp.zeros((), dtype))


def judged(
    contest: Contest, kinds: list[Kind], position: Array, end: Array, rate: Array
) -> Contest:
    """After an epoch at this `position` in the schedule, whose best value was `end`."""
    champions = [-1 if not kind.champion or kind.family is None else kind.family for kind in kinds]
    own = jnp.array(champions, jnp.int32)[position] == jnp.arange(len(Family), dtype=jnp.int32)
    ends = jnp.where(own, end, contest.ends)
    differential, gaussian = ends[Family.DIFFERENTIAL], ends[Family.GAUSSIAN]
    step = jnp.where(differential < gaussian, _WIN, jnp.where(differential > gaussian, _LOSS, 0.0))
    lead = contest.lead + jnp.where(own.any(), rate.astype(ends.dtype) * step, 0)
    return Contest(ends, jnp.clip(lead, math.log(_LEAST_RATIO), math.log(_MOST_RATIO)))


def weights(contest: Contest, kinds: list[Kind]) -> Array:
    """The factor on the share of each place in the schedule."""
    powers = {Family.DIFFERENTIAL: 0.5, Family.GAUSSIAN: -0.5, None: 0}
    return jnp.exp(
        contest.lead * jnp.array([powers[kind.family] for kind in kinds], contest.lead.dtype)
    )

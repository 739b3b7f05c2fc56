"""Whose turn it is in `extended`.

An epoch is the life of one search, from a batch that is drawn uniformly until the search has
nothing more to give. The next epoch goes to the search that is owed the most evaluations.

No fixed shares suit every problem, so the searches are the options of a replicator. After each
epoch, the logarithm of that search's weight moves by its payoff, less a constant.
"""

import itertools
import math
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from rdide_jax._algorithms.extended.kinds import KINDS, Kind, Landscape, Terms, is_default
from rdide_jax._algorithms.extended.step_sizes import Correction
from rdide_jax._algorithms.searches.interface import Storage
from rdide_jax._jax.pytree import PyTree, pytree, static
from rdide_jax._numerics.ranking import Score
from rdide_jax._state.config import Config

# Set on `benchmarks.trajectories` and `benchmarks.quality`.
_SUCCESS_PAYOFF = 8  # a share holds if one epoch in so many finds a better point
_SPEED = 4  # times `learning_rate`, since a run has far fewer epochs than generations
_LEAST_WEIGHT, _MOST_WEIGHT = 1 / 16, 4
# The evaluations for each variable before the weights move. Until then the order of turns is
# known, so a short run need not compile the searches that come late.
_WARM_UP = 1000


@pytree
class Portfolio:
    """All that `extended` has learned."""

    memories: dict[str, PyTree]  # by the name of each search that suits the problem
    position: Array  # in the schedule, of the running epoch
    fresh: Array  # its drawn batch is in, and its search has yet to begin
    # These two have an entry for each place in the schedule.
    spent: Array  # evaluations
    has_seen_record: Array  # it has worked on the run's best point
    start: Array  # the run's best point when the epoch began
    start_score: Score
    # These two belong to `scaling.py`, and are None without constraints.
    sizes: Array | None  # of the constraints, in the first batch
    violations: Array | None  # of the population, in units of those sizes
    residuals: bool = static()
    roughness: Array  # the last measure of it
    contracted: Array  # the last epoch to end was of a search whose points close in together
    last_span: Array  # of the values in the batch that ended the last period; see `ending.py`
    starts: Array | None  # the points of `x0`, which are evaluated before all others
    log_weights: Array  # of the shares, for each place in the schedule
    correction: Correction | None  # of the step size


_STORED = {
    Portfolio: "- position fresh spent informed start start-score sizes violations - roughness "
    "contracted last-span starts log-weights correction",
    Correction: "factors rounds",
}
STORAGE = Storage(_STORED, lasting=("position", "starts"))


def scheduled(config: Config) -> list[Kind]:
    """The default holds searches back by the problem's kind. A user who names one wants it run."""
    assert config.extension is not None
    kinds = [KINDS[name] for name in config.extension.schedule]
    return kinds if is_default(config) else list(map(_without_delay, kinds))


def _without_delay(kind: Kind) -> Kind:
    def terms(landscape: Landscape) -> Terms:
        share, delay = kind.terms(landscape)
        return Terms(share, jnp.minimum(delay, 0) if isinstance(delay, Array) else min(delay, 0))

    return kind._replace(terms=terms)


def is_at(position: Array, places: list[bool]) -> Array:
    """Whether `position` is one of the places in the schedule that are marked."""
    found = jnp.array(all(places))
    for place, marked in enumerate(places):
        if marked and not all(places):
            found |= position == place
    return found


def opening(portfolio: Portfolio, config: Config, landscape: Landscape) -> Array:
    """The place of the run's first search: the first of those with the highest priority."""
    priorities = jnp.stack([jnp.int32(kind.priority(landscape)) for kind in scheduled(config)])
    lowest = jnp.iinfo(jnp.int32).min
    return jnp.argmax(jnp.where(usable_places(portfolio, config), priorities, lowest)).astype(
        jnp.int32
    )


def hand_over(
    portfolio: Portfolio,
    config: Config,
    landscape: Landscape,
    spent: Array,
    improved: Array,
    changed_basin: Array,
) -> Portfolio:
    """End an epoch of `spent` evaluations, and choose the search that is owed most.

    Args:
        improved: it found a better point than the run had.
        changed_basin: that point also lies somewhere else.
    """
    kinds, dtype = scheduled(config), portfolio.spent.dtype
    usable = usable_places(portfolio, config)
    here = jnp.arange(len(kinds), dtype=jnp.int32) == portfolio.position
    all_spent = portfolio.spent + jnp.where(here, spent.astype(dtype), 0)
    has_seen_record = here | (portfolio.has_seen_record & ~changed_basin)

    terms = zip(*(kind.terms(landscape) for kind in kinds), strict=True)
    shares, delays = (jnp.stack([jnp.asarray(part, dtype) for part in parts]) for parts in terms)
    dimension = portfolio.start.size
    learns = here & (portfolio.spent.sum() >= _WARM_UP * dimension)
    log_weights = _log_weights_after(portfolio.log_weights, learns, improved, config)
    turns = (all_spent * jnp.exp(-log_weights) + delays * dimension) / shares
    finishers = (np.array([kind.finishes for kind in kinds]) & usable) & ~here & improved
    # A search whose delay is endless still comes before one that cannot be used.
    turns = jnp.where(usable, jnp.minimum(turns, jnp.finfo(dtype).max), jnp.inf)
    position = jnp.argmin(jnp.where(finishers, -jnp.inf, turns)).astype(jnp.int32)
    return replace(
        portfolio,
        position=position,
        spent=all_spent,
        log_weights=log_weights,
        has_seen_record=has_seen_record & ~finishers,
        contracted=is_at(portfolio.position, contracting_places(config)),
    )


def kinds_within(
    portfolio: Portfolio, config: Config, landscape: Landscape, budget: int
) -> list[Kind]:
    """List those that `opening` or `hand_over` can choose within `budget`. Nothing is traced."""
    usable = list(itertools.compress(scheduled(config), usable_places(portfolio, config)))
    first = max(usable, key=lambda kind: kind.priority(landscape))

    def least_spent(waiting: Kind) -> float:
        """Bound what the others must spend before this one is owed its first turn."""
        turn = _first_turn(waiting, landscape)
        spent = sum(
            lead * kind.terms(landscape).share
            for kind in usable
            if (lead := turn - _first_turn(kind, landscape)) > 0
        )
        return max(min(spent, _WARM_UP * landscape.dimension), _LEAST_WEIGHT * spent)

    return [
        kind for kind in usable if kind is first or kind.finishes or least_spent(kind) <= budget
    ]


def _first_turn(kind: Kind, landscape: Landscape) -> float:
    share, delay = kind.terms(landscape)
    return delay * landscape.dimension / share


def _log_weights_after(log_weights: Array, learns: Array, won: Array, config: Config) -> Array:
    assert config.extension is not None
    rate = _SPEED * jnp.asarray(config.extension.learning_rate, log_weights.dtype)
    change = jnp.where(learns, rate * (_SUCCESS_PAYOFF * won.astype(log_weights.dtype) - 1), 0)
    return jnp.clip(log_weights + change, math.log(_LEAST_WEIGHT), math.log(_MOST_WEIGHT))


def contracting_places(config: Config) -> list[bool]:
    return [kind.search.contracts for kind in scheduled(config)]


def usable_places(portfolio: Portfolio, config: Config) -> np.ndarray:
    """Mark each place in the schedule whose search suits the problem."""
    return np.array([kind.search.name in portfolio.memories for kind in scheduled(config)])

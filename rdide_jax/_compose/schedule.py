"""Whose turn it is in `extended`.

An epoch is the life of one search, from a batch that is drawn uniformly until the search has
nothing more to give. The next epoch goes to the search that is owed the most evaluations.

No fixed share suits hopping, which pays among traps and is wasted elsewhere. So it and the rest are
the two options of a replicator. With two options, the replicator equation moves the logarithm of
their weights' ratio by the difference of their payoffs.
"""

import itertools
import math
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from rdide_jax._base.pytree import PyTree, pytree, static
from rdide_jax._base.ranking import Score
from rdide_jax._compose.kinds import KINDS, is_default
from rdide_jax._compose.traits import Kind, Terms, Traits
from rdide_jax._core.config import Config

# Set on `benchmarks.trajectories` and `benchmarks.quality`.
_SUCCESS_PAYOFF = 8  # a share holds if one epoch in so many finds a better minimum
_LEAST_WEIGHT, _MOST_WEIGHT = 1 / 16, 2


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
    log_weight: Array  # of the shares that adapt


def scheduled(config: Config) -> list[Kind]:
    """The default holds searches back by the problem's kind. A user who names one wants it run."""
    assert config.extension is not None
    kinds = [KINDS[name] for name in config.extension.schedule]
    return kinds if is_default(config) else list(map(_without_delay, kinds))


def _without_delay(kind: Kind) -> Kind:
    def terms(traits: Traits) -> Terms:
        share, delay = kind.terms(traits)
        return Terms(share, jnp.minimum(delay, 0) if isinstance(delay, Array) else min(delay, 0))

    return kind._replace(terms=terms)


def is_at(position: Array, places: list[bool]) -> Array:
    """Whether `position` is one of the places in the schedule that are marked."""
    found = jnp.array(all(places))
    for place, marked in enumerate(places):
        if marked and not all(places):
            found |= position == place
    return found


def opening(portfolio: Portfolio, config: Config, traits: Traits) -> Array:
    """The place of the run's first search: the first of those with the highest priority."""
    priorities = jnp.stack([jnp.int32(kind.priority(traits)) for kind in scheduled(config)])
    lowest = jnp.iinfo(jnp.int32).min
    return jnp.argmax(jnp.where(usable_places(portfolio, config), priorities, lowest)).astype(
        jnp.int32
    )


def hand_over(
    portfolio: Portfolio,
    config: Config,
    traits: Traits,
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

    terms = zip(*(kind.terms(traits) for kind in kinds), strict=True)
    shares, delays = (jnp.stack([jnp.asarray(part, dtype) for part in parts]) for parts in terms)
    adapts_share = [kind.adapts_share for kind in kinds]
    log_weight = _log_weight_after(
        portfolio.log_weight, is_at(portfolio.position, adapts_share), changed_basin, config
    )
    charged = jnp.where(np.array(adapts_share), all_spent * jnp.exp(-log_weight), all_spent)
    turns = (charged + delays * portfolio.start.size) / shares
    finishers = (np.array([kind.finishes for kind in kinds]) & usable) & ~here & improved
    # A search whose delay is endless still comes before one that cannot be used.
    turns = jnp.where(usable, jnp.minimum(turns, jnp.finfo(dtype).max), jnp.inf)
    position = jnp.argmin(jnp.where(finishers, -jnp.inf, turns)).astype(jnp.int32)
    return replace(
        portfolio,
        position=position,
        spent=all_spent,
        log_weight=log_weight,
        has_seen_record=has_seen_record & ~finishers,
        contracted=is_at(portfolio.position, contracting_places(config)),
    )


def kinds_within(portfolio: Portfolio, config: Config, traits: Traits, budget: int) -> list[Kind]:
    """Those that `opening` or `hand_over` can choose within `budget`. No trait may be traced."""
    usable = list(itertools.compress(scheduled(config), usable_places(portfolio, config)))
    first = max(usable, key=lambda kind: kind.priority(traits))

    def least_spent(waiting: Kind) -> float:
        """By the others, when none of them is owed more than this one, which has had no turn."""
        turn, spent = _first_turn(waiting, traits), 0.0
        for kind in usable:
            if (lead := turn - _first_turn(kind, traits)) > 0:
                spent += (
                    lead * kind.terms(traits).share * (_LEAST_WEIGHT if kind.adapts_share else 1)
                )
        return spent

    return [
        kind for kind in usable if kind is first or kind.finishes or least_spent(kind) <= budget
    ]


def _first_turn(kind: Kind, traits: Traits) -> float:
    share, delay = kind.terms(traits)
    return delay * traits.dimension / share


def _log_weight_after(log_weight: Array, adapts: Array, won: Array, config: Config) -> Array:
    assert config.extension is not None
    rate = jnp.asarray(config.extension.learning_rate, log_weight.dtype)
    change = jnp.where(adapts, rate * (_SUCCESS_PAYOFF * won.astype(log_weight.dtype) - 1), 0)
    return jnp.clip(log_weight + change, math.log(_LEAST_WEIGHT), math.log(_MOST_WEIGHT))


def contracting_places(config: Config) -> list[bool]:
    return [kind.search.contracts for kind in scheduled(config)]


def usable_places(portfolio: Portfolio, config: Config) -> np.ndarray:
    """For each place in the schedule, whether its search suits the problem."""
    return np.array([kind.search.name in portfolio.memories for kind in scheduled(config)])

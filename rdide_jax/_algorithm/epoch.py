"""What `extended` carries: each search's memory, and whose turn it is.

An epoch is the life of one search, from a drawn batch until it has nothing more to give.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rdide_jax._algorithm import replicator
from rdide_jax._algorithm.config import Config
from rdide_jax._algorithm.estimate import Assessment
from rdide_jax._algorithm.replicator import Replicator
from rdide_jax._algorithm.searches import KINDS
from rdide_jax._algorithm.searches.interface import Kind, Search, Trait
from rdide_jax._base.pytree import PyTree, pytree, static
from rdide_jax._base.ranking import Score
from rdide_jax._domain.space import Space, unit_lengths


@pytree
class Portfolio:
    memories: dict[str, PyTree]  # by the name of each search in use
    position: Array  # in the schedule, of the running epoch
    fresh: Array  # its drawn batch is in, and it has yet to begin
    # These two have an entry for each place in the schedule.
    spent: Array  # evaluations
    informed: Array  # it has worked on the run's best point
    start: Array  # the run's best point when the epoch began
    start_score: Score
    sizes: Array | None  # of the constraints, in the first batch
    violations: Array | None  # of the last batch, in units of those sizes
    assessment: Assessment | None  # under noise
    residuals: bool = static()


@pytree
class Epoch:
    """What `extended` is doing.

    Attributes:
        scale: the replicator over `config.scale_factors`.
        archive: for each of differential evolution's members, the parent last displaced there.
        position: the epoch's index in the schedule.
    """

    scale: Replicator
    archive: Array
    position: Array


def scheduled(config: Config) -> list[Kind]:
    assert config.extension is not None
    return [KINDS[name] for name in config.extension.schedule]


def searches_in_use(portfolio: Portfolio, config: Config) -> list[Search]:
    found = dict.fromkeys(kind.search for kind in scheduled(config))
    return [search for search in found if search.name in portfolio.memories]


def is_at(position: Array, places: list[bool]) -> Array:
    """Whether `position` is one of the places in the schedule that are marked."""
    found = jnp.array(all(places))
    for place, marked in enumerate(places):
        if marked and not all(places):
            found |= position == place
    return found


def hand_over(
    portfolio: Portfolio,
    config: Config,
    usable: np.ndarray,
    spent: Array,
    improved: Array,
    leapt: Array,
    discrete: bool = False,
) -> Portfolio:
    """End an epoch of `spent` evaluations, and choose the search that is owed most.

    Args:
        improved: it found a better point than the run had.
        leapt: that point also lies somewhere else.
        discrete: some variables are whole numbers.
    """
    kinds, dtype = scheduled(config), portfolio.spent.dtype
    here = jnp.arange(len(kinds), dtype=jnp.int32) == portfolio.position
    all_spent = portfolio.spent + jnp.where(here, spent.astype(dtype), 0)
    informed = here | (portfolio.informed & ~leapt)

    has: dict[Trait, bool] = {
        "residuals": portfolio.residuals,
        "constraints": portfolio.sizes is not None,
        "integers": discrete,
        "constrained integers": discrete and portfolio.sizes is not None,
    }
    shares, costs = jnp.array([kind.terms(has) for kind in kinds], dtype).T
    turns = jnp.where(usable, (all_spent + costs * portfolio.start.size) / shares, jnp.inf)
    finishers = (np.array([kind.finishes for kind in kinds]) & usable) & ~here & improved
    position = jnp.argmin(jnp.where(finishers, -1, turns)).astype(jnp.int32)
    return replace(portfolio, position=position, spent=all_spent, informed=informed & ~finishers)


def learned_rates(portfolio: Portfolio, config: Config) -> tuple[Replicator, Replicator]:
    """The replicators over Cr and F. Without differential epochs, they are at their start."""
    if (memory := portfolio.memories.get("differential")) is not None:
        return memory.crossover, memory.scale

    def unused(options: Any) -> Replicator:
        one = replicator.uniform_replicator(options.shape[-1], config.memory_length, options.dtype)
        return jax.tree.map(
            lambda part: jnp.broadcast_to(part, options.shape[:-1] + part.shape), one
        )

    return unused(config.crossover_rates), unused(config.scale_factors)


def describe_epoch(portfolio: Portfolio, config: Config, space: Space, population: Array) -> Epoch:
    archive = population
    if (memory := portfolio.memories.get("differential")) is not None:
        archive = memory.archive * unit_lengths(space.search_box)[..., None, :]
    return Epoch(learned_rates(portfolio, config)[1], archive, portfolio.position)

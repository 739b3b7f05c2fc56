"""The searches of `extended`, in a run with several objectives.

A search need only bring a point near the front, since filling spreads that gain and refines it. So
epochs are cut short. Filling never leaves the basins that it is given, so the patient search, which
starts afresh and sees past small minima, gets the largest share and so the first turn.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from rdide_jax._algorithms.extended import epochs
from rdide_jax._algorithms.extended.algorithm import Extended, extended
from rdide_jax._algorithms.extended.kinds import is_default
from rdide_jax._algorithms.extended.schedule import usable_places
from rdide_jax._algorithms.fronts.tradeoffs import Tradeoffs
from rdide_jax._algorithms.interface import Report
from rdide_jax._algorithms.solver import Custom
from rdide_jax._state.config import Config
from rdide_jax._state.relaxation import has_equalities
from rdide_jax._state.replicator import Replicators
from rdide_jax._state.state import State

# Set on `benchmarks.fronts` and `benchmarks.rival_fronts`. A search's share of the evaluations, and
# the most that one of its epochs gets for each variable.
_TERMS = {
    "quasi-newton": (0.6, 12),
    "coordinate": (2, 120),
    "patient": (2.1, 50),
    "gradient": (1, 50),
}
_EQUALITY_TERMS = {"quasi-newton": (8, 20)}  # only its steps can follow one
_OTHER_TERMS, _NAMED_TERMS = (0.01, 300), (0.5, 300)  # in the default schedule, and in a user's
# The most filling, and its half time. It waits until the patient search has chosen the basins.
_SLOW_FILLING = 0.7, 150
_GROWTH = 0.25  # an epoch may also be this share of all before it, so that hard parts are reached
_DELAY = 5  # a search's first turn comes when it is owed so many evaluations for each variable


class SearchTradeoffs(Tradeoffs, Extended):
    middle_epochs = 2  # the opening one is too short to choose a basin

    def opening_batches(self, state: State) -> int:
        return epochs.opening_batches(state)

    def filling_terms(self, state: State) -> tuple[float, float]:
        assert state.config.extension is not None
        waits = "patient" in state.config.extension.schedule
        return _SLOW_FILLING if waits else super().filling_terms(state)

    def is_over(self, before: State, after: State) -> Array:
        portfolio = before.learned
        length = jnp.maximum(_terms(before)[1][portfolio.position], _GROWTH * portfolio.spent.sum())
        return (after.age == 0) | (before.age.astype(length.dtype) * len(before.values) >= length)

    def next_epoch(self, before: State, after: State) -> State:
        old, shares = before.learned, _terms(before)[0]
        spent = old.spent.at[old.position].add(
            (before.age + 1).astype(shares.dtype) * len(before.values)
        )
        usable = usable_places(old, before.config)
        turns = (spent + _DELAY * before.layout.size) / shares
        position = jnp.argmin(jnp.where(usable, turns, jnp.inf))
        portfolio = replace(
            after.learned,
            position=position.astype(jnp.int32),
            spent=spent,
            start=after.kept_member,
            start_score=after.kept_score,
            has_seen_record=jnp.zeros_like(old.has_seen_record),
        )
        return replace(after, learned=portfolio, age=jnp.int32(0))

    def report(self, state: State) -> Report:
        return (
            super()
            .report(state)
            ._replace(replicators=Replicators(state.tradeoffs.filling.crossover))
        )

    def parts_within(self, state: State, budget: int) -> None:
        """The turns here are not those that `Extended` foresees."""


def _terms(state: State) -> tuple[Array, Array]:
    assert state.config.extension is not None
    dtype = state.population.dtype
    others = _OTHER_TERMS if is_default(state.config) else _NAMED_TERMS
    plain, bound = (
        jnp.array([table.get(name, others) for name in state.config.extension.schedule], dtype).T
        for table in (_TERMS, _TERMS | _EQUALITY_TERMS)
    )
    shares, lengths = jnp.where(has_equalities(state.slack), bound, plain)
    return shares, lengths * state.layout.size


# A user's `Solver`, in a run with several objectives. Each epoch calls its `init` again.


_GENERATIONS = 30  # in an epoch. Set on `benchmarks.fronts solver`
# A checkpoint does not hold these, so they must not follow a change of the defaults.
_FILLING = extended(
    crossover_rates=(0.1, 0.3, 0.5, 0.8, 1.0), learning_rate=0.15, floor=0.03, memory_length=10
)


class SolverTradeoffs(Tradeoffs, Custom):
    def is_over(self, before: State, after: State) -> Array:
        return after.age >= _GENERATIONS

    def next_epoch(self, before: State, after: State) -> State:
        return replace(Custom.restart(self, after), age=jnp.int32(0))

    def filling_config(self, state: State) -> Config:
        config = replace(_FILLING, population_size=len(state.values))
        return jax.tree.map(lambda part: jnp.asarray(part, state.population.dtype), config)

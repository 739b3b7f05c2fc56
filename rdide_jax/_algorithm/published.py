"""How the published algorithm proposes trials and learns from them."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from rdide_jax._algorithm import operators
from rdide_jax._algorithm import replicator as _replicator
from rdide_jax._algorithm.state import State, Trials
from rdide_jax._base.lanes import apart
from rdide_jax._base.random import Purpose
from rdide_jax._base.ranking import Score


def propose(state: State) -> tuple[Trials, State]:
    stream, population, config = state.stream, state.population, state.config
    # The first population is evaluated as it is. No rate made it, so it counts under none.
    size, begun = len(population), state.age > 0

    def draw() -> Array:
        choices = _replicator.choose(state.crossover, stream, Purpose.CROSSOVER_RATE, size)
        return jnp.stack([choices, *operators.distinct_donors(stream, size, 3)])  # one kernel

    choices, *donors = apart(begun, draw)
    mutants = operators.rand_1(population, donors, config.scale_factors[0])
    mutants = operators.redraw_outside(stream, mutants, state.space.search_box)
    rate = operators.look_up(config.crossover_rates, choices)[:, None]
    crossed = operators.binomial_mask(stream, rate, population.shape) & begun
    members = jnp.where(crossed, mutants, population)
    choices = jnp.where(begun, choices, config.crossover_rates.size)
    return replace(state.pending, members=members, crossover_choices=choices), state


def learn(before: State, after: State, trials: Trials, trial_scores: Score, won: Array) -> State:
    config = before.config
    crossover = _replicator.learn(
        before.crossover,
        trials.crossover_choices,
        won,
        round_index=before.age - 1,
        warm_up=config.memory_length,
        floor=config.floor,
    )
    return replace(after, crossover=crossover)

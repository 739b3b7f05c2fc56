"""RDIDE as published, step by step. Numbers in brackets are the paper's equations.

S. Liu, Y. Xiong, Q. Lu and W. Huang, "Replicator Dynamic Inspired Differential Evolution
Algorithm for Global Optimization", ECTA 2012. What the paper does not have, choices and
equalities, is in the last two functions, and is traced only when it is asked for.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from rdide_jax._algorithm import operators, replicator
from rdide_jax._algorithm.config import Config
from rdide_jax._algorithm.relaxation import tighten
from rdide_jax._algorithm.replicator import Replicator
from rdide_jax._algorithm.state import State, Trials, scores
from rdide_jax._base.lanes import apart
from rdide_jax._base.pytree import select
from rdide_jax._base.random import Purpose
from rdide_jax._base.ranking import Score, best_index, no_worse, relaxed
from rdide_jax._domain.outcome import Outcome
from rdide_jax._domain.space import Box


def first_population(stream: Array, size: int, box: Box) -> Array:
    """(1) x[i, j] = lower[j] + uniform[0, 1) (upper[j] - lower[j])."""
    return operators.uniform_points(stream, Purpose.POPULATION, size, box)


def first_rates(config: Config) -> Replicator:
    """P[k] = 1 / K, and memories of M generations. `config.published` takes M from (13)."""
    rates = config.crossover_rates
    return replicator.uniform_replicator(rates.size, config.memory_length, rates.dtype)


def propose(state: State) -> Trials:
    stream, population, config = state.stream, state.population, state.config
    # The first population is evaluated as it is. No rate made it, so it counts under none.
    size, begun = len(population), state.age > 0

    def draw() -> Array:
        # k with probability proportional to P; r1, r2 and r3 different from each other and from i.
        choices = replicator.choose(state.learned, stream, Purpose.CROSSOVER_RATE, size)
        return jnp.stack([choices, *operators.distinct_donors(stream, size, 3)])  # one kernel

    choices, *donors = apart(begun, draw)

    # (2) v = x[r1] + F (x[r2] - x[r3]). A component outside the box is drawn again.
    mutants = operators.rand_1(population, donors, config.scale_factors[0])
    mutants = operators.redraw_outside(stream, mutants, state.space.search_box)
    mutants = _with_choices(state, donors, mutants)

    # (3) u[j] = v[j] if uniform[0, 1) <= Cr[k] or j = j_rand, else x[i, j].
    rate = operators.look_up(config.crossover_rates, choices)[:, None]
    crossed = operators.binomial_mask(stream, rate, population.shape) & begun
    members = jnp.where(crossed, mutants, population)
    return Trials(members, notes=jnp.where(begun, choices, config.crossover_rates.size))


def learn(state: State, trials: Trials, outcome: Outcome, score: Score) -> State:
    allowance = None
    if outcome.equalities is not None:
        state, allowance = _with_equalities(state, trials, score)

    # (4) u replaces x[i] if f(u) <= f(x[i]).
    won = no_worse(relaxed(score, allowance), relaxed(scores(state), allowance))
    survivors = select(won, score, scores(state))

    # CrT and CrW count the trials and the wins of each rate, in the last M generations.
    generation, config = state.age, state.config
    rates = replicator.record(state.learned, generation - 1, trials.notes, won)
    # (8) success[k] = sum(CrW[:, k]) / sum(CrT[:, k]).
    tried, success = replicator.success_rates(rates)
    # (10) The mean success is sum(success * P).
    mean = replicator.mean_success(success, rates.weights)
    # (9), which is the replicator equation (7) for rates: the change of P[k], once G > M.
    change = (success - mean) * rates.weights
    # P[k] stays as it is where it is below Pmin and would fall.
    weights = replicator.changed(rates.weights, change, config.floor, tried)
    weights = jnp.where(generation > config.memory_length, weights, rates.weights)

    return replace(
        state,
        population=jnp.where(won[:, None], trials.members, state.population),
        values=survivors.value,
        violations=survivors.violation,
        learned=replace(rates, weights=weights),
        age=generation + 1,
    )


def _with_choices(state: State, donors: list[Array], mutants: Array) -> Array:
    space = state.space
    if space.categorical is None:
        return mutants
    base, plus, minus = (operators.rows(state.population, donor) for donor in donors)
    differ = space.decode(plus) != space.decode(minus)
    scale = state.config.scale_factors[0]
    chosen = operators.mutate_choices(state.stream, base, differ, scale, space.search_box)
    return jnp.where(space.categorical[None], chosen, mutants)


def _with_equalities(state: State, trials: Trials, score: Score) -> tuple[State, Array]:
    """Relax them, and put the best trial aside, which selection under a relaxed rule may drop."""
    assert state.slack is not None and score.violation is not None
    slack = tighten(state.slack, score.violation, state.age == 0, state.layout.size)
    best = best_index(score)
    member, kept = select(
        no_worse(score.take(best), state.kept_score),
        (trials.members[best], score.take(best)),
        (state.kept_member, state.kept_score),
    )
    return replace(state, slack=slack, kept_member=member, kept_score=kept), slack.allowance

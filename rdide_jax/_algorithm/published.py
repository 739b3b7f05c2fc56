"""RDIDE as published, step by step. Numbers in brackets are the paper's equations.

S. Liu, Y. Xiong, Q. Lu and W. Huang, "Replicator Dynamic Inspired Differential Evolution
Algorithm for Global Optimization", ECTA 2012. What the paper does not have, choices and
equalities, is in the last two functions, and is traced only when it is asked for.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from rdide_jax._algorithm import operators, replicator
from rdide_jax._algorithm.config import (
    CROSSOVER_RATES,
    FLOOR,
    SCALE_FACTOR,
    Config,
    read_population_size,
)
from rdide_jax._algorithm.interface import Algorithm, Needs
from rdide_jax._algorithm.relaxation import tighten
from rdide_jax._algorithm.replicator import Replicator
from rdide_jax._algorithm.state import State, Trials, scores, with_record
from rdide_jax._base.lanes import apart
from rdide_jax._base.pytree import is_traced, select
from rdide_jax._base.random import Purpose
from rdide_jax._base.ranking import Score, best_index, best_of, no_worse, relaxed
from rdide_jax._domain.outcome import Outcome
from rdide_jax._domain.ranges import read_count

_TRIALS_TO_JUDGE_A_RATE = 100  # a 95% Wilson interval is at most 0.2 wide from 93 trials on


def published(
    population_size: int = 50,
    *,
    scale_factor: ArrayLike = 0.5,
    crossover_rates: Sequence[float] | ArrayLike = (0.1, 0.3, 0.5, 0.7, 0.9),
    floor: ArrayLike = 0.1,
    memory_length: int | None = None,
) -> Config:
    """RDIDE as Liu, Xiong, Lu and Huang published it (ECTA 2012). This is the default.

    DE/rand/1/bin, in which each trial draws its crossover rate with weights P. After
    `memory_length` generations, P follows the replicator equation
    `P[k] += (success[k] - sum(success * P)) * P[k]`.

    Args:
        population_size: NP, at least 4.
        scale_factor: F, from 0 to 2.
        crossover_rates: the rates to choose among. A single rate gives classic DE.
        floor: Pmin. A weight below it does not fall further.
        memory_length: M, the generations over which success is counted. By default
            100 / (Pmin NP), rounded up, so that each rate is judged on about 100 trials.

    >>> rdide_jax.published().memory_length, rdide_jax.published(30).memory_length
    (20, 34)
    """
    size = read_population_size(population_size)
    least_weight = FLOOR.read(floor)
    if memory_length is None:
        if is_traced(least_weight) or least_weight == 0:
            raise ValueError(
                "memory_length is derived from floor, which here is traced or 0. "
                "Pass it as well, such as memory_length=20."
            )
        memory_length = math.ceil(round(_TRIALS_TO_JUDGE_A_RATE / (least_weight * size), 4))
    return Config(
        crossover_rates=CROSSOVER_RATES.read(crossover_rates, ndim=1),
        scale_factors=SCALE_FACTOR.read(scale_factor)[None],
        floor=least_weight,
        population_size=size,
        memory_length=read_count("memory_length", memory_length, 1),
        algorithm=Published(),
    )


class Published(Algorithm):
    def first_state(self, blank: State, needs: Needs, x0: Array | None) -> State:
        """P[k] = 1 / K, and memories of M generations. `published` takes M from (13)."""
        rates, length = blank.config.crossover_rates, blank.config.memory_length
        pending = replace(blank.pending, notes=jnp.zeros(len(blank.values), jnp.uint32))
        learned = replicator.uniform_replicator(rates.size, length, rates.dtype)
        return replace(blank, learned=learned, pending=pending)

    def propose(self, state: State) -> Trials:
        return _propose(state)

    def learn(
        self, state: State, trials: Trials, outcome: Outcome, score: Score, running: Array
    ) -> State:
        return select(running, _learn(state, trials, outcome, score), state)

    def restarted(self, state: State) -> State:
        """A population that has drawn together could not follow, so all but one is drawn anew."""
        size, box = len(state.values), state.space.window()
        drawn = operators.uniform_points(state.stream, Purpose.RESTART, size, box)
        return replace(state, population=drawn.at[0].set(state.kept_member))

    def can_converge(self, state: State) -> Array:
        return state.age > 1

    def crossover(self, state: State) -> Replicator:
        return state.learned

    def best(self, state: State) -> tuple[Array, Score]:
        """The best member, unless a polish or relaxed equalities have put a better point aside."""
        index, score = best_index(scores(state))[..., None, None], best_of(scores(state))
        member = jnp.take_along_axis(state.population, index, axis=-2, mode="clip")[..., 0, :]
        wins = no_worse(score, state.kept_score)
        return (
            jnp.where(wins[..., None], member, state.kept_member),
            select(wins, score, state.kept_score),
        )

    def minded(self, needs: Needs) -> Needs:
        return Needs(needs.limit_count)


def _propose(state: State) -> Trials:
    stream, population, config = state.stream, state.population, state.config
    # (1) The first population is uniform in the box, and is evaluated as it is. No rate made it,
    # so it counts under none.
    size, begun = len(population), state.age > 0

    def draw() -> list[Array]:
        # k with probability proportional to P; r1, r2 and r3 different from each other and from i.
        choices = replicator.choose(state.learned, stream, Purpose.CROSSOVER_RATE, size)
        return [choices, *operators.distinct_donors(stream, size, 3)]

    choices, *donors = apart(begun, draw)

    # (2) v = x[r1] + F (x[r2] - x[r3]). A component outside the box is drawn again.
    mutants = operators.rand_1(population, donors, config.scale_factors[0])
    mutants = operators.redraw_outside(
        stream, mutants, state.space.search_box, state.space.window()
    )
    mutants = _with_choices(state, donors, mutants)

    # (3) u[j] = v[j] if uniform[0, 1) <= Cr[k] or j = j_rand, else x[i, j].
    rate = operators.look_up(config.crossover_rates, choices)[:, None]
    crossed = operators.binomial_mask(stream, rate, population.shape) & begun
    members = jnp.where(crossed, mutants, population)
    return Trials(members, notes=jnp.where(begun, choices, config.crossover_rates.size))


def _learn(state: State, trials: Trials, outcome: Outcome, score: Score) -> State:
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
    chosen = operators.mutate_choices(state.stream, base, differ, scale, space.window())
    return jnp.where(space.categorical[None], chosen, mutants)


def _with_equalities(state: State, trials: Trials, score: Score) -> tuple[State, Array]:
    """Relax them, and put the best trial aside, which selection under a relaxed rule may drop."""
    assert state.slack is not None and score.violation is not None
    drawn = (state.age == 0) | (state.nfev == 0)  # points with `x0_values` are no sample
    slack = tighten(state.slack, score.violation, drawn, state.layout.size)
    return with_record(replace(state, slack=slack), trials, score), slack.allowance

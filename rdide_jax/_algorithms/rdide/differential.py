"""RDIDE, step by step. Numbers in brackets are the paper's equations.

S. Liu, Y. Xiong, Q. Lu and W. Huang, "Replicator Dynamic Inspired Differential Evolution
Algorithm for Global Optimization", ECTA 2012. Each of its parts can be exchanged, and the
defaults are the paper's. `variants.py` reads the user's choice of them.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from rdide_jax._algorithms import operators
from rdide_jax._algorithms.interface import Algorithm, Needs, Report, Traits
from rdide_jax._algorithms.rdide import mutations
from rdide_jax._jax.barriers import behind_cpu_branch
from rdide_jax._jax.pytree import select
from rdide_jax._numerics.random import Purpose
from rdide_jax._numerics.ranking import Score, best_index, best_of, no_worse, relaxed
from rdide_jax._problem.layout import has_infinite
from rdide_jax._problem.options import Options
from rdide_jax._problem.outcome import Outcome
from rdide_jax._state import replicator
from rdide_jax._state.config import Config
from rdide_jax._state.relaxation import tighten
from rdide_jax._state.replicator import Replicator, Replicators
from rdide_jax._state.state import State, Trials, scores, with_record

_PURPOSES = Replicators(Purpose.CROSSOVER_RATE, Purpose.SCALE_FACTOR, Purpose.MUTATION)
_GAIN_UNIT = 2.0**-8  # of a win. Its multiples add exactly, so a run does not depend on its batch

CROSSOVERS = {"binomial": operators.binomial_mask, "exponential": operators.exponential_mask}
# Each takes the state and the mutants.
BOUND_RULES: dict[str, Callable[[State, Array], Array]] = {
    "redraw": lambda s, v: operators.redraw_outside(
        s.stream, v, s.space.search_box, s.space.window()
    ),
    "clip": lambda s, v: operators.clamp(v, s.space.search_box),
    "midpoint": lambda s, v: operators.halfway_to_bounds(v, s.population, s.space.search_box),
    "reflect": lambda s, v: operators.reflect(v, s.space.search_box),
    "wrap": lambda s, v: operators.wrap(v, s.space.search_box),
}
PAYOFFS = "wins", "gain"


@dataclasses.dataclass(frozen=True)
class Differential(Algorithm):
    """`learned` is its `Replicators`, and a trial's notes are the options that it drew."""

    mutations: tuple[str, ...] = ("rand/1",)
    crossover: str = "binomial"
    out_of_bounds: str = "redraw"
    payoff: str = "wins"

    @property
    def traits(self) -> Traits:  # type: ignore[override]
        are_built_in = set(self.mutations) <= set(mutations.STRATEGIES)
        return Traits("published() or differential()", has_user_code=not are_built_in)

    def init(self, blank: State, needs: Needs, x0: Array | None) -> State:
        """P[k] = 1 / K, and memories of M generations."""
        config, size = blank.config, len(blank.values)
        counts = Replicators(
            config.crossover_rates.size, config.scale_factors.size, len(self.mutations)
        )
        # A single rate keeps its replicator, because `state.crossover` shows one.
        counts = Replicators(counts.crossover, *(n if n > 1 else None for n in counts[1:]))
        learned = counts.map(
            lambda count: replicator.uniform_replicator(
                count, config.memory_length, config.floor.dtype
            )
        )
        notes = counts.map(lambda _: jnp.zeros(size, jnp.uint32))
        state = replace(blank, learned=learned, pending=replace(blank.pending, notes=notes))
        return self.resize(state, needs)

    def ask(self, state: State) -> Trials:
        stream, population, config = state.stream, state.population, state.config
        # (1) The first population is uniform in the box, and is evaluated as it is. No option made
        # it, so it counts under none.
        size, begun = len(population), state.age > 0

        def draw() -> tuple[Replicators, list[Array]]:
            # k with probability proportional to P; r1, r2, ... different from each other and i.
            choices = state.learned.map(
                lambda own, purpose: replicator.choose(own, stream, purpose, size), _PURPOSES
            )
            donors = operators.distinct_donors(stream, size, mutations.donors_for(self.mutations))
            return choices, donors

        choices, donors = behind_cpu_branch(begun, draw)

        # (2) v = x[r1] + F (x[r2] - x[r3]). A component outside the box is drawn again.
        scale = _chosen(config.scale_factors, choices.scale)
        ranked = relaxed(scores(state), None if state.slack is None else state.slack.allowance)
        each = [mutations.mutants_by(name, state, ranked, donors, scale) for name in self.mutations]
        mutants = BOUND_RULES[self.out_of_bounds](state, _chosen(each, choices.mutation))

        # (3) u[j] = v[j] if uniform[0, 1) <= Cr[k] or j = j_rand, else x[i, j].
        rate = _chosen(config.crossover_rates, choices.crossover)
        crossed = CROSSOVERS[self.crossover](stream, rate, population.shape) & begun
        notes = choices.map(lambda k, own: jnp.where(begun, k, own.weights.size), state.learned)
        return Trials(jnp.where(crossed, mutants, population), notes)

    def tell(
        self, state: State, trials: Trials, outcome: Outcome, score: Score, running: Array
    ) -> State:
        before, allowance = state, None
        if outcome.equalities is not None:
            state, allowance = _with_equalities(state, trials, score)

        # (4) u replaces x[i] if f(u) <= f(x[i]).
        new, old = relaxed(score, allowance), relaxed(scores(state), allowance)
        won = no_worse(new, old)
        survivors = select(won, score, scores(state))

        payoffs = won if self.payoff == "wins" else _gains(won, new, old)
        after = replace(
            state,
            population=jnp.where(won[:, None], trials.members, state.population),
            values=survivors.value,
            violations=survivors.violation,
            learned=state.learned.map(
                lambda own, k: _evolved(own, k, payoffs, state.age, state.config), trials.notes
            ),
            age=state.age + 1,
        )
        return select(running, after, before)

    def best(self, state: State) -> tuple[Array, Score]:
        """The best member, unless a polish or relaxed equalities have put a better point aside."""
        if state.assessment is not None:  # the members' values are lucky draws
            return state.kept_member, state.kept_score
        index, score = best_index(scores(state))[..., None, None], best_of(scores(state))
        member = jnp.take_along_axis(state.population, index, axis=-2, mode="clip")[..., 0, :]
        wins = no_worse(score, state.kept_score)
        return (
            jnp.where(wins[..., None], member, state.kept_member),
            select(wins, score, state.kept_score),
        )

    def report(self, state: State) -> Report:
        return Report(state.learned)

    def check(self, options: Options, config: Config, bounds: tuple[Any, ...]) -> None:
        if self.out_of_bounds == "wrap" and has_infinite(bounds):
            raise ValueError(
                'out_of_bounds="wrap" comes back in at the other bound, so lower and upper must '
                "be finite."
            )


def _evolved(
    rates: Replicator, choices: Array, payoffs: Array, generation: Array, config: Config
) -> Replicator:
    """The paper's rule for crossover rates, which serves for the other options too."""
    # CrT and CrW count the trials and the wins of each rate, in the last M generations.
    rates = replicator.record(rates, generation - 1, choices, payoffs, _GAIN_UNIT)
    # (8) success[k] = sum(CrW[:, k]) / sum(CrT[:, k]).
    tried, success = replicator.success_rates(rates)
    if payoffs.dtype != bool:  # one huge gain must not throw the weights out of their range
        success = jnp.minimum(success, 1)
    # (10) The mean success is sum(success * P).
    mean = replicator.mean_success(success, rates.weights)
    # (9), which is the replicator equation (7) for rates: the change of P[k], once G > M.
    change = (success - mean) * rates.weights
    # P[k] stays as it is where it is below Pmin and would fall.
    weights = replicator.changed(rates.weights, change, config.floor, tried)
    return replace(
        rates, weights=jnp.where(generation > config.memory_length, weights, rates.weights)
    )


def _chosen(options: Any, choices: Array | None) -> Array:
    """Each member's own option, along the first axis. Without choices, there is only one."""
    return options[0] if choices is None else operators.look_up(options, choices[:, None])


def _gains(won: Array, new: Score, old: Score) -> Array:
    """The generation's wins, shared out by gain. So it learns as fast, in any units."""
    shares = replicator.shares_of_gain(old, select(won, new, old))
    return shares * won.sum(dtype=jnp.int32).astype(shares.dtype)


def _with_equalities(state: State, trials: Trials, score: Score) -> tuple[State, Array]:
    """Relax them, and put the best trial aside, which selection under a relaxed rule may drop."""
    assert state.slack is not None and score.violation is not None
    drawn = (state.age == 0) | (state.nfev == 0)  # points with `x0_values` are no sample
    slack = tighten(state.slack, score.violation, drawn, state.layout.size)
    return with_record(replace(state, slack=slack), trials, score), slack.allowance

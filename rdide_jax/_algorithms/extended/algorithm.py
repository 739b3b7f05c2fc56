"""`extended`: several searches take turns, and constraints are handled around them.

`epochs.py` runs the searches, and `schedule.py` says whose turn it is. `scaling.py` makes the
constraints alike in size before a search sees them.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from rdide_jax._algorithms import noise
from rdide_jax._algorithms.extended import epochs, scaling
from rdide_jax._algorithms.extended.kinds import DEFAULT_SCHEDULE, KINDS
from rdide_jax._algorithms.extended.schedule import scheduled
from rdide_jax._algorithms.interface import Algorithm, Needs, Phase, Report, Traits
from rdide_jax._jax.pytree import pytree
from rdide_jax._numerics.ranking import Score
from rdide_jax._problem.options import Options
from rdide_jax._problem.outcome import Outcome
from rdide_jax._problem.ranges import read_count
from rdide_jax._state.config import (
    CROSSOVER_RATES,
    FLOOR,
    LEARNING_RATE,
    SCALE_FACTORS,
    Config,
    Extension,
    read_population_size,
)
from rdide_jax._state.replicator import Replicator, Replicators, unused
from rdide_jax._state.state import State, Trials

_MOST_VARIABLES = 1_000_000


def extended(
    population_size: int | None = None,
    *,
    crossover_rates: Sequence[float] | ArrayLike = (0.1, 0.3, 0.5, 0.8, 1.0),
    scale_factors: Sequence[float] | ArrayLike = (0.65, 0.85, 1.05),
    learning_rate: ArrayLike = 0.15,
    floor: ArrayLike = 0.03,
    memory_length: int = 10,
    schedule: Sequence[str] = DEFAULT_SCHEDULE,
) -> Config:
    """The stronger configuration, for problems that you want solved. It may improve by release.

    A run is a series of epochs, each of one search: quasi-Newton steps from differences, line
    searches along the coordinates, Gaussian steps with a learned shape, differential evolution
    in which two replicators choose Cr and F, or among
    many variables, steps along an estimated gradient. Each search gets a share of the evaluations
    that suits the kind of problem, and a third replicator learns which of them pay. The best point
    survives. Nothing depends on the budget.

    Args:
        population_size: how many points to evaluate at a time, at least 4. By default about
            D + 1, from 6 to 24. A search may hold more members than that.
        crossover_rates: the rates to choose among. Without integers, one above 0.9 acts as 0.9.
        scale_factors: the values of F to choose among; each trial adds up to 0.1 either way.
        learning_rate: a weight changes by this share of its payoff's relative lead. With 0, no
            replicator moves, not even the one for the searches.
        floor: a weight below it does not fall further.
        memory_length: the generations over which payoffs are counted.
        schedule: the searches to choose among: "quasi-newton", "coordinate", "differential",
            "gradient", and the Gaussian kinds "fast", "local", "patient" and "central"; and
            "hopping", which is not in the default. The first one begins, unless another suits the
            problem better.

    >>> valley = lambda x: jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)
    >>> config = rdide_jax.extended()
    >>> bool(rdide_jax.run(valley, [-5] * 10, 5, key=0, config=config, target=1e-6).success)
    True
    """
    if isinstance(schedule, str) or not schedule or not set(schedule) <= set(KINDS):
        raise ValueError(f"schedule must be a list of {', '.join(KINDS)}, but is {schedule!r}.")
    return Config(
        crossover_rates=CROSSOVER_RATES.read(crossover_rates, ndim=1),
        scale_factors=SCALE_FACTORS.read(scale_factors, ndim=1),
        floor=FLOOR.read(floor),
        population_size=0 if population_size is None else read_population_size(population_size),
        memory_length=read_count("memory_length", memory_length, 1),
        extension=Extension(LEARNING_RATE.read(learning_rate), tuple(map(str, schedule))),
        algorithm=Extended(),
    )


@pytree
class Epoch:
    """What `extended` is doing.

    Attributes:
        scale: the replicator over `config.scale_factors`.
        archive: differential evolution's members; from an older checkpoint, its archive.
        position: the running search's index in the schedule.
    """

    scale: Replicator
    archive: Array
    position: Array


class Extended(Algorithm):
    traits = Traits("extended()", pauses=True, reads_residuals=True)

    def check(self, options: Options, config: Config, bounds: tuple[Any, ...]) -> None:
        if bounds and len(bounds[0]) > _MOST_VARIABLES:
            raise ValueError(
                f"config=extended() takes up to {_MOST_VARIABLES:,} variables, but lower, upper or "
                f"x0 hold {len(bounds[0]):,}. Search fewer of them, or follow gradients with Optax."
            )

    def init(self, blank: State, needs: Needs, x0: Array | None) -> State:
        if needs.noisy:
            blank = noise.with_assessment(blank, estimates=True)
        return epochs.first_state(blank, needs, x0)

    def prepare(self, state: State, running: Array) -> State:
        return epochs.begin(state, running)

    def ask(self, state: State) -> Trials:
        return epochs.propose(state)

    def tell(
        self, state: State, trials: Trials, outcome: Outcome, score: Score, running: Array
    ) -> State:
        state = epochs.with_survivors(state, trials, score, running)
        state, batch = scaling.as_searches_see_it(state, trials, outcome, score, running)
        return epochs.learn(state, trials, batch, running)

    def restart(self, state: State) -> State:
        return epochs.restarted(state)

    def estimate(self, before: State, after: State, best_trial: Array) -> Array:
        portfolio = replace(before.learned, memories=after.learned.memories)
        return epochs.estimate(replace(before, learned=portfolio), best_trial)

    def phase(self, state: State) -> Phase:
        parts = (*(kind.search.name for kind in scheduled(state.config)), epochs.DRAWING)
        part = jnp.where(state.age == 0, len(parts) - 1, state.learned.position)
        return Phase(epochs.can_converge(state), ~state.learned.fresh, part, parts)

    def report(self, state: State) -> Report:
        config, position = state.config, state.learned.position
        memory = state.learned.memories.get("differential")
        assert config.extension is not None

        def epoch() -> Epoch:
            if memory is None:
                scale = unused(config.scale_factors, config.memory_length)
                return Epoch(scale, state.population, position)
            points = memory.members if memory.archive is None else memory.archive
            return Epoch(memory.scale, points * state.space.unit[..., None, :], position)

        rates = memory.crossover if memory else unused(config.crossover_rates, config.memory_length)
        return Report(Replicators(rates), config.extension.schedule, position, epoch=epoch)

    def resize(self, state: State, needs: Needs) -> State:
        portfolio = state.learned
        room = 0 if portfolio.sizes is None else len(portfolio.sizes)
        needs = needs._replace(limit_count=max(room, needs.limit_count))
        was_noisy = state.assessment is not None
        if needs.noisy and not was_noisy:
            return Extended.init(self, state, needs, None)
        if needs.limit_count == room:
            return state
        narrow, wide = (
            Extended.init(self, state, Needs(count, was_noisy, portfolio.residuals), None).learned
            for count in (room, needs.limit_count)
        )
        return replace(state, learned=scaling.widened(portfolio, narrow, wide))

    def parts_within(self, state: State, budget: int) -> frozenset[str] | None:
        return frozenset({epochs.DRAWING, *epochs.searches_within(state, budget)})

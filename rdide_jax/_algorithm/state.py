"""The state of a run: a pytree of plain arrays whose shapes and dtypes never change."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from rdide_jax._algorithm.config import Config
from rdide_jax._algorithm.gaussian import Gaussian
from rdide_jax._algorithm.replicator import Replicator
from rdide_jax._base.pytree import PyTree, pytree, select, static
from rdide_jax._base.ranking import Score, best_index, best_of, no_worse
from rdide_jax._domain.layout import Layout
from rdide_jax._domain.space import Space


@pytree
class Trials:
    """The members proposed for one generation, and the options that made each."""

    members: Array
    crossover_choices: Array
    scale_choices: Any = None  # these two only in `extended`
    steps: Any = None


@pytree
class Epoch:
    """What `extended` adds to a state. An epoch is the life of one population.

    Attributes:
        scale: the replicator over `config.scale_factors`.
        archive: (NP, D), the parent that was last displaced from each slot.
        position: the epoch's index in the schedule.
    """

    scale: Replicator
    archive: Array
    position: Array
    gaussian: Gaussian
    level: Score  # the best level of progress so far
    idle: Array  # generations since it improved
    last_lap: Array  # the best feasible value when the last lap ended
    over: Array  # the next generation restarts


@pytree
class State:
    """Everything that a run needs to go on. Under `vmap`, each array gains leading axes.

    Attributes:
        population: (NP, D), flat. Integer variables are rounded only when evaluated.
        values: (NP,), the members' objective values; NaN until they are evaluated.
        violations: (NP,), their total constraint violations; None without constraints.
        crossover: the replicator over `config.crossover_rates`, with its `weights` and
            its memories `tried` (the paper's CrT) and `won` (CrW).
        generation: how many populations have been evaluated, the first included.
        nfev: how many points have been evaluated.
        config: the settings.
        epoch: the replicator over F and the rest of `extended`; None in `published`.

    The other fields are internal.
    """

    population: Array
    values: Array
    violations: Array | None
    crossover: Replicator
    generation: Array
    nfev: Array
    config: Config
    epoch: Epoch | None
    age: Array  # generations since the population was drawn
    space: Space
    stream: Array
    kept_member: Array  # the best point that is not in the population
    kept_score: Score
    first_best: Array  # the best feasible value of the population as it was drawn
    pending: Trials  # what `ask` handed out
    asked: Array
    fault: Array  # the Status of an input that proved bad at run time, else RUNNING
    layout: Layout = static()

    @property
    def nit(self) -> Array:
        """How many generations have followed the first population."""
        return jnp.maximum(self.generation - 1, 0)

    @property
    def best_x(self) -> PyTree:
        """The best point so far, with the structure of the bounds."""
        return self.layout.unflatten(self.space.decode(best_member(self)))

    @property
    def best_value(self) -> Array:
        """The objective's value at `best_x`."""
        return best_score(self).value


def scores(state: State) -> Score:
    return Score(state.values, state.violations)


def best_score(state: State) -> Score:
    current = best_of(scores(state))
    return select(no_worse(current, state.kept_score), current, state.kept_score)


def best_member(state: State) -> Array:
    index = best_index(scores(state))[..., None, None]
    current = jnp.take_along_axis(state.population, index, axis=-2, mode="clip")[..., 0, :]
    wins = no_worse(best_of(scores(state)), state.kept_score)
    return jnp.where(wins[..., None], current, state.kept_member)

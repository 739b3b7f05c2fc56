"""A user's `Solver`, in a run with several objectives. Each epoch calls its `init` again."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from rdide_jax._compose.extended import extended
from rdide_jax._compose.front.tradeoffs import Tradeoffs
from rdide_jax._core.config import Config
from rdide_jax._core.state import State
from rdide_jax._solvers.custom.solver import Custom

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

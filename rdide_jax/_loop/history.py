"""A light trace of a run."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from rdide_jax._algorithm.state import State, best_score
from rdide_jax._base.pytree import is_traced, pytree, static
from rdide_jax._domain.ranges import read_count
from rdide_jax._loop.stopping import Stop


@pytree
class History:
    """One row for each generation that the budget allows, or for each `history=k` of them.

    Row 0 is the first population. Rows after the run's end repeat its last one.

    Attributes:
        nit: (rows,), generations so far, after the first population.
        nfev: (rows,), evaluations so far.
        fun: (rows,), the best point's value so far.
        violation: (rows,), its violation; None without constraints.
        crossover_probabilities: (rows, K), the distribution over the crossover rates.
        crossover_rates: (K,), those rates.
    """

    crossover_rates: Array
    nit: Array
    nfev: Array
    fun: Array
    violation: Array | None
    crossover_probabilities: Array


@pytree
class Recorder:
    """Fills a table of fixed size inside the driver loop."""

    rows: int = static()
    stride: int = static()

    def blank(self, state: State) -> Any:
        return jax.tree.map(
            lambda part: jnp.zeros((self.rows, *part.shape), part.dtype), row(state)
        )

    def write(self, table: Any, index: Array, state: State) -> Any:
        return jax.tree.map(
            lambda column, part: lax.dynamic_update_index_in_dim(
                column, part, index // self.stride, axis=0
            ),
            table,
            row(state),
        )

    def finish(self, table: Any, generations: Array, state: State) -> History:
        written = jnp.arange(self.rows, dtype=jnp.int32) < generations // self.stride

        def fill(column: Array, part: Array) -> Array:
            return jnp.where(written.reshape(-1, *(1,) * part.ndim), column, part[None])

        return History(state.config.crossover_rates, *jax.tree.map(fill, table, row(state)))


def row(state: State) -> tuple[Array, Array, Array, Array | None, Array]:
    best = best_score(state)
    return state.nit, state.nfev, best.value, best.violation, state.crossover.probabilities


def read_history(history: bool | int, stop: Stop, population_size: int) -> Recorder | None:
    if history is False or history is None:
        return None
    stride = read_count("history", history, 1, " generation for each row")
    if is_traced(stop.max_evaluations):
        raise TypeError(
            "history has a row for each generation, so max_evaluations must be a plain number, "
            "but it is traced. Make it static, or turn history off."
        )
    return Recorder(-(-(int(stop.max_evaluations) // population_size) // stride), stride)

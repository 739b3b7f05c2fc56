"""A light trace of a run."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rdide_jax._base.pytree import pytree, static
from rdide_jax._core.hypervolume import hypervolume
from rdide_jax._core.state import State, best_score
from rdide_jax._domain.ranges import read_count
from rdide_jax._lifecycle.stopping import Stop, plain_budget


@pytree
class History:
    """One row for each generation that the budget allows, or for each `history=k` of them.

    Row 0 is the first population. Rows after the run's end repeat its last one. With
    `cache=True` a run may have more generations than rows; the last row is then its end.

    Attributes:
        nit: (rows,), generations so far, after the first population.
        nfev: (rows,), evaluations so far.
        fun: (rows,), the best point's value so far; (rows, M) with several objectives.
        violation: (rows,), its violation; None without constraints.
        crossover_probabilities: (rows, K), the distribution over the crossover rates.
        crossover_rates: (K,), those rates. A `Solver` has neither.
        scale_probabilities, scale_factors: the same for F, if `differential` has several.
        mutation_probabilities, mutations: the same for its mutations, by their names.
        search: (rows,), the index in `schedule` of the search that has the turn; None in
            `published`.
        schedule: the searches' names.
        hypervolume: (rows,), with several objectives, the largest volume that the front has
            dominated so far. It is an estimate, in units that the run's first points fix.
    """

    crossover_rates: Array
    nit: Array
    nfev: Array
    fun: Array
    violation: Array | None
    crossover_probabilities: Array
    search: Array | None = None
    schedule: tuple[str, ...] = static(default=())
    hypervolume: Array | None = None
    scale_factors: Array | None = None
    scale_probabilities: Array | None = None
    mutations: tuple[str, ...] = static(default=())
    mutation_probabilities: Array | None = None


class Row(NamedTuple):
    nit: Any
    nfev: Any
    fun: Any
    violation: Any
    crossover_probabilities: Any
    search: Any
    hypervolume: Any
    scale_probabilities: Any
    mutation_probabilities: Any


@pytree
class Recorder:
    """Fills a table of fixed size: a `Row` whose parts have a leading axis."""

    rows: int = static()
    stride: int = static()

    def blank(self, state: State) -> Row:
        return jax.tree.map(
            lambda part: jnp.zeros((self.rows, *part.shape), part.dtype), row(state)
        )

    def write(self, table: Row, generation: Any, new: Row) -> Row:
        """Note the row of this generation, counted from 0. A NumPy table is changed in place."""

        def put(column: Any, part: Any) -> Any:
            if not isinstance(column, np.ndarray):
                return lax.dynamic_update_index_in_dim(column, part, generation // self.stride, 0)
            column[min(generation // self.stride, self.rows - 1)] = part
            return column

        return jax.tree.map(put, table, new)

    def finish(self, table: Row, generations: Array, state: State) -> History:
        written = jnp.arange(self.rows, dtype=jnp.int32) < generations // self.stride

        def fill(column: Array, part: Array) -> Array:
            return jnp.where(written.reshape(-1, *(1,) * part.ndim), column, part[None])

        filled, config = jax.tree.map(fill, table, row(state)), state.config
        if filled.hypervolume is not None:  # the estimate wavers as points take each other's place
            filled = filled._replace(hypervolume=lax.cummax(filled.hypervolume))
        return History(
            config.crossover_rates,
            **filled._asdict(),
            schedule=state.algorithm.report(state).schedule,
            scale_factors=None if filled.scale_probabilities is None else config.scale_factors,
            mutations=() if filled.mutation_probabilities is None else state.algorithm.mutations,
        )


def row(state: State) -> Row:
    report = state.algorithm.report(state)
    rates, *others = report.replicators.map(lambda own: own.probabilities)
    volume = state.archive and hypervolume(state.archive)
    return Row(state.nit, state.nfev, *best_score(state), rates, report.position, volume, *others)


def read_history(history: bool | int, stop: Stop, population_size: int) -> Recorder | None:
    if history is False or history is None:
        return None
    stride = read_count("history", history, 1, " generation for each row")
    generations = plain_budget(stop, "history", "generation") // population_size
    return Recorder(-(-generations // stride), stride)

"""A light trace of a run."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rdide_jax._jax.pytree import pytree, select, static
from rdide_jax._numerics.ranking import Score
from rdide_jax._problem.ranges import read_count
from rdide_jax._run.stopping import Stop, plain_budget
from rdide_jax._state.archive import hypervolume
from rdide_jax._state.state import State, best_score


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


# A run's course in a fixed number of slots, whatever its budget.
#
# Each slot follows the best value until that reaches the slot's level, or until the evaluations
# pass its limit. So a slot with a level ends with the moment at which that was first reached.


SLOTS = 128


class Table(NamedTuple):
    nfev: Any
    values: Any  # infinite in a slot that was never filled
    history: Any


@pytree
class Milestones:
    """It takes the place of a `Recorder`, and passes each row on to one, if there is any."""

    levels: Any
    limits: Any
    recorder: Recorder | None

    @staticmethod
    def of(levels: np.ndarray, budget: int, recorder: Recorder | None) -> "Milestones":
        """The slots that the `levels` leave get limits, evenly on a logarithmic scale."""
        others = SLOTS - len(levels)
        limits = np.geomspace(1, budget, others).round(), np.full(len(levels), budget)
        levels = np.concatenate([np.full(others, -np.inf, levels.dtype), levels])
        return Milestones(levels, np.concatenate(limits).astype(np.int32), recorder)

    def blank(self, state: State) -> Table:
        values = jnp.broadcast_to(best_score(state).feasible_value, SLOTS)  # from `x0_values`
        history = self.recorder and self.recorder.blank(state)
        return Table(jnp.zeros(SLOTS, jnp.int32), values, history)

    def write(self, table: Table, generation: Array, new: Row) -> Table:
        value = jnp.broadcast_to(Score(new.fun, new.violation).feasible_value, SLOTS)
        follows = (table.values > self.levels.astype(value.dtype)) & (new.nfev <= self.limits)
        now = jnp.broadcast_to(new.nfev, SLOTS), value
        nfev, values = select(follows & (value != table.values), now, table[:2])
        history = self.recorder and self.recorder.write(table.history, generation, new)
        return Table(nfev, values, history)

    def finish(self, table: Table, generations: Array, state: State) -> Any:
        """A plain tuple, which a checkpoint can hold."""
        history = self.recorder and self.recorder.finish(table.history, generations, state)
        return table.nfev, table.values, history

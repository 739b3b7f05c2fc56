"""A run's course in a fixed number of slots, whatever its budget.

Each slot follows the best value until that reaches the slot's level, or until the evaluations pass
the slot's limit. So a slot with a level ends with the moment at which that was first reached.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rdide_jax._base.pytree import pytree, select
from rdide_jax._base.ranking import Score
from rdide_jax._core.state import State, best_score
from rdide_jax._lifecycle.history import Recorder, Row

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

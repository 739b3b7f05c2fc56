"""What evaluating a batch gives, and the one rule for what is feasible."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rdide_jax._base.pytree import PyTree, pytree
from rdide_jax._base.ranking import Score, total_violation


@pytree
class Outcome:
    """Each array has a leading axis of points. What the problem lacks is None."""

    value: Any  # (N,), or (N, M) for several objectives. NumPy's arrays too, on the host
    inequalities: Array | None = None  # (N, C)
    equalities: Array | None = None  # (N, E)
    residuals: Array | None = None  # (N, M)
    aux: PyTree = None

    @staticmethod
    def of(
        returned: Any, inequalities: Any, equalities: Any, are_residuals: bool, aux: PyTree = None
    ) -> "Outcome":
        """From what `fn` returned, as a matrix with a row for each point."""
        if not are_residuals:
            value = returned if returned.shape[1] > 1 else returned[:, 0]
            return Outcome(value, inequalities, equalities, None, aux)
        with np.errstate(over="ignore"):
            return Outcome(
                (returned * returned).sum(axis=1), inequalities, equalities, returned, aux
            )

    @property
    def limit_count(self) -> int:
        """How many columns `limits` has."""
        parts = self.inequalities, self.equalities, self.equalities
        return sum(part.shape[-1] for part in parts if part is not None)

    def limits(self, tolerance: Any) -> Array | None:
        """All constraints, as numbers that must be <= 0. An equality gives one for each side."""
        parts = [] if self.inequalities is None else [self.inequalities]
        if self.equalities is not None:
            parts += [self.equalities - tolerance, -self.equalities - tolerance]
        return jnp.concatenate(parts, axis=-1) if parts else None

    def score(self, tolerance: Any) -> Score:
        limits = self.limits(tolerance)
        return Score(self.value, None if limits is None else total_violation(limits))

    def astype(self, dtype: Any) -> "Outcome":
        """All but the aux, in the dtype of a state's values."""
        numbers = jax.tree.map(lambda part: part.astype(dtype), replace(self, aux=None))
        return replace(numbers, aux=self.aux)


def folded(limits: Array, room: int) -> Array:
    """At most `room` columns, for a state that cannot grow. The last is the largest of the rest."""
    if limits.shape[1] <= room:
        return limits
    rest = limits[:, room - 1 :].max(axis=1, keepdims=True)
    return jnp.concatenate([limits[:, : room - 1], rest], axis=1)

"""What evaluating a batch gives, and the one rule for what is feasible."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rdide_jax._jax.pytree import PyTree, pytree
from rdide_jax._numerics.ranking import Score, total_violation
from rdide_jax._problem.layout import is_real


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
        """Read what `fn` returned, which is a matrix with a row for each point."""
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


# Checks on what the user's functions return, for every runner.


def split_aux(returned: Any, has_aux: bool) -> tuple[Any, PyTree]:
    if not has_aux:
        return returned, None
    if not (isinstance(returned, tuple | list) and len(returned) == 2):
        raise TypeError(
            "With has_aux=True, fn must return a pair (value, aux), but returned "
            f"{in_words(returned)}."
        )
    return returned[0], returned[1]


def check_value(value: Any, count: int | None = None) -> None:
    """Refuse what is not one number, or one for each of `count` points. Shapes will do."""
    wanted = "one real number" if count is None else f"one real number for each of {count} points"
    problem = f"fn must return {wanted}, but returned {in_words(value)}."
    if not (hasattr(value, "dtype") and is_real(value.dtype)):
        is_pair = isinstance(value, tuple) and len(value) == 2
        raise TypeError(
            problem
            + " For (value, aux), pass has_aux=True; for two values, objectives=2." * is_pair
        )
    if count is not None:
        check_leading_axis("fn", value, count)
    if value.size != (count or 1):
        raise ValueError(
            f"{problem} Reduce the result, such as with sum, or pass residuals=True or objectives."
        )


def check_numbers(name: str, values: PyTree, count: int | None = None) -> None:
    """Refuse what cannot be the values of `constraints`, `equalities` or residuals."""
    parts = jax.tree.leaves(values)
    meaning = {
        "constraints": "real numbers that are <= 0 where x is feasible",
        "equalities": "real numbers that are 0 where x is feasible",
        "fn": "real numbers, as its residuals or objectives",
    }[name]
    # Booleans are refused: True would mean violated, the opposite of what `x > 0` intends.
    if not parts or any(part.dtype == bool or not is_real(part.dtype) for part in parts):
        raise TypeError(f"{name} must return {meaning}, but returned {in_words(values)}.")
    if count is not None:
        check_leading_axis(name, values, count)


def check_objectives(objectives: int | None, count: int) -> None:
    """`count` is how many values were given for one point."""
    if objectives and count != objectives:
        raise ValueError(
            f"objectives={objectives}, but fn gave {count} value{'s' * (count > 1)} for a point."
        )


def check_leading_axis(name: str, values: PyTree, count: int) -> None:
    for part in jax.tree.leaves(values):
        if tuple(getattr(part, "shape", ()))[:1] != (count,):
            raise ValueError(
                f"With vectorized=True, {name} gets {count} points, so each array that it returns "
                f"needs a leading axis of {count}, but one is {in_words(part)}."
            )


def as_rows(xp: Any, values: PyTree, count: int, dtype: Any) -> Any:
    """A pytree whose leaves have a leading axis of `count`, as one matrix."""
    parts = [
        part.reshape(count, part.size // count).astype(dtype) for part in jax.tree.leaves(values)
    ]
    return xp.concatenate(parts, axis=1)


def in_words(value: Any) -> str:
    if hasattr(value, "dtype"):
        return f"an array of shape {value.shape} and dtype {value.dtype}"
    if isinstance(value, tuple | list | dict):
        return f"a {type(value).__name__} of length {len(value)}"
    return repr(value)

"""Checks on numeric arguments: an error if the value is concrete, a flag if it is traced."""

import operator
from typing import Any, NamedTuple

import numpy as np

from rdide_jax._jax.pytree import is_traced
from rdide_jax._problem.layout import as_array


class Range(NamedTuple):
    """The values that a setting may take, ends included."""

    name: str
    least: float
    most: float

    def holds(self, value: Any) -> Any:
        return ((value >= self.least) & (value <= self.most)).all()

    def read(self, value: Any, ndim: int = 0) -> Any:
        array = as_array(self.name, value)
        if array.ndim != ndim or array.size == 0:
            wanted = "a non-empty list of numbers" if ndim else "one number"
            raise ValueError(
                f"{self.name} must be {wanted}, but has shape {array.shape}. "
                "To sweep a setting, use jax.vmap."
            )
        if is_traced(array):
            return array
        array = array.astype(np.float64)
        if not self.holds(array):
            raise ValueError(
                f"{self.name}={value!r} is out of range; it must be from {self.least:g} "
                f"to {self.most:g}."
            )
        return array


def read_count(name: str, value: Any, least: int, reason: str = "") -> int:
    """A whole number that fixes a shape."""
    try:
        count = operator.index(value)
    except TypeError as error:
        raise TypeError(
            f"{name} fixes a shape, so it must be a plain integer, but is {value!r}."
        ) from error
    if count < least:
        raise ValueError(f"{name}={count} is too small; the minimum is {least}{reason}.")
    return count

"""One problem of a batch, as the user writes it."""

import dataclasses
from collections.abc import Callable
from typing import Any

from rdide_jax._jax.pytree import PyTree, pytree, static


@pytree
class Problem:
    """A function with its box and data, for `run_many`. The fields are arguments of `run`.

    With `args_per_run=True`, each array in `args` has a leading axis with one entry for each run.
    `compare` shows the `name`, and measures errors from `minimum`, the least value if it is known.
    """

    fn: Callable[..., Any] = static()
    lower: PyTree
    upper: PyTree
    args: tuple[Any, ...] = ()
    args_per_run: bool = static(default=False)
    noisy: bool | str = static(default=False)
    constraints: Callable[..., PyTree] | None = static(default=None)
    integer: PyTree = None
    x0: PyTree = None
    _: dataclasses.KW_ONLY
    log: PyTree = None
    categorical: PyTree = None
    equalities: Callable[..., PyTree] | None = static(default=None)
    equality_tolerance: Any = 1e-4
    has_aux: bool = static(default=False)
    residuals: bool = static(default=False)
    vectorized: bool = static(default=False)
    batch_size: int | None = static(default=None)
    step_size: PyTree = None
    x0_values: Any = None
    objectives: int | None = static(default=None)
    front_size: int = static(default=100)
    name: str | None = static(default=None)
    minimum: float | None = static(default=None)


_OPTIONS = {field.name for field in dataclasses.fields(Problem)} - {
    "args_per_run",
    "name",
    "minimum",
}


class BuiltIn:
    """Marks one of `rdide_jax.problems`."""


class Exact(BuiltIn):
    """Marks a built-in problem whose dtype the user has not chosen. A study takes it in float64."""


def options_of(problem: Problem) -> dict[str, Any]:
    """The fields that are arguments of `run`."""
    return {name: getattr(problem, name) for name in _OPTIONS}

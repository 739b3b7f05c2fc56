"""One problem of a batch, as the user writes it and as the runner holds it."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from rdide_jax._api.states import pick, start_for
from rdide_jax._base.pytree import PyTree, is_key, pytree, static, take
from rdide_jax._checkpoint.defaults import Defaults, as_released
from rdide_jax._core.config import Config
from rdide_jax._domain.functions import UserFunctions
from rdide_jax._domain.objective import Objective, outcome_form, read_objective, refuse_masked_args
from rdide_jax._lifecycle.start import Start, for_values
from rdide_jax._solvers.custom.solver import Solver


@pytree
class Problem:
    """A function with its box and data, for `run_many`. The fields are arguments of `run`.

    With `args_per_run=True`, each array in `args` has a leading axis with one entry for each run.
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


@dataclasses.dataclass(frozen=True, eq=False)
class Task:
    """A checked problem. Its `start` is flat, so that different structures can share a program."""

    start: Start
    objective: Objective
    own_args: tuple[Any, ...] | None  # with a leading axis of runs

    @functools.cached_property
    def signature(self) -> Any:
        """Equal for tasks that one program can run."""
        form = outcome_form(self.objective, self.start.config.population_size, self.start.layout)
        leaves, structure = jax.tree.flatten((self.start, form))
        return (
            structure,
            tuple(map(np.shape, leaves)),
            tuple(part.dtype for part in jax.tree.leaves(form)),
        )


def read_problem(
    problem: Problem,
    config: Config | Solver | None,
    runs: int,
    polishes: bool,
    release: Defaults | None,
) -> Task:
    """With a `release`, its defaults take the place of today's."""
    options, own_args = vars(problem) | {"config": config}, None
    functions = pick(UserFunctions, options)
    start = start_for(options, functions)
    start = start if release is None else as_released(start, release)
    if problem.args_per_run:
        refuse_masked_args(problem.args)
        own_args = jax.tree.map(_on_the_host, problem.args)
        for leaf in jax.tree.leaves(own_args):
            if leaf.shape[:1] != (runs,):
                raise ValueError(
                    f"With args_per_run, each array in args needs a leading axis of {runs}, "
                    f"one entry for each seed, but one has shape {leaf.shape}."
                )
        functions = replace(functions, args=take(own_args, 0))
    objective = read_objective(
        functions, start.layout, [start.config.population_size] + [1] * polishes
    )
    start = for_values(start, objective.dtype)
    return Task(replace(start, layout=start.layout.flat()), objective, own_args)


def _on_the_host(leaf: Any) -> Any:
    """NumPy has no dtype for keys."""
    return leaf if is_key(leaf) else np.asarray(leaf)

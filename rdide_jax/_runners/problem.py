"""One problem of a batch, as the user writes it and as the runner holds it."""

import dataclasses
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from rdide_jax._algorithm.config import Config
from rdide_jax._algorithm.start import Start, read_start
from rdide_jax._base.pytree import PyTree, pytree, static, take
from rdide_jax._domain.objective import Objective, read_objective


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
    noisy: bool = static(default=False)
    constraints: Callable[..., PyTree] | None = static(default=None)
    integer: PyTree = None
    x0: PyTree = None


@dataclasses.dataclass(frozen=True, eq=False)
class Task:
    """A checked problem. Its `start` is flat, so that different structures can share a program."""

    start: Start
    objective: Objective
    own_args: tuple[Any, ...] | None  # with a leading axis of runs

    @property
    def signature(self) -> Any:
        """Equal for tasks that one program can run."""
        leaves, structure = jax.tree.flatten(self.start)
        return structure, tuple(map(np.shape, leaves)), self.objective.dtype


def read_problem(problem: Problem, config: Config | None, runs: int) -> Task:
    constrained = problem.constraints is not None
    start = read_start(
        problem.lower, problem.upper, 0, config, problem.x0, problem.integer, constrained
    )
    args, own_args = problem.args, None
    if problem.args_per_run:
        own_args = jax.tree.map(np.asarray, args)
        for leaf in jax.tree.leaves(own_args):
            if leaf.shape[:1] != (runs,):
                raise ValueError(
                    f"With args_per_run, each array in args needs a leading axis of {runs}, "
                    f"one entry for each seed, but one has shape {leaf.shape}."
                )
        args = take(own_args, 0)
    objective = read_objective(problem.fn, start.layout, args, problem.noisy, problem.constraints)
    return Task(replace(start, layout=start.layout.flat()), objective, own_args)

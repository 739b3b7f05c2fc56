"""One problem of `run_many`, checked and traced."""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from rdide_jax._base.pytree import is_key, take
from rdide_jax._checkpoint.defaults import Defaults, as_released
from rdide_jax._domain.arguments import refuse_lossy_args
from rdide_jax._domain.objective import Objective, outcome_form, read_objective
from rdide_jax._domain.options import Options
from rdide_jax._drive.compiled.gains import gains_of
from rdide_jax._lifecycle.start import Start, for_values, read_start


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


def read_task(options: Options, runs_with_own_args: int, release: Defaults | None = None) -> Task:
    """With a `release`, its defaults take the place of today's."""
    start, own_args = as_released(read_start, options, release), None
    if runs := runs_with_own_args:
        refuse_lossy_args(options.args)
        own_args = jax.tree.map(_on_the_host, options.args)
        for leaf in jax.tree.leaves(own_args):
            if leaf.shape[:1] != (runs,):
                raise ValueError(
                    f"With args_per_run, each array in args needs a leading axis of {runs}, "
                    f"one entry for each seed, but one has shape {leaf.shape}."
                )
        options = replace(options, args=take(own_args, 0))
    objective = read_objective(
        options, start.layout, [start.config.population_size] + [1] * options.polishes
    )
    start = for_values(start, objective.dtype)
    return Task(replace(start, layout=start.layout.flat()), objective, own_args)


def grouped(tasks: Sequence[Task], on_a_cpu: bool) -> dict[Task, list[Task]]:
    """For each, the tasks that share its program. None costs another its native kernel."""
    groups: dict[Task, list[Task]] = {}
    latest: dict[Any, list[Task]] = {}

    def is_kernel(group: list[Task]) -> bool:
        return on_a_cpu and gains_of(group[0].start.config, [one.objective for one in group]).kernel

    for task in tasks:
        kind = task.signature, is_kernel([task])
        if kind not in latest or is_kernel([*latest[kind], task]) != kind[1]:
            latest[kind] = []
        groups[task] = latest[kind]
        groups[task].append(task)
    return groups


def _on_the_host(leaf: Any) -> Any:
    """NumPy has no dtype for keys."""
    return leaf if is_key(leaf) else np.asarray(leaf)

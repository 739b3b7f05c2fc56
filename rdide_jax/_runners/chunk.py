"""The compiled program of a batch: one problem on some of its seeds, over all devices."""

from dataclasses import replace
from typing import Any

import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from rdide_jax._algorithm.start import Start
from rdide_jax._base.pytree import PyTree, pytree, static
from rdide_jax._base.ranking import Score
from rdide_jax._domain.objective import Objective
from rdide_jax._loop.devices import map_runs
from rdide_jax._loop.driver import Plan, drive
from rdide_jax._loop.result import Result


@pytree
class Job:
    """What the runs of a chunk share. `which` picks one of the program's objectives."""

    which: Any
    start: Start
    plan: Plan
    objectives: list[Objective]
    mesh: Mesh = static()
    keep_state: bool = static()


def run_chunk(job: Job, key_words: Array, own_args: list[PyTree]) -> Result:
    """`key_words` has a row for each run, and so has each objective's `own_args`, unless None."""
    return map_runs(_run_one, job.mesh, (key_words, own_args), job)


def _run_one(own: tuple[Array, list[PyTree]], job: Job) -> Result:
    key_words, own_args = own
    objectives = [
        objective if args is None else replace(objective, args=args)
        for objective, args in zip(job.objectives, own_args, strict=True)
    ]
    result = drive(replace(job.start, key_words=key_words), _OneOf(job.which, objectives), job.plan)
    return result if job.keep_state else replace(result, state=None)  # type: ignore[arg-type]


@pytree
class _OneOf:
    """`which` is the same for all runs, so only that objective is evaluated, even under `vmap`."""

    which: Array
    objectives: list[Objective]

    @property
    def dtype(self) -> np.dtype:
        return self.objectives[0].dtype

    def __call__(self, points: Array, noise: Array) -> Score:
        branches = [objective.__call__ for objective in self.objectives]
        return lax.switch(self.which, branches, points, noise)

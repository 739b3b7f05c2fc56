"""The compiled program of a batch: one problem on some of its seeds, over all devices."""

import dataclasses
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from rdide_jax._base import cost
from rdide_jax._base.compile import bind_compiled, bind_kernels, peak_bytes
from rdide_jax._base.memory import bytes_of
from rdide_jax._base.native.gains import Gains
from rdide_jax._base.native.kernel import as_kernel
from rdide_jax._base.pytree import PyTree, pytree, static, take
from rdide_jax._domain.objective import Objective
from rdide_jax._domain.outcome import Outcome
from rdide_jax._drive.compiled import devices
from rdide_jax._drive.compiled.gains import gains_of
from rdide_jax._drive.compiled.loop import begin, drive, proceed
from rdide_jax._drive.compiled.many.chunking import Chunking
from rdide_jax._drive.compiled.many.task import Task
from rdide_jax._drive.compiled.refill import Stages, refilled
from rdide_jax._lifecycle.plan import Plan, finish
from rdide_jax._lifecycle.result import Result
from rdide_jax._lifecycle.start import Start
from rdide_jax._lifecycle.stopping import is_running

Own = tuple[Array, list[PyTree]]  # the words of a run's key, and its `args` for each objective


@pytree
class Job:
    """What the runs of a chunk share. `which` picks one of the program's objectives."""

    which: Any
    start: Start
    plan: Plan
    objectives: list[Objective]
    mesh: Mesh = static()
    keep_state: bool = static()
    lanes: int | None = static(default=None)  # the most runs in lockstep, if the rest are to wait

    def start_of(self, own: Own) -> Start:
        return replace(self.start, key_words=own[0])

    def evaluator(self, own: Own) -> "_OneOf":
        objectives = [
            objective if args is None else replace(objective, args=args)
            for objective, args in zip(self.objectives, own[1], strict=True)
        ]
        return _OneOf(self.which, objectives)

    def kept(self, result: Result) -> Result:
        return result if self.keep_state else replace(result, state=None)  # type: ignore[arg-type]


@dataclasses.dataclass(frozen=True, eq=False)
class Batch:
    """One problem on all its seeds. The tasks of its `group` share a program."""

    task: Task
    group: list[Task]
    plan: Plan
    words: np.ndarray  # of each run's key
    chunking: Chunking
    keep_state: bool
    lanes: int | None = None

    @property
    def mesh(self) -> Mesh:
        return self.chunking.mesh

    @property
    def numbers_per_run(self) -> int:
        start, recorder = self.task.start, self.plan.recorder
        population = start.config.population_size * start.layout.size
        rows = (0 if recorder is None else recorder.rows) + (self.plan.trial_rows or 0)
        return max(population, rows // 4)

    @property
    def ends_unevenly(self) -> bool:
        return not self.plan.stop.is_only_a_budget

    @property
    def bytes_outside_a_lane(self) -> int:
        """What a run holds while it waits, and once it has ended: its arguments and its result."""
        job, *own = self.arguments(np.zeros(self.mesh.size, int))
        return bytes_of((own, jax.eval_shape(run_chunk, job, *own))) // self.mesh.size

    def bind(self, runs: np.ndarray) -> Callable[[], Result]:
        """The call that does these runs."""
        job, *rows = self.arguments(runs)
        gains = gains_of(self.task.start.config, job.objectives)
        if devices.is_cpu(self.mesh) and gains.kernel:
            kernel = bind_kernels(_run_kernels, job, *rows)
            if kernel is not None:
                return kernel
        return bind_compiled(run_chunk, job, *rows, gains=Gains(quick=gains.quick))

    def arguments(self, runs: np.ndarray) -> tuple[Any, ...]:
        which = np.int32(self.group.index(self.task))
        objectives = [other.objective for other in self.group]
        job = Job(
            which, self.task.start, self.plan, objectives, self.mesh, self.keep_state, self.lanes
        )
        return job, *take((self.words, [other.own_args for other in self.group]), runs)

    def largest_array(self, runs: int) -> float:
        """The numbers in it, when each device has so many runs."""
        return cost.work(self._traced(runs).jaxpr.jaxpr).largest

    def bytes_for(self, runs: int) -> int | None:
        """The compiler's figure for the memory of one device, when each has so many runs."""
        return peak_bytes(self._traced(runs).lower().compile())

    def _traced(self, runs: int) -> Any:
        return jax.jit(run_chunk).trace(*self.arguments(np.zeros(runs * self.mesh.size, int)))


def run_chunk(job: Job, key_words: Array, own_args: list[PyTree]) -> Result:
    """`key_words` has a row for each run, and so has each objective's `own_args`, unless None."""
    return devices.map_over_devices(_on_one_device, job.mesh, (key_words, own_args), job)


def _run_kernels(job: Job, *own: Any) -> tuple[Result, Array]:
    return devices.map_over_devices(as_kernel(_on_one_device), job.mesh, own, job)


def _on_one_device(own: Own, job: Job) -> Result:
    def run(own: Own) -> Result:
        return job.kept(drive(job.start_of(own), job.evaluator(own), job.plan))

    if devices.is_cpu(job.mesh):
        # A core gains nothing from `vmap`. Alone, a run stays in the cache and stops when it ends,
        # and XLA cannot order the objective's sums by the number of runs.
        return lax.map(run, own)
    if job.lanes is None or len(own[0]) <= job.lanes:
        return jax.vmap(run)(own)
    stages = Stages(
        lambda own: begin(job.start_of(own), job.evaluator(own), job.plan),
        lambda own, loop, is_busy: proceed(loop, job.evaluator(own), job.plan, is_busy=is_busy),
        lambda loop: is_running(loop.state, job.plan.stop),
        lambda own, loop: job.kept(finish(loop, job.evaluator(own), job.plan)),
    )
    return refilled(stages, own, job.lanes)


@pytree
class _OneOf:
    """`which` is the same for all runs, so only that objective is evaluated, even under `vmap`."""

    which: Array
    objectives: list[Objective]

    @property
    def dtype(self) -> np.dtype:
        return self.objectives[0].dtype

    @property
    def is_cheap(self) -> bool:
        # A switch makes the host wait.
        return len(self.objectives) == 1 and self.objectives[0].is_cheap

    @property
    def calls_back(self) -> bool:
        return any(objective.calls_back for objective in self.objectives)

    @property
    def noisy(self) -> bool:
        return any(objective.noisy for objective in self.objectives)

    @property
    def shares_keys(self) -> Any:
        shares = [objective.shares_keys for objective in self.objectives]
        return any(shares) and jnp.array(shares)[self.which]

    @property
    def is_vectorized(self) -> bool:
        return any(objective.is_vectorized for objective in self.objectives)

    def __call__(self, points: Array, noise: Array, smooth: bool = False) -> Outcome:
        branches = [partial(objective, smooth=smooth) for objective in self.objectives]
        return lax.switch(self.which, branches, points, noise)

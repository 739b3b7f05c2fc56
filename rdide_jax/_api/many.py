"""Many problems by many seeds in one call."""

import dataclasses
import os
from collections import defaultdict
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from rdide_jax._api.problem import Problem, options_of
from rdide_jax._base import random
from rdide_jax._base.forks import refuse_forked_process
from rdide_jax._base.meshes import outside_callers_mesh
from rdide_jax._base.progress import finish_progress, show_progress
from rdide_jax._base.pytree import is_traced, take
from rdide_jax._checkpoint.defaults import Defaults, release_of_job
from rdide_jax._checkpoint.identity import has_starts
from rdide_jax._core.config import Config
from rdide_jax._drive.compiled import devices as meshes
from rdide_jax._drive.compiled.many.chunk import Batch
from rdide_jax._drive.compiled.many.chunking import Chunking, read_chunking
from rdide_jax._drive.compiled.many.finished import Finished
from rdide_jax._drive.compiled.many.task import Task, read_task
from rdide_jax._drive.supervision import losing_nothing
from rdide_jax._lifecycle.plan import Plan, read_plan
from rdide_jax._lifecycle.result import Result
from rdide_jax._solvers.custom.solver import Solver


@outside_callers_mesh()
def run_many(
    problems: Sequence[Problem],
    seeds: Any,
    *,
    config: Config | Solver | None = None,
    max_evaluations: int | None = None,
    target: float | Sequence[float] | None = None,
    tolerance: float | None = None,
    polish: Any = False,
    history: bool | int = False,
    progress: bool = False,
    devices: Sequence[Any] | None = None,
    chunk_size: int | None = None,
    keep_state: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 60,
) -> Result:
    """Run every problem with every seed. Entry `[f, r]` is `run` on problem f with seed r.

    Problems of one dimension share a compiled program, if they agree in dtype and in their
    options' shapes. Each is evaluated only on its own runs. On a CPU, each core does one run at a
    time, so results do not depend on `chunk_size` or `devices` in any bit. On an accelerator, a
    run that reaches its `target` or `tolerance` gives its place to one that has not begun.

    Args:
        problems: a list of `Problem`.
        seeds: integer seeds, such as `range(1000)`, or an array of JAX keys.
        target: one for all problems, or one for each.
        devices: where to run; by default all of `jax.devices()`, on every process.
        chunk_size: the most runs that one device works on at a time. Lower it if the objective
            needs much memory.
        keep_state: also return each run's state, which takes far more memory than the rest.
        checkpoint: a folder that keeps the finished runs, so that the same call does not do
            them again.

    The other arguments are those of `run`.

    Returns:
        A `Result` of NumPy arrays with leading axes (problem, run). If the problems differ in
        the shape of `x`, `history` or `state`, that field is a tuple with one entry for each.

    >>> problems = [
    ...     rdide_jax.Problem(lambda x: jnp.sum(x**2), [-5, -5], [5, 5]),
    ...     rdide_jax.Problem(lambda x, c: jnp.abs(x - c).sum(), [0, 0], [9, 9], args=(3.0,)),
    ... ]
    >>> result = rdide_jax.run_many(problems, range(20), target=1e-4)
    >>> result.x.shape, bool(result.success.all())
    ((2, 20, 2), True)
    """
    shared = {"config": config, "max_evaluations": max_evaluations, "tolerance": tolerance}
    shared |= {"polish": polish, "history": history}
    refuse_forked_process()
    words = _read_seeds(seeds)
    targets = _read_targets(problems, target)
    chunking = read_chunking(devices, chunk_size)

    def read(index: int, release: Defaults | None) -> tuple[Task, Plan]:
        problem = problems[index]
        try:
            options = options_of(problem, shared | {"target": targets[index]})
            task = read_task(options, len(words) * bool(problem.args_per_run), release)
            plan = read_plan(options, task.start)
            start, objective, plan = meshes.move_to(
                chunking.mesh, (task.start, task.objective, plan)
            )
        except (TypeError, ValueError) as error:
            error.add_note(f"This is about problems[{index}].")
            raise
        return replace(task, start=start, objective=objective), plan

    tasks, plans = zip(*(read(index, None) for index in range(len(problems))), strict=True)
    if release := release_of_job(checkpoint, [task.start for task in tasks], has_starts):
        tasks, plans = zip(*(read(index, release) for index in range(len(problems))), strict=True)
    groups: dict[Any, list[Task]] = defaultdict(list)
    for task in tasks:
        groups[task.signature].append(task)
    batches = [
        Batch(task, groups[task.signature], plan, words, chunking.mesh, bool(keep_state))
        for task, plan in zip(tasks, plans, strict=True)
    ]
    finished = Finished(batches, checkpoint, checkpoint_seconds)

    def results() -> list[Any]:
        return [_as_users_see_it(finished.joined(index), task) for index, task in enumerate(tasks)]

    note = "The finished runs of each problem are in this exception's `partial_result`."
    with losing_nothing(lambda: (results(), note), finished.save):
        _run_batches(batches, finished, chunking, bool(progress))
    return _stack(results())


def _run_batches(
    batches: list[Batch], finished: Finished, chunking: Chunking, progress: bool
) -> None:
    runs = len(batches[0].words)
    sized = [_sized(batch, chunking, finished.saves) for batch in batches]
    batches, plans = [batch for batch, _ in sized], chunking.chunks(runs, [n for _, n in sized])
    # A chunk that an earlier call has done in part is done again whole, so its shape stays.
    work = [
        (index, chunk)
        for index, chunks in enumerate(plans)
        for chunk in chunks
        if chunk[-1] >= finished.count(index)
    ]
    with closing(chunking.results(batches[index].bind(chunk) for index, chunk in work)) as pieces:
        for index, chunk in work:
            if progress:
                show_progress((index + chunk[0] / runs) / len(batches))
            wanted = slice(finished.count(index) - chunk[0], runs - chunk[0])
            finished.add(index, take(next(pieces), wanted))
    if progress:
        finish_progress()


def _sized(batch: Batch, chunking: Chunking, saves: bool) -> tuple[Batch, int]:
    """The batch with its lanes, and the most runs that a chunk gives to each device."""
    runs, numbers = len(batch.words), batch.numbers_per_run
    size = chunking.runs_at_a_time(runs, numbers, batch.largest_array, batch.bytes_for)
    if meshes.is_cpu(batch.mesh) or not batch.ends_unevenly:
        return batch, size
    lanes, size = chunking.with_a_queue(size, numbers, batch.bytes_outside_a_lane, saves)
    return replace(batch, lanes=lanes), size


def _read_seeds(seeds: Any) -> np.ndarray:
    if is_traced(seeds):
        raise TypeError("run_many cannot be used under jit or vmap; use jax.vmap of run there.")
    if not (isinstance(seeds, Sequence) or np.ndim(seeds)) or not len(seeds):
        raise TypeError(
            f"seeds must hold a seed or key for each run, such as range(50), but is {seeds!r}."
        )
    return np.asarray(random.rows_of_words(seeds))


def _read_targets(problems: Sequence[Problem], target: Any) -> list[Any]:
    listed = isinstance(problems, Sequence) and len(problems) > 0
    if not (listed and all(isinstance(problem, Problem) for problem in problems)):
        raise TypeError(f"problems must be a list of rdide_jax.Problem, but is {problems!r}.")
    if np.ndim(target) == 0:
        return [target] * len(problems)
    if len(target) != len(problems):
        raise ValueError(f"target has {len(target)} entries for {len(problems)} problems.")
    return list(target)


def _as_users_see_it(result: Result | None, task: Task) -> Result | None:
    if result is None:
        return None
    layout = task.objective.layout
    state = result.state and replace(result.state, layout=layout)
    front = result.front and replace(result.front, x=layout.unflatten(result.front.x))
    return replace(result, x=layout.unflatten(result.x), state=state, front=front)


def _stack(results: list[Result]) -> Result:
    def stack(name: str) -> Any:
        entries = [getattr(result, name) for result in results]
        forms = {
            (jax.tree.structure(entry), tuple(map(np.shape, jax.tree.leaves(entry))))
            for entry in entries
        }
        if len(forms) > 1:
            return tuple(entries)
        return jax.tree.map(lambda *parts: np.stack(parts), *entries)

    return Result(**{field.name: stack(field.name) for field in dataclasses.fields(Result)})

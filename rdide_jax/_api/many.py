"""Many problems by many seeds in one call."""

import dataclasses
import os
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from rdide_jax._api.problem import Problem, options_of
from rdide_jax._base import random
from rdide_jax._base.forks import refuse_forked_process
from rdide_jax._base.memory import host_memory
from rdide_jax._base.meshes import outside_callers_mesh
from rdide_jax._base.progress import finish_progress, show_progress
from rdide_jax._base.pytree import is_traced, module_for, take
from rdide_jax._checkpoint.defaults import Defaults, release_of_job
from rdide_jax._checkpoint.identity import has_starts
from rdide_jax._core.config import Config
from rdide_jax._domain.layout import Layout
from rdide_jax._drive.compiled import devices as meshes
from rdide_jax._drive.compiled.many.chunk import Batch
from rdide_jax._drive.compiled.many.chunking import read_chunking
from rdide_jax._drive.compiled.many.finished import Finished
from rdide_jax._drive.compiled.many.task import Task, grouped, read_task
from rdide_jax._drive.supervision import losing_nothing
from rdide_jax._lifecycle.plan import Plan, read_plan
from rdide_jax._lifecycle.record import refuse_large, row_bytes
from rdide_jax._lifecycle.result import Result, in_layout
from rdide_jax._lifecycle.start import Start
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
    patience: int | None = None,
    record: bool = False,
) -> Result:
    """Run every problem with every seed. Entry `[f, r]` is `run` on problem f with seed r.

    Problems of one dimension share compiled programs, if they agree in dtype and in their
    options' shapes. Each is evaluated only on its own runs. On a CPU, each core does one run at a
    time, so results do not depend on `chunk_size` or `devices` in any bit. On an accelerator, a
    run that ends before its budget is spent gives its place to one that has not begun.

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
        the shape of `x`, `history`, `trials` or `state`, that field is a tuple with one entry for
        each.

    >>> problems = [
    ...     rdide_jax.Problem(lambda x: jnp.sum(x**2), [-5, -5], [5, 5]),
    ...     rdide_jax.Problem(lambda x, c: jnp.abs(x - c).sum(), [0, 0], [9, 9], args=(3.0,)),
    ... ]
    >>> result = rdide_jax.run_many(problems, range(20), target=1e-4)
    >>> result.x.shape, bool(result.success.all())
    ((2, 20, 2), True)
    """
    shared = {"config": config, "max_evaluations": max_evaluations, "tolerance": tolerance}
    shared |= {"polish": polish, "history": history, "patience": patience, "record": record}
    refuse_forked_process()
    words = read_seeds(seeds)
    settings = [shared | {"target": own} for own in read_targets(problems, target)]
    batches = read_batches(problems, settings, words, devices, chunk_size, keep_state, checkpoint)
    check_records(batches)
    finished = Finished(batches, checkpoint, checkpoint_seconds)
    results = run_batches(batches, finished, show_progress if progress else lambda _: None)
    if progress:
        finish_progress()
    return stacked(results)


def read_batches(
    problems: Sequence[Problem],
    settings: list[dict[str, Any]],
    words: np.ndarray,
    devices: Sequence[Any] | None,
    chunk_size: int | None,
    keep_state: bool,
    checkpoint: str | os.PathLike[str] | None,
) -> list[Batch]:
    """One for each problem. `settings` has its options that are not a problem's own."""
    chunking = read_chunking(devices, chunk_size)

    def read(index: int, release: Defaults | None) -> tuple[Task, Plan]:
        problem = problems[index]
        try:
            options = options_of(problem, settings[index])
            task = read_task(options, len(words) * bool(problem.args_per_run), release)
            plan = read_plan(options, task.start)
            parts = task.start, task.objective, plan
            start, objective, plan = meshes.move_to(chunking.mesh, parts)
        except (TypeError, ValueError) as error:
            error.add_note(f"This is about problems[{index}].")
            raise
        return replace(task, start=start, objective=objective), plan

    def read_all(release: Defaults | None) -> Any:
        return zip(*(read(index, release) for index in range(len(problems))), strict=True)

    def starts_in(release: Defaults) -> list[Start]:
        return [read(index, release)[0].start for index in range(len(problems))]

    tasks, plans = read_all(None)
    if release := release_of_job(checkpoint, [task.start for task in tasks], starts_in, has_starts):
        tasks, plans = read_all(release)
    if any(task.objective.calls_back for task in tasks):
        chunking = chunking.one_call_at_a_time(is_free=devices is None)
        tasks, plans = read_all(release)
    groups = grouped(tasks, meshes.is_cpu(chunking.mesh))
    return [
        Batch(task, groups[task], plan, words, chunking, bool(keep_state))
        for task, plan in zip(tasks, plans, strict=True)
    ]


def check_records(batches: list[Batch]) -> None:
    tables = [
        (rows, row_bytes(task.objective, task.start.config.population_size, task.start.layout))
        for task, rows in ((batch.task, batch.plan.trial_rows) for batch in batches)
        if rows is not None
    ]
    if tables:
        refuse_large(tables, host_memory(), len(batches[0].words))


def run_batches(
    batches: list[Batch], finished: Finished, report: Callable[[float], None]
) -> list[Result]:
    """Each problem's runs. `report` is given the share that is done."""

    def results() -> list[Any]:
        pairs = enumerate(batches)
        return [
            in_structure(finished.joined(index), batch.task.objective.layout)
            for index, batch in pairs
        ]

    runs, chunking = len(batches[0].words), batches[0].chunking
    note = "The finished runs of each problem are in this exception's `partial_result`."
    with losing_nothing(lambda: (results(), note), finished.save):
        sized, sizes = zip(*(_sized(batch, finished.saves) for batch in batches), strict=True)
        # A chunk that an earlier call has done in part is done again whole, so its shape stays.
        work = [
            (index, chunk)
            for index, chunks in enumerate(chunking.chunks(runs, list(sizes)))
            for chunk in chunks
            if chunk[-1] >= finished.count(index)
        ]
        with closing(chunking.results(sized[index].bind(chunk) for index, chunk in work)) as pieces:
            for index, chunk in work:
                report((index + chunk[0] / runs) / len(batches))
                wanted = slice(finished.count(index) - chunk[0], runs - chunk[0])
                finished.add(index, take(next(pieces), wanted))
    return results()


def _sized(batch: Batch, saves: bool) -> tuple[Batch, int]:
    """The batch with its lanes, and the most runs that a chunk gives to each device."""
    runs, numbers, chunking = len(batch.words), batch.numbers_per_run, batch.chunking
    size = chunking.runs_at_a_time(runs, numbers, batch.largest_array, batch.bytes_for)
    if meshes.is_cpu(batch.mesh) or not batch.ends_unevenly:
        return batch, size
    lanes, size = chunking.with_a_queue(size, numbers, batch.bytes_outside_a_lane, saves)
    return replace(batch, lanes=lanes), size


def read_seeds(seeds: Any) -> np.ndarray:
    if is_traced(seeds):
        raise TypeError("run_many cannot be used under jit or vmap; use jax.vmap of run there.")
    if not (isinstance(seeds, Sequence) or np.ndim(seeds)) or not len(seeds):
        raise TypeError(
            f"seeds must hold a seed or key for each run, such as range(50), but is {seeds!r}."
        )
    return np.asarray(random.rows_of_words(seeds))


def read_targets(problems: Sequence[Problem], target: Any) -> list[Any]:
    listed = isinstance(problems, Sequence) and len(problems) > 0
    if not (listed and all(isinstance(problem, Problem) for problem in problems)):
        raise TypeError(f"problems must be a list of rdide_jax.Problem, but is {problems!r}.")
    if np.ndim(target) == 0:
        return [target] * len(problems)
    if len(target) != len(problems):
        raise ValueError(f"target has {len(target)} entries for {len(problems)} problems.")
    return list(target)


def in_structure(result: Result | None, layout: Layout) -> Result | None:
    """One problem's runs, whose flat points get the user's structure."""
    if result is None:
        return None
    state = result.state and replace(result.state, layout=layout)
    front, trials = in_layout(result.front, layout), in_layout(result.trials, layout)
    return replace(result, x=layout.unflatten(result.x), state=state, front=front, trials=trials)


def stacked(results: Sequence[Result | None]) -> Result:
    def stack(name: str) -> Any:
        entries = [result and getattr(result, name) for result in results]
        forms = {
            (jax.tree.structure(entry), tuple(map(np.shape, jax.tree.leaves(entry))))
            for entry in entries
        }
        if len(forms) > 1:
            return tuple(entries)
        return jax.tree.map(lambda *parts: module_for(parts[0]).stack(parts), *entries)

    return Result(**{field.name: stack(field.name) for field in dataclasses.fields(Result)})

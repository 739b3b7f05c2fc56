"""Many problems by many seeds in one call."""

import dataclasses
import os
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from rdide_jax._algorithms.solver import Solver
from rdide_jax._api.problem import Problem, options_of
from rdide_jax._jax.progress import finish_progress, show_progress
from rdide_jax._jax.pytree import is_traced, module_for
from rdide_jax._jax.settings import outside_callers_mesh, refuse_forked_process
from rdide_jax._jobs.supervision import losing_nothing
from rdide_jax._many.chunking import pieces
from rdide_jax._many.finished import Finished
from rdide_jax._many.group import distinct, grouped
from rdide_jax._many.task import Job, Reader, Task
from rdide_jax._numerics import random
from rdide_jax._problem.layout import Layout
from rdide_jax._problem.ranges import read_count
from rdide_jax._run import devices as meshes
from rdide_jax._run.record import refuse_large, row_bytes
from rdide_jax._run.result import Result, in_layout
from rdide_jax._run.start import Start
from rdide_jax._state.config import Config
from rdide_jax._storage.identity import has_starts
from rdide_jax._storage.settings import Defaults, defaults_of_job
from rdide_jax._system.memory import host_memory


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
    options' shapes, and those that differ only in `args` cost no more than seeds do. Each is
    evaluated only on its own runs. On a CPU, each core does one run at a time, so results do not
    depend on `chunk_size` or `devices` in any bit. On an accelerator, the runs of all those
    problems take each generation together. If one problem's runs fill the device, the problems take
    turns, and a run that ends early gives its place to one that has not begun.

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
    tasks = read_tasks(problems, settings, words, devices, chunk_size, keep_state, checkpoint)
    check_records(tasks)
    finished = Finished(tasks, checkpoint, checkpoint_seconds)
    results = run_tasks(tasks, finished, show_progress if progress else lambda _: None)
    if progress:
        finish_progress()
    return stacked(results)


def read_tasks(
    problems: Sequence[Problem],
    settings: list[dict[str, Any]],
    words: np.ndarray,
    devices: Sequence[Any] | None,
    chunk_size: int | None,
    keep_state: bool,
    checkpoint: str | os.PathLike[str] | None,
) -> list[Task]:
    """Read a task for each problem. `settings` has its options that are not a problem's own."""
    mesh = meshes.read_devices(jax.devices() if devices is None else devices)
    chunk_size = None if chunk_size is None else read_count("chunk_size", chunk_size, 1)
    job = Job(words, mesh, bool(keep_state), chunk_size, threads=chunk_size)

    def read(defaults: Defaults | None) -> list[Task]:
        reader, tasks = Reader(job, defaults), []
        for index, (problem, own) in enumerate(zip(problems, settings, strict=True)):
            try:
                tasks.append(reader.task(options_of(problem) | own, bool(problem.args_per_run)))
            except (TypeError, ValueError) as error:
                error.add_note(f"This is about problems[{index}].")
                raise
        return tasks

    def starts_in(defaults: Defaults) -> list[Start]:
        return [task.start for task in read(defaults)]

    tasks = read(None)
    if defaults := defaults_of_job(
        checkpoint, [task.start for task in tasks], starts_in, has_starts
    ):
        tasks = read(defaults)
    if any(task.objective.calls_back for task in _one_for_each_function(tasks)[0]):
        # Python may not be thread-safe, so it is called only from the devices that the user names.
        if devices is None:
            firsts = {device.process_index: device for device in reversed(mesh.devices)}
            mesh = meshes.read_devices([firsts[index] for index in sorted(firsts)])
        job = replace(job, mesh=mesh, threads=min(chunk_size or mesh.size, mesh.size))
        tasks = read(defaults)
    return tasks


def _one_for_each_function(tasks: list[Task]) -> tuple[list[Task], np.ndarray]:
    return distinct(tasks, lambda task: (id(task.objective.traces), id(task.start)))


def check_records(tasks: list[Task]) -> None:
    if recorded := [task for task in tasks if task.plan.trial_rows is not None]:
        firsts, places = _one_for_each_function(recorded)
        widths = [
            row_bytes(task.objective, task.start.config.population_size, task.start.layout)
            for task in firsts
        ]
        tables = [
            (task.plan.trial_rows or 0, widths[place])
            for task, place in zip(recorded, places, strict=True)
        ]
        refuse_large(tables, host_memory(), len(tasks[0].job.words))


def run_tasks(
    tasks: list[Task], finished: Finished, report: Callable[[float], None]
) -> list[Result]:
    """Each problem's runs. `report` is given the share that is done."""

    def results() -> list[Any]:
        layouts = (task.objective.layout for task in tasks)
        return list(map(in_structure, map(finished.joined, range(len(tasks))), layouts))

    total = len(tasks) * len(tasks[0].job.words)
    note = "The finished runs of each problem are in this exception's `partial_result`."
    with losing_nothing(lambda: (results(), note), finished.save):
        report(finished.counts.sum() / total)
        with closing(pieces(grouped(tasks), finished.counts, finished.saves)) as found:
            for place, piece in found:
                finished.add(place, piece)
                report(finished.counts.sum() / total)
    return results()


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
    """Give the flat points of one problem's runs the user's structure."""
    if result is None:
        return None
    state = result.state and replace(result.state, layout=layout)
    front, trials = in_layout(result.front, layout), in_layout(result.trials, layout)
    return replace(result, x=layout.unflatten(result.x), state=state, front=front, trials=trials)


def stacked(results: Sequence[Result | None]) -> Result:
    def stack(name: str) -> Any:
        entries = [result and getattr(result, name) for result in results]
        leaves, structures = zip(*map(jax.tree.flatten, entries), strict=True)
        shapes = {tuple(leaf.shape for leaf in own) for own in leaves}
        if len(shapes) > 1 or len(set(structures)) > 1:
            return tuple(entries)
        parts = zip(*leaves, strict=True)
        return jax.tree.unflatten(structures[0], [module_for(own[0]).array(own) for own in parts])

    return Result(**{field.name: stack(field.name) for field in dataclasses.fields(Result)})

"""Many problems by many seeds in one call."""

import dataclasses
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from rdide_jax._algorithm.config import Config
from rdide_jax._base import random
from rdide_jax._base.compile import bind_compiled
from rdide_jax._base.progress import finish_progress, show_progress
from rdide_jax._base.pytree import is_traced, take
from rdide_jax._domain.layout import Layout
from rdide_jax._loop.devices import move_to, outside_callers_mesh
from rdide_jax._loop.driver import Plan, read_plan
from rdide_jax._loop.polish import check_polish
from rdide_jax._loop.result import Result
from rdide_jax._runners.chunk import Job, run_chunk
from rdide_jax._runners.problem import Problem, Task, read_problem
from rdide_jax._runners.workers import Workers, read_workers


@outside_callers_mesh()
def run_many(
    problems: Sequence[Problem],
    seeds: Any,
    *,
    config: Config | None = None,
    max_evaluations: int | None = None,
    target: float | Sequence[float] | None = None,
    tolerance: float | None = None,
    polish: Any = False,
    history: bool | int = False,
    progress: bool = False,
    devices: Sequence[Any] | None = None,
    chunk_size: int | None = None,
    keep_state: bool = False,
) -> Result:
    """Run every problem with every seed. Entry `[f, r]` is `run` on problem f with seed r.

    Problems of one dimension share a compiled program, if they agree in dtype and in having
    constraints, integers and `x0`. Each is evaluated only on its own runs. On a CPU, each core
    does one run at a time, so results do not depend on `chunk_size` or `devices` in any bit.

    Args:
        problems: a list of `Problem`.
        seeds: integer seeds, such as `range(1000)`, or an array of JAX keys.
        target: one for all problems, or one for each.
        devices: where to run; by default all of `jax.devices()`, on every process.
        chunk_size: the most runs that one device works on at a time. Lower it if the objective
            needs much memory.
        keep_state: also return each run's state, which takes far more memory than the rest.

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
    words = _read_seeds(seeds)
    targets = _read_targets(problems, target)
    workers = read_workers(devices, chunk_size)
    tasks, plans = [], []
    for index, (problem, goal) in enumerate(zip(problems, targets, strict=True)):
        try:
            task = read_problem(problem, config, len(words))
            plan = read_plan(task.start, max_evaluations, goal, tolerance, history, False, polish)
            check_polish(plan.polish, task.objective)
            start, objective, plan = move_to(workers.mesh, (task.start, task.objective, plan))
        except (TypeError, ValueError) as error:
            error.add_note(f"This is about problems[{index}].")
            raise
        tasks.append(replace(task, start=start, objective=objective))
        plans.append(plan)
    return _stack(_run_tasks(tasks, plans, words, workers, bool(keep_state), bool(progress)))


def _run_tasks(
    tasks: list[Task],
    plans: list[Plan],
    words: np.ndarray,
    workers: Workers,
    keep_state: bool,
    progress: bool,
) -> list[Result]:
    groups: dict[Any, list[Task]] = defaultdict(list)
    for task in tasks:
        groups[task.signature].append(task)
    chunks = workers.chunks(len(words), list(map(_numbers_per_run, tasks, plans)))

    def calls() -> Iterator[Callable[[], Result]]:
        for task, plan, own_chunks in zip(tasks, plans, chunks, strict=True):
            group = groups[task.signature]
            which, objectives = np.int32(group.index(task)), [other.objective for other in group]
            job = Job(which, task.start, plan, objectives, workers.mesh, keep_state)
            per_run = words, [other.own_args for other in group]
            yield from (bind_compiled(run_chunk, job, *take(per_run, runs)) for runs in own_chunks)

    results: list[Result] = []
    with closing(workers.results(calls())) as pieces:
        for task, own_chunks in zip(tasks, chunks, strict=True):
            own_pieces = []
            for number in range(len(own_chunks)):
                if progress:
                    show_progress((len(results) + number / len(own_chunks)) / len(tasks))
                own_pieces.append(next(pieces))
            results.append(_join(own_pieces, len(words), task.objective.layout))
    if progress:
        finish_progress()
    return results


def _numbers_per_run(task: Task, plan: Plan) -> int:
    population = task.start.config.population_size * task.start.layout.size
    return max(population, 0 if plan.recorder is None else plan.recorder.rows // 4)


def _read_seeds(seeds: Any) -> np.ndarray:
    if is_traced(seeds):
        raise TypeError("run_many cannot be used under jit or vmap; use jax.vmap of run there.")
    if isinstance(seeds, Array):
        typed = jax.dtypes.issubdtype(seeds.dtype, jax.dtypes.prng_key)
        if seeds.ndim:
            seeds = np.asarray(jax.random.key_data(seeds) if typed else seeds)
    if not (isinstance(seeds, Sequence | np.ndarray) and len(seeds)):
        raise TypeError(
            f"seeds must hold a seed or key for each run, such as range(50), but is {seeds!r}."
        )
    return np.stack([np.asarray(random.key_words(seed)) for seed in seeds])


def _read_targets(problems: Sequence[Problem], target: Any) -> list[Any]:
    listed = isinstance(problems, Sequence) and len(problems) > 0
    if not (listed and all(isinstance(problem, Problem) for problem in problems)):
        raise TypeError(f"problems must be a list of rdide_jax.Problem, but is {problems!r}.")
    if np.ndim(target) == 0:
        return [target] * len(problems)
    if len(target) != len(problems):
        raise ValueError(f"target has {len(target)} entries for {len(problems)} problems.")
    return list(target)


def _join(pieces: list[Result], runs: int, layout: Layout) -> Result:
    result = jax.tree.map(lambda *parts: np.concatenate(parts)[:runs], *pieces)
    state = result.state and replace(result.state, layout=layout)
    return replace(result, x=layout.unflatten(result.x), state=state)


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

"""A whole study in one call."""

import contextlib
import hashlib
import os
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from rdide_jax._algorithms.solver import Solver
from rdide_jax._api.many import (
    check_records,
    read_seeds,
    read_targets,
    read_tasks,
    run_tasks,
    stacked,
)
from rdide_jax._api.problem import BuiltIn, Exact, Problem
from rdide_jax._jax.progress import finish_progress, show_progress
from rdide_jax._jax.settings import has_x64, outside_callers_mesh, refuse_forked_process
from rdide_jax._many.finished import Finished
from rdide_jax._many.task import Task
from rdide_jax._problem.ranges import Range
from rdide_jax._run.history import Milestones
from rdide_jax._run.result import Result
from rdide_jax._state.config import Config
from rdide_jax._storage.journal import DifferentProblem
from rdide_jax._storage.store import local_folder
from rdide_jax._study import tables
from rdide_jax._study.comparison import Comparison
from rdide_jax._study.iohanalyzer import file_name
from rdide_jax._study.rescoring import rescored
from rdide_jax._study.runs import TARGETS, Runs

Contender = tuple[list[Task], Finished]  # of one configuration

_MINIMUM = Range("minimum", -np.finfo(float).max, np.finfo(float).max)


@outside_callers_mesh()
def compare(
    configs: Mapping[Any, Config | Solver],
    problems: Sequence[Problem] | Mapping[Any, Problem],
    seeds: Any,
    *,
    max_evaluations: int | None = None,
    target: float | Sequence[float] | None = None,
    tolerance: float | None = None,
    polish: Any = False,
    history: bool | int = False,
    progress: bool = True,
    devices: Sequence[Any] | None = None,
    chunk_size: int | None = None,
    keep_state: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 60,
    patience: int | None = None,
    record: bool = False,
) -> Comparison:
    """Run every configuration on every problem with every seed, and compare them.

    Args:
        configs: a dict from names to configurations. The others are tested against the first.
        problems: a list of `Problem`, or a dict from names to them.
        max_evaluations: the same for all. By default it is the least of their own defaults.
        target: the value at which a run stops with success; one for all problems, or one for
            each. Without one, success is the last of `Comparison.targets`, if the problem has a
            `minimum`. Only the runs of a built-in problem without noise then stop there.
        checkpoint: a folder that keeps the finished runs. Further configurations can be added to
            a study, and only those are then run.

    The other arguments are those of `run_many`. A study with a problem from `rdide_jax.problems`
    is in float64, unless that was given a dtype. JAX's own setting stays as it is.

    An exception, such as Ctrl-C, carries `partial_result`: by name, each finished configuration's
    `Result`, and for the one that was running, a list with each problem's finished runs.

    >>> configs = {"RDIDE": rdide_jax.published(), "jDE": rdide_jax.rivals.jde()}
    >>> problems = [rdide_jax.problems.make(name, 5, key=0) for name in ("F1", "F9")]
    >>> comparison = rdide_jax.compare(configs, problems, range(10), progress=False)
    >>> comparison.errors.shape, bool(comparison.success.all())
    ((2, 2, 10), True)
    """
    refuse_forked_process()
    named, (names, listed) = _read_configs(configs), _read_problems(problems)
    words, given = read_seeds(seeds), read_targets(listed, target)
    minima = [None if one.minimum is None else float(_MINIMUM.read(one.minimum)) for one in listed]
    shared = {"tolerance": tolerance, "polish": polish, "history": history}
    shared |= {"patience": patience, "record": record}

    def read_jobs(listed: list[Problem], stops: list[Any]) -> dict[str, Contender]:
        """All are read before any is run, so that a mistake costs no time."""

        def read(name: str, budgets: list[Any]) -> list[Task]:
            settings = [
                shared | {"config": named[name], "max_evaluations": budget, "target": stop}
                for budget, stop in zip(budgets, stops, strict=True)
            ]
            with _about(name):
                path = _folder(checkpoint, name)
                return read_tasks(listed, settings, words, devices, chunk_size, keep_state, path)

        budgets: list[Any] = [max_evaluations] * len(listed)
        if max_evaluations is None:
            budgets = np.min(
                [list(map(_budget, read(name, budgets))) for name in named], 0
            ).tolist()
        jobs = {}
        for name in named:
            tasks = list(map(_with_milestones, read(name, budgets), minima))
            with _about(name):
                path = _folder(checkpoint, name)
                jobs[name] = tasks, Finished(tasks, path, checkpoint_seconds, name)
        check_records([task for tasks, _ in jobs.values() for task in tasks])
        return jobs

    def stops(trusts: Callable[[Problem], bool]) -> list[Any]:
        return [
            least + TARGETS[-1]
            if own is None and least is not None and trusts(one) and not one.noisy
            else own
            for one, own, least in zip(listed, given, minima, strict=True)
        ]

    with contextlib.ExitStack() as precision:
        if any(isinstance(problem, Exact) for problem in listed) and not has_x64():
            precision.enter_context(jax.enable_x64(True))
        try:
            jobs = read_jobs(list(map(_in_float64, listed)), stops(_is_built_in))
        except DifferentProblem as refusal:
            # A study goes on as it began. Before 0.5, that was in JAX's precision, and any run
            # stopped at its problem's minimum.
            precision.close()
            try:
                jobs = read_jobs(listed, stops(lambda _: True))
            except DifferentProblem:
                raise refusal from None
        results = _results(jobs, progress)
        runs = [
            _runs([(jobs[name][0][index], results[name][index]) for name in jobs], *own)
            for index, own in enumerate(
                zip(names, minima, given, map(_is_built_in, listed), strict=True)
            )
        ]
    distinct = _distinct(names, runs)
    for note in tables.notes_on_minima(distinct, runs):
        warnings.warn(note, RuntimeWarning, stacklevel=3)
    return Comparison(
        tuple(named), distinct, {name: _plain(results[name]) for name in results}, runs
    )


def _results(jobs: dict[str, Contender], progress: bool) -> dict[str, list[Result]]:
    results: dict[str, list[Result]] = {}

    def report(share: float) -> None:
        if progress:
            show_progress((len(results) + share) / len(jobs))

    for name, job in jobs.items():
        try:
            results[name] = run_tasks(*job, report)
        except BaseException as error:
            begun = [
                own and _without_milestones(own) for own in getattr(error, "partial_result", [])
            ]
            finished = {done: _plain(own) for done, own in results.items()}
            vars(error)["partial_result"] = finished | {name: begun}
            error.add_note(f"It is a dict by name, in which {name!r} is not finished.")
            raise
    if progress:
        finish_progress()
    return results


def _is_built_in(problem: Problem) -> bool:
    """Then its minimum is certain, and its values have the scale that `TARGETS` was made for."""
    return isinstance(problem, BuiltIn)


def _in_float64(problem: Problem) -> Problem:
    def widened(leaf: Any) -> Any:
        return np.asarray(leaf, float) if getattr(leaf, "dtype", None) == np.float32 else leaf

    return jax.tree.map(widened, problem) if isinstance(problem, Exact) else problem


def _read_configs(configs: Any) -> dict[str, Any]:
    if not (isinstance(configs, Mapping) and configs):
        raise TypeError(
            'configs must be a dict from names to configurations, such as {"RDIDE": '
            f"rdide_jax.published()}}, but is {configs!r}."
        )
    named = {str(name): config for name, config in configs.items()}
    if len(named) < len(configs):
        raise ValueError(f"The names of configs must differ as text, but are {list(configs)}.")
    return named


def _read_problems(problems: Any) -> tuple[list[str], list[Problem]]:
    listed = list(problems.values()) if isinstance(problems, Mapping) else problems
    read_targets(listed, None)  # which checks them
    for index, problem in enumerate(listed):
        if problem.objectives is not None:
            raise ValueError(
                f"compare ranks runs by a single value, so it does not go with the objectives of "
                f"problems[{index}]. Use run_many, and compare the fronts."
            )
    if isinstance(problems, Mapping):
        return list(map(str, problems)), listed
    own = (getattr(problem.fn, "__name__", "<>") for problem in listed)
    own = (name if name.isidentifier() else f"problem {index}" for index, name in enumerate(own))
    return [str(one.name or name) for one, name in zip(listed, own, strict=True)], list(listed)


def _distinct(names: list[str], runs: list[Runs]) -> tuple[str, ...]:
    """Problems of one name are told apart by their dimensions, or else by their places."""
    for endings in (
        [f"{own.dimension}-D" for own in runs],
        [f"problem {n}" for n in range(len(runs))],
    ):
        counts, longer = Counter(names), [f"{a}, {b}" for a, b in zip(names, endings, strict=True)]
        names = [
            new if counts[old] > 1 and longer.count(new) < counts[old] else old
            for old, new in zip(names, longer, strict=True)
        ]
    return tuple(names)


@contextlib.contextmanager
def _about(name: str) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError) as error:
        error.add_note(f"This is about configs[{name!r}].")
        raise


def _folder(checkpoint: Any, name: str) -> Path | None:
    digest = hashlib.sha256(name.encode(errors="backslashreplace")).hexdigest()[:8]
    return None if checkpoint is None else local_folder(checkpoint) / f"{file_name(name)}_{digest}"


def _budget(task: Task) -> int:
    return int(task.plan.whole_stop.max_evaluations)


def _with_milestones(task: Task, minimum: float | None) -> Task:
    levels = np.empty(0) if minimum is None else minimum + TARGETS
    with np.errstate(over="ignore"):
        levels = levels.astype(task.objective.dtype)
    milestones = Milestones.of(levels, _budget(task), task.plan.recorder)
    return replace(task, plan=replace(task.plan, recorder=milestones))


def _plain(results: list[Result]) -> Result:
    return stacked(list(map(_without_milestones, results)))


def _without_milestones(result: Any) -> Result:
    return replace(result, history=result.history[2])


def _runs(
    found: list[tuple[Task, Any]], name: str, minimum: float | None, target: Any, is_built_in: bool
) -> Runs:
    """From each configuration's task and result on one problem."""

    def arrays(task: Task, result: Any) -> tuple[np.ndarray, ...]:
        layout, count = task.objective.layout, len(result.nfev)
        x = layout.flatten(jax.tree.leaves(result.x), layout.dtype, (count,))
        values, margins = result.fun, np.zeros_like(result.fun)
        usable = (result.violation == 0) & (values < np.inf)
        last = np.where(usable, values, np.inf).astype(values.dtype)  # which a polish may have set
        if task.objective.noisy:
            values, margins = rescored(task, x)
        values = np.where(usable & (values < np.inf), values, np.inf).astype(values.dtype)
        course = map(np.column_stack, zip(result.history[:2], (result.nfev, last), strict=True))
        return x, values, np.nan_to_num(margins), result.nfev, *course

    (task, _), columns = found[0], zip(*(arrays(*pair) for pair in found), strict=True)
    return Runs(
        name,
        task.start.layout.size,
        minimum,
        None if target is None else float(target),
        is_built_in,
        task.own_args is not None,
        _budget(task),
        *map(np.stack, columns),
    )

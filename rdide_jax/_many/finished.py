"""The runs of `run_many` that are done, in memory and in its checkpoint."""

import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rdide_jax._algorithms.operators import uniform_points
from rdide_jax._jax import fingerprint
from rdide_jax._jax.pytree import module_for, take, with_classes_of
from rdide_jax._many.group import Group, typed
from rdide_jax._many.task import Task
from rdide_jax._numerics import random
from rdide_jax._numerics.ranking import Score
from rdide_jax._problem.objective import Objective
from rdide_jax._problem.status import Status
from rdide_jax._run.devices import call_on
from rdide_jax._run.recheck import SAMPLE, Stored, Verdict, draws_at
from rdide_jax._run.result import Result
from rdide_jax._run.start import Start
from rdide_jax._run.uncounted import judged, outcomes_at
from rdide_jax._storage.identity import (
    RULES,
    SETUP,
    code_digests,
    describe_recorder,
    digest_arrays,
    digest_of_starts,
    given_points,
    objective_digests,
)
from rdide_jax._storage.journal import Journal

_PROBES = 3  # uniform points, whose smallest values tell how much may have cancelled in a saved one


class Finished:
    """For each problem, the results of its first so many runs."""

    def __init__(
        self,
        tasks: list[Task],
        path: str | os.PathLike[str] | None,
        seconds: float,
        name: str | None = None,
    ) -> None:
        """`name` is that of the configuration, in a comparison."""
        self._beside = {"layouts": [task.objective.layout for task in tasks], "name": name}
        self._pieces: list[list[Result]] = [[] for _ in tasks]
        self.counts, self._unsaved = np.zeros(len(tasks), int), False
        sizes = {task.start.layout.size for task in tasks}
        self._journal = None if path is None else Journal(path, seconds, _digests(tasks), sizes)
        if self._journal is None:
            return
        content, changed = self._journal.read("results", tasks[0].start.layout)
        if self._journal.is_before_versions and all(map(_fits, tasks, content["results"])):
            changed = [part for part in changed if part not in _parts_with_code(tasks[0])]
        if not set(changed) <= {"fn"}:
            raise self._journal.refusal(changed)
        for index, saved in enumerate(content.get("results", ())):
            if saved is not None:
                verdict = partial(_verdict, tasks[index], saved, bool(changed))
                if differences := self._journal.differences(changed, verdict):
                    raise self._journal.refusal(differences)
                if (usable := _as_new_runs_are(tasks[index], saved)) is not None:
                    self._keep(index, usable)

    @property
    def saves(self) -> bool:
        return self._journal is not None

    def _keep(self, index: int, piece: Result) -> None:
        self._pieces[index].append(piece)
        self.counts[index] += len(piece.nfev)

    def add(self, index: int, piece: Result) -> None:
        self._keep(index, piece)
        self._unsaved = True
        if self._journal is not None and self._journal.seconds_left <= 0:
            self.save()

    def joined(self, index: int) -> Result | None:
        if len(self._pieces[index]) < 2:
            return next(iter(self._pieces[index]), None)
        return jax.tree.map(
            lambda *parts: module_for(parts[0]).concatenate(parts), *self._pieces[index]
        )

    def save(self) -> None:
        if self._journal is not None and self._unsaved:
            results = list(map(self.joined, range(len(self._pieces))))
            self._journal.write({"results": results, **self._beside})
            self._unsaved = False


def _parts_with_code(task: Task) -> list[str]:
    has_functions = task.start.config.functions is not None
    return [SETUP] * has_functions + [RULES] * bool(_optimiser(task))


def _optimiser(task: Task) -> Any:
    return None if task.plan.polish is True else task.plan.polish


def _fits(task: Task, saved: Result | None) -> bool:
    """What the runs themselves tell of their box and their budget."""
    if saved is None:
        return True
    start, plan = jax.device_get((task.start, task.plan))
    x, least = saved.x[saved.nfev > 0], plan.stop.max_evaluations - start.config.population_size
    is_spent = (saved.nfev > least) | (saved.status != Status.MAX_EVALUATIONS)
    return bool(
        (x.shape[1], x.dtype) == (start.layout.size, start.layout.dtype)
        and ((start.space.lower <= x) & (x <= start.space.upper)).all()
        and (is_spent & (saved.nfev <= plan.whole_stop.max_evaluations)).all()
    )


def _verdict(task: Task, saved: Result, is_in_doubt: bool) -> Verdict | None:
    """On the saved runs' answers. If the digests agree, only Python can have changed its own."""
    objective, start = task.objective, task.start
    if not (is_in_doubt or objective.calls_back):
        return None
    runs = np.flatnonzero(saved.nfev)[: None if objective.is_cheap else SAMPLE]
    answers = take((saved.x, saved.fun, saved.violation, saved.front, task.own_args), runs)
    verdicts, has_points = jax.device_get(
        call_on(task.job.mesh, _verdicts, objective, start, answers, given_points(start))
    )
    if not has_points.any():
        return None
    agrees, has_changed = take(verdicts, has_points)
    # A result holds no key, and among many draws a few will seem far off by chance.
    return Verdict(agrees.all(), has_changed.mean() > (0.5 if objective.noisy else 0))


def _verdicts(objective: Objective, start: Start, answers: Any, given: Array | None) -> Any:
    size, space = start.config.population_size, start.space.anchored(start.x0)
    tolerance = start.equality_tolerance if start.needs.limit_count else None

    def of_run(answer: Any) -> tuple[Verdict, Array]:
        x, fun, violation, front, args = answer
        evaluate = objective if args is None else replace(objective, args=args)
        score = Score(fun, None if tolerance is None else violation)
        stored = draws_at(x, score, None) if objective.noisy else Stored.of(*take((x, score), None))
        if front is not None:
            zeros = None if tolerance is None else jnp.zeros(len(front.fun), fun.dtype)
            rows = jnp.arange(len(front.fun), dtype=jnp.int32)
            stored = stored.joined(Stored.of(front.x, Score(front.fun, zeros), rows < front.size))
        stored = stored.without(given)

        def usual() -> Array:
            stream = random.first_stream(start.key_words)
            members = uniform_points(stream, random.Purpose.POPULATION, _PROBES, space.window())
            found = outcomes_at(evaluate, size, Stored.of(space.decode(members), score))
            return jnp.nanmin(abs(found.value))

        return judged(evaluate, size, space, tolerance, stored, usual)[0], stored.usable.any()

    return lax.map(of_run, answers)


def _as_new_runs_are(task: Task, saved: Result) -> Result | None:
    """The saved runs; None if the rest could not be joined to them, and so all must be done again.

    That happens when an earlier release has left the job unfinished, and kept other fields.
    """
    runs, is_whole = len(saved.nfev), len(saved.nfev) == len(task.job.words)
    if saved.state is not None:  # with the user's functions, which are never saved
        functions = jax.tree.map(
            lambda part: np.broadcast_to(part, (runs, *np.shape(part))),
            task.start.config.functions,
        )
        state = replace(saved.state, config=replace(saved.state.config, functions=functions))
        saved = replace(saved, state=state)
    if saved.aux is None and is_whole:
        return saved
    new = jax.eval_shape(typed, Group([task], [[0]]).traced.out_info)
    saved = _with_aux_like(saved, new.aux)
    saved = replace(saved, state=saved.state and _with_aux_like(saved.state, new.aux))
    forms = [
        jax.tree.flatten(jax.tree.map(lambda part: str(part.shape), run))
        for run in (take(saved, 0), new)
    ]
    return saved if is_whole or forms[0] == forms[1] else None


def _with_aux_like(saved: Any, like: Any) -> Any:
    if getattr(saved, "trials", None) is not None:
        saved = replace(saved, trials=_with_aux_like(saved.trials, like))
    return replace(saved, aux=with_classes_of(like, saved.aux))


def _digests(tasks: list[Task]) -> dict[str, str]:
    def each(describe: Callable[[Task], object]) -> str:
        return fingerprint.digest([describe(task) for task in tasks])

    def rules(task: Task) -> object:
        plan = task.plan
        # Options of later releases add to the digest only where they are used.
        given = [True, plan.stop.target is not None, plan.stop.tolerance is not None]
        given += [True] * (plan.stop.patience is not None)
        records = ["record"] * (plan.trial_rows is not None)
        own = plan.whole_stop
        stop = digest_arrays([own.max_evaluations, own.target, own.tolerance, own.patience]), given
        return (
            stop,
            describe_recorder(plan.recorder),
            plan.polish and True,
            task.job.keep_state,
            *records,
        )

    def function(task: Task) -> object:
        return list(objective_digests(task.objective).values()), digest_arrays(task.own_args)

    def args(task: Task) -> object:
        return digest_arrays((task.objective.args, task.own_args))

    return {
        "seeds": digest_arrays(tasks[0].job.words),
        "fn": each(function),
        "args": each(args),
        SETUP: digest_of_starts([task.start for task in tasks]),
        RULES: each(rules),
    } | code_digests([task.start.config for task in tasks], _optimiser(tasks[0]))

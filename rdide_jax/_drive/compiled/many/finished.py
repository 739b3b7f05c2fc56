"""The runs of `run_many` that are done, in memory and in its checkpoint."""

import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from rdide_jax._base import fingerprint, random
from rdide_jax._base.pytree import take, with_classes_of
from rdide_jax._base.ranking import Score
from rdide_jax._checkpoint.identity import (
    RULES,
    SETUP,
    code_digests,
    digest_arrays,
    digest_of_starts,
    objective_digests,
)
from rdide_jax._checkpoint.journal import Journal
from rdide_jax._core.operators import uniform_points
from rdide_jax._domain.objective import Objective
from rdide_jax._drive.compiled.devices import call_on
from rdide_jax._drive.compiled.many.chunk import Batch, run_chunk
from rdide_jax._lifecycle.recheck import evaluated_rows, given_points, score_at, still_agrees
from rdide_jax._lifecycle.result import Result
from rdide_jax._lifecycle.start import Start

_PROBES = 3  # uniform points, whose smallest values tell how much may have cancelled in a saved one


class Finished:
    """For each problem, the results of its first so many runs."""

    def __init__(
        self, batches: list[Batch], path: str | os.PathLike[str] | None, seconds: float
    ) -> None:
        self._pieces: list[list[Result]] = [[] for _ in batches]
        self._counts, self._unsaved = [0] * len(batches), False
        self._journal = None if path is None else Journal(path, seconds, _digests(batches))
        if self._journal is None:
            return
        content, changed = self._journal.read("results")
        if changed:
            raise self._journal.refusal(changed)
        for index, saved in enumerate(content.get("results", ())):
            if saved is not None:
                if not _still_holds(batches[index], saved):
                    raise self._journal.refusal(["fn"])
                if (usable := _as_new_runs_are(batches[index], saved)) is not None:
                    self._pieces[index], self._counts[index] = [usable], len(saved.nfev)

    @property
    def saves(self) -> bool:
        return self._journal is not None

    def count(self, index: int) -> int:
        return self._counts[index]

    def add(self, index: int, piece: Result) -> None:
        self._pieces[index].append(piece)
        self._counts[index] += len(piece.nfev)
        self._unsaved = True
        if self._journal is not None and self._journal.seconds_left <= 0:
            self.save()

    def joined(self, index: int) -> Result | None:
        if not self._pieces[index]:
            return None
        return jax.tree.map(lambda *parts: np.concatenate(parts), *self._pieces[index])

    def save(self) -> None:
        if self._journal is not None and self._unsaved:
            results = list(map(self.joined, range(len(self._pieces))))
            self._journal.write({"results": results})
            self._unsaved = False


def _still_holds(batch: Batch, saved: Result) -> bool:
    """A digest tells all about a function that JAX computes, but not about a callback in it."""
    objective, start, own_args = batch.task.objective, batch.task.start, batch.task.own_args
    if objective.is_cheap or objective.noisy or not saved.nfev[0]:
        return True
    known = Score(saved.fun, saved.violation)
    if not len(runs := evaluated_rows(saved.x, known, given_points(start))):
        return True
    if own_args is not None:
        objective = replace(objective, args=take(own_args, runs[0]))

    def score(point: Any) -> Score:
        return jax.device_get(call_on(batch.mesh, _score_at, objective, start, point))

    def usual() -> Score:
        probes = map(score, jax.device_get(call_on(batch.mesh, _uniform_points, start)))
        return jax.tree.map(lambda *parts: np.fmin.reduce(np.abs(parts)), *probes)

    return still_agrees(lambda: score(saved.x[runs[0]]), take(known, runs[0]), usual) is not False


def _score_at(objective: Objective, start: Start, point: Array) -> Score:
    return score_at(objective, point, start.config.population_size, start.equality_tolerance)


def _uniform_points(start: Start) -> Array:
    space, stream = start.space.anchored(start.x0), random.first_stream(start.key_words)
    return space.decode(uniform_points(stream, random.Purpose.POPULATION, _PROBES, space.window()))


def _as_new_runs_are(batch: Batch, saved: Result) -> Result | None:
    """The saved runs; None if the rest could not be joined to them, and so all must be done again.

    That happens when an earlier release has left the job unfinished, and kept other fields.
    """
    runs, is_whole = len(saved.nfev), len(saved.nfev) == len(batch.words)
    if saved.state is not None:  # with the user's functions, which are never saved
        functions = jax.tree.map(
            lambda part: np.broadcast_to(part, (runs, *np.shape(part))),
            batch.task.start.config.functions,
        )
        state = replace(saved.state, config=replace(saved.state.config, functions=functions))
        saved = replace(saved, state=state)
    if saved.aux is None and is_whole:
        return saved
    new = jax.eval_shape(run_chunk, *batch.arguments(np.zeros(batch.mesh.size, int)))
    saved = _with_aux_like(saved, new.aux)
    saved = replace(saved, state=saved.state and _with_aux_like(saved.state, new.aux))
    forms = [
        jax.tree.flatten(jax.tree.map(lambda part: str(part.shape[1:]), runs))
        for runs in (saved, new)
    ]
    return saved if is_whole or forms[0] == forms[1] else None


def _with_aux_like(saved: Any, like: Any) -> Any:
    if getattr(saved, "trials", None) is not None:
        saved = replace(saved, trials=_with_aux_like(saved.trials, like))
    return replace(saved, aux=with_classes_of(like, saved.aux))


def _digests(batches: list[Batch]) -> dict[str, str]:
    def each(describe: Callable[[Batch], object]) -> str:
        return fingerprint.digest([describe(batch) for batch in batches])

    def rules(batch: Batch) -> object:
        plan = batch.plan
        # Options of later releases add to the digest only where they are used.
        given = [True, plan.stop.target is not None, plan.stop.tolerance is not None]
        given += [True] * (plan.stop.patience is not None)
        records = ["record"] * (plan.trial_rows is not None)
        stop = digest_arrays(plan.whole_stop), given
        return stop, str(plan.recorder), plan.polish, batch.keep_state, *records

    def function(batch: Batch) -> object:
        task = batch.task
        return list(objective_digests(task.objective).values()), digest_arrays(task.own_args)

    return {
        "seeds": digest_arrays(batches[0].words),
        "fn": each(function),
        SETUP: digest_of_starts([batch.task.start for batch in batches]),
        RULES: each(rules),
    } | code_digests([batch.task.start.config for batch in batches])

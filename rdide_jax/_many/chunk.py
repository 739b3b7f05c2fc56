"""The compiled program of a chunk: some problems of a group on some seeds, over all devices."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh

from rdide_jax._batch.calling import call_compiled
from rdide_jax._batch.cores import Gains
from rdide_jax._batch.engine import in_lockstep
from rdide_jax._jax.pytree import pytree, static
from rdide_jax._many.group import Column, Group, Run, solve, typed
from rdide_jax._many.refill import Stages, refilled
from rdide_jax._many.several import OneOf, SideBySide
from rdide_jax._run import devices
from rdide_jax._run.loop import begin, proceed
from rdide_jax._run.plan import Loop, finish
from rdide_jax._run.result import Result
from rdide_jax._run.stopping import is_running

Leaves = list[Any]  # of a `Run`, with None for those that another list has


@pytree
class Chunk:
    by_seed: Leaves  # which the devices split
    shared: Leaves
    structure: Any = static()
    by_problem: tuple[bool, ...] = static()  # for each leaf, whether it has that axis
    problems: int = static()  # 0 for one without an axis
    lanes: int | None = static()  # the most runs in lockstep, if the rest are to wait
    mesh: Mesh = static()
    gains: Gains = static()

    def leaves(self, own: Leaves) -> Leaves:
        return [a if b is None else b for a, b in zip(self.shared, own, strict=True)]

    def run(self, leaves: Leaves) -> Run:
        return jax.tree.unflatten(self.structure, leaves)


def chunk_of(group: Group, problems: Any, seeds: np.ndarray, lanes: int | None = None) -> Chunk:
    """`problems` is one place in the group, or a rising array of them."""
    columns, has_axis = group.columns, np.ndim(problems) > 0
    among = jax.tree.map(lambda _: problems, columns)  # the problems whose entries each leaf has
    mapped = jax.tree.map(lambda column: has_axis and column.by_problem, columns)
    if has_axis and isinstance(columns.evaluate, OneOf):
        parts = _side_by_side(group, problems)
        columns, among, mapped = (
            replace(run, evaluate=part)
            for run, part in zip((columns, among, mapped), parts, strict=True)
        )
    flat, structure = jax.tree.flatten(columns)
    arrays = [
        column.at(own, seeds) for column, own in zip(flat, jax.tree.leaves(among), strict=True)
    ]
    by_seed, shared = (
        [
            array if column.by_seed == wanted else None
            for array, column in zip(arrays, flat, strict=True)
        ]
        for wanted in (True, False)
    )
    by_problem, count = tuple(jax.tree.leaves(mapped)), np.size(problems) * has_axis
    return Chunk(by_seed, shared, structure, by_problem, count, lanes, group.job.mesh, group.gains)


def _side_by_side(group: Group, problems: np.ndarray) -> tuple[Any, Any, Any]:
    """The evaluator's columns, the problems of each, and which the `vmap` over problems maps."""
    kinds, firsts, which, counts = np.unique(group.which[problems], True, True, True)
    objectives = [group.columns.evaluate.objectives[kind] for kind in kinds]
    stacked = tuple(tuple(c.by_problem for c in jax.tree.leaves(own)) for own in objectives)
    several = partial(SideBySide, counts=tuple(counts.tolist()), stacked=stacked)
    places = np.arange(len(problems))
    marks = (Column(list(own.astype(np.int32)), places) for own in (which, places - firsts[which]))
    slices = [
        jax.tree.map(lambda _, own=own: own, objective)
        for objective, own in zip(objectives, np.split(problems, firsts[1:]), strict=True)
    ]
    return (
        several(next(marks), objectives, next(marks)),
        several(places, slices, places),
        several(True, jax.tree.map(lambda _: False, objectives), True),
    )


def run_chunk(chunk: Chunk) -> Result:
    """Give an `untyped` result, whose leading axes are (seed, problem), or only the first."""
    return devices.map_over_devices(
        _on_one_device, chunk.mesh, chunk.by_seed, replace(chunk, by_seed=[])
    )


def _on_one_device(by_seed: Leaves, chunk: Chunk) -> Result:
    def run_of(own: Leaves) -> Run:
        return chunk.run(chunk.leaves(own))

    if chunk.problems:
        return jax.vmap(lambda own: _all_problems(chunk, chunk.leaves(own)))(by_seed)
    if chunk.lanes is None or len(jax.tree.leaves(by_seed)[0]) <= chunk.lanes:
        return jax.vmap(lambda own: call_compiled(solve, run_of(own), gains=chunk.gains))(by_seed)
    stages = Stages(
        lambda own: _begin(run_of(own)),
        lambda own, loop, is_busy: _proceed(run_of(own), loop, is_busy=is_busy),
        lambda own, loop: is_running(loop.state, run_of(own).plan.stop),
        lambda own, loop: _finish(run_of(own), loop),
    )
    return refilled(stages, by_seed, chunk.lanes)


def _all_problems(chunk: Chunk, leaves: Leaves) -> Result:
    """Solve all the chunk's problems with one seed."""

    def each(function: Any) -> Any:
        # The places give the axis its size, even if the problems are all alike.
        mapped = in_lockstep(lambda _, *own: function(chunk.run([*own])), (True, *chunk.by_problem))
        return mapped(places, *leaves)

    places, run = lax.iota("int32", chunk.problems), chunk.run(leaves)
    if run.plan.polish is None or not isinstance(run.evaluate, SideBySide):
        return each(solve)

    def polished(pair: tuple[Any, Loop]) -> Result:
        """Polish one problem. That needs derivatives, so here the problems take turns."""
        own = zip(leaves, chunk.by_problem, strict=True)
        run = chunk.run([leaf[pair[0]] if has_axis else leaf for leaf, has_axis in own])
        return _finish(replace(run, evaluate=run.evaluate.alone()), pair[1])

    return lax.map(polished, (places, each(lambda run: _proceed(run, _begin(run)))))


def _begin(run: Run) -> Loop:
    return begin(run.start, typed(run.evaluate), run.plan)


def _proceed(run: Run, loop: Loop, **options: Any) -> Loop:
    return proceed(loop, typed(run.evaluate), run.plan, **options)


def _finish(run: Run, loop: Loop) -> Result:
    return run.kept(finish(loop, typed(run.evaluate), run.plan))

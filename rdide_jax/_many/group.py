"""Problems that share a program. With their seeds, they are one batch of two axes."""

import dataclasses
import functools
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from rdide_jax._batch.calling import trace_call
from rdide_jax._batch.cores import Gains, Table
from rdide_jax._jax.pytree import PyTree, T, is_key, pytree, static
from rdide_jax._many.several import OneOf
from rdide_jax._many.task import Job, Task, identity_of_leaf
from rdide_jax._problem.objective import Objective, outcome_form
from rdide_jax._run import devices
from rdide_jax._run.loop import drive
from rdide_jax._run.plan import Plan
from rdide_jax._run.result import Result
from rdide_jax._run.start import Start
from rdide_jax._run.ways import gains_of


@pytree
class _KeyData:
    """JAX's typed keys, as NumPy can hold them."""

    words: Array
    impl: Any = static()


def untyped(tree: T) -> T:
    def of_leaf(leaf: Any) -> Any:
        return (
            _KeyData(jax.random.key_data(leaf), jax.random.key_impl(leaf)) if is_key(leaf) else leaf
        )

    return jax.tree.map(of_leaf, tree)


def typed(tree: T) -> T:
    def of_node(node: Any) -> Any:
        return (
            jax.random.wrap_key_data(node.words, impl=node.impl) if type(node) is _KeyData else node
        )

    return jax.tree.map(of_node, tree, is_leaf=lambda node: type(node) is _KeyData)


@pytree
class Run:
    """All that one run is given."""

    start: Start
    plan: Plan
    evaluate: Any  # an `Objective`, or `OneOf` several
    keep_state: bool = static()

    def kept(self, result: Result) -> Result:
        return untyped(result if self.keep_state else replace(result, state=None))  # type: ignore[arg-type]


def solve(run: Run) -> Result:
    """Do one run. Both it and its result are `untyped`."""
    return run.kept(drive(run.start, typed(run.evaluate), run.plan))


@dataclasses.dataclass(frozen=True, eq=False)
class Column:
    """One leaf of a `Run`, for all the runs of a group."""

    entries: list[Any]  # the distinct ones
    rows: np.ndarray  # which of them each problem has
    by_seed: bool = False  # each entry has a leading axis of seeds

    @property
    def by_problem(self) -> bool:
        return len(self.entries) > 1

    def table(self) -> Table:
        array = np.stack(self.entries) if self.by_problem else np.asarray(self.entries[0])[None]
        return Table(array if self.by_seed else array[:, None], self.rows)

    def at(self, problems: Any, seeds: Any) -> Any:
        """Take it with the axes (seed, problem) along which it varies. One place gives no axis."""
        if np.ndim(problems) and self.by_problem:
            return np.stack(
                [self.at(one, seeds) for one in problems], np.ndim(seeds) * self.by_seed
            )
        entry = self.entries[self.rows[np.ravel(problems)[0]]]
        return np.asarray(entry)[seeds] if self.by_seed else entry


class Group:
    """`kinds` has, for each distinct function, the places of its problems among the `tasks`."""

    def __init__(self, tasks: Sequence[Task], kinds: list[list[int]]) -> None:
        self.places = [place for kind in kinds for place in kind]
        self.which = np.repeat(np.arange(len(kinds), dtype=np.int32), list(map(len, kinds)))
        own = [tasks[place] for place in self.places]
        self.job: Job = own[0].job
        self.start, self.plan = own[0].start, own[0].plan
        self.gains = _gains([tasks[kind[0]] for kind in kinds])

        start = _columns([task.start for task in own])
        start = replace(start, key_words=Column([self.job.words], np.zeros(len(own), int), True))
        objectives = [
            self._objective([tasks[place] for place in kind], self.which == number)
            for number, kind in enumerate(kinds)
        ]
        several = OneOf(_columns(list(self.which)), objectives)
        plan, evaluate = (
            _columns([task.plan for task in own]),
            several if kinds[1:] else objectives[0],
        )
        self.columns = Run(start, plan, evaluate, self.job.keep_state)  # its leaves are `Column`s

    @functools.cached_property
    def traced(self) -> Any:
        """One run."""
        first = jax.tree.map(lambda column: column.at(0, 0), self.columns)
        return trace_call(solve, first, gains=self.gains)

    @staticmethod
    def _objective(tasks: list[Task], is_own: np.ndarray) -> Objective:
        def among_all(column: Column, by_seed: bool = False) -> Column:
            rows = np.zeros(len(is_own), int)
            rows[is_own] = column.rows
            return Column(column.entries, rows, by_seed)

        by_seed = tasks[0].own_args is not None
        args = _columns([task.own_args if by_seed else task.objective.args for task in tasks])
        return replace(
            tasks[0].objective,
            traces=jax.tree.map(among_all, _columns([task.objective.traces for task in tasks])),
            args=jax.tree.map(functools.partial(among_all, by_seed=by_seed), args),
        )


def _columns(trees: list[T]) -> T:
    """Make one tree of `Column`s from a tree for each problem."""
    firsts, places = distinct(trees, id)

    def column(*leaves: Any) -> Column:
        entries, rows = distinct(leaves, identity_of_leaf)
        return Column(entries, rows[places])

    return jax.tree.map(column, *map(untyped, firsts))


def distinct(items: Sequence[T], key: Any) -> tuple[list[T], np.ndarray]:
    """The first with each key, and for every item the place of its own among those."""
    found: dict[Hashable, tuple[int, T]] = {}
    places = [found.setdefault(key(item), (len(found), item))[0] for item in items]
    return [item for _, item in found.values()], np.array(places)


def _gains(tasks: list[Task]) -> Gains:
    """Alone, a run stops when it ends, and XLA cannot order its sums by the number of runs."""
    gains = gains_of(tasks[0].start.config, [task.objective for task in tasks])
    return gains._replace(lanes=1, may_call_back=True)


def grouped(tasks: Sequence[Task]) -> list[Group]:
    """Group the tasks that one program can run. On a CPU, none costs another its kernel."""
    forms: dict[int, Hashable] = {}  # by the ids of what the tasks share

    def form(part: PyTree, whole: PyTree = None) -> Hashable:
        if id(part) not in forms:
            leaves, structure = jax.tree.flatten(part if whole is None else whole)
            forms[id(part)] = (
                structure,
                *(jax.typeof(leaf).update(weak_type=False) for leaf in leaves),
            )
        return forms[id(part)]

    kinds: dict[Hashable, list[int]] = {}
    for place, task in enumerate(tasks):
        function = form(task.objective.traces, task.objective), task.own_args is None
        kinds.setdefault((form(task.start), form(task.plan), function), []).append(place)

    def is_kernel(kinds: list[list[int]]) -> bool:
        firsts = [tasks[kind[0]] for kind in kinds]
        return devices.is_cpu(firsts[0].job.mesh) and _gains(firsts).kernel

    groups: list[list[list[int]]] = []
    latest: dict[Hashable, list[list[int]]] = {}
    for kind in kinds.values():
        task = tasks[kind[0]]
        outcome = outcome_form(task.objective, task.start.config.population_size, task.start.layout)
        leaves, structure = jax.tree.flatten(outcome)
        returns = structure, *((leaf.shape, leaf.dtype) for leaf in leaves)
        signature = form(task.start), form(task.plan), returns, is_kernel([kind])
        if signature not in latest or is_kernel([*latest[signature], kind]) != signature[-1]:
            latest[signature] = []
            groups.append(latest[signature])
        latest[signature].append(kind)
    return [Group(tasks, kinds) for kinds in groups]

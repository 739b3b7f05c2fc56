"""The problems of `run_many`, checked and traced. What they have in common is read only once."""

import dataclasses
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from rdide_jax._jax.pytree import PyTree, T, is_key, take
from rdide_jax._problem.arguments import refuse_lossy_args
from rdide_jax._problem.objective import Objective, read_objective
from rdide_jax._problem.options import Options
from rdide_jax._run.devices import move_to
from rdide_jax._run.plan import Plan, read_plan
from rdide_jax._run.start import Start, for_values, read_start
from rdide_jax._storage.settings import Defaults, with_defaults

_SMALL = 1024  # numbers. A larger array is the same as another only if it is that very object
_CODE = "fn", "constraints", "equalities"
_RULES = "max_evaluations", "target"
_SHARED = "config", "polish"  # by all the problems of a job
_CALLING = "noisy", "has_aux", "residuals", "objectives", "vectorized", "batch_size"


@dataclasses.dataclass(frozen=True)
class Job:
    """What all the problems of a call share."""

    words: np.ndarray  # of each seed's key
    mesh: Mesh
    keep_state: bool
    chunk_size: int | None
    threads: int | None = None  # the most that a CPU may use


@dataclasses.dataclass(frozen=True, eq=False)
class Task:
    """A problem on all its seeds. Its `start` is flat, so other structures can share a program."""

    start: Start
    objective: Objective
    own_args: tuple[Any, ...] | None  # with a leading axis of runs
    plan: Plan
    job: Job


class Reader:
    """Reads the problems of one job. Any earlier `defaults` take the place of today's."""

    def __init__(self, job: Job, defaults: Defaults | None) -> None:
        self._job, self._defaults = job, defaults
        self._known: dict[Hashable, Any] = {}
        self._checked: dict[int, Any] = {}  # arrays of `args`, by their ids

    def task(self, given: dict[str, Any], args_per_run: bool) -> Task:
        """Read a problem from the fields of its `Options`."""
        args, own_args = given["args"], None
        self._check_once(args)
        if args_per_run:
            own_args = self._with_a_row_for_each_run(args)
            args = take(own_args, 0)
        others = {name: given[name] for name in given.keys() - {"args", *_CODE, *_SHARED}}
        key = identity(others), _form(args), *(id(given[name]) for name in _CODE)
        start, objective, plan = self._once(key, lambda: self._read(given | {"args": args}, others))
        objective = replace(objective, args=move_to(self._job.mesh, args))
        return Task(start, objective, own_args, plan, self._job)

    def _read(self, given: dict[str, Any], others: dict[str, Any]) -> tuple[Start, Objective, Plan]:
        """Each part is shared with the problems that agree in all that it depends on."""

        def once(key: Hashable, read: Callable[[], T]) -> T:
            return self._once(key, lambda: move_to(self._job.mesh, read()))

        options, code = Options(**given), [given[name] for name in _CODE]
        setup = identity(others | dict.fromkeys(_RULES)), *(part is None for part in code)
        start = once(setup, lambda: with_defaults(read_start, options, self._defaults))
        layout, size = start.layout, start.config.population_size
        calling = identity([given[name] for name in _CALLING]), _form(options.args)
        objective = once(
            (*map(id, code), calling, layout, size),
            lambda: read_objective(options, layout, [size] + [1] * options.polishes),
        )
        flat = once(
            (setup, objective.dtype),
            lambda: replace(for_values(start, objective.dtype), layout=layout.flat()),
        )
        return flat, objective, once(identity(others), lambda: read_plan(options, flat))

    def _once(self, key: Hashable, read: Callable[[], T]) -> T:
        if (found := self._known.get(key)) is None:
            found = self._known[key] = read()
        return found

    def _check_once(self, args: Any) -> None:
        refuse_lossy_args(
            jax.tree.map(lambda leaf: None if id(leaf) in self._checked else leaf, args)
        )
        self._checked |= {id(leaf): leaf for leaf in jax.tree.leaves(args)}

    def _with_a_row_for_each_run(self, args: Any) -> Any:
        # NumPy has no dtype for keys.
        args = jax.tree.map(lambda leaf: leaf if is_key(leaf) else np.asarray(leaf), args)
        for leaf in jax.tree.leaves(args):
            if leaf.shape[:1] != (runs := len(self._job.words),):
                raise ValueError(
                    f"With args_per_run, each array in args needs a leading axis of {runs}, "
                    f"one entry for each seed, but one has shape {leaf.shape}."
                )
        return args


def identity(tree: PyTree) -> Hashable:
    """Equal only for trees that are certain to hold the same, while both are alive."""

    leaves, structure = jax.tree.flatten(tree)
    return structure, *map(identity_of_leaf, leaves)


def identity_of_leaf(leaf: Any) -> Hashable:
    if type(leaf) in (bool, int, float, str):
        return repr(leaf)
    is_array = type(leaf) is np.ndarray or isinstance(leaf, np.generic | jax.Array)
    if not is_array or leaf.size > _SMALL or is_key(leaf):
        return id(leaf)
    return _type_of(leaf), np.asarray(leaf).tobytes()


def _form(args: PyTree) -> Hashable:
    leaves, structure = jax.tree.flatten(args)
    return structure, *map(_type_of, leaves)


def _type_of(leaf: Any) -> tuple[Any, ...]:
    if not hasattr(leaf, "dtype"):
        return (type(leaf),)
    return leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False)

"""Time to solution: a batch of runs, each of which stops when it reaches the target."""

import contextlib
import importlib
import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rdide_jax._algorithms.extended.algorithm import extended
from rdide_jax._algorithms.rdide.variants import published
from rdide_jax._api.run import run
from rdide_jax._cli import pagmo, rates
from rdide_jax._cli.contenders import BOUND, OBJECTIVES, Entry, compile_batch, evosax_de
from rdide_jax._cli.timing import time_in_turns
from rdide_jax._state.config import Config

POPULATION, TARGET = 50, 1e-4
PEERS = {"pagmo": ["pagmo DE"], "evosax": ["evosax DE", "evosax CMA-ES"]}
COLUMNS = "solved", "runs solved/s", "compile, s", "M evaluations/s", "x pagmo", "cores busy"
_STEP_SIZE = 0.2  # of CMA-ES at first, as a share of the box's width


class Task(NamedTuple):
    """A problem whose least value is zero."""

    name: str
    fn: Callable[[Array], Array]
    dimension: int
    for_pagmo: pagmo.Twin
    box: tuple[float, float] = -BOUND, BOUND
    residuals: bool = False
    evaluations_per_variable: int = 10_000
    runs: int = 256
    dtype: str = "float32"

    @property
    def budget(self) -> int:
        return self.evaluations_per_variable * self.dimension

    def value(self, x: Array) -> Array:
        return jnp.sum(self.fn(x) ** 2) if self.residuals else self.fn(x)


def rastrigin(dimension: int) -> Task:
    def shifted(x: Array) -> Array:
        return OBJECTIVES["rastrigin"](jnp, x - 0.7)

    twin = pagmo.Twin("rastrigin", (dimension,))
    return Task(f"shifted {dimension}-D Rastrigin", shifted, dimension, twin)


def measure(task: Task, names: Iterable[str], repeats: int, patience: float) -> list[rates.Row]:
    with contextlib.ExitStack() as stack:
        entries = {name: _enter(name, task, stack) for name in names}
        works = {name: entry.work for name, entry in entries.items()}
        timings = time_in_turns(works, repeats, patience)
    rows = []
    for name, timing in timings.items():
        best, evaluations, *cpu_seconds_elsewhere = timing.outcome
        solved, count = int(np.sum(best <= TARGET)), int(np.sum(evaluations, dtype=np.int64))
        rows.append(
            {
                "problem": task.name,
                "runs": task.runs,
                "dtype": task.dtype,
                "contender": name,
                "share_solved": solved / task.runs,
                "solved_per_second": solved / timing.seconds,
                "compile_seconds": entries[name].compile_seconds,
                "evaluations": count,
                "evaluations_per_second": count / timing.seconds,
                "cores_busy": (timing.cpu_seconds + np.sum(cpu_seconds_elsewhere)) / timing.seconds,
            }
        )
    peer = next((row for row in rows if row["contender"] == "pagmo DE"), None)
    rate = "evaluations_per_second"
    return [row | {"times_pagmo": peer and row[rate] / peer[rate]} for row in rows]


def contenders(compared: Sequence[str]) -> list[str]:
    """For the names that the command takes."""
    return ["published", *(own for name in compared for own in PEERS.get(name, [name]))]


def _enter(name: str, task: Task, stack: contextlib.ExitStack) -> Entry:
    """Its work returns each run's best value and evaluations."""
    if name == "pagmo DE":
        batch = pagmo.on_all_cores(task.for_pagmo, task.runs, POPULATION, TARGET, task.budget)
        return Entry(stack.enter_context(batch))
    if name in PEERS["evosax"]:
        importlib.import_module("evosax.algorithms")  # which is no part of the time to compile
    return compile_batch(partial(IN_JAX[name], task), task.runs)


def _ours(make_config: Callable[[], Config], task: Task, seed: Array) -> tuple[Array, Array]:
    lower, upper = (np.full(task.dimension, bound, task.dtype) for bound in task.box)
    options: dict[str, Any] = {"max_evaluations": task.budget, "residuals": task.residuals}
    result = run(task.fn, lower, upper, seed, config=make_config(), target=TARGET, **options)
    return result.fun, result.nfev


def _evosax_de(task: Task, seed: Array) -> tuple[Array, Array]:
    strategy, params = evosax_de(POPULATION, jnp.zeros(task.dimension, task.dtype))
    first, key = jax.random.split(jax.random.key(seed))
    points = jax.random.uniform(first, (POPULATION, task.dimension), task.dtype, *task.box)
    state = strategy.init(first, points, jax.vmap(task.value)(points), params)
    return _until_solved(task, strategy, params, state, key, POPULATION)


def _evosax_cma_es(task: Task, seed: Array) -> tuple[Array, Array]:
    from evosax.algorithms import CMA_ES

    strategy = CMA_ES(POPULATION, jnp.zeros(task.dimension, task.dtype))
    params = strategy.default_params.replace(std_init=_STEP_SIZE * (task.box[1] - task.box[0]))
    first, key = jax.random.split(jax.random.key(seed))
    mean = jax.random.uniform(first, (task.dimension,), task.dtype, *task.box)
    return _until_solved(task, strategy, params, strategy.init(first, mean, params), key, 0)


def _until_solved(
    task: Task, strategy: Any, params: Any, state: Any, key: Array, spent: int
) -> tuple[Array, Array]:
    def goes_on(carry: Any) -> Array:
        return (carry[1] > TARGET) & (carry[2] + POPULATION <= task.budget)

    def generation(carry: Any) -> Any:
        state, best, evaluations = carry
        own_key = jax.random.fold_in(key, evaluations)
        points, state = strategy.ask(own_key, state, params)
        values = jax.vmap(task.value)(points)
        state = strategy.tell(own_key, points, values, state, params)[0]
        return state, jnp.fmin(best, values.min()), evaluations + POPULATION

    first = state, jnp.asarray(math.inf, task.dtype), jnp.int32(spent)
    return lax.while_loop(goes_on, generation, first)[1:]


IN_JAX: dict[str, Callable[[Task, Array], tuple[Array, Array]]] = {
    "published": partial(_ours, partial(published, POPULATION)),
    "extended": partial(_ours, extended),
    "evosax DE": _evosax_de,
    "evosax CMA-ES": _evosax_cma_es,
}

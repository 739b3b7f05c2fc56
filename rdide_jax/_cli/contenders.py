"""What is timed: RDIDE, evosax's DE/rand/1/bin, and the objective alone, all on the same work."""

import contextlib
import importlib
import math
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.compilation_cache import compilation_cache

from rdide_jax._algorithms import operators
from rdide_jax._algorithms.extended.algorithm import extended
from rdide_jax._algorithms.rdide.variants import published
from rdide_jax._api.run import run
from rdide_jax._batch.calling import call_compiled, peak_bytes
from rdide_jax._batch.cores import Gains
from rdide_jax._numerics import random
from rdide_jax._state.config import Config

BOUND = 5.12  # that of pygmo's built-in Rastrigin function
SCALE, RATE = 0.5, 0.5  # F and Cr, for those that do not learn them


def _sphere(xp: Any, x: Any) -> Any:
    return xp.sum(x * x, axis=0)


def _rastrigin(xp: Any, x: Any) -> Any:
    return xp.sum(x * x - 10 * xp.cos(2 * math.pi * x) + 10, axis=0)


OBJECTIVES = {"sphere": _sphere, "rastrigin": _rastrigin}


class Case(NamedTuple):
    objective: str
    dimension: int
    runs: int
    population: int
    dtype: str
    generations: int

    @property
    def fn(self) -> Callable[[Array], Array]:
        return partial(OBJECTIVES[self.objective], jnp)

    @property
    def upper(self) -> np.ndarray:
        return np.full(self.dimension, BOUND, self.dtype)

    @property
    def budget(self) -> int:
        return self.population * self.generations


class Entry(NamedTuple):
    work: Callable[[], Any]  # does the work, and returns what came of it
    compile_seconds: float | None = None
    peak_bytes: int | None = None


def compile_runs(run_one: Callable[[Case, Array], tuple[Array, Any]], case: Case) -> Entry:
    """`run_one(case, seed)` returns the best value and the evaluations; the work, their sum."""
    entry = compile_batch(partial(run_one, case), case.runs)
    return entry._replace(work=lambda: int(entry.work()[1].sum(dtype=np.int64)))


def compile_batch(run_one: Callable[[Array], Any], runs: int) -> Entry:
    """`jit(vmap(run_one))` over so many seeds. Nothing is allocated."""

    def run_all(first: Array) -> Any:
        if runs == 1:
            return run_one(first)
        return jax.vmap(run_one)(first + jnp.arange(runs, dtype=first.dtype))

    first = jnp.int32(0)  # an argument, or the compiler could do the work itself
    jax.clear_caches()
    with _without_the_cache_on_disk():
        began = time.perf_counter()
        program = jax.jit(run_all).lower(first).compile()
        seconds = time.perf_counter() - began
    return Entry(lambda: jax.device_get(program(first)), seconds, peak_bytes(program))


@contextlib.contextmanager
def _without_the_cache_on_disk() -> Iterator[None]:
    """Reading a program from JAX's cache would pass for compiling it."""
    before = jax.config.values["jax_enable_compilation_cache"]
    try:
        jax.config.update("jax_enable_compilation_cache", False)
        compilation_cache.reset_cache()  # JAX reads the setting only once
        yield
    finally:
        jax.config.update("jax_enable_compilation_cache", before)
        compilation_cache.reset_cache()


def run_rdide(case: Case, seed: Array, config: Config, budget: int | None) -> tuple[Array, Array]:
    result = run(case.fn, -case.upper, case.upper, seed, config=config, max_evaluations=budget)
    return result.fun, result.nfev


def run_limit(case: Case, seed: Array) -> tuple[Array, int]:
    """No optimiser: only draw points, evaluate them and keep the least value."""

    def generation(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        (stream, least), box = carry, (jnp.asarray(-case.upper), jnp.asarray(case.upper))
        points = operators.uniform_points(stream, random.Purpose.POPULATION, case.population, box)
        return random.next_stream(stream), jnp.minimum(least, jax.vmap(case.fn)(points))

    def run_one(stream: Array) -> Array:
        first = stream, jnp.full(case.population, jnp.inf, case.dtype)
        return lax.fori_loop(0, case.generations, generation, first)[1].min()

    stream = random.first_stream(random.key_words(seed))
    return call_compiled(run_one, stream, gains=Gains(kernel=True)), case.budget


def evosax_de(population: int, point: Array, elitism: bool = False) -> tuple[Any, Any]:
    """The strategy and its parameters."""
    from evosax.algorithms import DifferentialEvolution

    strategy = DifferentialEvolution(population, point)
    return strategy, strategy.default_params.replace(
        elitism=elitism, differential_weight=SCALE, crossover_rate=RATE
    )


def run_evosax(case: Case, seed: Array, elitism: bool = False) -> tuple[Array, int]:
    strategy, params = evosax_de(case.population, jnp.asarray(case.upper), elitism)

    def generation(state: Any, key: Array) -> tuple[Any, None]:
        points, state = strategy.ask(key, state, params)
        return strategy.tell(key, points, jax.vmap(case.fn)(points), state, params)[0], None

    keys = jax.random.split(jax.random.key(seed), case.generations)
    shape = (case.population, case.dimension)
    points = jax.random.uniform(keys[0], shape, case.dtype, -BOUND, BOUND)
    state = strategy.init(keys[0], points, jax.vmap(case.fn)(points), params)
    return lax.scan(generation, state, keys[1:])[0].best_fitness, case.budget


def _ours(make_config: Callable[[int], Config], case: Case) -> Entry:
    config = make_config(case.population)
    return compile_runs(partial(run_rdide, config=config, budget=case.budget), case)


def _evosax(case: Case) -> Entry:
    importlib.import_module("evosax.algorithms")  # which is no part of the time to compile
    return compile_runs(run_evosax, case)


CONTENDERS: dict[str, Callable[[Case], Entry]] = {
    "limit": partial(compile_runs, run_limit),
    "published": partial(_ours, published),
    "extended": partial(_ours, extended),
    "evosax": _evosax,
}

"""Each package on the same work: DE/rand/1/bin with F = 0.5 and Cr = 0.5, or RDIDE."""

import math
import re
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import rdide_jax
from rdide_jax._algorithm import operators
from rdide_jax._base import random

BOUND = 5.12  # that of pygmo's built-in Rastrigin function
_SCALE, _RATE = 0.5, 0.5
_SEQUENTIAL_RUNS = 4  # SciPy and pygmo do runs one by one, so their rate needs only a few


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
    work: Callable[[], int]  # does the work, and returns its evaluations
    compile_seconds: float | None = None
    peak_bytes: int | None = None
    kernels: int | None = None


def count_kernels(program_text: str) -> int:
    """The kernels inside the loops of a compiled program, in all branches of each."""
    computations = dict(re.findall(r"^(%[\w.-]+) \(.*?\{\n(.*?)^\}", program_text, re.M | re.S))
    called = re.compile(r"(?:body|condition|branch_computations|\w+_computation)=(\{.*?\}|\S+)")
    found = re.findall(r" while\(.*", program_text)
    seen: set[str] = set()
    while found:
        names = set(re.findall(r"%[\w.-]+", " ".join(called.findall(found.pop())))) - seen
        seen |= names
        found += [computations[name] for name in names]
    kernel = re.compile(r" (fusion|copy|reduce|reduce-window|dot|sort|scatter|custom-call)\(")
    return sum(len(kernel.findall(computations[name])) for name in seen)


def _compile(case: Case, run_one: Callable[[Array], tuple[Array, Any]]) -> Entry:
    """`run_one(seed)` returns the best value and the evaluations."""
    seeds = jnp.arange(case.runs) if case.runs > 1 else jnp.array(0)
    jax.clear_caches()
    began = time.perf_counter()
    program = jax.jit(jax.vmap(run_one) if case.runs > 1 else run_one).lower(seeds).compile()
    seconds = time.perf_counter() - began
    memory = program.memory_analysis()
    peak = memory and memory.temp_size_in_bytes + memory.output_size_in_bytes
    return Entry(
        lambda: int(np.sum(jax.block_until_ready(program(seeds))[1])),
        seconds,
        peak,
        count_kernels(program.as_text()),
    )


def _rdide(make_config: Callable[[int], rdide_jax.Config], case: Case) -> Entry:
    def run_one(seed: Array) -> tuple[Array, Array]:
        config = make_config(case.population)
        result = rdide_jax.run(
            case.fn, -case.upper, case.upper, key=seed, config=config, max_evaluations=case.budget
        )
        return result.fun, result.nfev

    return _compile(case, run_one)


def _limit(case: Case) -> Entry:
    """No optimiser: only draw points, evaluate them and keep the least value."""
    box = jnp.asarray(-case.upper), jnp.asarray(case.upper)

    def generation(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        stream, least = carry
        points = operators.uniform_points(stream, random.Purpose.POPULATION, case.population, box)
        return random.next_stream(stream), jnp.minimum(least, jax.vmap(case.fn)(points))

    def run_one(seed: Array) -> tuple[Array, int]:
        stream = random.first_stream(random.key_words(seed))
        first = stream, jnp.full(case.population, jnp.inf, case.dtype)
        return lax.fori_loop(0, case.generations, generation, first)[1].min(), case.budget

    return _compile(case, run_one)


def _evosax(case: Case) -> Entry:
    from evosax.algorithms import DifferentialEvolution

    strategy = DifferentialEvolution(case.population, jnp.asarray(case.upper))
    params = strategy.default_params.replace(
        elitism=False, differential_weight=_SCALE, crossover_rate=_RATE
    )

    def generation(state: Any, key: Array) -> tuple[Any, None]:
        points, state = strategy.ask(key, state, params)
        return strategy.tell(key, points, jax.vmap(case.fn)(points), state, params)[0], None

    def run_one(seed: Array) -> tuple[Array, int]:
        keys = jax.random.split(jax.random.key(seed), case.generations)
        shape = (case.population, case.dimension)
        points = jax.random.uniform(keys[0], shape, case.dtype, -BOUND, BOUND)
        state = strategy.init(keys[0], points, jax.vmap(case.fn)(points), params)
        return lax.scan(generation, state, keys[1:])[0].best_fitness, case.budget

    return _compile(case, run_one)


def _mutax(case: Case) -> Entry:
    import mutax

    def run_one(seed: Array) -> tuple[Array, Array]:
        result = mutax.differential_evolution(
            case.fn,
            jnp.stack([-case.upper, case.upper], axis=1),
            key=jax.random.key(seed),
            strategy="rand1bin",
            maxiter=case.generations - 1,
            popsize=math.ceil(case.population / case.dimension),  # it takes only multiples of D
            tol=0,
            atol=-1,
            mutation=_SCALE,
            recombination=_RATE,
            polish=False,
            updating="deferred",
        )
        return result.fun, result.nfev

    return _compile(case, run_one)


def _one_by_one(case: Case, run_one: Callable[[int], int]) -> Entry:
    return Entry(lambda: sum(map(run_one, range(min(case.runs, _SEQUENTIAL_RUNS)))))


def _scipy(case: Case) -> Entry:
    from scipy.optimize import differential_evolution

    def run_one(seed: int) -> int:
        rng = np.random.default_rng(seed)
        result = differential_evolution(
            partial(OBJECTIVES[case.objective], np),
            [(-BOUND, BOUND)] * case.dimension,
            strategy="rand1bin",
            maxiter=case.generations - 1,
            init=rng.uniform(-BOUND, BOUND, (case.population, case.dimension)),
            tol=0,
            atol=-1,
            mutation=_SCALE,
            recombination=_RATE,
            polish=False,
            updating="deferred",
            vectorized=True,
            rng=rng,
        )
        return (result.nit + 1) * case.population

    return _one_by_one(case, run_one)


class _PythonSphere(NamedTuple):
    """pygmo has no sphere of its own, so this one pays for a call into Python."""

    dimension: int

    def fitness(self, x: np.ndarray) -> list[float]:
        return [x @ x]

    def get_bounds(self) -> tuple[list[float], list[float]]:
        return [-BOUND] * self.dimension, [BOUND] * self.dimension


def _pygmo(case: Case) -> Entry:
    import pygmo

    problem = (pygmo.rastrigin if case.objective == "rastrigin" else _PythonSphere)(case.dimension)

    def run_one(seed: int) -> int:
        settings = {"F": _SCALE, "CR": _RATE, "variant": 7, "ftol": 0, "xtol": 0, "seed": seed}
        algorithm = pygmo.algorithm(pygmo.de(case.generations - 1, **settings))
        population = algorithm.evolve(pygmo.population(problem, case.population, seed=seed))
        return population.problem.get_fevals()

    return _one_by_one(case, run_one)


CONTENDERS: dict[str, Callable[[Case], Entry]] = {
    "limit": _limit,
    "published": partial(_rdide, rdide_jax.published),
    "extended": partial(_rdide, rdide_jax.extended),
    "evosax": _evosax,
    "mutax": _mutax,
    "scipy": _scipy,
    "pygmo": _pygmo,
}

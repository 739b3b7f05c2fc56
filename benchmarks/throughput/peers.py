"""The packages that the command leaves out, on DE/rand/1/bin."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rdide_jax._cli import pagmo
from rdide_jax._cli.contenders import BOUND, OBJECTIVES, RATE, SCALE, Case, Entry, compile_runs

_SEQUENTIAL_RUNS = 4  # SciPy and pygmo do runs one by one, so their rate needs only a few


def _mutax(case: Case) -> Entry:
    import mutax

    def run_one(case: Case, seed: Array) -> tuple[Array, Array]:
        result = mutax.differential_evolution(
            case.fn,
            jnp.stack([-case.upper, case.upper], axis=1),
            key=jax.random.key(seed),
            strategy="rand1bin",
            maxiter=case.generations - 1,
            popsize=math.ceil(case.population / case.dimension),  # it takes only multiples of D
            tol=0,
            atol=-1,
            mutation=SCALE,
            recombination=RATE,
            polish=False,
            updating="deferred",
        )
        return result.fun, result.nfev

    return compile_runs(run_one, case)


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
            mutation=SCALE,
            recombination=RATE,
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
        algorithm = pagmo.algorithm(case.generations - 1, seed)
        population = algorithm.evolve(pygmo.population(problem, case.population, seed=seed))
        return population.problem.get_fevals()

    return _one_by_one(case, run_one)


PEERS: dict[str, Callable[[Case], Entry]] = {"mutax": _mutax, "scipy": _scipy, "pygmo": _pygmo}

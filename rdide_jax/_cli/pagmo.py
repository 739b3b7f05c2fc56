"""pagmo's DE/rand/1/bin, which is written in C++, with a process on each core."""

import contextlib
import multiprocessing
import os
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from rdide_jax._batch.threads import core_count, share_size
from rdide_jax._cli.contenders import RATE, SCALE

_GENERATIONS = 20  # between two looks at the target, which pagmo's DE does not know
_RAND_1_BIN = 7


class Twin(NamedTuple):
    """A problem for pagmo that takes the same work as ours."""

    kind: Any  # the name of one that pygmo has in C++, or a class of Python's
    arguments: tuple[Any, ...] = ()
    least: float = 0


def algorithm(generations: int, seed: int) -> Any:
    import pygmo

    settings = {"F": SCALE, "CR": RATE, "variant": _RAND_1_BIN, "ftol": 0, "xtol": 0}
    return pygmo.algorithm(pygmo.de(generations, seed=seed, **settings))


@contextlib.contextmanager
def on_all_cores(
    twin: Twin, runs: int, population: int, target: float, budget: int
) -> Iterator[Callable[[], np.ndarray]]:
    """Work that returns each run's best value, its evaluations and its CPU seconds."""
    count, solve = min(core_count(), runs), partial(_solve, twin, population, target, budget)
    with ProcessPoolExecutor(count, multiprocessing.get_context("spawn")) as pool:
        started: set[int] = set()
        while len(started) < count:  # so that no import is timed
            started.update(pool.map(_start, range(count)))
        yield lambda: np.concatenate(list(pool.map(solve, _shares(runs, count)))).T


def _shares(runs: int, processes: int) -> Iterator[slice]:
    first = 0
    while size := share_size(runs - first, processes, runs):
        yield slice(first, first + size)
        first += size


def _start(_: int) -> int:
    algorithm(1, 0)
    time.sleep(0.1)  # or the first process to start would take every call
    return os.getpid()


def _solve(twin: Twin, size: int, target: float, budget: int, seeds: slice) -> list[Any]:
    import pygmo

    kind = getattr(pygmo, twin.kind) if isinstance(twin.kind, str) else twin.kind
    problem, rows = pygmo.problem(kind(*twin.arguments)), []
    for seed in range(seeds.start, seeds.stop):
        began, solver = time.process_time(), algorithm(_GENERATIONS, seed)
        # With one seed, the population and the solver would draw the same numbers.
        population, evaluations = pygmo.population(problem, size, seed=2**31 + seed), size
        while (best := population.champion_f[0] - twin.least) > target and evaluations < budget:
            population = solver.evolve(population)
            evaluations = population.problem.get_fevals()
        rows.append((best, evaluations, time.process_time() - began))
    return rows

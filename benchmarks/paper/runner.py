"""Runs an algorithm on the paper's problems, and keeps what the report needs."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import rdide_jax
from benchmarks.paper.rivals import RIVALS, Generation, Rival
from rdide_jax._base import random
from rdide_jax._base.pytree import take
from rdide_jax._cli.experiment import SUCCESS_THRESHOLD
from rdide_jax._core import operators
from rdide_jax._domain.layout import read_bounds
from rdide_jax._domain.objective import noise_words, read_objective
from rdide_jax._domain.options import Options
from rdide_jax._drive.compiled.devices import is_cpu, map_over_devices
from rdide_jax._drive.compiled.many.chunking import read_chunking
from rdide_jax.problems import PaperProblem

POPULATION_SIZE = 50
OURS = {"RDIDE": rdide_jax.published, "extended": rdide_jax.extended}
ALGORITHMS = (*RIVALS, *OURS)
_KEPT_ROWS = 200
_RUNS_AT_A_TIME = 50


def measure(
    algorithm: str, problems: Sequence[PaperProblem], keys: Array, budget: int
) -> list[dict[str, Any]]:
    """For each problem: final errors, evaluations to success, and thinned curves."""
    if algorithm in RIVALS:
        generations = budget // POPULATION_SIZE
        nfev = POPULATION_SIZE * np.arange(1, generations + 1)
        curves = run_rival(RIVALS[algorithm], problems, keys, generations)
        return [_digest(curve, nfev) for curve in curves]
    config = OURS[algorithm]()
    result = rdide_jax.run_many(problems, keys, config=config, max_evaluations=budget, history=True)
    trace = result.history
    return [
        _digest(curve, nfev[0], shares.mean(axis=0))
        for curve, nfev, shares in zip(
            trace.fun, trace.nfev, trace.crossover_probabilities, strict=True
        )
    ]


def _digest(curves: np.ndarray, nfev: np.ndarray, shares: Any = None) -> dict[str, Any]:
    kept = np.unique(np.linspace(0, len(nfev) - 1, _KEPT_ROWS).round().astype(int))
    return {
        "errors": curves[:, -1].tolist(),
        "evaluations": nfev[np.argmax(curves <= SUCCESS_THRESHOLD, axis=1)].tolist(),
        "nfev": nfev[kept].tolist(),
        "curves": curves[:, kept].tolist(),
        "shares": None if shares is None else shares[kept].tolist(),
    }


def run_rival(
    rival: Rival, problems: Sequence[PaperProblem], keys: Array, generations: int
) -> np.ndarray:
    """The best value after each generation, with axes (problem, run, generation)."""
    workers, per_run = read_chunking(None, None), (keys, [problem.args for problem in problems])
    chunks = workers.chunks(len(keys), [_RUNS_AT_A_TIME] * len(problems))

    def run_one(own: tuple[Array, list[Any]], shared: tuple[Array, operators.Box]) -> Array:
        (key, all_args), (which, box) = own, shared
        layout = read_bounds(*box)[0]
        objectives = [
            read_objective(
                Options(fn=problem.fn, args=args, noisy=problem.noisy), layout, ()
            ).__call__
            for problem, args in zip(problems, all_args, strict=True)
        ]

        def evaluate(points: Array, stream: Array) -> Array:
            return lax.switch(which, objectives, points, noise_words(stream, len(points))).value

        return _evolve(rival, evaluate, box, key, generations)

    def run_some(own: Any, shared: Any) -> Array:
        at_a_time = None if is_cpu(workers.mesh) else len(own[0])
        return lax.map(lambda row: run_one(row, shared), own, batch_size=at_a_time)

    launch = jax.jit(partial(map_over_devices, run_some, workers.mesh))
    calls = (
        partial(launch, take(per_run, runs), (index, (problem.lower, problem.upper)))
        for index, problem in enumerate(problems)
        for runs in chunks[index]
    )
    curves = np.concatenate(list(workers.results(calls)))
    return curves.reshape(len(problems), -1, generations)[:, : len(keys)]


def _evolve(rival: Rival, evaluate: Any, box: operators.Box, key: Array, generations: int) -> Array:
    # The same stream and purpose as in the package, so all begin from the same population.
    stream = random.first_stream(random.key_words(key))
    population = operators.uniform_points(stream, random.Purpose.POPULATION, POPULATION_SIZE, box)
    first = Generation(jnp.int32(-1), stream, population, evaluate(population, stream))

    def generation(carry: tuple[Generation, Any], _: None) -> tuple[Any, Array]:
        last, memory = carry
        now = last._replace(index=last.index + 1, stream=random.next_stream(last.stream))
        mutants, rate, notes = rival.propose(memory, now)
        mutants = operators.redraw_outside(now.stream, mutants, box)
        crossed = operators.binomial_mask(now.stream, rate, mutants.shape)
        trials = jnp.where(crossed, mutants, now.population)
        values = evaluate(trials, now.stream)
        won = values <= now.values
        survivors = jnp.where(won[:, None], trials, now.population)
        following = now._replace(population=survivors, values=jnp.where(won, values, now.values))
        return (following, rival.adapt(memory, now, notes, won, survivors)), following.values.min()

    _, curve = lax.scan(generation, (first, rival.start(first)), length=generations - 1)
    return jnp.concatenate([first.values.min()[None], curve])

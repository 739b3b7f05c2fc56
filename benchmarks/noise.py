"""Noise: the true value at the answer, beside the mean of LRA-CMA-ES from `cmaes`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

import rdide_jax
from rdide_jax._cli.parser import Parser, whole_number
from rdide_jax._cli.report import in_one_line, machine, note, table

DIMENSION, REACH = 10, 5.0
_WEIGHTS = {"sphere": np.ones(DIMENSION), "ellipsoid": np.logspace(0, 4, DIMENSION)}
# Of the true value and two standard normal draws. The ratio of two is a Cauchy draw.
_NOISES: dict[str, Callable[[Any, Any], Any]] = {
    "+ N": lambda value, draws: value + draws[0],
    "x (1 + 0.8 N)": lambda value, draws: value * (1 + 0.8 * draws[0]),
    "+ Cauchy": lambda value, draws: value + draws[0] / draws[1],
}
CASES = [(shape, noise) for noise in _NOISES for shape in _WEIGHTS]


def _truth(shape: str, x: Any, optimum: Any) -> Any:
    return (_WEIGHTS[shape] * (x - optimum) ** 2).sum(axis=-1)


def _optima(seeds: range) -> np.ndarray:
    return np.array([np.random.default_rng(s).uniform(-4, 4, DIMENSION) for s in seeds])


def ours(shape: str, noise: str, seeds: range, budget: int) -> np.ndarray:
    def observe(x: Any, key: Any, optimum: Any) -> Any:
        return _NOISES[noise](_truth(shape, x, optimum), jax.random.normal(key, (2,)))

    def solve(seed: Any, optimum: Any) -> Any:
        run = partial(rdide_jax.run, config=rdide_jax.extended(), max_evaluations=budget)
        return run(observe, [-REACH] * DIMENSION, REACH, seed, args=(optimum,), noisy=True).x

    optima = _optima(seeds)
    return _truth(shape, np.asarray(jax.vmap(solve)(np.array(seeds), optima)), optima)


def rival(shape: str, noise: str, seeds: range, budget: int) -> np.ndarray:
    import cmaes

    means, bounds = [], np.tile([-REACH, REACH], (DIMENSION, 1))
    for seed, optimum in zip(seeds, _optima(seeds), strict=True):
        rng = np.random.default_rng([seed, 1])
        strategy = cmaes.CMA(np.zeros(DIMENSION), 2.0, bounds, seed=seed, lr_adapt=True)
        for _ in range(budget // strategy.population_size):
            points = np.array([strategy.ask() for _ in range(strategy.population_size)])
            draws = rng.standard_normal((2, len(points)))
            values = _NOISES[noise](_truth(shape, points, optimum), draws)
            strategy.tell(list(zip(points, values, strict=True)))
            if strategy._sigma < 1e-20:  # it would soon divide by zero
                break
        means.append(strategy.mean)
    return _truth(shape, np.array(means), _optima(seeds))


def main() -> None:
    parser = Parser(prog="benchmarks.noise", description=__doc__)
    parser.add_argument("--runs", type=whole_number(1), default=7)
    parser.add_argument("--budget", type=whole_number(100), default=100_000)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    rows = []
    for case in CASES:
        note(" ".join(case))
        found = (
            solve(*case, range(100, 100 + options.runs), options.budget) for solve in (ours, rival)
        )
        rows.append([" ".join(case), *(f"{np.median(f):.2g} ({f.max():.2g})" for f in found)])
    print(table(["median (worst)", "extended", "LRA-CMA-ES"], rows))
    print(in_one_line(machine("cmaes")))


if __name__ == "__main__":
    main()

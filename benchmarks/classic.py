"""Checks the classic settings against SciPy set the same way."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy.optimize import differential_evolution

import rdide_jax
from rdide_jax._cli.configs import OF_THE_PAPER
from rdide_jax._cli.experiment import SUCCESS_THRESHOLD, draw_experiment, statistics
from rdide_jax._cli.parser import Parser, whole_number
from rdide_jax._cli.report import in_one_line, machine, table

# SciPy has no strategy that matches CDE-5.
_STRATEGIES = {"rand/1": "rand1bin", "current-to-best/1": "currenttobest1bin"}


def run_scipy(
    config: Any, values: Callable[[np.ndarray], Any], upper: np.ndarray, budget: int, seed: int
) -> tuple[float, int]:
    """The error and the evaluations when SciPy succeeds or has spent the budget."""
    rng = np.random.default_rng(seed)
    result = differential_evolution(
        lambda columns: np.array(values(columns.T)),
        list(zip(-upper, upper, strict=True)),
        strategy=_STRATEGIES[config.algorithm.mutations[0]],
        mutation=config.scale_factors[0],
        recombination=config.crossover_rates[0],
        init=rng.uniform(-upper, upper, (config.population_size, len(upper))),
        maxiter=budget // config.population_size - 1,
        callback=lambda intermediate_result: intermediate_result.fun <= SUCCESS_THRESHOLD,
        tol=0,
        polish=False,
        updating="deferred",
        vectorized=True,
        rng=rng,
    )
    return result.fun, (result.nit + 1) * config.population_size


def _cell(errors: Any, evaluations: Any) -> str:
    figures = statistics(errors, evaluations)
    if figures["success_rate"] < 0.5:
        return f"{figures['success_rate']:.0%}, median error {np.median(errors):.2g}"
    return f"{figures['success_rate']:.0%}, {figures['mean_evaluations']:,} evaluations"


def main() -> None:
    parser = Parser(prog="benchmarks.classic", description=__doc__)
    parser.add_argument("--dimension", type=whole_number(2), default=10)
    parser.add_argument("--runs", type=whole_number(1), default=10)
    parser.add_argument("--problems", nargs="+", default=["F1", "F2", "F7", "F9"])
    parser.add_argument("--algorithms", nargs="+", default=["CDE-1", "CDE-2", "CDE-3", "CDE-4"])
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    budget, rows = 10_000 * options.dimension, []
    problems, keys = draw_experiment(options.problems, options.dimension, options.runs, seed=0)
    for algorithm in options.algorithms:
        config = OF_THE_PAPER[algorithm]()
        ours = rdide_jax.run_many(problems, keys, config=config, target=SUCCESS_THRESHOLD)
        for name, problem, *runs in zip(
            options.problems, problems, ours.fun, ours.nfev, strict=True
        ):
            batched = jax.jit(jax.vmap(problem.fn, (0, *[None] * len(problem.args))))
            outcomes = [
                run_scipy(
                    config,
                    lambda points, args=args, batched=batched: batched(points, *args),
                    np.asarray(problem.upper),
                    budget,
                    seed,
                )
                for seed, args in enumerate(zip(*problem.args, strict=True))
            ]
            cells = _cell(*runs), _cell(*zip(*outcomes, strict=True))
            rows.append([algorithm, f"{options.dimension}-D {name}", *cells])
    print(table(["setting", "problem", "ours", "SciPy"], rows))
    print(f"\n{in_one_line(machine('scipy'))}")


if __name__ == "__main__":
    main()

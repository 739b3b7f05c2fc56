"""Checks the classic settings against SciPy set the same way: python -m benchmarks.paper.peers"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy.optimize import differential_evolution

from benchmarks.paper.rivals import RIVALS, Classic
from benchmarks.paper.runner import POPULATION_SIZE, measure
from benchmarks.paper.tables import summary
from rdide_jax._cli.experiment import SUCCESS_THRESHOLD, draw_experiment
from rdide_jax._cli.parser import Parser, whole_number
from rdide_jax._cli.report import table

# SciPy has no strategy that matches CDE-5.
_STRATEGIES = {0: "rand1bin", 1: "currenttobest1bin"}


def run_scipy(
    rival: Classic, values: Callable[[np.ndarray], Any], upper: np.ndarray, budget: int, seed: int
) -> tuple[float, int]:
    """The error and the evaluations when SciPy succeeds or has spent the budget."""
    rng = np.random.default_rng(seed)
    result = differential_evolution(
        lambda columns: np.array(values(columns.T)),
        list(zip(-upper, upper, strict=True)),
        strategy=_STRATEGIES[rival.differences_to_best],
        mutation=rival.scale,
        recombination=rival.crossover_rate,
        init=rng.uniform(-upper, upper, (POPULATION_SIZE, len(upper))),
        maxiter=budget // POPULATION_SIZE - 1,
        callback=lambda intermediate_result: intermediate_result.fun <= SUCCESS_THRESHOLD,
        tol=0,
        polish=False,
        updating="deferred",
        vectorized=True,
        rng=rng,
    )
    return result.fun, (result.nit + 1) * POPULATION_SIZE


def _cell(runs: dict[str, Any]) -> str:
    figures = summary(runs)
    if figures["success_rate"] < 0.5:
        return f"{figures['success_rate']:.0%}, median error {np.median(runs['errors']):.2g}"
    return f"{figures['success_rate']:.0%}, {figures['mean_evaluations']:,} evaluations"


def main() -> None:
    parser = Parser(prog="benchmarks.paper.peers", description=__doc__)
    parser.add_argument("--dimension", type=whole_number(2), default=10)
    parser.add_argument("--runs", type=whole_number(1), default=10)
    parser.add_argument("--problems", nargs="+", default=["F1", "F2", "F7", "F9"])
    parser.add_argument("--algorithms", nargs="+", default=["CDE-1", "CDE-2", "CDE-3", "CDE-4"])
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    budget, rows = 10_000 * options.dimension, []
    problems, keys = draw_experiment(options.problems, options.dimension, options.runs, seed=0)
    for algorithm in options.algorithms:
        ours = measure(algorithm, problems, keys, budget)
        for name, problem, runs in zip(options.problems, problems, ours, strict=True):
            batched = jax.jit(jax.vmap(problem.fn, (0, *[None] * len(problem.args))))
            outcomes = [
                run_scipy(
                    RIVALS[algorithm],
                    lambda points, args=args, batched=batched: batched(points, *args),
                    np.asarray(problem.upper),
                    budget,
                    seed,
                )
                for seed, args in enumerate(zip(*problem.args, strict=True))
            ]
            theirs = dict(zip(("errors", "evaluations"), zip(*outcomes, strict=True), strict=True))
            rows.append([algorithm, f"{options.dimension}-D {name}", _cell(runs), _cell(theirs)])
    print(table(["setting", "problem", "ours", "SciPy"], rows))


if __name__ == "__main__":
    main()

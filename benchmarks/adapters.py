"""The adapters beside SciPy's and Optuna's own methods, all with default arguments, on BBOB.

python -m benchmarks.adapters [scipy | optuna] [--quick]
"""

import argparse
import time
from collections.abc import Iterator
from typing import Any

import ioh
import jax
import numpy as np
import optuna
import scipy.optimize

import rdide_jax
from benchmarks.quality.meter import FUNCTIONS, TARGETS, Meter
from benchmarks.scoreboard.figures import Figure
from rdide_jax._cli import report

SOLVERS = {
    "rdide_jax": rdide_jax.scipy.differential_evolution,
    "SciPy": scipy.optimize.differential_evolution,
}
SAMPLERS = {
    "RDIDESampler": rdide_jax.optuna.RDIDESampler,
    "TPESampler": optuna.samplers.TPESampler,
    "CmaEsSampler": optuna.samplers.CmaEsSampler,
}
STUDY_DIMENSION = 5
STUDY_FUNCTIONS = (1, 3, 6, 8, 10, 13, 15, 17, 20, 21)  # two from each of BBOB's five groups


class Objective:
    """A metered function of one point. It is scored without its noise."""

    def __init__(
        self, function: int, instance: int, dimension: int, options: argparse.Namespace
    ) -> None:
        self.meter, self.error = Meter(function, instance, dimension, budget=2**31), np.inf
        self.bounds = np.column_stack([self.meter.lower, self.meter.upper])
        self._optimum = ioh.get_problem(function, instance, dimension).optimum.y
        self._options, self._rng = options, np.random.default_rng(self.meter.seed)

    def __call__(self, x: Any) -> float:
        value = float(self.meter([x])[0])
        error, noise = value - self._optimum, self._options.noise
        self.error = min(self.error, error)
        return (error if self._options.zero else value) + noise * error * self._rng.normal()


def objectives(
    functions: tuple[int, ...], dimension: int, options: argparse.Namespace
) -> Iterator[Objective]:
    for instance in range(options.first_instance, options.first_instance + options.instances):
        for function in functions[:: 4 if options.quick else 1]:
            yield Objective(function, instance, dimension, options)


def compare_solvers(options: argparse.Namespace) -> str:
    rows = []
    for dimension in options.dimensions:
        for name, solve in SOLVERS.items():
            jax.clear_caches()
            runs = []
            for func in objectives(FUNCTIONS, dimension, options):
                meter, began = func.meter, time.process_time()
                solve(func, func.bounds, rng=meter.seed)
                runs.append((len(meter.hits), meter.evaluations, time.process_time() - began))
            hits, counts, seconds = np.transpose(runs)
            cells = f"{counts.mean():,.0f}", f"{np.median(counts):,.0f}", f"{seconds.sum():.0f}"
            shares = hits.reshape(options.instances, -1).T / len(TARGETS)
            share = Figure.of(shares) if options.instances > 1 else f"{shares.mean():.3f}"
            rows.append([dimension, name, share, *cells])
            report.note(str(rows[-1]))
    header = "D", "", "targets reached", "mean evaluations", "median", "CPU seconds in all"
    return report.table(header, rows)


def compare_samplers(options: argparse.Namespace) -> str:
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    stages, rows = (100,) if options.quick else (100, 1000), []
    for name, sampler in SAMPLERS.items():
        jax.clear_caches()
        runs = [
            list(_study(sampler(seed=func.meter.seed), func, stages))
            for func in objectives(STUDY_FUNCTIONS, STUDY_DIMENSION, options)
        ]
        for trials, (hits, errors, seconds) in zip(
            stages, np.transpose(runs, (1, 2, 0)), strict=True
        ):
            value = f"{hits.mean() / len(TARGETS):.3f}", f"{np.median(errors):.2g}"
            times = f"{1000 * np.median(seconds) / trials:.1f}", f"{seconds[0]:.1f}"
            rows.append([trials, name, *value, *times])
            report.note(str(rows[-1]))
    header = "trials", "", "targets reached", "median error", "CPU ms a trial", "first study, CPU s"
    return report.table(header, sorted(rows, key=lambda row: row[0]))


def _study(
    sampler: Any, func: Objective, stages: tuple[int, ...]
) -> Iterator[tuple[int, float, float]]:
    meter, ranges = func.meter, list(enumerate(func.bounds.tolist()))

    def objective(trial: optuna.Trial) -> float:
        return func([trial.suggest_float(f"x{index}", *ends) for index, ends in ranges])

    study, began = optuna.create_study(sampler=sampler), time.process_time()
    for trials in stages:
        study.optimize(objective, n_trials=trials - meter.evaluations)
        yield len(meter.hits), func.error, time.process_time() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="?", choices=["scipy", "optuna"])
    parser.add_argument("--quick", action="store_true", help="a quarter of the functions")
    parser.add_argument("--dimensions", type=int, nargs="+", default=[5, 10], help="for SciPy")
    parser.add_argument("--first-instance", type=int, default=101, help="tune below 101")
    parser.add_argument("--instances", type=int, default=1)
    parser.add_argument("--zero", action="store_true", help="move each function's minimum to 0")
    parser.add_argument("--noise", type=float, default=0, help="as a share of the error")
    options = parser.parse_args()
    for name, compare in (("scipy", compare_solvers), ("optuna", compare_samplers)):
        if options.only in (None, name):
            print(compare(options), end="\n\n")
    print(report.in_one_line(report.machine("scipy", "optuna", "cmaes", "ioh")))


if __name__ == "__main__":
    main()

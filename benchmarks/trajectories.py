"""Deceptive problems: six of ESA's GTOP space trajectories, as `fcmaes` ships them.

A run's gap is how far its best value is from the best known one, as a share of that. The figure
for a solver is the geometric mean, over the problems, of the median gap.
"""

from functools import partial
from typing import Any

import jax
import numpy as np

import rdide_jax
from benchmarks.quality import ours
from benchmarks.quality.rivals import RIVALS
from rdide_jax._cli.parser import Parser, whole_number
from rdide_jax._cli.report import in_one_line, machine, note, table

_SOLVED = 1e-3  # a smaller gap counts as this one
# From ESA's GTOP database (Vinkó and Izzo 2008).
BEST_KNOWN = {
    "Cassini1": 4.9307,
    "Gtoc1": -1_581_950.0,
    "Sagas": 18.188,
    "Messenger": 8.630,
    "Cassini2": 8.383,
    "Rosetta": 1.343,
}


class Meter:
    """Keeps the best value within the budget, so that no optimiser keeps its own score."""

    integer = None

    def __init__(self, name: str, seed: int, budget: int) -> None:
        from fcmaes import astro

        problem = getattr(astro, name)()
        self._evaluate, self._best_known = problem.fun, BEST_KNOWN[name]
        self.lower, self.upper = np.array([problem.bounds.lb, problem.bounds.ub], float)
        self.seed, self.budget, self.evaluations, self._least = seed, budget, 0, np.inf

    @property
    def finished(self) -> bool:
        return self.evaluations >= self.budget

    @property
    def gap(self) -> float:
        return (self._least - self._best_known) / abs(self._best_known)

    def __call__(self, points: Any) -> np.ndarray:
        values = np.array([self._evaluate(point) for point in np.array(points, float)])
        scored = values[: max(self.budget - self.evaluations, 0)]
        self._least = np.fmin.reduce(scored, initial=self._least)
        self.evaluations += len(values)
        return values


def _each(solve: Any, meters: list[Meter]) -> None:
    for meter in meters:
        solve(meter)


SOLVERS = {
    "extended": partial(ours.solve, rdide_jax.extended()),
    "its differential search alone": partial(
        ours.solve, rdide_jax.extended(schedule=["differential"])
    ),
    **{name: partial(_each, RIVALS[name]) for name in ("L-SHADE", "ARRDE")},
}


def gaps(solve: Any, seeds: range, budget: int) -> np.ndarray:
    """With axes (problem, run)."""
    rows = [[Meter(name, seed, budget) for seed in seeds] for name in BEST_KNOWN]
    for meters in rows:
        solve(meters)
    return np.array([[meter.gap for meter in meters] for meters in rows])


def main() -> None:
    parser = Parser(prog="benchmarks.trajectories", description=__doc__)
    add = parser.add_argument
    add("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    add("--runs", type=whole_number(1), default=9)
    add("--budget", type=whole_number(100), default=100_000)
    add("--first-seed", type=whole_number(1), default=101, help="tuning uses lower ones")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    seeds, rows = range(options.first_seed, options.first_seed + options.runs), []
    for name in options.solvers:
        medians = np.median(gaps(SOLVERS[name], seeds, options.budget), axis=1)
        overall = np.exp(np.log(np.maximum(medians, _SOLVED)).mean())
        rows.append([name, *(f"{gap:.0%}" for gap in (overall, *medians))])
        note(" ".join(rows[-1]))
    print(table(["gap", "all", *BEST_KNOWN], rows))
    print(f"\n{in_one_line(machine('fcmaes', 'minionpy'))}")


if __name__ == "__main__":
    main()

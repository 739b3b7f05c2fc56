"""How far solvers end from the best known values of hard problems.

A run's gap is how far its best value is from the best known one, as a share of that. The figure
for a solver is the geometric mean, over the problems, of the median gap.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

import rdide_jax
from benchmarks.quality import ours
from benchmarks.quality.rivals import RIVALS
from rdide_jax._cli.parser import Parser, whole_number
from rdide_jax._cli.report import in_one_line, machine, note, table

SOLVED = 1e-3  # a smaller gap counts as this one


class Problem(NamedTuple):
    evaluate: Callable[[np.ndarray], np.ndarray]  # of rows of points
    lower: np.ndarray
    upper: np.ndarray
    best_known: float


class Meter:
    """Keeps the best value within the budget, so that no optimiser keeps its own score."""

    integer = None

    def __init__(self, problem: Problem, seed: int, budget: int) -> None:
        self._evaluate, self.lower, self.upper, self._best_known = problem
        self.seed, self.budget, self.evaluations, self._least = seed, budget, 0, np.inf

    @property
    def finished(self) -> bool:
        return self.evaluations >= self.budget

    @property
    def gap(self) -> float:
        return (self._least - self._best_known) / abs(self._best_known)

    def __call__(self, points: Any) -> np.ndarray:
        values = self._evaluate(np.array(points, float))
        scored = values[: max(self.budget - self.evaluations, 0)]
        self._least = np.fmin.reduce(scored, initial=self._least)
        self.evaluations += len(values)
        return values


def _each(solve: Any, meters: list[Meter]) -> None:
    for meter in meters:
        solve(meter)


def _ablated(name: str, meters: list[Meter]) -> None:
    with ours.ablated(name):
        ours.solve(rdide_jax.extended(), meters)


SOLVERS = {
    "extended": lambda meters: ours.solve(rdide_jax.extended(), meters),
    **{name: partial(_each, RIVALS[name]) for name in ("L-SHADE", "ARRDE")},
}
_ABLATIONS = {name: partial(_ablated, name) for name in ours.ABLATIONS}


def compare(
    parser: Parser, problems: dict[str, Callable[[int], Problem]], runs: int, budget: int
) -> None:
    """Run a benchmark's command. Each of `problems` is made from a run's seed."""
    add, solvers = parser.add_argument, SOLVERS | _ABLATIONS
    add("--solvers", nargs="+", choices=solvers, default=list(SOLVERS))
    add("--runs", type=whole_number(1), default=runs)
    add("--budget", type=whole_number(100), default=budget)
    add("--first-seed", type=whole_number(1), default=1001, help="tuning uses lower ones")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    seeds, rows = range(options.first_seed, options.first_seed + options.runs), []
    for name in options.solvers:
        gaps = []
        for make in problems.values():
            meters = [Meter(make(seed), seed, options.budget) for seed in seeds]
            solvers[name](meters)
            gaps.append([meter.gap for meter in meters])
        medians = np.median(gaps, axis=1)
        overall = np.exp(np.log(np.maximum(medians, SOLVED)).mean())
        rows.append([name, *(f"{gap:.{int(gap < 0.1)}%}" for gap in (overall, *medians))])
        note(" ".join(rows[-1]))
    print(table(["gap", "all", *problems], rows))
    print(f"\n{in_one_line(machine('fcmaes', 'minionpy'))}")

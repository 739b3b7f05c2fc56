"""Constrained problems: the share of runs that solve CEC 2006, beside SciPy's DE and SLSQP.

A run succeeds at its first point that is feasible, with equalities held to 1e-4, and within 1e-4
of the best known value. g20 has no known feasible point, and no entrant solved g22.
"""

import contextlib
from collections.abc import Callable

import numpy as np
import pygmo
from scipy import optimize

import rdide_jax
from rdide_jax._cli.parser import Parser, whole_number
from rdide_jax._cli.report import in_one_line, machine, note, table

PROBLEMS = tuple(number for number in range(1, 25) if number not in (20, 22))
_TOLERANCE = 1e-4


class Finished(Exception):
    """Solved, or out of evaluations."""


class Meter:
    """Counts the points at which any of a problem's functions is asked for."""

    def __init__(self, number: int, budget: int) -> None:
        source = pygmo.cec2006(number)
        self._problem, self.budget = pygmo.problem(source), budget
        self.lower, self.upper = self._problem.get_bounds()
        self.equality_count, self.inequality_count = (
            self._problem.get_nec(),
            self._problem.get_nic(),
        )
        self._goal = _BEST_KNOWN[number - 1] + _TOLERANCE
        self._recent: dict[bytes, np.ndarray] = {}
        self.evaluations, self.solved_at = 0, np.inf

    def value(self, x: np.ndarray) -> np.ndarray:
        return self._all(x)[..., 0]

    def equalities(self, x: np.ndarray) -> np.ndarray:
        return self._all(x)[..., 1 : 1 + self.equality_count]

    def inequalities(self, x: np.ndarray) -> np.ndarray:
        return self._all(x)[..., 1 + self.equality_count :]

    def _all(self, x: np.ndarray) -> np.ndarray:
        if x.ndim == 2:
            return np.array([self._all(point) for point in x])
        if (found := self._recent.get(x.tobytes())) is not None:
            return found
        if len(self._recent) > 1000:
            self._recent = dict(list(self._recent.items())[-500:])
        found = self._recent[x.tobytes()] = self._problem.fitness(x)
        self.evaluations += 1
        split = 1 + self.equality_count
        holds = found[0] <= self._goal and (np.abs(found[1:split]) <= _TOLERANCE).all()
        if holds and (found[split:] <= 0).all():
            self.solved_at = self.evaluations
        if self.evaluations >= min(self.budget, self.solved_at):
            raise Finished
        return found


def _ours(config: rdide_jax.Config) -> Callable[[Meter, int], None]:
    return lambda meter, seed: rdide_jax.run_python(
        meter.value,
        meter.lower,
        meter.upper,
        seed,
        config=config,
        constraints=meter.inequalities if meter.inequality_count else None,
        equalities=meter.equalities if meter.equality_count else None,
        vectorized=True,
        max_evaluations=meter.budget,
    )


def _limits(meter: Meter, margin: float) -> Callable[[np.ndarray], np.ndarray]:
    """All constraints, as numbers that are >= 0 where they hold with that margin."""

    def limits(x: np.ndarray) -> np.ndarray:
        level = meter.equalities(x)
        parts = -meter.inequalities(x), _TOLERANCE - level, _TOLERANCE + level
        return np.concatenate(parts) - margin

    return limits


def _scipy_de(meter: Meter, seed: int) -> None:
    optimize.differential_evolution(
        meter.value,
        optimize.Bounds(meter.lower, meter.upper),
        constraints=optimize.NonlinearConstraint(_limits(meter, 0), 0, np.inf),
        maxiter=meter.budget // (15 * len(meter.lower)),
        tol=0,
        polish=False,
        rng=seed,
    )


def _slsqp_with_restarts(meter: Meter, seed: int) -> None:
    rng = np.random.default_rng(seed)
    while True:
        optimize.minimize(
            meter.value,
            rng.uniform(meter.lower, meter.upper),
            method="SLSQP",
            bounds=optimize.Bounds(meter.lower, meter.upper),
            # Without a margin it would end just outside the active constraints.
            constraints={"type": "ineq", "fun": _limits(meter, 1e-8)},
            options={"ftol": 1e-10, "maxiter": 300},
        )


SOLVERS = {
    "extended": _ours(rdide_jax.extended()),
    "published": _ours(rdide_jax.published()),
    "SciPy DE": _scipy_de,
    "SLSQP": _slsqp_with_restarts,
}
# From the competition's report (Liang et al. 2006), g01 to g24.
_BEST_KNOWN = (
    *(-15.0, -0.8036191042, -1.0005001, -30665.5386717834, 5126.4967140071, -6961.8138755802),
    *(24.3062090681, -0.0958250415, 680.6300573745, 7049.2480205286, 0.7499, -1.0),
    *(0.0539415140, -47.7648884595, 961.7150222899, -1.9051552586, 8853.5396748064),
    *(-0.8660254038, 32.6555929502, np.nan, 193.72451007, np.nan, -400.0551, -5.5080132716),
)


def evaluations_to_solve(solver: str, number: int, seed: int, budget: int) -> float:
    meter = Meter(number, budget)
    with contextlib.suppress(Finished), np.errstate(all="ignore"):
        SOLVERS[solver](meter, seed)
    return meter.solved_at


def main() -> None:
    parser = Parser(prog="benchmarks.constraints", description=__doc__)
    add = parser.add_argument
    add("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    add("--problems", nargs="+", type=int, choices=PROBLEMS, default=PROBLEMS, metavar="N")
    add("--runs", type=whole_number(1), default=10)
    add("--budget", type=whole_number(100), default=500_000)
    add("--first-seed", type=whole_number(0), default=100, help="tuning uses lower ones")
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.runs)
    spent = np.empty((len(options.solvers), len(options.problems), len(seeds)))
    for rows, solver in zip(spent, options.solvers, strict=True):
        for row, number in zip(rows, options.problems, strict=True):
            row[:] = [evaluations_to_solve(solver, number, seed, options.budget) for seed in seeds]
            note(f"{solver} g{number:02}: {np.sort(row)}")

    has_equalities = np.array([Meter(number, 1).equality_count > 0 for number in options.problems])
    budgets = [budget for budget in (5_000, 100_000) if budget < options.budget] + [options.budget]
    rows = [
        [solver]
        + [f"{np.mean(own <= budget):.0%}" for budget in budgets]
        + [f"{np.sum(own[has_equalities] <= 100_000) / max(own[has_equalities].size, 1):.0%}"]
        + [f"{np.median(own):,.0f}"]
        for solver, own in zip(options.solvers, spent, strict=True)
    ]
    header = [f"{budget:,}" for budget in budgets]
    print(table(["", *header, "100,000, with equalities", "median evaluations"], rows))
    print(in_one_line(machine("pygmo", "scipy")))


if __name__ == "__main__":
    main()

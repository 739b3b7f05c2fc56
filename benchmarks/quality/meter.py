"""A test problem that counts its own evaluations, so that no optimiser keeps its own score."""

import bisect
import functools
from collections.abc import Callable
from typing import Any

import ioh
import numpy as np
from numpy.typing import ArrayLike

FUNCTIONS = tuple(range(1, 25))
TARGETS = np.logspace(2, -8, 51)
# The budgets, in multiples of D, at which a run is scored.
BUDGETS = (10, 14, 20, 28, 40, 63, 100, 160, 250, 400, 630, 1000, 1600, 2500, 4000, 6300, 10_000)


class Meter:
    """Evaluates points, and notes the evaluation at which each target was first reached."""

    def __init__(
        self, function: int, instance: int, dimension: int, budget: int, suite: str = "bbob"
    ) -> None:
        self._evaluate, self._optimum, self.lower, self.upper, self.integer = SUITES[suite](
            function, instance, dimension
        )
        self.dimension = dimension
        self.budget = budget
        self.seed = 1000 * instance + function
        self.evaluations = 0
        self.hits: list[int] = []

    @property
    def finished(self) -> bool:
        return self.evaluations >= self.budget or len(self.hits) == len(TARGETS)

    def __call__(self, points: ArrayLike) -> np.ndarray:
        values = self._evaluate(np.asarray(points, float).tolist())
        # Evaluations past the budget are answered, but score nothing.
        scored = values[: max(self.budget - self.evaluations, 0)]
        for number, value in enumerate(scored, start=self.evaluations + 1):
            while (
                len(self.hits) < len(TARGETS) and value - self._optimum <= TARGETS[len(self.hits)]
            ):
                self.hits.append(number)
        self.evaluations += len(values)
        return np.asarray(values)

    def reached(self) -> list[int]:
        """How many targets had been reached at each of BUDGETS that the run was allowed."""
        counts = (budget * self.dimension for budget in BUDGETS)
        return [bisect.bisect(self.hits, count) for count in counts if count <= self.budget]


def _parts(problem: Any) -> tuple[Any, ...]:
    return problem, problem.optimum.y, problem.bounds.lb, problem.bounds.ub, None


def _bbob(function: int, instance: int, dimension: int) -> tuple[Any, ...]:
    return _parts(ioh.get_problem(function, instance, dimension))


def _near_bounds(function: int, instance: int, dimension: int) -> tuple[Any, ...]:
    """SBOX-COST: BBOB's functions, with optima anywhere up to the bounds."""
    return _parts(ioh.get_problem(function, instance, dimension, ioh.ProblemClass.SBOX))


def _composed(function: int, instance: int, dimension: int) -> tuple[Any, ...]:
    """MA-BBOB: random blends of shifted and rotated BBOB functions."""
    return _parts(ioh.problem.ManyAffine(len(FUNCTIONS) * instance + function, dimension))


def _cec_2022(function: int, instance: int, dimension: int) -> tuple[Any, ...]:
    """It has twelve functions and no instances, so each is run twice, with different seeds."""
    return _parts(
        ioh.get_problem(1001 + (function - 1) % 12, 1, dimension, ioh.ProblemClass.CEC2022)
    )


def _mixed_integer(function: int, instance: int, dimension: int) -> tuple[Any, ...]:
    problem = _coco_suite("bbob-mixint", instance, dimension).get_problem(function - 1)
    integer = np.arange(dimension) < problem.number_of_integer_variables
    # COCO hides the optimum. It is that of the BBOB function, times the suite's factor.
    optimum = ioh.get_problem(function, instance, dimension).optimum.y * _FACTORS[function - 1]
    evaluate = lambda points: [float(problem(point)) for point in points]  # noqa: E731
    return evaluate, optimum, problem.lower_bounds, problem.upper_bounds, integer


def _large_scale(function: int, instance: int, dimension: int) -> tuple[Any, ...]:
    """bbob-largescale: BBOB's functions and optima, with rotations that cost only D."""
    problem = _coco_suite("bbob-largescale", instance, dimension).get_problem(function - 1)
    evaluate = lambda points: [float(problem(point)) for point in points]  # noqa: E731
    optimum = ioh.get_problem(function, instance, 2).optimum.y
    return evaluate, optimum, problem.lower_bounds, problem.upper_bounds, None


@functools.cache
def _coco_suite(name: str, instance: int, dimension: int) -> Any:
    import cocoex

    return cocoex.Suite(name, f"instances: {instance}", f"dimensions: {dimension}")


# From the definition of bbob-mixint (Tusar, Brockhoff and Hansen, GECCO 2019).
_FACTORS = (
    *(1, 1e-3, 0.1, 0.1, 1, 1e-2, 1, 1e-2, 1e-2, 1e-3, 1e-2, 1e-4),
    *(0.1, 1, 0.1, 1, 10, 1, 10, 0.1, 1, 1, 10, 0.1),
)
SUITES: dict[str, Callable[[int, int, int], tuple[Any, ...]]] = {
    "bbob": _bbob,
    "sbox": _near_bounds,
    "affine": _composed,
    "mixint": _mixed_integer,
    "largescale": _large_scale,
    "cec2022": _cec_2022,
}

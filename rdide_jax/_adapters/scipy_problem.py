"""An objective and constraints in SciPy's forms, evaluated on batches of points."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from rdide_jax._host.scheduler import Scheduler
from rdide_jax._problem.layout import unmasked

EQUALITY_TOLERANCE = 1e-6
_ONLY_FUNC = None, ("fn",)


class Evaluated(NamedTuple):
    """Each field has a row for each point."""

    points: np.ndarray
    values: np.ndarray  # NaN where an inequality is broken
    inequalities: np.ndarray  # met where <= 0
    equalities: np.ndarray
    excess: np.ndarray  # how far each component of each constraint lies outside its sides

    @property
    def allowed(self) -> np.ndarray:
        return np.asarray((self.inequalities <= 0).all(axis=1))

    @property
    def violations(self) -> np.ndarray:
        if not self.excess.size:
            return np.zeros(len(self.values))
        misses = np.hstack([self.inequalities, np.abs(self.equalities) - EQUALITY_TOLERANCE])
        return np.maximum(misses, 0).sum(axis=1)

    def best(self, count: int) -> "Evaluated":
        """In order, and the earlier of equals first. NaN comes last."""
        order = np.lexsort([self.values, self.violations])[:count]
        return Evaluated(*(field[order] for field in self))

    def joined(self, *others: "Evaluated") -> "Evaluated":
        return Evaluated(*map(np.concatenate, zip(self, *others, strict=True)))


def read_constraints(constraints: Any) -> list[Any]:
    listed = list(constraints) if isinstance(constraints, list | tuple | set) else [constraints]
    for constraint in listed:
        if not isinstance(constraint, LinearConstraint | NonlinearConstraint | Bounds):
            raise ValueError(
                "Each of constraints must be a LinearConstraint, a NonlinearConstraint or a "
                f"Bounds, but one is {constraint!r}."
            )
    return listed


@dataclasses.dataclass
class Evaluator:
    func: Callable[..., Any]
    constraints: list[Any]
    scheduler: Scheduler
    vectorized: bool
    calls: int = 0  # of `func`, which is what SciPy's `nfev` counts
    widths: list[int] = dataclasses.field(default_factory=list)  # of the constraints

    def __call__(self, points: np.ndarray) -> Evaluated:
        batch = self.unvalued(points)
        if not self.constraints:
            batch.values[:] = self.values(points)
        elif (allowed := batch.allowed).any():
            batch.values[allowed] = self.values(points[allowed])
        return batch

    def values(self, points: np.ndarray) -> np.ndarray:
        if self.vectorized:
            self.calls += 1
            ((returned,),) = self.scheduler.map(tuple, [(points.T.copy(), _ONLY_FUNC)])
            values = np.asarray(unmasked(returned))
            if values.size != len(points):
                raise RuntimeError(
                    f"The vectorized function was given {len(points)} points as columns, so it "
                    f"must return shape ({len(points)},), but returned {values.shape}."
                )
            return _real(values).ravel()
        self.calls += len(points)
        items = [(point, _ONLY_FUNC) for point in points.copy()]
        values = np.array(self.scheduler.map(_read_value, items), float)
        self.scheduler.refuse_if_all_failed()
        return values

    def unvalued(self, points: np.ndarray) -> Evaluated:
        """The constraints at these points, without a call of the objective."""
        values, none = np.full(len(points), np.nan), np.empty((len(points), 0))
        if not self.constraints:
            return Evaluated(points, values, none, none, none)
        parts = [self._sides(constraint, points) for constraint in self.constraints]
        self.widths = [levels.shape[1] for levels, _, _ in parts]
        levels, low, high = map(np.hstack, zip(*parts, strict=True))
        equal = low == high
        with np.errstate(invalid="ignore"):  # an infinite level against a side that is open
            below, above = low - levels, levels - high
        sides = below[:, ~equal & (low > -np.inf)], above[:, ~equal & (high < np.inf)]
        excess = np.maximum(np.fmax(below, above), 0)
        return Evaluated(points, values, np.hstack(sides), above[:, equal], excess)

    def _sides(self, constraint: Any, points: np.ndarray) -> tuple[np.ndarray, ...]:
        """Its (S, M) levels, and the (M,) ends of their ranges."""
        if isinstance(constraint, Bounds):
            levels = points
        elif isinstance(constraint, LinearConstraint):
            # Point by point, so that `A @ result.x` rounds as it did here.
            levels = np.array([np.ravel(constraint.A @ point) for point in points])
        elif self.vectorized:
            levels = np.atleast_2d(np.asarray(unmasked(constraint.fun(points.T.copy())), float)).T
            levels = levels.reshape(1, -1) if len(points) == 1 else levels
        else:
            levels = np.array([np.ravel(unmasked(constraint.fun(x))) for x in points.copy()], float)
        ends, width = (constraint.lb, constraint.ub), levels.shape[-1]
        if levels.shape != (len(points), width) or {np.size(end) for end in ends} - {1, width}:
            raise RuntimeError(
                f"A constraint with sides of shapes {np.shape(ends[0])} and {np.shape(ends[1])} "
                f"gave shape {levels.T.shape} for {len(points)} points. For M components it must "
                "return shape (M,), or with vectorized=True (M, S) for S points."
            )
        return levels, *(np.resize(np.asarray(end, float), width) for end in ends)


def _read_value(returned: list[Any] | None) -> float:
    value = np.nan if returned is None else unmasked(returned[0])
    if isinstance(value, float):
        return value
    if np.size(value) != 1:
        raise RuntimeError(f"func(x, *args) must return a scalar value, but returned {value!r}.")
    return _real(np.asarray(value)).item()


def _real(values: np.ndarray) -> np.ndarray:
    if np.iscomplexobj(values) or any(value is None for value in values.flat):
        raise TypeError(f"func must return real numbers, but returned {values}.")
    return values.astype(float)

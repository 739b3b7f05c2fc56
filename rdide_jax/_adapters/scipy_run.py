"""A run of `extended`, counted in SciPy's iterations and reported in its terms."""

import math
import statistics
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import Bounds, OptimizeResult, minimize

from rdide_jax._adapters.common import open_session
from rdide_jax._adapters.scipy_arguments import Box
from rdide_jax._adapters.scipy_problem import EQUALITY_TOLERANCE, Evaluated, Evaluator
from rdide_jax._algorithms.extended.algorithm import extended
from rdide_jax._host.session import Session
from rdide_jax._problem.outcome import Outcome

# Set on `benchmarks.adapters`.
_LEAST_PATIENCE, _PATIENCE_PER_DIGIT = 12, 7  # in iterations
_PATIENCE_IN_DOUBT = 130  # more iterations, while few epochs have ended at the best value
_MOST_DIGITS = 16
_AGREEING_EPOCHS, _OUTVOTING = 3, 6  # so many end a run, and so many more for each that disagrees
_EPOCHS_PER_DIGIT = 0.6  # a tight tolerance takes more
_AGREEMENT = 1e-9  # of the spread of the first values
_SKIPPED_SHARE = 0.1  # a point without a value tells little, and costs no call


class Iterations:
    """An iteration tries as many points as the population has, which is the best points so far."""

    def __init__(
        self, evaluate: Evaluator, box: Box, first: np.ndarray, deferred: bool, key: int
    ) -> None:
        self._evaluate, self._box, self._key = evaluate, box, key
        self._members = self._tried = len(first)
        self._size = (
            len(first) if deferred else min(extended().size_for(len(box.lower)), len(first))
        )
        self._session: Session | None = None
        self._batches: list[Evaluated] = []  # that the population has yet to take in
        self._has_varied = False
        self._rng = np.random.default_rng(key)
        self.population, self.nit = evaluate.unvalued(first), 0
        self.epoch_ends: list[float] = []  # the best value of each epoch that has ended
        self.effort = 0.0  # as `nit`, but skipped points count for less

    def open(self) -> None:
        self.population = self._evaluate(self.population.points).best(self._members)

    @property
    def is_flat(self) -> bool:
        """Whether every point so far has had one value, as on the plateau of a penalty."""
        if self._session is not None or self.population.violations.any():
            return False
        values = np.nan_to_num(self.population.values, nan=np.inf, posinf=np.inf)
        return bool((values == values[0]).all()) and not self._has_varied

    def advance(self) -> None:
        if self.is_flat:  # no search has anything to follow, so look as widely as can be
            self._tried += self._members
            self._keep(self._evaluate(self._box.uniform(self._rng, self._members)))
        else:
            self._session = self._session or self._begin()
        while self._session and self._tried + self._size <= (self.nit + 2) * self._members:
            batch = self._evaluate(np.asarray(self._session.points))
            self._batches.append(batch)
            self._tried += self._size
            self._session = _told(self._session, batch)
            self.epoch_ends += _ended_at(self._session)
        allowed = np.concatenate([[], *(batch.allowed for batch in self._batches)])
        self.effort += np.where(allowed, 1, _SKIPPED_SHARE).sum() / self._members
        self._keep()
        self.nit += 1

    def _keep(self, *others: Evaluated) -> None:
        """Take the batches so far into the population."""
        joined, self._batches = self.population.joined(*self._batches, *others), []
        self._has_varied = self._has_varied or len(np.unique(joined.values)) > 1
        self.population = joined.best(self._members)

    def polish(self, method: Any, constraints: Any, disp: bool) -> dict[str, Any]:
        """Keeps a better point if it finds one. Returns any fields that the result gains."""
        box, evaluate, start = self._box, self._evaluate, self.population.points[0].copy()
        lower, upper = np.where(box.integer, start, [box.lower, box.upper])

        def value_at(x: Any) -> float:
            """Only what is seen here is kept, since a polish may report another point's value."""
            point = np.array(x, float, ndmin=2)
            seen = evaluate.unvalued(point)._replace(values=evaluate.values(point))
            if ((lower <= point) & (point <= upper)).all() and seen.violations[0] == 0:
                self.population = seen.joined(self.population).best(self._members)
            return seen.values[0]

        options = {"bounds": Bounds(lower, upper), "constraints": constraints}
        if callable(method):
            found = method(evaluate.func, start.copy(), **options)
            if not isinstance(found, OptimizeResult):
                raise ValueError(
                    "The result from a user defined polishing function must be an "
                    f"OptimizeResult, but is {found!r}."
                )
            evaluate.calls += found.get("nfev", 0)
            if ((lower <= found.x) & (found.x <= upper)).all():
                value_at(found.x)
        else:
            name = "trust-constr" if evaluate.constraints else "L-BFGS-B"
            if disp:
                print(f"Polishing solution with '{name}'")
            found = minimize(value_at, start.copy(), method=name, **options)
        gained = (self.population.points[0] != start).any() or (found.x == start).all()
        return {"jac": found.get("jac")} if gained else {}

    def result(self, message: str, success: bool) -> OptimizeResult:
        population = self.population.joined(*self._batches).best(self._members)
        energies = np.where(np.isnan(population.values), np.inf, population.values)
        result = OptimizeResult(
            x=population.points[0].copy(),
            fun=energies[0],
            nfev=self._evaluate.calls,
            nit=self.nit,
            message=message,
            success=success and bool(population.violations[0] == 0),
            population=population.points.copy(),
            population_energies=energies,
        )
        if self._evaluate.constraints:
            excess = population.excess[0].copy()
            result.constr = np.split(excess, np.cumsum(self._evaluate.widths)[:-1])
            result.constr_violation = result.maxcv = excess.max()
        return result

    def _begin(self) -> Session:
        known, box = self.population.best(self._size), self._box
        session = open_session(
            lower=box.lower,
            upper=box.upper,
            key=self._key,
            config=extended(self._size),
            x0=known.points,
            integer=box.integer,
            constrained=known.inequalities.shape[1] + 2 * known.equalities.shape[1],
            equality_tolerance=EQUALITY_TOLERANCE,
        )
        return _told(session, known)


def _told(session: Session, batch: Evaluated) -> Session:
    limits: Any = (part if part.size else None for part in (batch.inequalities, batch.equalities))
    return session.told(Outcome(batch.values, *limits))[0]


def _ended_at(session: Session) -> list[float]:
    """The best feasible value of the epoch that the last batch ended, if it ended one."""
    if session.standing.age or not (state := session.state).learned.spent.any():
        return []
    values = np.asarray(state.values)
    feasible = state.violations is None or np.asarray(state.violations) == 0
    return [float(values[~np.isnan(values) & feasible].min(initial=np.inf))]


class Convergence:
    """Has the best value stayed within the tolerance for long enough?

    The spread of a population says nothing here, because each epoch contracts and the next starts
    afresh. SciPy's runs last longer the more digits the tolerance asks for, and so does this wait.
    """

    def __init__(self, tol: float, atol: float) -> None:
        self._tol, self._atol = float(tol), float(atol)
        if math.isnan(self._tol + self._atol):
            raise ValueError(f"tol and atol must be numbers, but are {tol} and {atol}.")
        self._level, self._since, self._spread = math.inf, 0.0, 0.0
        self.may_end = False  # only doubt keeps the run going

    def update(self, run: Iterations) -> float:
        """The share of the wait that has passed. The run has converged at 1."""
        population, self.may_end = run.population, False
        best = float(population.values[0])
        if population.violations[0] == 0 and best == -math.inf:
            return 1.0
        if population.violations[0] != 0 or not best < math.inf or run.is_flat:
            return 0.0
        allowance = self._atol + self._tol * abs(best)
        if self._level - best > allowance:
            self._level, self._since = best, run.effort
        values = population.values[np.isfinite(population.values)]
        self._spread = max(self._spread, abs(statistics.median(values.tolist()) - best))
        ratio = self._spread / allowance if allowance > 0 else math.inf
        digits = min(math.log10(max(ratio, 1)), _MOST_DIGITS)
        patience = _LEAST_PATIENCE + _PATIENCE_PER_DIGIT * digits
        if population.excess.size:  # an epoch spends its first part on reaching the feasible set
            patience *= 2
        # On an easy problem, search after search ends at the same value.
        agreeing = sum(
            end - best <= min(allowance, _AGREEMENT * self._spread) for end in run.epoch_ends
        )
        others = sum(end - best > allowance for end in run.epoch_ends)
        waited = run.effort - self._since
        self.may_end = waited >= patience
        # There may be many minima, and the searches that cope with those come late.
        if agreeing <= min(others, _AGREEING_EPOCHS - 1):
            patience += _PATIENCE_IN_DOUBT
        unanimity = agreeing / (
            max(_AGREEING_EPOCHS, digits * _EPOCHS_PER_DIGIT) + _OUTVOTING * others
        )
        return max(waited / patience, unanimity)


def iterate(
    run: Iterations,
    convergence: Convergence,
    maxiter: int,
    callback: Callable[[OptimizeResult], Any] | None,
    disp: bool,
) -> tuple[str, bool]:
    """Returns why it ended, in the words that callers of SciPy test for, and if that is success."""
    run.open()
    convergence.update(run)
    while run.nit < maxiter:
        run.advance()
        waited = convergence.update(run)
        if disp or callback is not None:
            result = OptimizeResult(run.result("in progress", True), convergence=waited)
        if disp:
            print(f"differential_evolution step {run.nit}: f(x)= {result.fun}")
        try:
            stopped = callback is not None and callback(result)
        except StopIteration:
            stopped = True
        if stopped:
            return "callback function requested stop early", False
        if waited >= 1 or (convergence.may_end and run.nit >= maxiter):
            return "Optimization terminated successfully.", True
    return "Maximum number of iterations has been exceeded.", False

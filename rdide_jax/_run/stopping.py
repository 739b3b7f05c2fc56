"""When a run ends."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from rdide_jax._algorithms import noise
from rdide_jax._jax.pytree import is_traced, pytree
from rdide_jax._numerics.ranking import Score, have_settled
from rdide_jax._problem.layout import as_array
from rdide_jax._problem.ranges import Range
from rdide_jax._problem.status import Status, first_failing_status
from rdide_jax._run.start import Start
from rdide_jax._state.state import State, best_score, scores

EVALUATION_LIMIT = 2**31 - 1  # the counters are int32, which every accelerator has
_PER_VARIABLE = 10_000  # evaluations in the default budget
_TARGET = Range("target", -np.inf, np.inf)
_TOLERANCE = Range("tolerance", 0, 1)
_PATIENCE = Range("patience", 1, np.inf)


@pytree
class Stop:
    max_evaluations: Any
    target: Any = None
    tolerance: Any = None
    patience: Any = None

    @property
    def is_only_a_budget(self) -> bool:
        return self.target is None and self.tolerance is None and self.patience is None


NEVER = Stop(np.int32(EVALUATION_LIMIT))


def read_stop(
    origin: Start | State, max_evaluations: Any, target: Any, tolerance: Any, patience: Any = None
) -> Stop:
    size = origin.config.population_size
    given = len(origin.x0) if isinstance(origin, Start) and origin.x0 is not None else 0
    given *= not getattr(origin, "known", None)
    least = max(-(-given // size), 1) * size
    if max_evaluations is None:
        default = origin.config.algorithm.traits.budget or _PER_VARIABLE * origin.layout.size
        max_evaluations = min(max(default, least), EVALUATION_LIMIT)
    budget = _read_budget(max_evaluations, size)
    if not is_traced(budget) and budget < least:
        raise ValueError(
            f"max_evaluations={budget} is too few for the {given} points of x0; the minimum is "
            f"{least}."
        )
    if isinstance(origin, Start) and origin.needs.noisy:
        least = (noise.least_generations(origin.config) - (origin.known is not None)) * size
        if not is_traced(budget) and budget < least:
            raise ValueError(
                f"max_evaluations={budget} is too few with noisy, where the answer must be "
                f"evaluated afresh; the minimum is {least}."
            )
    return Stop(
        budget,
        None if target is None else _TARGET.read(target),
        None if tolerance is None else _TOLERANCE.read(tolerance),
        None if patience is None else _read_patience(patience),
    )


def _read_patience(patience: Any) -> Any:
    if isinstance(patience, bool | np.bool_):
        raise TypeError(f"patience must be a number of evaluations, or None, but is {patience}.")
    return _PATIENCE.read(patience)


def _read_budget(value: Any, size: int) -> Any:
    budget: Any = value if isinstance(value, int) else as_array("max_evaluations", value)
    if np.ndim(budget):
        raise ValueError(f"max_evaluations must be one number, but has shape {np.shape(budget)}.")
    if is_traced(budget):
        # A budget that the counters cannot hold becomes 0, which `reason` refuses.
        fits = budget.astype(float) < 2.0**31
        if jnp.issubdtype(budget.dtype, jnp.integer):
            fits = budget >> 16 >> 15 == 0
        return jnp.where(fits, budget, 0).astype(jnp.int32)
    if not isinstance(budget, int):
        budget = budget.item()
    if not budget >= size:
        raise ValueError(
            f"max_evaluations={value} is below one population; the minimum is {size}. "
            "Raise it, or lower population_size."
        )
    if budget > EVALUATION_LIMIT:
        raise ValueError(
            f"max_evaluations={value} is more than the counters hold; the limit is "
            f"{EVALUATION_LIMIT} (2**31 - 1) for each run."
        )
    return np.int32(budget)


def reason(state: State, stop: Stop) -> Array:
    """Why the run must end now, or RUNNING."""
    size = state.config.population_size
    checks = [(stop.max_evaluations >= size, Status.INVALID_BUDGET)]
    settings = (stop.target, _TARGET), (stop.tolerance, _TOLERANCE), (stop.patience, _PATIENCE)
    for setting, allowed in settings:
        if setting is not None:
            checks.append((allowed.holds(setting.astype(float)), Status.INVALID_SETTING))
    if stop.target is not None:
        checks.append((~has_reached_target(state, stop), Status.TARGET_REACHED))
    if stop.tolerance is not None:
        checks.append((~_converged(state, stop.tolerance), Status.CONVERGED))
    if stop.patience is not None:
        idle = state.last_gain.idle.astype(float)
        checks.append((idle < stop.patience.astype(float), Status.NO_IMPROVEMENT))
    checks.append((state.nfev <= stop.max_evaluations - size, Status.MAX_EVALUATIONS))
    return jnp.where(
        state.fault == Status.RUNNING.value, first_failing_status(*checks), state.fault
    )


def is_running(state: State, stop: Stop) -> Array:
    return reason(state, stop) == Status.RUNNING.value


def has_reached_target(state: State, stop: Stop) -> Array:
    best = best_score(state)
    if (uncertainty := noise.uncertainty(state)) is not None:  # so that luck does not reach it
        best = best._replace(value=best.value + uncertainty)
    return meets_target(best, stop)


def meets_target(score: Score, stop: Stop) -> Array:
    value = score.feasible_value
    return (value <= stop.target.astype(value.dtype)) & (value < jnp.inf)


def _converged(state: State, tolerance: Array) -> Array:
    """The points agree to `tolerance` of the box, or their values to the dtype's resolution."""
    space = state.space
    # Whole numbers as they are evaluated, and each variable on the scale that it is searched on.
    points, lower, upper = map(
        space.encode, (space.decode(state.population), space.lower, space.upper)
    )
    # Halves, because a width can overflow.
    spread = points.max(axis=0) / 2 - points.min(axis=0) / 2
    half = upper / 2 - lower / 2
    if space.spread is not None:
        half = jnp.where(space.spread.unbounded, space.spread.step / 2, half)
    together = (spread <= tolerance.astype(spread.dtype) * half).all()
    settled = have_settled(scores(state).feasible_value, state.first_best)
    return (together | settled) & state.algorithm.phase(state).can_converge


def plain_budget(stop: Stop, option: str, row: str) -> int:
    """Give the budget as a number, for an option whose table must be sized while tracing."""
    if is_traced(stop.max_evaluations):
        raise TypeError(
            f"{option} has a row for each {row}, so max_evaluations must be a plain number, "
            f"but it is traced. Make it static, or pass {option}=False."
        )
    return int(stop.max_evaluations)

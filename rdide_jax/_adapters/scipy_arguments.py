"""Reading the arguments of SciPy's `differential_evolution`, with the errors that it raises."""

import contextlib
import inspect
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import Bounds, OptimizeResult
from scipy.stats import qmc

from rdide_jax._host.scheduler import Scheduler, open_scheduler
from rdide_jax._host.workers.raw_calls import RawCall
from rdide_jax._problem.layout import unmasked

_STRATEGIES = [
    base + crossover
    for base in ("best1", "best2", "rand1", "rand2", "randtobest1", "currenttobest1")
    for crossover in ("bin", "exp")
]
_DESIGNS = {"latinhypercube": qmc.LatinHypercube, "sobol": qmc.Sobol, "halton": qmc.Halton}
_FEWEST_MEMBERS = 5


class Box(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray
    integer: np.ndarray

    def nearest(self, points: np.ndarray) -> np.ndarray:
        return np.clip(np.where(self.integer, np.round(points), points), self.lower, self.upper)

    def at(self, shares: np.ndarray) -> np.ndarray:
        """The points at these shares of each variable's range."""
        margin = self.integer / 2  # so that the integers at the ends are as likely as the others
        return self.nearest((1 - shares) * (self.lower - margin) + shares * (self.upper + margin))

    def uniform(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return self.at(rng.random((count, len(self.lower))))


def read_box(bounds: Any, integrality: Any) -> Box:
    if isinstance(bounds, Bounds):
        bounds = np.column_stack(np.broadcast_arrays(bounds.lb, bounds.ub))
    wanted = f"bounds must be a finite (min, max) pair for each variable, but is {bounds!r}."
    try:
        pairs = np.array(unmasked(bounds), float)
    except (TypeError, ValueError) as error:
        raise ValueError(wanted) from error
    if pairs.shape[1:] != (2,) or not pairs.size or not np.isfinite(pairs).all():
        raise ValueError(wanted)
    lower, upper = np.sort(pairs).T  # SciPy takes a pair in either order
    integer = np.asarray(False if integrality is None else integrality, bool)
    if integer.shape not in ((), (1,), lower.shape):
        raise ValueError(f"integrality has shape {integer.shape}, for {len(lower)} variables.")
    integer = np.broadcast_to(integer, lower.shape)
    lower, upper = np.where(integer, [np.ceil(lower), np.floor(upper)], [lower, upper])
    if (empty := np.flatnonzero(lower > upper)).size:
        raise ValueError(f"integrality is set for x[{empty[0]}], but its bounds hold no integer.")
    return Box(lower, upper, integer)


def check_unused(strategy: Any, mutation: Any) -> None:
    """These have no effect, but a call that SciPy would refuse is a mistake here too."""
    if not callable(strategy) and strategy not in _STRATEGIES:
        raise ValueError(
            f"strategy must be a function or one of {', '.join(_STRATEGIES)}, but is {strategy!r}."
        )
    factors = np.asarray(mutation, float)
    if factors.size not in (1, 2) or not ((factors >= 0) & (factors < 2)).all():
        raise ValueError(f"mutation must be one or two numbers in [0, 2), but is {mutation!r}.")


def read_updating(updating: Any, workers: Any, vectorized: Any) -> tuple[bool, bool]:
    """Whether whole populations are evaluated at once, and whether in one call."""
    if updating not in ("immediate", "deferred"):
        raise ValueError(f"updating must be 'immediate' or 'deferred', but is {updating!r}.")
    overriding = "workers" if workers != 1 else "vectorized" if vectorized else None
    notes = []
    if overriding and updating == "immediate":
        notes.append(f"the '{overriding}' keyword implies updating='deferred'")
    if overriding == "workers" and vectorized:
        notes.append("the 'workers' keyword turns 'vectorized' off")
    for note in notes:
        warnings.warn(f"differential_evolution: {note}", UserWarning, stacklevel=3)
    return bool(overriding) or updating == "deferred", overriding == "vectorized"


def read_rng(rng: Any, seed: Any) -> np.random.Generator:
    if rng is not None and seed is not None:
        raise TypeError("rng and seed are two names for one argument; give only one of them.")
    source = seed if rng is None else rng
    if source is None:
        source = np.random  # so that `np.random.seed` repeats a run, as it does SciPy's
    if source is np.random or isinstance(source, np.random.RandomState):
        source = source.randint(2**32, size=4, dtype=np.uint32)
    return np.random.default_rng(source)


def first_population(
    box: Box, init: Any, popsize: int, x0: Any, rng: np.random.Generator
) -> np.ndarray:
    dimension = len(box.lower)
    if isinstance(init, str):
        points = _drawn(box, init, popsize, rng)
    else:
        points = np.array(unmasked(init), float)
        if points.shape[1:] != (dimension,) or len(points) < _FEWEST_MEMBERS:
            raise ValueError(
                f"init has shape {points.shape}, but must have {dimension} columns and at least "
                f"{_FEWEST_MEMBERS} rows."
            )
        if np.isnan(points).any():
            raise ValueError("init holds NaN.")
    if x0 is not None:
        start, margin = np.atleast_1d(np.asarray(unmasked(x0), float)), box.integer / 2
        if start.shape != (dimension,):
            raise ValueError(f"x0 has shape {start.shape}, for {dimension} variables.")
        if not ((start >= box.lower - margin) & (start <= box.upper + margin)).all():
            raise ValueError(f"x0={x0!r} lies outside the bounds.")
        points[0] = start
    return box.nearest(points)


def _drawn(box: Box, design: str, popsize: int, rng: np.random.Generator) -> np.ndarray:
    free = int(np.count_nonzero((box.lower < box.upper) | box.integer))
    count, dimension = max(popsize * max(free, 1), _FEWEST_MEMBERS), len(box.lower)
    if design == "sobol":
        count = 1 << (count - 1).bit_length()
    if design == "random":
        shares = rng.random((count, dimension))
    elif design in _DESIGNS:
        shares = _DESIGNS[design](dimension, rng=int(rng.integers(2**63))).random(count)
    else:
        raise ValueError(
            f"init must be {', '.join(_DESIGNS)}, random or an array of points, but is {design!r}."
        )
    return box.at(shares)


def read_callback(callback: Any) -> Callable[[OptimizeResult], Any] | None:
    """Either form, as a function of the result so far."""
    if callback is None:
        return None
    if not callable(callback):
        raise TypeError(f"callback must be a function, but is {callback!r}.")
    with contextlib.suppress(ValueError):  # some built-in functions have no signature
        if list(inspect.signature(callback).parameters) == ["intermediate_result"]:
            return lambda result: callback(intermediate_result=result)
    return lambda result: callback(result.x, result.convergence)


def open_workers(
    func: Callable[..., Any], args: Any, workers: Any
) -> contextlib.AbstractContextManager[Scheduler]:
    call = RawCall({"fn": func}, () if args is None else tuple(args))
    if callable(workers) or workers == 1:
        return open_scheduler(call, workers if callable(workers) else map, None, None)
    return open_scheduler(call, map, workers, None, needs_loky=False)

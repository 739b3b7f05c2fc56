"""Plans in 120 variables, which are tied together by rules that the objective charges for.

Each is a linear program with costs that are drawn from the run's seed, so its optimum is known.
"""

import numpy as np
from scipy.optimize import linprog

from benchmarks.gaps import Problem, compare
from rdide_jax._cli.parser import Parser

_SIZE, _HOURS = 120, 24
_FINE = 20  # for each unit by which a rule is broken


def _penalised(
    costs: np.ndarray, rules: np.ndarray, limits: np.ndarray, lowest: float, ripple: float = 0
) -> Problem:
    """`costs @ x` where `rules @ x <= limits`. The ripples vanish at the optimum, as elsewhere."""
    best = linprog(costs, rules, limits, bounds=(lowest, 1))
    assert np.abs(best.ineqlin.marginals).max() < _FINE  # so breaking a rule never pays

    def evaluate(rows: np.ndarray) -> np.ndarray:
        values = rows @ costs + _FINE * np.maximum(rows @ rules.T - limits, 0).sum(axis=1)
        return values + ripple * np.abs(np.sin(10 * (rows - best.x))).sum(1) if ripple else values

    return Problem(evaluate, np.full(_SIZE, float(lowest)), np.ones(_SIZE), best.fun)


def _storage(seed: int) -> Problem:
    """Buy and sell by the hour, with a store that must neither overflow nor run dry."""
    daily = np.sin(2 * np.pi * np.arange(_SIZE) / _HOURS)
    prices = 1 + 0.5 * daily + 0.2 * np.random.default_rng(seed).normal(size=_SIZE)
    level = np.tri(_SIZE)
    return _penalised(prices, np.vstack([level, -level]), np.repeat([4.0, 0.0], _SIZE), -1)


def _dense(seed: int) -> Problem:
    """Every rule involves every variable."""
    rng, count = np.random.default_rng(seed), _SIZE // 2
    rules = rng.normal(size=(count, _SIZE)) / np.sqrt(_SIZE)
    return _penalised(rng.normal(size=_SIZE), rules, 0.2 * rng.random(count), -1)


def _dispatch(seed: int) -> Problem:
    """Five generators meet each hour's demand. They change slowly, and their costs ripple."""
    rng, units = np.random.default_rng(seed), _SIZE // _HOURS
    demand = 2.5 + np.sin(2 * np.pi * np.arange(_HOURS) / _HOURS) + 0.1 * rng.normal(size=_HOURS)
    supply = np.kron(np.eye(_HOURS), np.ones(units))
    change = np.kron(np.diff(np.eye(_HOURS), axis=0), np.eye(units))
    rules = np.vstack([supply, -supply, change, -change])
    limits = np.concatenate([demand, -demand, np.full(2 * len(change), 0.25)])
    return _penalised(np.tile(rng.uniform(0.5, 2, units), _HOURS), rules, limits, 0, ripple=0.2)


PROBLEMS = {"storage": _storage, "dense": _dense, "dispatch": _dispatch}


def main() -> None:
    compare(Parser(prog="benchmarks.penalties", description=__doc__), PROBLEMS, 5, 150_000)


if __name__ == "__main__":
    main()

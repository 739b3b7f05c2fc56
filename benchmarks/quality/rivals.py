"""Other people's optimisers, each at its defaults, run until its meter is finished."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize

from benchmarks.quality.meter import Meter


def _scipy(meter: Meter) -> None:
    # The default tolerance is relative to the mean value, so BBOB's offsets would end runs early.
    optimize.differential_evolution(
        lambda x: meter([x])[0],
        optimize.Bounds(meter.lower, meter.upper),
        maxiter=meter.budget,
        tol=0,
        polish=False,
        rng=meter.seed,
        integrality=meter.integer,
        callback=lambda intermediate_result: meter.finished,
    )


def _with_restarts(method: str, options: dict[str, float], meter: Meter) -> None:
    rng = np.random.default_rng(meter.seed)
    while not meter.finished:
        optimize.minimize(
            lambda x: meter([x])[0],
            rng.uniform(meter.lower, meter.upper),
            method=method,
            bounds=optimize.Bounds(meter.lower, meter.upper),
            options=options,
        )


def _tpe(meter: Meter) -> None:
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sides = list(enumerate(zip(meter.lower, meter.upper, strict=True)))
    optuna.create_study(sampler=optuna.samplers.TPESampler(seed=meter.seed)).optimize(
        lambda trial: meter([[trial.suggest_float(str(i), *ends) for i, ends in sides]])[0],
        n_trials=meter.budget,
    )


def minion(algorithm: str, meter: Meter, options: dict[str, Any] | None = None) -> None:
    import minionpy

    minionpy.Minimizer(
        lambda points: meter(points).tolist(),
        list(zip(meter.lower, meter.upper, strict=True)),
        algo=algorithm,
        maxevals=meter.budget,
        seed=meter.seed,
        callback=lambda _: meter.finished,
        options=options,
    ).optimize()


def _cma_with_doubling_restarts(meter: Meter) -> None:
    import cma

    rng = np.random.default_rng(meter.seed)
    integer = np.zeros(meter.dimension, bool) if meter.integer is None else meter.integer
    lower, upper = meter.lower - 0.499 * integer, meter.upper + 0.499 * integer
    size, width = 4 + int(3 * np.log(meter.dimension)), upper - lower
    while not meter.finished:
        options = {
            "bounds": [lower, upper],
            "CMA_stds": width,
            "integer_variables": np.flatnonzero(integer).tolist(),
            "popsize": size,
            "seed": int(rng.integers(1, 2**31)),
            "verbose": -9,
        }
        start = rng.uniform(lower + width / 10, upper - width / 10)
        strategy = cma.CMAEvolutionStrategy(start, 0.2, options)
        while not (meter.finished or strategy.stop()):
            points = strategy.ask()
            strategy.tell(points, meter(np.where(integer, np.round(points), points)).tolist())
        size *= 2


def _bipop_cma(meter: Meter) -> None:
    from modcma import c_maes

    c_maes.utils.set_seed(meter.seed)
    modules = c_maes.parameters.Modules()
    modules.active = True
    modules.restart_strategy = c_maes.options.RestartStrategy.BIPOP
    modules.bound_correction = c_maes.options.CorrectionMethod.SATURATE
    modules.center_placement = c_maes.options.CenterPlacement.UNIFORM
    start = 0.8 * np.random.default_rng(meter.seed).uniform(meter.lower, meter.upper)
    settings = c_maes.Settings(
        meter.dimension,
        modules,
        budget=meter.budget,
        sigma0=2.0,
        x0=start,
        lb=meter.lower,
        ub=meter.upper,
    )
    strategy = c_maes.ModularCMAES(c_maes.Parameters(settings))
    while not meter.finished and strategy.step(lambda x: meter([x])[0]):
        pass


RIVALS: dict[str, Callable[[Meter], None]] = {
    "TPE": _tpe,
    "SLSQP": partial(_with_restarts, "SLSQP", {"ftol": 1e-11, "maxiter": 300}),
    "L-BFGS": partial(
        _with_restarts, "L-BFGS-B", {"ftol": 1e-15, "gtol": 1e-10, "maxfun": 160_000}
    ),
    "BIPOP-CMA-ES": _bipop_cma,
    "pycma": _cma_with_doubling_restarts,
    "L-SHADE": partial(minion, "LSHADE"),
    "jSO": partial(minion, "jSO"),
    "ARRDE": partial(minion, "ARRDE"),
    "SciPy DE": _scipy,
}
PLAN_BY_BUDGET = frozenset({"L-SHADE", "jSO", "ARRDE"})

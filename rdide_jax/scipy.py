"""SciPy's `differential_evolution`, with `extended` behind it."""

from collections.abc import Callable
from typing import Any

from scipy.optimize import OptimizeResult

from rdide_jax._adapters import scipy_arguments as arguments
from rdide_jax._adapters.common import read_whole
from rdide_jax._adapters.scipy_problem import Evaluator, read_constraints
from rdide_jax._adapters.scipy_run import Convergence, Iterations, iterate
from rdide_jax._jax.settings import refuse_forked_process
from rdide_jax._jobs.supervision import losing_nothing

__all__ = ["differential_evolution"]


def differential_evolution(
    func: Callable[..., Any],
    bounds: Any,
    args: Any = (),
    strategy: str | Callable[..., Any] = "best1bin",
    maxiter: int | None = 1000,
    popsize: int = 15,
    tol: float = 0.01,
    mutation: float | tuple[float, float] = (0.5, 1),
    recombination: float = 0.7,
    rng: Any = None,
    callback: Callable[..., Any] | None = None,
    disp: bool = False,
    polish: bool | Callable[..., OptimizeResult] = True,
    init: Any = "latinhypercube",
    atol: float = 0,
    updating: str = "immediate",
    workers: int | Callable[..., Any] = 1,
    constraints: Any = (),
    x0: Any = None,
    *,
    integrality: Any = None,
    vectorized: bool = False,
    seed: Any = None,
) -> OptimizeResult:
    """A stand-in for `scipy.optimize.differential_evolution`, with its arguments and its result.

    It computes in float64, whatever JAX's setting. These arguments differ from SciPy's:

    Args:
        strategy, mutation, recombination: without effect; the search learns its own.
        maxiter, popsize: an iteration tries `popsize` points for each variable. The result's
            `population` is as many of the best points found.
        tol, atol: the run succeeds once its best value has gained no more than
            `atol + tol * abs(fun)` for a stretch, which is longer for a tighter tolerance. The
            callback's `convergence` is the share of that stretch that has passed.
        updating: "immediate" evaluates about D + 1 points at a time, and "deferred" a population.
        workers: processes are started as by `run_python`, and never forked.
        constraints: equal sides make an equality, which is met within 1e-6.

    An exception carries the result so far as its attribute `partial_result`.

    >>> from scipy.optimize import rosen
    >>> result = rdide_jax.scipy.differential_evolution(rosen, [(-5, 5)] * 3, rng=0)
    >>> result.success, result.x.round(4)
    (True, array([1., 1., 1.]))
    """
    refuse_forked_process()
    box, limits = arguments.read_box(bounds, integrality), read_constraints(constraints)
    arguments.check_unused(strategy, mutation)
    deferred, vectorized = arguments.read_updating(updating, workers, vectorized)
    maxiter = 1000 if maxiter is None else read_whole("maxiter", maxiter)
    generator, convergence = arguments.read_rng(rng, seed), Convergence(tol, atol)
    first = arguments.first_population(box, init, read_whole("popsize", popsize), x0, generator)
    callback = arguments.read_callback(callback)

    with arguments.open_workers(func, args, workers) as scheduler:
        evaluate = Evaluator(func, limits, scheduler, vectorized)
        run = Iterations(evaluate, box, first, deferred, int(generator.integers(2**63)))
        note = "The best points so far are in this exception's `partial_result`."
        with losing_nothing(lambda: (run.result("an exception interrupted the run", False), note)):
            ending = iterate(run, convergence, maxiter, callback, disp)
            polishes = polish and not box.integer.all()
            gained = run.polish(polish, constraints, disp) if polishes else {}
    result = OptimizeResult(run.result(*ending), **gained)
    if run.population.violations[0] != 0:
        result.message = f"The solution does not satisfy the constraints, MAXCV = {result.maxcv}"
    return result

"""A whole run in one call."""

from collections.abc import Callable, Sequence
from typing import Any

from jax.typing import ArrayLike

from rdide_jax._algorithm.config import Config
from rdide_jax._algorithm.start import Start, read_start
from rdide_jax._algorithm.state import State
from rdide_jax._base.compile import call_compiled
from rdide_jax._base.pytree import PyTree
from rdide_jax._domain.objective import Objective, read_objective
from rdide_jax._loop.devices import SpreadEvaluator, call_on, read_devices
from rdide_jax._loop.driver import Plan, drive, read_plan
from rdide_jax._loop.polish import check_polish
from rdide_jax._loop.result import Result
from rdide_jax._runners.ask_tell import check_constrained, check_state


def run(
    fn: Callable[..., ArrayLike],
    lower: PyTree,
    upper: PyTree,
    key: ArrayLike,
    *,
    args: tuple[Any, ...] = (),
    config: Config | None = None,
    max_evaluations: ArrayLike | None = None,
    target: ArrayLike | None = None,
    tolerance: ArrayLike | None = None,
    x0: PyTree = None,
    noisy: bool = False,
    constraints: Callable[..., PyTree] | None = None,
    integer: PyTree = None,
    polish: Any = False,
    history: bool | int = False,
    progress: bool = False,
    devices: Sequence[Any] | None = None,
) -> Result:
    """Minimise `fn` over a box, in one compiled program. It works under `jit` and `vmap`.

    Args:
        fn: `fn(x, *args)` returns a scalar for one point. NaN ranks worst.
        lower: the box's lower corner: an array, a list of numbers, or a pytree of those.
            `x` has its structure, shapes and dtypes. Equal bounds fix a variable.
        upper: the upper corner. Either corner may be a scalar.
        key: an integer seed or a JAX key, traced or not.
        args: a tuple of data for `fn` and `constraints`. New data compiles nothing.
        config: `published()`, the default, or `extended()`.
        max_evaluations: the budget, 10,000 D by default. It is spent in whole generations,
            and never exceeded.
        target: stop after the generation in which a feasible point has `fn <= target`.
        tolerance: stop when, in every variable, the population spans at most this share of
            the box, or when its values, having improved, agree to the dtype's resolution.
        x0: a point to put in the first population, or several along a leading axis.
        noisy: call `fn(x, key, *args)`, with a new key for each evaluation.
        constraints: `g(x, *args)` returns an array; `x` is feasible where all are <= 0.
        integer: booleans shaped like `lower`, true for the variables that are whole numbers.
        polish: True, to finish with L-BFGS from the best point, or an Optax optimiser to use
            instead. It gets a tenth of the budget; a value with its gradient counts as one.
        history: True, to record a `History` of every generation, or k for every k-th.
        progress: show a bar on standard error; one for a whole batch.
        devices: spread each generation's evaluations over these, such as `jax.devices()`.

    Returns:
        A `Result`. It is a constant to `jax.grad`.

    >>> result = rdide_jax.run(lambda x: jnp.sum((x - 1) ** 2), [-5, -5], [5, 5], key=0)
    >>> bool(result.success), result.x.round(3).tolist()
    (True, [1.0, 1.0])
    """
    start = read_start(lower, upper, key, config, x0, integer, constraints is not None)
    objective = read_objective(fn, start.layout, args, noisy, constraints)
    plan = read_plan(start, max_evaluations, target, tolerance, history, progress, polish)
    return _launch(start, objective, plan, devices)


def resume(
    fn: Callable[..., ArrayLike],
    state: State,
    args: tuple[Any, ...] = (),
    *,
    max_evaluations: ArrayLike | None = None,
    target: ArrayLike | None = None,
    tolerance: ArrayLike | None = None,
    noisy: bool = False,
    constraints: Callable[..., PyTree] | None = None,
    polish: Any = False,
    history: bool | int = False,
    progress: bool = False,
    devices: Sequence[Any] | None = None,
) -> Result:
    """Go on from `state`. The arguments are those of `run`.

    `max_evaluations` is a total, counted from the start of the run. A state holds no function
    and no stopping rule, so pass those again. A history begins at the first new generation.

    >>> sphere = lambda x: jnp.sum(x**2)
    >>> first = rdide_jax.run(sphere, [-5, -5], [5, 5], key=0, max_evaluations=500)
    >>> int(rdide_jax.resume(sphere, first.state, max_evaluations=800).nfev)
    800
    """
    check_state(state)
    check_constrained(state, constraints)
    objective = read_objective(fn, state.layout, args, noisy, constraints)
    plan = read_plan(state, max_evaluations, target, tolerance, history, progress, polish)
    return _launch(state, objective, plan, devices)


def _launch(
    origin: Start | State, objective: Objective, plan: Plan, devices: Sequence[Any] | None
) -> Result:
    check_polish(plan.polish, objective)
    if devices is None:
        return call_compiled(drive, origin, objective, plan)
    mesh = read_devices(devices)
    return call_on(mesh, drive, origin, SpreadEvaluator(objective, mesh), plan)

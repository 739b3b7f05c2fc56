"""A whole run in one call."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
from jax.typing import ArrayLike

from rdide_jax._algorithms.solver import Solver
from rdide_jax._api.states import narrowed, read_state
from rdide_jax._jax.lanes import for_each_vmap
from rdide_jax._jax.pytree import PyTree, is_traced
from rdide_jax._jax.shard_map import fit_for_shard_map
from rdide_jax._jobs.segments import CompiledRunner
from rdide_jax._jobs.supervision import supervise
from rdide_jax._problem.objective import read_objective
from rdide_jax._problem.options import Options
from rdide_jax._run.configs import with_config
from rdide_jax._run.devices import call_on, read_devices, spread
from rdide_jax._run.plan import read_plan
from rdide_jax._run.record import refuse_large, row_bytes
from rdide_jax._run.result import Result, without_spare_rows
from rdide_jax._run.start import Start, for_values, read_start
from rdide_jax._run.uncounted import rechecked
from rdide_jax._run.whole import run_whole
from rdide_jax._state.config import Config
from rdide_jax._state.state import State
from rdide_jax._storage.settings import as_job_began
from rdide_jax._system.memory import device_memory, host_memory


@fit_for_shard_map
def run(
    fn: Callable[..., Any],
    lower: PyTree,
    upper: PyTree,
    key: ArrayLike,
    *,
    args: tuple[Any, ...] = (),
    config: Config | Solver | None = None,
    max_evaluations: ArrayLike | None = None,
    target: ArrayLike | None = None,
    tolerance: ArrayLike | None = None,
    x0: PyTree = None,
    noisy: bool | str = False,
    constraints: Callable[..., PyTree] | None = None,
    integer: PyTree = None,
    polish: Any = False,
    history: bool | int = False,
    progress: bool = False,
    devices: Sequence[Any] | None = None,
    log: PyTree = None,
    categorical: PyTree = None,
    equalities: Callable[..., PyTree] | None = None,
    equality_tolerance: ArrayLike = 1e-4,
    has_aux: bool = False,
    residuals: bool = False,
    vectorized: bool = False,
    batch_size: int | None = None,
    callback: Callable[[Result], Any] | None = None,
    max_seconds: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 60,
    step_size: PyTree = None,
    x0_values: ArrayLike | None = None,
    objectives: int | None = None,
    front_size: int = 100,
    patience: ArrayLike | None = None,
    record: bool = False,
) -> Result:
    """Minimise `fn`, in one compiled program. It works under `jit` and `vmap`.

    Args:
        fn: `fn(x, *args)` returns a scalar for one point. NaN ranks worst.
        lower: the box's lower corner: an array, a list of numbers, or a pytree of those.
            `x` has its structure, shapes and dtypes. Equal bounds fix a variable.
        upper: the upper corner. Either corner may be a scalar. With `step_size`, a bound may be
            infinite, and a corner may be None. If both are, `x0` gives the structure.
        key: an integer seed or a JAX key, traced or not.
        args: a tuple of data for `fn` and `constraints`. New data compiles nothing.
        config: `published()`, the paper's algorithm; `extended()`, to get a problem solved; or
            `costly()`, for slow evaluations. The default is the first, or with `noisy` or
            `objectives` the second. `differential()` varies the first, and a `Solver` is your own
            algorithm.

    The variables:
        integer: booleans shaped like `lower`, true for the variables that are whole numbers.
        log: booleans shaped like `lower`, true for the variables to search on a log scale.
        categorical: booleans shaped like `lower`, true for whole numbers that have no order.
            In these three, a dict may name only the variables that it concerns.
        x0: a point to put in the first population, or several along a leading axis.
        x0_values: `fn`'s values at the points of `x0`, which then do not count in `nfev`.
            With `has_aux`, `fn` is called at the best of them, uncounted, for its aux.
        step_size: the first spread around `x0`, in the units of `x`: a scalar, or shaped like `x0`.
            The search goes from there as far as it needs.

    What `fn` returns:
        objectives: `fn` returns so many values, and `result.front` has the best trade-offs.
        front_size: the most points that such a front holds.
        residuals: `fn` returns an array or a pytree of them, whose sum of squares is minimised.
        has_aux: `fn` returns `(value, aux)`, and `result.aux` is the aux at `result.x`.
        noisy: call `fn(x, key, *args)`, with a new key for each evaluation. With "shared", all the
            points of a generation get one key, and so see the same minibatch or episode.

    Constraints:
        constraints: `g(x, *args)` returns an array; `x` is feasible where all are <= 0.
        equalities: `h(x, *args)` returns an array; `x` is feasible where all are near 0.
        equality_tolerance: how near.

    Ending the run:
        max_evaluations: the budget: 10,000 for each variable by default, or 200 in all with
            `costly`. It is spent in whole generations, and never exceeded.
        target: stop after the generation in which a feasible point has `fn <= target`.
        tolerance: stop when, in every variable, the population spans at most this share of
            the box, or of `step_size` where there is none, or when its values, having improved,
            agree to the dtype's resolution.
        patience: stop when so many evaluations have brought no gain worth having: none above a
            hundred-thousandth of the value's size, or of the run's whole gain if that is less.
            Less violation is a gain, and so is a larger front. Noise is not.
        max_seconds: stop after about so long. Compiling does not count.
        callback: called with the `Result` so far after each generation. A true value, or
            `StopIteration`, ends the run.
        polish: True, to finish with quasi-Newton steps along JAX's derivatives, or an Optax
            optimiser to use instead. It gets a tenth of the budget; a value with its derivatives
            counts as one.

    Evaluating:
        vectorized: `fn` and the constraints get many points at once, along a leading axis, and
            under noise a key for each.
        batch_size: evaluate at most this many points at a time, on each device.
        devices: spread each generation's evaluations over these, such as `jax.devices()`.

    Watching and saving:
        progress: show a bar on standard error; one for a whole batch.
        history: True, to record a `History` of every generation, or k for every k-th.
        record: keep every evaluation, as `result.trials`.
        checkpoint: a folder to save the run in. If it holds this run, go on from there.
        checkpoint_seconds: how often to save, apart from at the end.

    `callback`, `max_seconds` and `checkpoint` need the host, so they work outside `jit` and `vmap`
    only. With any of them, an exception such as Ctrl-C carries the run so far as `partial_result`.

    Returns:
        A `Result`. It is a constant to `jax.grad`.

    >>> result = rdide_jax.run(lambda x: jnp.sum((x - 1) ** 2), [-5, -5], [5, 5], key=0)
    >>> bool(result.success), result.x.round(3).tolist()
    (True, [1.0, 1.0])
    """
    options = Options(**locals())
    return _launch(as_job_began(read_start, options), options)


@fit_for_shard_map
def resume(
    fn: Callable[..., Any],
    state: State,
    args: tuple[Any, ...] = (),
    *,
    max_evaluations: ArrayLike | None = None,
    target: ArrayLike | None = None,
    tolerance: ArrayLike | None = None,
    noisy: bool | str = False,
    constraints: Callable[..., PyTree] | None = None,
    polish: Any = False,
    history: bool | int = False,
    progress: bool = False,
    devices: Sequence[Any] | None = None,
    equalities: Callable[..., PyTree] | None = None,
    equality_tolerance: ArrayLike | None = None,
    has_aux: bool = False,
    residuals: bool = False,
    vectorized: bool = False,
    batch_size: int | None = None,
    callback: Callable[[Result], Any] | None = None,
    max_seconds: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 60,
    objectives: int | None = None,
    front_size: int | None = None,
    config: Config | Solver | None = None,
    patience: ArrayLike | None = None,
    record: bool | None = None,
) -> Result:
    """Go on from `state`. The arguments are those of `run`.

    `max_evaluations` is a total, counted from the start of the run. A state holds no function
    and no stopping rule, so pass those again; it does hold its `equality_tolerance`,
    `objectives` and `front_size`. A history begins at the first new generation. A table of trials
    goes on, unless `record=False`. If `patience` is given again, its count goes on too.

    It also holds its `config`. But a state from `load` lacks the functions of a `Solver`, and
    mutations of your own, so pass such a `config` again.

    Its stored points are first evaluated again, outside the budget, and under noise with their
    keys. If that gives other values, the problem has changed: the old values and trials are
    dropped, and the search starts again from its best point, or from its front.

    >>> sphere = lambda x: jnp.sum(x**2)
    >>> first = rdide_jax.run(sphere, [-5, -5], [5, 5], key=0, max_evaluations=500)
    >>> int(rdide_jax.resume(sphere, first.state, max_evaluations=800).nfev)
    800
    """
    state, options = read_state(Options(**locals()))
    state = with_config(narrowed(state), config)
    if not has_aux:
        state = replace(state, aux=None, trials=state.trials and replace(state.trials, aux=None))
    return _launch(state, options)


def _launch(origin: Start | State, options: Options) -> Result:
    plan = read_plan(options, origin)
    mesh = None if options.devices is None else read_devices(options.devices)
    share = -(-origin.config.population_size // (1 if mesh is None else mesh.size))
    objective = read_objective(options, origin.layout, [share] + [1] * options.polishes)
    if plan.trial_rows is not None:
        table = plan.trial_rows, row_bytes(objective, share, origin.layout)
        memory = device_memory(jax.local_devices()[0], host_memory(), less_in_use=False)
        for_each_vmap(partial(refuse_large, [table], memory), (origin, objective, plan))
    elif isinstance(origin, State):
        origin = replace(origin, trials=None)
    if isinstance(origin, Start):
        origin = for_values(origin, objective.dtype)
    elif is_traced(origin.generation) or origin.generation:
        origin = call_on(mesh, rechecked, origin, spread(objective, mesh))
    if not options.needing_the_host:
        return without_spare_rows(run_whole(mesh, origin, spread(objective, mesh), plan))
    options.refuse_tracers(origin, objective, plan)
    runner = CompiledRunner(mesh, origin, objective, replace(plan, progress=False))
    options.refuse_tracers(runner.loop)  # `jit` makes tracers of constants too
    return supervise(runner, options)

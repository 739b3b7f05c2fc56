"""Runs on objectives that JAX cannot trace. The generations are compiled; the calls are not."""

import builtins
import os
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from rdide_jax._algorithms.solver import Solver
from rdide_jax._api.states import read_state
from rdide_jax._host.calls import PythonCalls, raw_call
from rdide_jax._host.runner import PythonRunner, overlapping_calls
from rdide_jax._host.scheduler import Map, open_scheduler
from rdide_jax._host.session import first_on_host, start_on_host
from rdide_jax._host.uncounted import known_aux
from rdide_jax._jax.pytree import PyTree, is_traced
from rdide_jax._jax.settings import on_the_cpu, with_users_settings
from rdide_jax._jobs.supervision import supervise
from rdide_jax._problem.cache import Cache, point_keys
from rdide_jax._problem.options import Options
from rdide_jax._run.configs import with_config
from rdide_jax._run.history import read_history
from rdide_jax._run.plan import read_plan
from rdide_jax._run.record import refuse_large
from rdide_jax._run.result import Result
from rdide_jax._run.start import Start
from rdide_jax._state.config import Config
from rdide_jax._state.state import State, with_host_parts
from rdide_jax._storage.settings import as_job_began
from rdide_jax._system.memory import host_memory


def run_python(
    fn: Callable[..., Any],
    lower: PyTree,
    upper: PyTree,
    key: ArrayLike,
    *,
    args: tuple[Any, ...] = (),
    config: Config | Solver | None = None,
    max_evaluations: int | None = None,
    target: float | None = None,
    tolerance: float | None = None,
    x0: PyTree = None,
    noisy: bool | str = False,
    constraints: Callable[..., Any] | None = None,
    integer: PyTree = None,
    history: bool | int = False,
    progress: bool = False,
    map: Map = builtins.map,
    callback: Callable[[Result], Any] | None = None,
    log: PyTree = None,
    categorical: PyTree = None,
    equalities: Callable[..., Any] | None = None,
    equality_tolerance: float = 1e-4,
    has_aux: bool = False,
    residuals: bool = False,
    vectorized: bool = False,
    batch_size: int | None = None,
    max_seconds: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 60,
    cache: bool = False,
    skip_infeasible: bool = False,
    workers: int | Executor | None = None,
    call_seconds: float | None = None,
    step_size: PyTree = None,
    x0_values: ArrayLike | None = None,
    objectives: int | None = None,
    front_size: int = 100,
    patience: int | None = None,
    record: bool = False,
) -> Result:
    """`run` for a plain Python function: a simulator, scikit-learn, a subprocess.

    `fn` and `constraints` get NumPy arrays, and `args` may hold anything. With `noisy=True`,
    the key is two uint32 words, which `numpy.random.default_rng` and `jax.random` both take.

    Points and values have Python's 64 bits, whatever JAX's setting, unless the bounds are float32
    arrays. If JAX's float64 is off, such a result holds NumPy arrays.

    Any exception, Ctrl-C included, is raised as it is, with the `Result` of the finished
    generations as its attribute `partial_result`.

    Args:
        map: called as `map(function, items)` for each generation, such as a process pool's
            or an executor's `map`. It must keep the order, and may return futures.
        cache: never call `fn` twice at one point. `nfev` counts the calls, and the run ends as
            converged when no new point comes. The state holds the answers.
        skip_infeasible: call `constraints` first, and `fn` only where they hold. `equalities`
            skip nothing. A skipped point has the value NaN, and counts in `nfev`. With `costly`,
            `constraints` is called in this process, some thousand times for each point, so that
            the points chosen are feasible.
        workers: a number of processes to make the calls in, -1 for one on each core, or an
            `Executor`. Processes need the `workers` extra. They are never forked, take lambdas
            and a notebook's functions, and need no `__main__` guard. A call whose process dies
            ranks worst, and one warning at the end gives the count. With `costly`, a new call
            starts as soon as one ends, so the run depends on their timing.
        call_seconds: with a number of `workers`, end a call that takes longer. It ranks worst.

    The other arguments are those of `run`.

    >>> import math
    >>> result = rdide_jax.run_python(lambda x: math.cos(x[0]), [0], [6], key=0, target=-0.9999)
    >>> round(float(result.x[0]), 1)
    3.1
    """
    options = Options(**locals())
    return _launch(as_job_began(start_on_host, options), options)


def resume_python(
    fn: Callable[..., Any],
    state: State,
    args: tuple[Any, ...] = (),
    *,
    max_evaluations: int | None = None,
    target: float | None = None,
    tolerance: float | None = None,
    noisy: bool | str = False,
    constraints: Callable[..., Any] | None = None,
    history: bool | int = False,
    progress: bool = False,
    map: Map = builtins.map,
    callback: Callable[[Result], Any] | None = None,
    equalities: Callable[..., Any] | None = None,
    equality_tolerance: float | None = None,
    has_aux: bool = False,
    residuals: bool = False,
    vectorized: bool = False,
    batch_size: int | None = None,
    max_seconds: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 60,
    cache: bool = False,
    skip_infeasible: bool = False,
    workers: int | Executor | None = None,
    call_seconds: float | None = None,
    objectives: int | None = None,
    front_size: int | None = None,
    config: Config | Solver | None = None,
    patience: int | None = None,
    record: bool | None = None,
) -> Result:
    """`resume` for a plain Python function. The arguments are those of `run_python`.

    As `resume` does, it first calls `fn` at known points, to see if the problem has changed.

    >>> def simulator(x):
    ...     raise RuntimeError("no licence")
    >>> try:
    ...     rdide_jax.run_python(simulator, [-1], [1], key=0)
    ... except RuntimeError as error:
    ...     state = error.partial_result.state
    >>> int(rdide_jax.resume_python(lambda x: abs(x[0]), state, max_evaluations=200).nfev)
    200
    """
    state, options = read_state(Options(**locals()))
    return _launch(with_config(state, config), options)


def _launch(origin: Start | State, options: Options) -> Result:
    if is_traced(origin):
        raise TypeError(
            "The runner for plain Python cannot be used under jit or vmap; use run or run_many."
        )
    plan, call = read_plan(options, origin), raw_call(options)
    if plan.trial_rows is not None:
        numbers = origin.layout.size + (options.objectives or 1) + 1
        refuse_large([(plan.trial_rows, numbers * origin.layout.dtype.itemsize + 1)], host_memory())
    options = replace(options, callback=options.callback and with_users_settings(options.callback))
    with open_scheduler(call, options.map, options.workers, options.call_seconds) as scheduler:
        calls = PythonCalls(options, scheduler)
        with on_the_cpu():
            if overlapping_calls(calls, origin.config):
                plan = replace(plan, recorder=read_history(options.history, plan.stop, 1))
            if isinstance(origin, Start):
                runner = PythonRunner(calls, _first(origin, calls), plan, origin)
            else:
                runner = PythonRunner(calls, origin, plan, None)
                runner.recheck()
            return supervise(runner, options)


def _first(start: Start, calls: PythonCalls) -> State:
    """Make the first state. With `x0_values`, call the constraints there, and begin a cache."""
    cache = None
    if start.known is not None:
        x, values = start.layout.unflatten(np.array(start.x0)), np.asarray(start.known.value)
        names, answers = point_keys(x), calls.known_answers(x, values)
        found = calls.outcome(answers, start.layout.dtype)
        start = replace(start, known=replace(found, value=values, residuals=None, aux=None))
        if calls.options.cache and not calls.options.residuals:
            cache = Cache(zip(names, answers, strict=True))
    state = first_on_host(start)
    aux = known_aux(calls, state) if start.known is not None and calls.options.has_aux else None
    return with_host_parts(state, aux, cache)

"""The generation step as public functions."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from rdide_jax._algorithms.solver import Solver
from rdide_jax._api.states import check_state, narrowed, read_state
from rdide_jax._batch.calling import call_compiled
from rdide_jax._jax.pytree import PyTree, T, is_traced
from rdide_jax._jax.settings import full_width
from rdide_jax._jax.shard_map import fit_for_shard_map
from rdide_jax._problem.layout import as_array, cast, without_masked
from rdide_jax._problem.objective import Objective, outcome_form, read_objective
from rdide_jax._problem.options import Options
from rdide_jax._problem.outcome import Outcome, check_numbers, check_objectives
from rdide_jax._problem.status import Status
from rdide_jax._run.configs import with_config
from rdide_jax._run.generation import accept, advance, forget_ask, prepare, propose
from rdide_jax._run.start import fitted, for_values, plain_first_state, read_start
from rdide_jax._run.stopping import NEVER, is_running
from rdide_jax._state.config import Config
from rdide_jax._state.state import State, bare, cache_of, with_host_parts


@fit_for_shard_map
def init(
    lower: PyTree,
    upper: PyTree,
    key: ArrayLike,
    *,
    config: Config | Solver | None = None,
    x0: PyTree = None,
    integer: PyTree = None,
    constrained: bool | int = False,
    categorical: PyTree = None,
    log: PyTree = None,
    equality_tolerance: ArrayLike = 1e-4,
    noisy: bool | str = False,
    residuals: bool = False,
    step_size: PyTree = None,
    x0_values: ArrayLike | None = None,
    objectives: int | None = None,
    front_size: int = 100,
) -> State:
    """The state before the first evaluation. The arguments are those of `run`.

    Pass `constrained=True` if `step`, `tell` or `resume` will be given constraints or equalities.
    `extended` then has room to follow 32 of them, of which an equality takes two; for more, pass
    their number. It must also be told here if values will be `noisy`, or will be `residuals`.

    >>> state = rdide_jax.init([-1, -1], [1, 1], key=0)
    >>> state.population.shape, state.crossover.tried.shape
    ((50, 2), (20, 5))
    """
    options = Options(**locals())
    if constrained and x0_values is not None:
        raise ValueError(
            "init cannot know the constraints at x0, so x0_values does not go with constrained. "
            "Use run or run_python, or give x0 alone, and tell the known values when it is asked."
        )
    start = read_start(options)
    return call_compiled(plain_first_state, for_values(start, start.layout.dtype))


@fit_for_shard_map
def ask(state: State, *, config: Config | Solver | None = None) -> tuple[PyTree, State]:
    """The next points to evaluate, and the state to give to `tell`.

    The points have the structure of the bounds, with a leading axis of NP on each leaf. The
    first `ask` gives the first population. Asking again before `tell` gives the same points.
    Here, and in `tell` and `step`, `config` is needed only where `resume` needs it.

    >>> state = rdide_jax.init([-1, -1], [1, 1], key=0)
    >>> candidates, state = rdide_jax.ask(state)
    >>> state = rdide_jax.tell(state, (candidates**2).sum(axis=1))
    >>> int(state.nfev)
    50
    """
    check_state(state)
    points, asked = _call(_ask, _ready(state, config))
    return points, with_host_parts(asked, state.aux, cache_of(state), state.trials)


@fit_for_shard_map
def tell(
    state: State,
    values: ArrayLike,
    constraints: ArrayLike | None = None,
    *,
    equalities: ArrayLike | None = None,
    equality_tolerance: ArrayLike | None = None,
    residuals: bool = False,
    objectives: int | None = None,
    config: Config | Solver | None = None,
) -> State:
    """Finish the generation that `ask` began.

    Args:
        state: what `ask` returned.
        values: (NP,), the objective at each candidate. NaN ranks worst. For a state with
            M objectives it is (NP, M), and `state.front` then has the best trade-offs.
        constraints: (NP,) or (NP, C), the constraints at each; feasible where all are <= 0.
        equalities: (NP,) or (NP, E); feasible where all are within the tolerance of 0.
        equality_tolerance: by default, that given to `init`.
        residuals: `values` is (NP, M), and the objective is each row's sum of squares.

    >>> candidates, state = rdide_jax.ask(rdide_jax.init([0], [4], key=0, constrained=True))
    >>> state = rdide_jax.tell(state, candidates[:, 0], constraints=2 - candidates)
    >>> round(float(state.best_value))
    2
    """
    options = Options(
        state,
        objectives=objectives,
        front_size=None,
        residuals=residuals,
        equality_tolerance=equality_tolerance,
    )
    limits = {"constraints": constraints, "equalities": equalities}
    state, options = read_state(options, [name for name in limits if limits[name] is not None])
    if not is_traced(state.asked) and not state.asked:
        raise ValueError(
            "tell needs the state that ask returned: write `candidates, state = ask(state)`."
        )
    ready = _ready(state, config, values, constraints, equalities)
    size, dtype = len(ready.values), ready.values.dtype

    def rows(name: str, given: Any, single: bool = False) -> Any:
        if given is None:
            return None
        array = as_array(name, given)
        if name != "values":
            check_numbers(name, array)
        if array.shape[:1] != (size,) or (single and array.size != size):
            raise ValueError(
                f"{name} has shape {array.shape}, but ask gave {size} candidates; it must have "
                f"shape ({size},){'' if single else f' or ({size}, N)'}."
            )
        return cast(array, dtype).reshape(size, array.size // size)

    told = rows("values", values, single=not (residuals or options.objectives))
    check_objectives(options.objectives, told.shape[1])
    if residuals and not is_traced(values) and np.ma.is_masked(_masked(values)):
        told = without_masked(told, _masked(values).mask.reshape(told.shape))
    outcome = Outcome.of(
        told, rows("constraints", constraints), rows("equalities", equalities), residuals
    )
    return with_host_parts(_call(_tell, ready, outcome), None, cache_of(state), state.trials)


@fit_for_shard_map
def step(
    fn: Callable[..., Any],
    state: State,
    args: tuple[Any, ...] = (),
    *,
    noisy: bool | str = False,
    constraints: Callable[..., PyTree] | None = None,
    equalities: Callable[..., PyTree] | None = None,
    equality_tolerance: ArrayLike | None = None,
    has_aux: bool = False,
    residuals: bool = False,
    vectorized: bool = False,
    batch_size: int | None = None,
    objectives: int | None = None,
    config: Config | Solver | None = None,
) -> State:
    """Take one generation: ask, evaluate `fn`, tell. It is pure, for `jit`, `vmap` and `scan`.

    With `has_aux`, the first step adds `state.aux`, so take that one before a `scan`. So it is
    with `noisy`, unless `init` was told of that.

    >>> state = rdide_jax.init([-1, -1], [1, 1], key=0)
    >>> def body(state, _):
    ...     state = rdide_jax.step(lambda x: jnp.sum(x**2), state)
    ...     return state, state.population
    >>> state, populations = jax.lax.scan(body, state, length=40)
    >>> populations.shape, bool(state.best_value < 1e-4)
    ((40, 50, 2), True)
    """
    state, options = read_state(Options(**locals(), front_size=None))
    state = with_config(narrowed(state), config)
    objective = read_objective(options, state.layout, [len(state.values)])
    ready = with_host_parts(state, state.aux if has_aux else None, None)
    return replace(call_compiled(_step, ready, objective), trials=state.trials)


def _tell(state: State, outcome: Outcome) -> State:
    unasked = ~state.asked & (state.fault == Status.RUNNING.value)
    fault = jnp.where(unasked, Status.TELL_WITHOUT_ASK.value, state.fault)
    trials, state = state.pending, replace(forget_ask(state), fault=fault)
    return accept(state, trials, outcome, is_running(state, NEVER))


def _ready(state: State, config: Any, *told: Any) -> State:
    """Drop what only the host can hold, and narrow the state if JAX is tracing."""
    ready = bare(state)
    is_too_wide = state.layout.python_floats and is_traced(ready, told)
    return with_config(narrowed(ready) if is_too_wide else ready, config)


def _call(function: Callable[..., T], state: State, *others: Any) -> T:
    return full_width(state.layout.python_floats, call_compiled, function, state, *others)


def _ask(state: State) -> tuple[PyTree, State]:
    state = prepare(state, is_running(state, NEVER))
    trials = propose(state)
    points = state.layout.unflatten(state.space.decode(trials.members))
    return points, replace(state, pending=trials, asked=jnp.array(True))


def _step(state: State, objective: Objective) -> State:
    aux = outcome_form(objective, len(state.values), state.layout).aux
    state = fitted(forget_ask(state), Outcome(None, aux=aux), bool(objective.noisy))
    running = is_running(state, NEVER)
    return advance(prepare(state, running), objective, running)


def _masked(values: Any) -> Any:
    """A list of masked rows is one masked array. Other arrays stay where they are."""
    return np.ma.array(values) if isinstance(values, list | tuple) else values

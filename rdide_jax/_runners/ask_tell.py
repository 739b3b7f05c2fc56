"""The generation step as public functions."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from rdide_jax._algorithm.config import Config
from rdide_jax._algorithm.generation import accept, propose
from rdide_jax._algorithm.start import Start, first_state, read_start
from rdide_jax._algorithm.state import State
from rdide_jax._base.compile import call_compiled
from rdide_jax._base.pytree import PyTree, is_traced, select
from rdide_jax._base.ranking import Score, total_violation
from rdide_jax._base.status import Status
from rdide_jax._domain.layout import as_array, cast
from rdide_jax._domain.objective import Objective, check_constraint_values, read_objective
from rdide_jax._loop.driver import advance, forget_ask
from rdide_jax._loop.stopping import NEVER, is_running


def init(
    lower: PyTree,
    upper: PyTree,
    key: ArrayLike,
    *,
    config: Config | None = None,
    x0: PyTree = None,
    integer: PyTree = None,
    constrained: bool = False,
) -> State:
    """The state before the first evaluation. The arguments are those of `run`.

    Pass `constrained=True` if `step`, `tell` or `resume` will be given constraints.

    >>> state = rdide_jax.init([-1, -1], [1, 1], key=0)
    >>> state.population.shape, state.crossover.tried.shape
    ((50, 2), (20, 5))
    """
    return call_compiled(_init, read_start(lower, upper, key, config, x0, integer, constrained))


def ask(state: State) -> tuple[PyTree, State]:
    """The next points to evaluate, and the state to give to `tell`.

    The points have the structure of the bounds, with a leading axis of NP on each leaf. The
    first `ask` gives the first population. Asking again before `tell` gives the same points.

    >>> state = rdide_jax.init([-1, -1], [1, 1], key=0)
    >>> candidates, state = rdide_jax.ask(state)
    >>> state = rdide_jax.tell(state, (candidates**2).sum(axis=1))
    >>> int(state.nfev)
    50
    """
    check_state(state)
    return call_compiled(_ask, state)


def tell(state: State, values: ArrayLike, constraints: ArrayLike | None = None) -> State:
    """Finish the generation that `ask` began.

    Args:
        state: what `ask` returned.
        values: (NP,), the objective at each candidate. NaN ranks worst.
        constraints: (NP,) or (NP, C), the constraints at each; feasible where all are <= 0.
    """
    check_state(state)
    check_constrained(state, constraints)
    if not is_traced(state.asked) and not state.asked:
        raise ValueError(
            "tell needs the state that ask returned: write `candidates, state = ask(state)`."
        )
    size, dtype = len(state.values), state.values.dtype
    told = as_array("values", values)
    if told.shape not in ((size,), (size, 1)):
        raise ValueError(
            f"values has shape {told.shape}, but ask gave {size} candidates; "
            f"it must have shape {(size,)}."
        )
    limits = None
    if constraints is not None:
        limits = as_array("constraints", constraints)
        check_constraint_values(limits)
        if limits.shape[:1] != (size,):
            raise ValueError(
                f"constraints has shape {limits.shape}, but ask gave {size} candidates; "
                f"it must have shape ({size},) or ({size}, C)."
            )
        limits = cast(limits, dtype).reshape(size, -1)
    return call_compiled(finish_generation, state, cast(told, dtype).reshape(size), limits)


def step(
    fn: Callable[..., ArrayLike],
    state: State,
    args: tuple[Any, ...] = (),
    *,
    noisy: bool = False,
    constraints: Callable[..., PyTree] | None = None,
) -> State:
    """One generation: ask, evaluate `fn`, tell. It is pure, so `jit`, `vmap` and `scan` take it.

    >>> state = rdide_jax.init([-1, -1], [1, 1], key=0)
    >>> def body(state, _):
    ...     state = rdide_jax.step(lambda x: jnp.sum(x**2), state)
    ...     return state, state.population
    >>> state, populations = jax.lax.scan(body, state, length=40)
    >>> populations.shape, bool(state.best_value < 1e-4)
    ((40, 50, 2), True)
    """
    check_state(state)
    check_constrained(state, constraints)
    return call_compiled(_step, state, read_objective(fn, state.layout, args, noisy, constraints))


def check_state(state: Any) -> None:
    if not isinstance(state, State):
        raise TypeError(
            f"state must come from init, load or result.state, but is a {type(state).__name__}."
        )
    if state.population.ndim != 2:
        raise ValueError(
            f"state holds a batch of runs, of shape {state.population.shape[:-2]}. "
            "Map over it with jax.vmap."
        )


def check_constrained(state: State, constraints: Any) -> None:
    if constraints is None and state.violations is not None:
        raise ValueError("This state belongs to a constrained run; pass its constraints again.")
    if constraints is not None and state.violations is None:
        raise ValueError(
            "constraints were given, but the state was made without; use "
            "init(..., constrained=True)."
        )


def begin_generation(state: State) -> tuple[Array, State]:
    """`ask`, with flat points."""
    trials, asked = propose(state)
    return asked.space.decode(trials.members), replace(asked, pending=trials, asked=jnp.array(True))


def finish_generation(state: State, values: Array, constraints: Array | None) -> State:
    """`tell`, after its checks."""
    unasked = ~state.asked & (state.fault == Status.RUNNING.value)
    fault = jnp.where(unasked, Status.TELL_WITHOUT_ASK.value, state.fault)
    trials, state = state.pending, replace(forget_ask(state), fault=fault)
    score = Score(values, None if constraints is None else total_violation(constraints))
    return select(is_running(state, NEVER), accept(state, trials, score), state)


def _init(start: Start) -> State:
    return first_state(start, start.layout.dtype)


def _ask(state: State) -> tuple[PyTree, State]:
    points, state = begin_generation(state)
    return state.layout.unflatten(points), state


def _step(state: State, objective: Objective) -> State:
    return advance(forget_ask(state), objective, is_running(state, NEVER))

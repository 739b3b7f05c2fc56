"""A state that the user gives back, checked against the options that come with it."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from rdide_jax._jax.pytree import is_traced
from rdide_jax._jax.settings import has_x64, refuse_forked_process
from rdide_jax._problem.layout import array_module, cast
from rdide_jax._problem.options import Options
from rdide_jax._problem.status import Status
from rdide_jax._run.start import EQUALITY_TOLERANCE
from rdide_jax._state.relaxation import EQUALITIES, INEQUALITIES
from rdide_jax._state.state import State, bare


def check_state(state: Any) -> None:
    refuse_forked_process()
    if not isinstance(state, State):
        raise TypeError(
            f"state must come from init, load or result.state, but is a {type(state).__name__}."
        )
    if state.population.ndim != 2:
        raise ValueError(
            f"state holds a batch of runs, of shape {state.population.shape[:-2]}. "
            "Map over it with jax.vmap."
        )


def read_state(options: Options, told: Collection[str] = ()) -> tuple[State, Options]:
    """Each with what it takes from the other. `told` names constraints that come as values."""
    check_state(state := options.state)
    options = _with_objectives_of(state, options)
    if options.record is None:
        options = replace(options, record=state.trials is not None)
    if options.has_aux and _lacks_aux(state):
        raise ValueError(
            "has_aux=True, but the state's best point has no aux; pass has_aux from the run's "
            "start."
        )
    state.algorithm.check(options, state.config, ())
    _check_constraints(state, [*options.limits, *told])
    return _with_tolerance(state, options.equality_tolerance), options


def _with_tolerance(state: State, tolerance: Any) -> State:
    if tolerance is None or state.slack is None:
        return state
    tolerance = cast(EQUALITY_TOLERANCE.read(tolerance), state.slack.tolerance.dtype)
    same = (tolerance == state.slack.tolerance) | (state.slack.kinds & EQUALITIES == 0)
    if not is_traced(same) and not same:
        raise ValueError(
            f"equality_tolerance={tolerance}, but the state's points were judged with "
            f"{state.slack.tolerance}. Leave it out, or start a new run."
        )
    valid = same & EQUALITY_TOLERANCE.holds(tolerance)
    fault = array_module(valid).where(valid, state.fault, np.int32(Status.INVALID_SETTING))
    return replace(state, slack=replace(state.slack, tolerance=tolerance), fault=fault)


def _with_objectives_of(state: State, options: Options) -> Options:
    """A state knows its objectives. They may be given again, but not otherwise."""
    archive = state.archive
    held: dict[str, Any] = dict.fromkeys(["objectives", "front_size"])
    if archive is not None:
        held = {"objectives": archive.values.shape[1], "front_size": len(archive.values) - 1}
    for name, own in held.items():
        if (given := getattr(options, name)) not in (None, own):
            raise ValueError(
                f"{name}={given}, but the state was made with {name}={own}. Leave it out, "
                "or start a new run."
            )
    return replace(options, **held)


def narrowed(state: State) -> State:
    """A state for JAX's own precision: one from `run_python` may be wider, and hold a cache."""
    aux, trials, state = state.aux, state.trials, bare(state)
    if state.layout.python_floats and not has_x64():
        state = replace(state, config=replace(state.config, functions=None))  # traced in 64 bits
        state = jax.tree.map(
            lambda leaf: cast(leaf, jax.dtypes.canonicalize_dtype(leaf.dtype)), state
        )
        state = replace(state, layout=state.layout.narrowed())
    return replace(state, aux=aux, trials=trials)


def _lacks_aux(state: State) -> bool:
    """Whether `fn` was called at the best point, and its aux is not known."""
    if state.aux is not None or is_traced(state) or not state.nfev:
        return False
    # With a NaN, the call may have been skipped, or have failed.
    return not np.isnan(np.asarray(state.best_value)).any()


def _check_constraints(state: State, given: list[str]) -> None:
    kinds = {"constraints": INEQUALITIES, "equalities": EQUALITIES}
    if state.slack is None:
        if given:
            raise ValueError(
                f"{given[0]} were given, but the state was made without; use "
                "init(..., constrained=True)."
            )
        return
    had = 0 if is_traced(state.slack.kinds) else int(state.slack.kinds)
    missing = [name for name, kind in kinds.items() if had & kind and name not in given]
    if missing or not given:
        name = (missing or ["constraints"])[0]
        raise ValueError(f"This state belongs to a constrained run; pass its {name} again.")

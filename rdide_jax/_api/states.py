"""From a public function's arguments to the groups of options that the layers below declare."""

import dataclasses
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from rdide_jax._base.forks import refuse_forked_process
from rdide_jax._base.precision import has_x64
from rdide_jax._base.pytree import T, is_traced
from rdide_jax._base.status import Status
from rdide_jax._core.relaxation import EQUALITIES, INEQUALITIES
from rdide_jax._core.state import State
from rdide_jax._domain.functions import UserFunctions
from rdide_jax._domain.layout import array_module, cast
from rdide_jax._lifecycle.objectives import refuse_others
from rdide_jax._lifecycle.start import (
    EQUALITY_TOLERANCE,
    Start,
    StartOptions,
    read_needs,
    read_start,
)

Options = Mapping[str, Any]  # the `locals()` of a public function


def pick(group: type[T], options: Options) -> T:
    """The dataclass `group`, from those of its fields that are among the options."""
    names = {field.name for field in dataclasses.fields(group)}  # type: ignore[arg-type]
    return group(**{name: options[name] for name in names & options.keys()})


def start_for(options: Options, functions: UserFunctions) -> Start:
    if functions.has_aux and options["x0_values"] is not None:
        raise ValueError(
            "x0_values holds no aux, so with has_aux=True, result.aux could be unknown. Leave one "
            "of them out."
        )
    needs = read_needs(bool(functions.limits), functions.noisy, functions.residuals)
    return read_start(pick(StartOptions, options), needs)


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


def read_state(options: Options) -> State:
    """The option `state`, checked against the others, and with their `equality_tolerance`."""
    state, tolerance = options["state"], options["equality_tolerance"]
    if options.get("has_aux") and _lacks_aux(state):
        raise ValueError(
            "has_aux=True, but the state's best point has no aux; pass has_aux from the run's "
            "start."
        )
    _check_constraints(state, {"constraints": INEQUALITIES, "equalities": EQUALITIES}, options)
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


def with_states_objectives(options: Options) -> Options:
    """A state knows its objectives. They may be given again, but not otherwise."""
    check_state(options["state"])
    archive, held = options["state"].archive, dict.fromkeys(["objectives", "front_size"])
    if archive is not None:
        refuse_others(dict(options))
        held = {"objectives": archive.values.shape[1], "front_size": len(archive.values) - 1}
    for name, own in held.items():
        if options.get(name) not in (None, own):
            raise ValueError(
                f"{name}={options[name]}, but the state was made with {name}={own}. Leave it out, "
                "or start a new run."
            )
    return {**options, **held}


def narrowed(state: State) -> State:
    """A state for JAX's own precision: one from `run_python` may be wider, and hold a cache."""
    state = state if state.cache is None else replace(state, cache=None)
    if not state.layout.python_floats or has_x64():
        return state
    bare = replace(state, aux=None)
    leaves = jax.tree.map(lambda leaf: cast(leaf, jax.dtypes.canonicalize_dtype(leaf.dtype)), bare)
    return replace(leaves, layout=state.layout.narrowed(), aux=state.aux)


def _lacks_aux(state: State) -> bool:
    """Whether `fn` was called at the best point, and its aux is not known."""
    if state.aux is not None or is_traced(state) or not state.nfev:
        return False
    # With a NaN, the call may have been skipped, or have failed.
    return not np.isnan(state.best_value).any()


def _check_constraints(state: State, kinds: dict[str, int], options: Options) -> None:
    given = [name for name in kinds if options[name] is not None]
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

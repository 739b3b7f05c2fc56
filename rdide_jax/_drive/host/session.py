"""Generations that the host takes one at a time, around evaluations that JAX cannot trace.

The host knows which part of the algorithm comes next. So each part is compiled by itself, when it
first comes up, and a short run compiles little.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from rdide_jax._base.compile import call_compiled
from rdide_jax._core.generation import accept, noise_keys
from rdide_jax._core.state import State, Trials
from rdide_jax._domain.outcome import Outcome
from rdide_jax._lifecycle.stopping import NEVER, Stop, is_running, reason

# Fields of the state that no generation changes. Each array that a call returns costs time.
_STEADY = "config", "space", "layout", "pending", "asked", "fault", "aux", "cache"


class Asked(NamedTuple):
    state: State  # prepared for these trials
    trials: Trials
    points: Array
    words: Array  # the status, `nfev`, and two for each point's key


def ask_on_host(state: State, stop: Stop = NEVER, shares_keys: bool = False) -> Asked:
    """The next points, for a state that holds no aux or cache."""
    part, rejoin = state.algorithm.active_part(state)
    if state.algorithm.pauses and not state.algorithm.is_prepared(part):
        part = replace(part, learned=call_compiled(_prepare, part))
        state = rejoin(part)
    return Asked(state, *call_compiled(_ask, part, stop, shares_keys or None))


def ask_for_status(state: State, stop: Stop, shares_keys: bool = False) -> Asked:
    """For a runner that chooses the points later, one by one."""
    none: Any = None
    return Asked(state, none, none, call_compiled(_words, state, stop, shares_keys or None))


def tell_on_host(asked: Asked, outcome: Outcome, calls: Any = None) -> tuple[State, Array | None]:
    """The next state. If the outcome has an aux, also that of a new best point, or -1; for
    several objectives, one such number for each slot of the archive.

    `calls` is how many of the points count as evaluations, if not all do.
    """
    part, rejoin = asked.state.algorithm.active_part(asked.state)
    changed, aux = call_compiled(_tell, part, asked.trials, outcome, calls)
    return rejoin(replace(part, **changed)), aux


def status_words(state: State, stop: Stop) -> Array:
    """The first two of `Asked.words`."""
    return jnp.stack([reason(state, stop), state.nfev]).astype(jnp.uint32)


def _prepare(state: State) -> Any:
    return state.algorithm.prepare(state, jnp.array(True)).learned


def _ask(state: State, stop: Stop, shares_keys: Array | None) -> tuple[Trials, Array, Array]:
    # A program of its own. Joined to `_tell`, it would round otherwise than after a checkpoint.
    trials = state.algorithm.propose(state)
    return trials, state.space.decode(trials.members), _words(state, stop, shares_keys)


def _words(state: State, stop: Stop, shares_keys: Array | None) -> Array:
    keys = noise_keys(state, shares_keys is not None)
    return jnp.concatenate([status_words(state, stop), keys.ravel()])


def _tell(
    before: State, trials: Trials, outcome: Outcome, calls: Array | None
) -> tuple[dict[str, Any], Array | None]:
    slots = () if before.archive is None else before.archive.alive.shape
    before = replace(before, aux=None if outcome.aux is None else jnp.full(slots, -1, jnp.int32))
    state = accept(before, trials, outcome, is_running(before, NEVER))
    if calls is not None:
        state = replace(state, nfev=before.nfev + calls)
    return {name: part for name, part in vars(state).items() if name not in _STEADY}, state.aux

"""What only the host can hold: a cache of answers, and an aux and trials of any Python objects."""

import dataclasses

from rdide_jax._base.pytree import PyTree, pytree, static
from rdide_jax._core.state import State
from rdide_jax._core.trial_table import TrialTable
from rdide_jax._domain.cache import Cache


@pytree
class CachedState(State):
    """As the user gets it from a run with `cache=True`. No algorithm sees one."""

    cache: Cache = static(kw_only=True)


def cache_of(state: State) -> Cache | None:
    return state.cache if isinstance(state, CachedState) else None


def with_host_parts(
    state: State, aux: PyTree, cache: Cache | None, trials: TrialTable | None = None
) -> State:
    arrays = {field.name: getattr(state, field.name) for field in dataclasses.fields(State)}
    arrays |= {"aux": aux, "trials": trials}
    return State(**arrays) if cache is None else CachedState(**arrays, cache=cache)


def bare(state: State) -> State:
    return with_host_parts(state, None, None)

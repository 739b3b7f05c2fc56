"""The searches of `extended` in a checkpoint, as `{part: (revision, {path: array})}`.

Each part is loaded over a blank one, so a path that is missing takes its default, and one that is
no longer used is dropped. A part with another revision keeps only what a user can read of it, and
begins anew. So a search can change without a new format.
"""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from rdide_jax._algorithms.extended import epochs, schedule
from rdide_jax._algorithms.extended.kinds import KINDS
from rdide_jax._algorithms.extended.schedule import scheduled
from rdide_jax._algorithms.interface import Needs
from rdide_jax._algorithms.searches.interface import Storage
from rdide_jax._batch.calling import call_compiled, trace_call
from rdide_jax._batch.cores import Gains
from rdide_jax._jax.pytree import PyTree, pytree, static
from rdide_jax._jax.settings import full_width
from rdide_jax._state.state import State, bare
from rdide_jax._storage.schema import stored_fields

_PORTFOLIO, _NOTES = "portfolio", "notes"
Paths = dict[str, Any]


def _storage() -> dict[str, Storage]:
    searches = {kind.search.name: kind.search.storage for kind in KINDS.values()}
    return searches | {_PORTFOLIO: schedule.STORAGE}


def taken_apart(state: State) -> State:
    """Give a state of `extended` plain data in place of what it has learned."""
    portfolio, notes, storage = state.learned, state.pending.notes, _storage()
    parts = {
        name: _paths(memory) | _paths(notes[name], _NOTES)
        for name, memory in portfolio.memories.items()
    }
    parts[_PORTFOLIO] = _paths(portfolio)
    learned = {
        "constraints": 0 if portfolio.sizes is None else portfolio.sizes.shape[-1],
        "residuals": portfolio.residuals,
        "memory": {name: (storage[name].revision, paths) for name, paths in parts.items()},
    }
    return replace(state, learned=learned, pending=replace(state.pending, notes=None))


def put_together(state: State) -> State:
    """Undo `taken_apart`, as this or any earlier release did it. The state may be a batch."""
    stored, storage, parts = state.learned, _storage(), {}
    for name in stored["memory"].keys() & storage.keys():
        revision, paths = stored["memory"][name]
        lasting = {
            path: paths[path] for path in paths if path.split("/")[0] in storage[name].lasting
        }
        parts[name] = paths if revision == storage[name].revision else lasting
    needs = Needs(stored["constraints"], state.assessment is not None, stored["residuals"])
    given = replace(bare(state), learned=None), _Wanted(needs, frozenset(parts) - {_PORTFOLIO})
    is_wide = np.float64 in (state.population.dtype, state.values.dtype)
    with jax.enable_x64(is_wide):
        found = _over(trace_call(_blank, *given, gains=Gains()).out_info, parts)
    if not all(isinstance(leaf, np.ndarray) for leaf in jax.tree.leaves(found)):
        found = _over(jax.device_get(full_width(is_wide, call_compiled, _blank, *given)), parts)
    portfolio, notes = found
    is_whole = {name for name in parts if parts[name] is stored["memory"][name][1]}
    goes_on = [{kind.search.name, _PORTFOLIO} <= is_whole for kind in scheduled(state.config)]
    goes_on = np.array(goes_on)[portfolio.position]
    return replace(
        state,
        learned=replace(portfolio, fresh=np.asarray(portfolio.fresh & goes_on)),
        age=np.where(goes_on, state.age, 0),  # type: ignore[arg-type]
        pending=replace(state.pending, notes=notes),
    )


@pytree
class _Wanted:
    needs: Needs = static()
    searches: frozenset[str] = static()


def _blank(state: State, wanted: _Wanted) -> tuple[schedule.Portfolio, dict[str, PyTree]]:
    if state.nfev.ndim:
        return jax.vmap(_blank, (0, None))(state, wanted)
    state = epochs.first_state(state, wanted.needs, None, wanted.searches)
    return state.learned, state.pending.notes


def _over(blank: tuple[Any, dict[str, PyTree]], parts: dict[str, Paths]) -> tuple[Any, Any]:
    portfolio, notes = blank
    memories = {name: _filled(own, parts[name]) for name, own in portfolio.memories.items()}
    notes = {name: _filled(own, parts[name], _NOTES) for name, own in notes.items()}
    return replace(_filled(portfolio, parts[_PORTFOLIO]), memories=memories), notes


def _fields(node: Any, path: str) -> dict[str, str]:
    """Give each stored attribute's path, for one of our classes."""
    names = stored_fields(type(node)) or {}
    return {attribute: f"{path}/{name}".lstrip("/") for name, attribute in names.items()}


def _paths(node: PyTree, path: str = "") -> Paths:
    if not (fields := _fields(node, path)):
        return {} if node is None else {path: node}
    inner = (_paths(getattr(node, attribute), own) for attribute, own in fields.items())
    return {key: array for own in inner for key, array in own.items()}


def _filled(blank: PyTree, paths: Paths, path: str = "") -> PyTree:
    if not (fields := _fields(blank, path)):
        return paths.get(path, blank)
    changes = {name: _filled(getattr(blank, name), paths, own) for name, own in fields.items()}
    return (
        replace(blank, **changes)
        if hasattr(blank, "__dataclass_fields__")
        else blank._replace(**changes)
    )

"""Whose generation it is, in a run with several objectives.

A search need only bring a point near the front, since filling spreads that gain and refines it. So
epochs are cut short, and the searches that start from a known point get most of the turns.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from rdide_jax._compose import epochs
from rdide_jax._compose.schedule import is_default, usable_places
from rdide_jax._core.relaxation import EQUALITIES
from rdide_jax._core.state import State

# Set on `benchmarks.fronts`. A search's share of the evaluations, and the most that one of its
# epochs gets for each variable.
_TERMS = {
    "quasi-newton": (1, 12),
    "coordinate": (2, 120),
    "local": (0.3, 100),
    "differential": (0.5, 300),
    "gradient": (1, 50),
}
_EQUALITY_TERMS = {"quasi-newton": (8, 20)}  # only its steps can follow one
_OTHER_TERMS, _NAMED_TERMS = (0.01, 300), (0.5, 300)  # in the default schedule, and in a user's
_GROWTH = 0.25  # an epoch may also be this share of all before it, so that hard parts are reached
_DELAY = 0.25  # a search's first turn comes when it is owed this share of an epoch
# The share of the generations that fill the front rises towards the first number. It is half of
# that after so many evaluations for each variable.
_MOST_FILLING, _HALF_TIME = 0.6, 10
_GOLDEN = 0x9E3779B9  # over 2**32, its multiples spread evenly


def fills(state: State) -> Array:
    """It goes by the generation's number, so that the runs of a batch agree."""
    size, generation = len(state.values), state.generation
    spent = generation.astype(jnp.float32) * (size / state.layout.size)
    turn = (generation.astype(jnp.uint32) * jnp.uint32(_GOLDEN)).astype(jnp.float32) / 2.0**32
    is_open = generation > epochs.opening_batches(state)
    return is_open & (turn < _MOST_FILLING * spent / (spent + _HALF_TIME))


def has_equalities(state: State) -> Any:
    return state.slack is not None and state.slack.kinds & EQUALITIES > 0


def is_overdue(state: State) -> Array:
    portfolio = state.learned
    length = jnp.maximum(_terms(state)[1][portfolio.position], _GROWTH * portfolio.spent.sum())
    return state.age.astype(length.dtype) * len(state.values) >= length


def handed_over(before: State, after: State) -> State:
    """End the epoch whose last generation led from `before` to `after`, and choose the next."""
    old, (shares, lengths) = before.learned, _terms(before)
    spent = old.spent.at[old.position].add(
        (before.age + 1).astype(shares.dtype) * len(before.values)
    )
    usable = usable_places(old, before.config)
    position = jnp.argmin(jnp.where(usable, (spent + _DELAY * lengths) / shares, jnp.inf))
    portfolio = replace(after.learned, position=position.astype(jnp.int32), spent=spent)
    return replace(after, learned=portfolio, age=jnp.int32(0))


def _terms(state: State) -> tuple[Array, Array]:
    assert state.config.extension is not None
    dtype = state.population.dtype
    others = _OTHER_TERMS if is_default(state.config) else _NAMED_TERMS
    plain, bound = (
        jnp.array([table.get(name, others) for name in state.config.extension.schedule], dtype).T
        for table in (_TERMS, _TERMS | _EQUALITY_TERMS)
    )
    shares, lengths = jnp.where(has_equalities(state), bound, plain)
    return shares, lengths * state.layout.size

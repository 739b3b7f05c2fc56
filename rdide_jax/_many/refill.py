"""Runs in lockstep, of which one that has ended gives its lane to one that has not begun."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rdide_jax._jax.pytree import PyTree, T, take
from rdide_jax._run.plan import Loop

_LANES = "rdide_lanes"
# Set on `benchmarks.waiting`.
_GROUPS = 16  # lanes are handed on when one in so many is idle
_TAIL = 4  # the last runs go on by themselves when they fill only one lane in so many


class Stages(NamedTuple):
    """Of one run. Each function takes the run's own arguments first."""

    begin: Callable[[PyTree], Loop]
    proceed: Callable[..., Loop]  # then takes the loop, and `is_busy` as `driver.proceed` does
    is_running: Callable[[PyTree, Loop], Array]
    finish: Callable[[PyTree, Loop], PyTree]


class _Carry(NamedTuple):
    loops: Loop
    runs: Array  # in each lane; past the last one, if it is empty
    begun: Array
    results: PyTree


def refilled(stages: Stages, own: PyTree, lanes: int) -> PyTree:
    """The result for each row of `own`, of which there are more than `lanes`."""
    count = len(jax.tree.leaves(own)[0])
    group, tail = -(-lanes // _GROUPS), -(-lanes // _TAIL)

    def of(runs: Array) -> PyTree:
        return take(own, jnp.minimum(runs, count - 1))

    def group_of(carry: _Carry, marked: Array, size: int) -> tuple[Array, Array, Loop]:
        """The first lanes that are marked, their runs, and their loops."""
        places = _first_places(marked, size)
        runs = carry.runs.at[places].get(mode="fill", fill_value=count)
        return places, runs, take(carry.loops, jnp.minimum(places, lanes - 1))

    def proceed(runs: Array, loops: Loop, least: Array | int) -> Loop:
        """Go on until no more than `least` are running."""

        def is_busy(running: Array) -> Array:
            return lax.psum(running.astype(jnp.int32), _LANES) > least

        each = partial(stages.proceed, is_busy=is_busy)
        return jax.vmap(each, axis_name=_LANES)(of(runs), loops)

    def in_use(carry: _Carry) -> Array:
        return (carry.runs < count).sum(dtype=jnp.int32)

    def hand_on(carry: _Carry) -> _Carry:
        loops = proceed(carry.runs, carry.loops, jnp.maximum(in_use(carry) - group, 0))
        # Only a group is finished and begun, since for all the lanes that would cost far more.
        ended = (carry.runs < count) & ~jax.vmap(stages.is_running)(of(carry.runs), loops)
        places, old, last = group_of(carry._replace(loops=loops), ended, group)
        new = carry.begun + jnp.arange(group, dtype=jnp.int32)
        return _Carry(
            _put(loops, jnp.where(new < count, places, lanes), jax.vmap(stages.begin)(of(new))),
            _put(carry.runs, places, new),
            carry.begun + group,
            _put(carry.results, old, jax.vmap(stages.finish)(of(old), last)),
        )

    runs = jnp.arange(lanes, dtype=jnp.int32)
    loops = jax.vmap(stages.begin)(of(runs))
    forms = jax.eval_shape(stages.finish, *take((own, loops), 0))
    blank = jax.tree.map(lambda form: jnp.zeros((count, *form.shape), form.dtype), forms)
    carry = lax.while_loop(
        lambda carry: (carry.begun < count) | (in_use(carry) > tail),
        hand_on,
        _Carry(loops, runs, jnp.int32(lanes), blank),
    )
    # The longest runs end in a narrower loop, so that they do not hold all the lanes.
    _, runs, loops = group_of(carry, carry.runs < count, tail)
    return _put(carry.results, runs, jax.vmap(stages.finish)(of(runs), proceed(runs, loops, 0)))


def _first_places(marked: Array, count: int) -> Array:
    """Find the first so many that are marked. If there are fewer, the rest are past the end."""
    ranks = jnp.where(marked, jnp.cumsum(marked, dtype=jnp.int32) - 1, count)
    places = jnp.arange(len(marked), dtype=jnp.int32)
    return _put(jnp.full(count, len(marked), jnp.int32), ranks, places)


def _put(whole: T, places: Array, parts: T) -> T:
    return jax.tree.map(lambda old, new: old.at[places].set(new, mode="drop"), whole, parts)

"""Along one variable, choices and a few whole numbers are listed: they are simply tried in turn."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from rdide_jax._base import random
from rdide_jax._solvers.searches.discrete.cells import counts
from rdide_jax._solvers.searches.interface import View

_MOST_VALUES = 50


def places(view: View, axis: Array, done: Array, room: int, otherwise: Array) -> Array:
    """A batch along `axis`, after so many are `done`. A line has `room` for so many points."""
    if (listed := _listed(view)) is None:
        return otherwise
    slots, count = jnp.arange(view.size, dtype=otherwise.dtype), counts(view)[axis]
    turn = (done.astype(slots.dtype) * view.size + slots) % count
    (least, most), (lower, upper) = ([end[axis] for end in box] for box in (view.box, view.window))
    in_turn = least + (turn + 0.5) / count * (most - least)
    shares = random.uniform(view.stream, random.Purpose.GRID, slots.shape, slots.dtype)
    own = jnp.where(count <= room, in_turn, lower + shares * (upper - lower))
    return jnp.where(listed[axis], own, otherwise)


def standing(view: View, axis: Array, done: Array) -> tuple[Any, Any]:
    """Whether `axis` is listed, and whether the batches that are `done` have tried all of it."""
    if (listed := _listed(view)) is None:
        return jnp.array(False), False
    count = counts(view)[axis]
    return listed[axis], listed[axis] & ((done * view.size).astype(count.dtype) >= count)


def next_line(view: View, first_axis: Array, lines: Array) -> Any:
    """From line number `lines` on, the first of a listed variable; or D, if there is none."""
    if (listed := _listed(view)) is None:
        return view.dimension
    turns = jnp.arange(view.dimension, dtype=jnp.int32)
    left = listed[(first_axis + turns) % view.dimension] & (turns >= lines)
    return jnp.where(left, turns, view.dimension).min()


def _listed(view: View) -> Array | None:
    if (space := view.space).integer is None:
        return None
    listed = space.integer & (counts(view) <= _MOST_VALUES)
    listed = listed if space.log is None else listed & ~space.log.mask
    return listed if space.categorical is None else listed | space.categorical

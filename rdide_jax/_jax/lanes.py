"""Branches and loops for runs that move in lockstep. Under `vmap`, each run is called a lane.

A condition that differs between lanes makes `lax.cond` compute both branches for all of them, and
makes `lax.while_loop` give each lane a counter of its own. The functions here avoid both.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.extend import core
from jax.interpreters import batching, mlir

from rdide_jax._jax.jaxprs import as_function, opened
from rdide_jax._jax.pytree import PyTree, T, without_keys


@custom_vmap
def max_over_lanes(value: Array) -> Array:
    """The maximum over the lanes of every enclosing `vmap`. For booleans, that is `any`."""
    return value


@max_over_lanes.def_vmap
def _(lanes: int, in_batched: list[bool], value: Array) -> tuple[Array, bool]:
    if in_batched[0]:
        value = value.max(axis=0) if lanes else jnp.zeros(value.shape[1:], value.dtype)
    return max_over_lanes(value), False


@custom_vmap
def given_any_lane(condition: Array) -> Array:
    """`condition`, where it is known to hold in some lane. Without lanes, that is a constant."""
    return jnp.ones_like(condition)


@given_any_lane.def_vmap
def _(lanes: int, in_batched: list[bool], condition: Array) -> tuple[Array, bool]:
    return (condition, True) if in_batched[0] else (given_any_lane(condition), False)


def when(condition: Array, compute: Callable[[], T], otherwise: T, *, costly: bool = False) -> T:
    """`compute()` in the lanes where `condition` holds, and `otherwise` in the rest.

    A CPU skips it if no lane wants it. An accelerator does so only if it is `costly`, because each
    decision makes the host wait. A leaf that `compute` hands back unchanged costs nothing.
    """
    leaves, structure = jax.tree.flatten(otherwise)
    changed: list[int] = []

    def changes() -> list[Array]:
        new = jax.tree.leaves(compute())
        changed.extend(place for place, leaf in enumerate(leaves) if new[place] is not leaf)
        return [new[place] for place in changed]

    traced = jax.make_jaxpr(changes)()
    old = [leaves[place] for place in changed]
    assert [(new.shape, new.dtype) for new in traced.out_avals] == [
        (leaf.shape, leaf.dtype) for leaf in old
    ]
    # What it both reads and replaces is passed once, so that it can be updated in place.
    places = {id(leaf): place for place, leaf in enumerate(old)}
    others = [array for array in traced.consts if id(array) not in places]
    places |= {id(array): place for place, array in enumerate(others, start=len(old))}
    update = _Update(opened(traced), tuple(places[id(array)] for array in traced.consts), costly)
    results = _when.bind(condition, *old, *others, update=update)
    for place, result in zip(changed, results, strict=True):
        leaves[place] = result
    return jax.tree.unflatten(structure, leaves)


class _Update(NamedTuple):
    """How `when` applies its jaxpr. The first arrays that it is given are those to replace."""

    jaxpr: core.Jaxpr  # in here, since newer JAX would want a rule to expand a bare one
    inputs: tuple[int, ...]  # the place among those arrays of each that the jaxpr reads
    costly: bool
    axes: tuple[tuple[int | None, ...], ...] = ()  # of the arrays, in each `vmap` from the inside

    @property
    def replaced(self) -> int:
        return len(self.jaxpr.outvars)

    def apply(self, arrays: Sequence[Array]) -> list[Array]:
        def function(*arrays: Array) -> list[Array]:
            return as_function(self.jaxpr)(*(arrays[place] for place in self.inputs))

        for axes in self.axes:
            function = jax.vmap(function, axes)
        return function(*arrays)


def _in_every_lane(condition: Array, *arrays: Array, update: _Update) -> list[Array]:
    return [
        jnp.where(jnp.expand_dims(condition, range(condition.ndim, old.ndim)), new, old)
        for new, old in zip(update.apply(arrays), arrays, strict=False)
    ]


def _if_any_lane(condition: Array, *arrays: Array, update: _Update) -> list[Array]:
    def once(carry: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
        now = *carry[0], *arrays[update.replaced :]
        if condition.size == 1:
            return update.apply(now), jnp.array(False)
        return _in_every_lane(condition, *now, update=update), jnp.array(False)

    # A loop that turns once or never, because XLA copies all that a conditional leaves as it is.
    first = list(arrays[: update.replaced]), condition.any()
    return lax.while_loop(lambda carry: carry[1], once, first)[0]


def _on_an_accelerator(*operands: Array, update: _Update) -> list[Array]:
    return (_if_any_lane if update.costly else _in_every_lane)(*operands, update=update)


def _under_vmap(
    operands: Sequence[Array], axes: Sequence[int | None], *, update: _Update
) -> tuple[list[Array], tuple[int, ...]]:
    pairs = list(zip(operands, axes, strict=True))
    lanes = next(array.shape[axis] for array, axis in pairs if axis is not None)
    # The condition and the arrays to replace get the axis even if all lanes share them.
    always = 1 + update.replaced
    new_axes = [*[0] * always, *(None if axis is None else 0 for axis in axes[always:])]
    operands = [
        array if new is None else batching.bdim_at_front(array, axis, lanes)
        for (array, axis), new in zip(pairs, new_axes, strict=True)
    ]
    update = update._replace(axes=(*update.axes, tuple(new_axes[1:])))
    return _when.bind(*operands, update=update), (0,) * update.replaced


def _types_and_effects(condition: Any, *arrays: Any, update: _Update) -> tuple[list[Any], Any]:
    return list(arrays[: update.replaced]), update.jaxpr.effects


# A primitive, so that `compute` is traced once, and is batched only for the device that runs it.
_when = core.Primitive("when")
_when.multiple_results = True
_when.def_impl(_if_any_lane)
_when.def_effectful_abstract_eval(_types_and_effects)
batching.primitive_batchers[_when] = _under_vmap
mlir.register_lowering(_when, mlir.lower_fun(_on_an_accelerator))
mlir.register_lowering(_when, mlir.lower_fun(_if_any_lane), platform="cpu")


def for_each_vmap(check: Any, inputs: PyTree, runs: int = 1) -> None:
    """Call `check(runs)` now, and again whenever a `vmap` multiplies the runs with these inputs.

    That may be long after this call, if a `jit` lies between.
    """
    check(runs)
    traced = [leaf for leaf in jax.tree.leaves(inputs) if isinstance(leaf, jax.core.Tracer)]
    if not traced:
        return
    watch = custom_vmap(lambda _: jnp.int32(0))

    @watch.def_vmap
    def _(size: int, batched: Any, inputs: PyTree) -> tuple[Any, bool]:
        for_each_vmap(check, inputs, runs * size)
        return jnp.int32(0), False

    watch(lax.stop_gradient(without_keys(traced)[0]))

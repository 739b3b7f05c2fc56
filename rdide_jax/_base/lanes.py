"""How the runs of a batch share a device. Under `vmap`, each run is called a lane.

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

from rdide_jax._base.jaxprs import as_function, opened
from rdide_jax._base.pytree import T

# Set on the whole-budget rows of `benchmarks.throughput`.
_GROUPS = 8  # a CPU gathers this fraction of the lanes at a time
_FEWEST_LANES = 32  # with fewer, gathering is not worth the time that it takes to compile


@custom_vmap
def max_over_lanes(value: Array) -> Array:
    """The maximum over the lanes of every enclosing `vmap`. For booleans, that is `any`."""
    return value


@max_over_lanes.def_vmap
def _(lanes: int, in_batched: list[bool], value: Array) -> tuple[Array, bool]:
    if in_batched[0]:
        value = value.max(axis=0) if lanes else jnp.zeros(value.shape[1:], value.dtype)
    return max_over_lanes(value), False


def apart(wanted: Array, compute: Callable[[], T]) -> T:
    """`compute()`, which a CPU keeps out of the kernels that read it. If not `wanted`, maybe zeros.

    XLA would work out each member's draws inside the loop over its components, one at a time.
    Behind a conditional they are vectorised. On an accelerator that would only add launches.
    """
    compute = jax.jit(compute)  # so that it is traced once

    def zeros() -> T:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(compute))

    return lax.platform_dependent(
        cpu=lambda: lax.cond(max_over_lanes(wanted), compute, zeros), default=compute
    )


def when(
    condition: Array,
    compute: Callable[[], T],
    otherwise: T,
    *,
    usual: bool = False,
    costly: bool = False,
) -> T:
    """`compute()` in the lanes where `condition` holds, and `otherwise` in the rest.

    A CPU gathers the lanes that want it into small groups, and computes only those. An accelerator
    computes every lane and drops what is not wanted, because each decision would make the host
    wait. A leaf that `compute` hands back unchanged costs nothing.

    Args:
        usual: most lanes want it, so gathering them would cost a CPU more than it saves.
        costly: an accelerator too skips it if no lane wants it.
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
    inputs = tuple(places[id(array)] for array in traced.consts)
    update = _Update(opened(traced), inputs, (), usual, costly)
    results = _when.bind(condition, *old, *others, update=update)
    for place, result in zip(changed, results, strict=True):
        leaves[place] = result
    return jax.tree.unflatten(structure, leaves)


class _Update(NamedTuple):
    """How `when` applies its jaxpr. The first arrays that it is given are those to replace."""

    jaxpr: core.Jaxpr  # in here, since newer JAX would want a rule to expand a bare one
    inputs: tuple[int, ...]  # the place among those arrays of each that the jaxpr reads
    mapped: tuple[bool, ...]  # for each array, if it has a leading axis of lanes; empty for one run
    usual: bool
    costly: bool

    def apply(self, arrays: Sequence[Array]) -> list[Array]:
        def in_one_lane(*arrays: Array) -> list[Array]:
            return as_function(self.jaxpr)(*(arrays[place] for place in self.inputs))

        axes = [0 if mapped else None for mapped in self.mapped]
        return (jax.vmap(in_one_lane, axes) if axes else in_one_lane)(*arrays)


def _in_every_lane(condition: Array, *arrays: Array, update: _Update) -> list[Array]:
    return [
        jnp.where(jnp.expand_dims(condition, range(condition.ndim, old.ndim)), new, old)
        for new, old in zip(update.apply(arrays), arrays, strict=False)
    ]


def _if_any_lane(condition: Array, *arrays: Array, update: _Update) -> list[Array]:
    count = len(update.jaxpr.outvars)

    def once(carry: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
        now = *carry[0], *arrays[count:]
        if update.mapped:
            return _in_every_lane(condition, *now, update=update), jnp.array(False)
        return update.apply(now), jnp.array(False)

    # A loop that turns once or never, because XLA copies all that a conditional leaves as it is.
    return lax.while_loop(lambda carry: carry[1], once, (list(arrays[:count]), condition.any()))[0]


def _in_groups(condition: Array, *arrays: Array, update: _Update) -> list[Array]:
    lanes, count = len(condition), len(update.jaxpr.outvars)
    size = -(-lanes // _GROUPS)
    # The lanes that want it come first. The places after them point past the end.
    places = jnp.where(condition, jnp.cumsum(condition, dtype=jnp.int32) - 1, _GROUPS * size)
    queue = jnp.full(_GROUPS * size, lanes, jnp.int32)
    queue = queue.at[places].set(jnp.arange(lanes, dtype=jnp.int32), mode="drop")

    def serve(number: Array, old: list[Array]) -> list[Array]:
        group = lax.dynamic_slice_in_dim(queue, number * size, size)
        gathered = [
            array.at[group].get(mode="clip") if mapped else array
            for array, mapped in zip((*old, *arrays[count:]), update.mapped, strict=True)
        ]
        new = update.apply(gathered)
        return [
            whole.at[group].set(part, mode="drop") for whole, part in zip(old, new, strict=True)
        ]

    groups = -(-condition.sum(dtype=jnp.int32) // size)
    return lax.fori_loop(jnp.int32(0), groups, serve, list(arrays[:count]))


def _on_a_cpu(condition: Array, *arrays: Array, update: _Update) -> list[Array]:
    gathers = condition.size >= _FEWEST_LANES and not update.usual
    return (_in_groups if gathers else _if_any_lane)(condition, *arrays, update=update)


def _on_an_accelerator(*operands: Array, update: _Update) -> list[Array]:
    return (_if_any_lane if update.costly else _in_every_lane)(*operands, update=update)


def _under_vmap(
    operands: Sequence[Array], axes: Sequence[int | None], *, update: _Update
) -> tuple[list[Array], list[int]]:
    """Give each operand that differs between lanes one leading axis, however many `vmap`s nest."""
    outer = next(
        array.shape[axis] for array, axis in zip(operands, axes, strict=True) if axis is not None
    )
    was_mapped = (True, *update.mapped) if update.mapped else (False,) * len(operands)
    inner = [n for axis, n in enumerate(operands[0].shape) if axis != axes[0]]
    lanes = outer * inner[0] if inner else outer
    is_mapped = [
        place <= len(update.jaxpr.outvars) or axis is not None or was_mapped[place]
        for place, axis in enumerate(axes)
    ]

    def with_lanes(array: Array, axis: int | None, had_lanes: bool) -> Array:
        array = jnp.expand_dims(array, 0) if axis is None else jnp.moveaxis(array, axis, 0)
        if inner and not had_lanes:
            array = array[:, None]
        own = array.shape[1 + len(inner) :]
        return jnp.broadcast_to(array, (outer, *inner, *own)).reshape(lanes, *own)

    flat = [
        with_lanes(array, axis, had_lanes) if mapped else array
        for array, axis, had_lanes, mapped in zip(
            operands, axes, was_mapped, is_mapped, strict=True
        )
    ]
    results = _when.bind(*flat, update=update._replace(mapped=tuple(is_mapped[1:])))
    return [part.reshape(outer, *inner, *part.shape[1:]) for part in results], [0] * len(results)


def _result_types(condition: Any, *arrays: Any, update: _Update) -> list[Any]:
    return list(arrays[: len(update.jaxpr.outvars)])


# A primitive, so that `compute` is traced once, and is batched only for the device that runs it.
_when = core.Primitive("when")
_when.multiple_results = True
_when.def_impl(_on_a_cpu)
_when.def_abstract_eval(_result_types)
batching.primitive_batchers[_when] = _under_vmap
mlir.register_lowering(_when, mlir.lower_fun(_on_an_accelerator))
mlir.register_lowering(_when, mlir.lower_fun(_on_a_cpu), platform="cpu")

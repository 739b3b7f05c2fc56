"""Decisions shared by all runs (lanes) of a `vmap`.

A predicate that differs between lanes makes `cond` run both branches, and makes `while_loop`
give each lane its own counter. Reducing it over the lanes first keeps control flow real.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from rdide_jax._base.pytree import T, select


def _over_lanes(reduce: Callable[..., Array]) -> Callable[[Array], Array]:
    reduced = custom_vmap(lambda value: value)

    @reduced.def_vmap
    def _(axis_size: int, in_batched: list[bool], value: Array) -> tuple[Array, bool]:
        if in_batched[0]:
            value = reduce(value, axis=0) if axis_size else jnp.zeros(value.shape[1:], value.dtype)
        return reduced(value), False

    return reduced


# Over the lanes of every enclosing `vmap`. For booleans, the maximum is `any`.
max_over_lanes = _over_lanes(jnp.max)
mean_over_lanes = _over_lanes(jnp.mean)


def in_each_lane(tree: T, like: Array) -> T:
    """`tree`, with a copy for each lane if the boolean `like` has one. XLA drops the selects.

    `vmap` traces a loop again whenever it finds another part of the carry that differs by lane.
    """
    return jax.tree.map(lambda leaf: jnp.where(like, leaf, leaf), tree)


def when(condition: Array, update: Callable[[T], T], value: T, branch: bool = True) -> T:
    """`update(value)` where `condition` holds, else `value`.

    With `branch`, it is skipped if it holds in no lane, for which an accelerator must wait.
    """
    if not branch:
        return select(condition, update(value), value)

    def once(carry: tuple[T, Array]) -> tuple[T, Array]:
        return select(condition, update(carry[0]), carry[0]), jnp.array(False)

    # A loop that turns once or never, because XLA copies all that a conditional leaves as it is.
    return lax.while_loop(lambda carry: carry[1], once, (value, max_over_lanes(condition)))[0]


def apart(wanted: Array, compute: Callable[[], T]) -> T:
    """`compute()`, which a CPU keeps out of the kernels that read it. If not `wanted`, maybe zeros.

    XLA would work out each member's draws inside the loop over its components, one at a time.
    Behind a conditional they are vectorised. On an accelerator that would only add launches.
    """

    def zeros() -> T:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(compute))

    return lax.platform_dependent(
        cpu=lambda: lax.cond(max_over_lanes(wanted), compute, zeros), default=compute
    )

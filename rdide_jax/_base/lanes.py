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


@custom_vmap
def max_over_lanes(value: Array) -> Array:
    """The largest `value` in any lane of any enclosing `vmap`; for booleans, `any`."""
    return value


@max_over_lanes.def_vmap
def _reduce_lanes(axis_size: int, in_batched: list[bool], value: Array) -> tuple[Array, bool]:
    if in_batched[0]:
        value = jnp.max(value, axis=0) if axis_size else jnp.zeros(value.shape[1:], value.dtype)
    return max_over_lanes(value), False


def when(condition: Array, update: Callable[[T], T], value: T, branch: bool = True) -> T:
    """`update(value)` where `condition` holds, else `value`.

    With `branch`, it is skipped if it holds in no lane, for which an accelerator must wait.
    """
    if not branch:
        return select(condition, update(value), value)
    return lax.cond(
        max_over_lanes(condition), lambda old: select(condition, update(old), old), _same, value
    )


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


def _same(value: T) -> T:
    return value

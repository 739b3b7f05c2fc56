"""Barriers against XLA's fusion, which copies cheap operations into every loop that reads them.

`lax.optimization_barrier` does not stop that on a CPU. Only a division or a conditional does.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.interpreters import batching, mlir

from rdide_jax._jax.lanes import max_over_lanes
from rdide_jax._jax.pytree import T


@jax.jit
def barrier(array: Array) -> Array:
    """Have XLA compute these floats or booleans once. The division here changes no value."""
    if array.dtype == bool:
        return barrier(array.astype(jnp.float32)) > 0
    return array / jnp.where(jnp.isnan(array), 2, 1).astype(array.dtype)


def behind_cpu_branch(wanted: Array, compute: Callable[[], T]) -> T:
    """Keep `compute()` out of the loops that read it on a CPU. If not `wanted`, it may be zeros.

    XLA would work out each member's draws inside the loop over its components, one at a time.
    Behind a conditional they are vectorised. On an accelerator that would only add launches.
    """
    compute = jax.jit(compute)  # so that it is traced once

    def zeros() -> T:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(compute))

    return lax.platform_dependent(
        cpu=lambda: lax.cond(max_over_lanes(wanted), compute, zeros), default=compute
    )


def behind_branch(function: Callable[..., Array], *arrays: Array) -> Array:
    """Call `function` behind a branch that is always taken, so that it fuses with nothing."""
    always = ~jnp.isnan((arrays[0].ravel()[0] > 0).astype(jnp.float32))
    jitted = jax.jit(function)
    blank = jitted.eval_shape(*arrays)
    return lax.cond(always, jitted, lambda *_: jnp.zeros_like(blank), *arrays)


def kernel_barrier(array: Array) -> Array:
    """Have a native kernel compute these integers or booleans once.

    Outside a kernel this does nothing, so it costs an accelerator no launch.
    """
    return primitive.bind(array)


def in_a_kernel(array: Array) -> Array:
    if array.dtype == bool:
        return barrier(array)
    return behind_branch(jnp.invert, ~array)  # XLA would remove a branch that did nothing


primitive = core.Primitive("kernel_barrier")
primitive.def_impl(lambda array: array)
primitive.def_abstract_eval(lambda array: array)
batching.defvectorized(primitive)
mlir.register_lowering(primitive, lambda _, array: [array])

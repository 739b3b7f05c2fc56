"""Arrays that a kernel should compute in a loop of their own, and then keep in memory."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.interpreters import batching, mlir

from rdide_jax._base.arithmetic import kept


def by_itself(function: Callable[..., Array], *arrays: Array) -> Array:
    """Behind a branch that is always taken, which XLA merges with nothing before or after it."""
    always = ~jnp.isnan((arrays[0].ravel()[0] > 0).astype(jnp.float32))
    jitted = jax.jit(function)
    blank = jitted.eval_shape(*arrays)
    return lax.cond(always, jitted, lambda *_: jnp.zeros_like(blank), *arrays)


def stored(array: Array) -> Array:
    """These integers or booleans, which a kernel computes once and not wherever they are read.

    Outside a kernel this does nothing, so it costs an accelerator no launch.
    """
    return primitive.bind(array)


def in_a_kernel(array: Array) -> Array:
    if array.dtype == bool:
        return kept(array)
    return by_itself(jnp.invert, ~array)  # XLA would remove a branch that did nothing


primitive = core.Primitive("stored")
primitive.def_impl(lambda array: array)
primitive.def_abstract_eval(lambda array: array)
batching.defvectorized(primitive)
mlir.register_lowering(primitive, lambda _, array: [array])

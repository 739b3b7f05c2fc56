"""A whole program as one native function, with real loops and branches.

XLA otherwise makes a function of each small group of operations, and its runtime calls them one by
one. For a generation of a few dozen points, those calls cost more than the arithmetic.
"""

import functools
import logging
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental import xla_metadata
from jax.interpreters import mlir

from rdide_jax._base.native import client, stored, written_out
from rdide_jax._base.pytree import PyTree, T, is_key

# What needs XLA's runtime. In a kernel, some of these end the process instead of raising an error.
_UNFIT = re.compile(
    r"stablehlo\.(custom_call|convolution|fft|sort|dot|cholesky|triangular_solve|rng|select_and_sc"
    r"|send|recv|infeed|outfeed|all_|collective|reduce_scatter|partition_id|replica_id)"
    r"|chlo\.(top_k|ragged)|complex<"
)


def as_kernel(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, marked to be one kernel. Only `compile_kernels` may compile what calls it."""

    def call(*args: PyTree) -> T:
        leaves, structure = jax.tree.flatten(args)

        def kernel(*filled: Array) -> T:
            given = iter(filled)
            arrays = [next(given) if leaf.size else jnp.zeros_like(leaf) for leaf in leaves]
            return _having_read(filled, function(*jax.tree.unflatten(structure, arrays)))

        results = jax.jit(kernel)(*(leaf for leaf in leaves if leaf.size))
        return xla_metadata.set_xla_metadata(results, **client.KERNEL_ATTRIBUTES)

    return call


def _having_read(inputs: tuple[Array, ...], results: T) -> T:
    """`results` as they are. XLA ends the process if a kernel never reads one of its inputs."""
    numbers = (jax.random.key_data(leaf) if is_key(leaf) else leaf for leaf in inputs)
    count = sum((leaf.ravel()[0] != leaf.dtype.type(0)).astype(jnp.float32) for leaf in numbers)
    leaves, structure = jax.tree.flatten(results)
    plain = [place for place, leaf in enumerate(leaves) if leaf.size and not is_key(leaf)]
    place = min(plain, key=lambda place: leaves[place].size)
    leaves[place] = lax.select(jnp.isnan(count), jnp.zeros_like(leaves[place]), leaves[place])
    return jax.tree.unflatten(structure, leaves)


def compile_kernels(jitted: Any, *args: PyTree) -> jax.stages.Compiled | None:
    """For a CPU, a jitted function that calls kernels. None if they cannot hold what they must."""
    if (options := client.kernel_options()) is None:
        return None
    if jax.config.values.get("jax_disable_most_optimizations"):
        options = options | {"xla_backend_optimization_level": 0}
    try:
        lowered = jitted.trace(*args).lower(_private_parameters=_written_out())
        if unfit := _UNFIT.search(lowered.as_text()):
            raise NotImplementedError(f"it needs {unfit[0]}")
        return lowered.compile(options)
    except Exception as error:  # the usual program raises whatever is the user's fault
        logging.getLogger("rdide_jax").info("This program is not a native kernel: %r", error)
        return None


@functools.cache
def _written_out() -> mlir.LoweringParameters:
    overrides: Any = (
        (lax.dot_general_p, mlir.lower_fun(written_out.product, multiple_results=False)),
        (stored.primitive, mlir.lower_fun(stored.in_a_kernel, multiple_results=False)),
        (lax.sort_p, mlir.lower_fun(written_out.sort)),
    )
    return mlir.LoweringParameters(override_lowering_rules=overrides)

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

from rdide_jax._jax import barriers, client, written_out
from rdide_jax._jax.pytree import PyTree, T, is_key

LOG = logging.getLogger("rdide_jax")
# What needs XLA's runtime. In a kernel, some of these end the process instead of raising an error.
_UNFIT = re.compile(
    r"stablehlo\.(custom_call|convolution|fft|sort|dot|cholesky|triangular_solve|rng|select_and_sc"
    r"|send|recv|infeed|outfeed|all_|collective|reduce_scatter|partition_id|replica_id)"
    r"|chlo\.(top_k|ragged)|complex<"
)
_SCATTERS = "scatter", "scatter_add", "scatter_sub", "scatter_mul", "scatter_min", "scatter_max"


def as_kernel(function: Callable[..., T]) -> Callable[..., tuple[T, Array]]:
    """`function`, marked to be one kernel, with a second result that depends on every input.

    XLA ends the process if a kernel never reads an input, so the program must return both.
    """

    def call(*args: PyTree) -> tuple[T, Array]:
        leaves, structure = jax.tree.flatten(args)

        def kernel(*filled: Array) -> tuple[T, Array]:
            given = iter(filled)
            arrays = [next(given) if leaf.size else jnp.zeros_like(leaf) for leaf in leaves]
            return function(*jax.tree.unflatten(structure, arrays)), _count_nonzero_firsts(filled)

        results = jax.jit(kernel)(*(leaf for leaf in leaves if leaf.size))
        return xla_metadata.set_xla_metadata(results, **client.KERNEL_ATTRIBUTES)

    return call


def _count_nonzero_firsts(arrays: tuple[Array, ...]) -> Array:
    numbers = (jax.random.key_data(array) if is_key(array) else array for array in arrays)
    marks = (array.ravel()[:1] != array.dtype.type(0) for array in numbers)
    return functools.reduce(jnp.add, (mark.astype(jnp.int32) for mark in marks))


def compile_kernels(jitted: Any, *args: PyTree) -> Callable[..., Any] | None:
    """Compile a jitted `as_kernel` for a CPU, for its first result. None if it fits no kernel."""
    if (options := client.kernel_options()) is None:
        return None
    if jax.config.values.get("jax_disable_most_optimizations"):
        options = options | {"xla_backend_optimization_level": 0}
    try:
        lowered = jitted.trace(*args).lower(_private_parameters=_written_out())
        if unfit := _UNFIT.search(lowered.as_text()):
            raise NotImplementedError(f"it needs {unfit[0]}")
        compiled = lowered.compile(options)
    except Exception as error:  # the usual program raises whatever is the user's fault
        LOG.info("This program is not a native kernel: %r", error)
        return None
    LOG.info("Compiled a native kernel.", extra={"way": "kernel"})
    return lambda *arrays: compiled(*arrays)[0]


def _has_scatter() -> bool:
    """Whether XLA can compile one inside a kernel. To try would print its warning."""
    return jax.__version_info__[:2] != (0, 11)


@functools.cache
def _written_out() -> mlir.LoweringParameters:
    overrides: Any = (
        (lax.dot_general_p, mlir.lower_fun(written_out.product, multiple_results=False)),
        (barriers.primitive, mlir.lower_fun(barriers.in_a_kernel, multiple_results=False)),
        (lax.sort_p, mlir.lower_fun(written_out.sort)),
    )
    if not _has_scatter():
        rule = mlir.lower_fun(written_out.scatter, multiple_results=False)
        overrides += tuple((getattr(lax, f"{name}_p"), rule) for name in _SCATTERS)
    return mlir.LoweringParameters(override_lowering_rules=overrides)

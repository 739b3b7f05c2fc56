"""BBOB's 24 functions, from bbobax."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rdide_jax._batch.calling import is_under_jit
from rdide_jax._jax.jaxprs import PROGRAMS_KEPT, staged
from rdide_jax._jax.pytree import is_traced
from rdide_jax._jax.settings import has_x64
from rdide_jax._jax.tracing import TracedFunction, trace
from rdide_jax._numerics.random import as_key
from rdide_jax._system.extras import import_extra

BOUND = 5.0


class Function:
    """One of them in one dimension, as `fn(x, *args)`.

    bbobax works out much of an instance at every evaluation, such as Gallagher's peaks. Here that
    is done once, and the results are the `args`.
    """

    def __init__(self, number: int, source: Any, dtype: Any) -> None:
        self.source, self.name = source, f"f{number} {source.name.replace('_', ' ')}"
        # JAX remembers a NumPy constant in the precision of its first use.
        for name, array in inspect.getmembers(source, lambda part: isinstance(part, np.ndarray)):
            setattr(source, name, array.copy())
        point = jax.ShapeDtypeStruct((source.num_dims,), dtype)
        self.draw = trace(
            functools.partial(_leniently, source.sample),
            jax.eval_shape(as_key, np.zeros(2, np.uint32)),
        )
        first, second = staged(self._error, point, self.draw.outputs)
        self.fn = lambda x, *args: second(jnp.asarray(x, dtype), *args)
        self.arguments = trace(
            lambda own: (own.x_opt.astype(dtype), tuple(first(own))), self.draw.outputs
        )

    def _error(self, x: Array, instance: Any) -> Array:
        def value(x: Array) -> Array:
            return _leniently(self.source.evaluate, instance.key, x, instance).fitness

        # Rounding leaves a few of the functions just off 0 at their optimum.
        return jnp.maximum(value(x) - value(instance.x_opt), 0).astype(x.dtype)


@functools.lru_cache(PROGRAMS_KEPT)
def functions(dimension: int, dtype: Any, _x64: bool) -> list[Function]:
    suite = import_extra("bbobax", "bbob").bbob_suite(num_dims=dimension)
    return [Function(*numbered, dtype) for numbered in enumerate(suite.values(), start=1)]


def evaluate(number: int, x: Any, *args: Any) -> Array:
    """Function `number`, in the precision of `x`. Its `args` have the same form in either."""
    x = jnp.asarray(x)
    dtype = np.dtype(np.float64 if x.dtype == np.float64 else np.float32)
    arrays = (jnp.asarray(arg) for arg in args)
    own = (arg.astype(dtype) if jnp.issubdtype(arg.dtype, jnp.floating) else arg for arg in arrays)
    return functions(x.size, dtype, has_x64())[number - 1].fn(x, *own)


def instances(suite: list[Function], keys: Array) -> list[tuple[Array, tuple[Array, ...]]]:
    """For each function, the optimum and the `args` of an instance for each key."""
    found = []
    for number, function in enumerate(suite, start=1):
        drawn = _call(_draw_each, function.draw, keys, np.uint32(number))
        found.append(_call(_for_each, function.arguments, drawn))
    return found


def _draw_each(draw: TracedFunction, keys: Array, number: Array) -> Any:
    return lax.map(
        lambda key: draw(as_key(jax.random.key_data(jax.random.fold_in(key, number))[-2:])), keys
    )


def _for_each(function: TracedFunction, rows: Any) -> Any:
    return lax.map(function, rows)


def _call(function: Callable[..., Any], *args: Any) -> Any:
    """Most of the functions are drawn by one program. Optimising it would take many seconds."""
    return function(*args) if is_under_jit() or is_traced(args) else _unoptimised(function)(*args)


@functools.cache
def _unoptimised(function: Callable[..., Any]) -> Any:
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 0})


def _leniently(function: Callable[..., Any], *args: Any) -> Any:
    """It must also work for a user who has made promotion strict. Accelerators keep all bits."""
    with (
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.default_matmul_precision("highest"),
    ):
        return function(*args)

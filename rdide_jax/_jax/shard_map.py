"""Calls from inside the user's own `jax.shard_map`.

That checks which arrays vary between devices, and its loops refuse a state that starts alike on
all of them and then varies. So the check is suspended, and every result is declared to vary.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, ParamSpec

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.interpreters import batching, mlir

from rdide_jax._jax.jaxprs import as_function, opened
from rdide_jax._jax.pytree import T
from rdide_jax._jax.settings import with_plain_types

P = ParamSpec("P")


def fit_for_shard_map(function: Callable[P, T]) -> Callable[P, T]:
    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        axes = jax.sharding.get_abstract_mesh().manual_axes
        if not axes or jax.typeof(_varying(zero := jnp.zeros(()), axes)) == jax.typeof(zero):
            return function(*args, **kwargs)

        def compute() -> T:
            given, named = with_plain_types((args, kwargs))
            return function(*given, **named)

        return _varying(_unchecked(compute), axes)

    return call


def _varying(tree: T, axes: tuple[Any, ...]) -> T:
    return lax.pcast(tree, axes, to="varying")


def _suspended_check() -> Any:
    from jax._src.config import _check_vma  # JAX has no public switch

    return _check_vma(False)


class _Body(NamedTuple):
    jaxpr: core.Jaxpr


def _unchecked(compute: Callable[[], T]) -> T:
    with _suspended_check():
        closed, shapes = jax.make_jaxpr(compute, return_shape=True)()
    results = _call.bind(*lax.stop_gradient(closed.consts), body=_Body(opened(closed)))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _evaluate(*arrays: Array, body: _Body) -> list[Array]:
    with _suspended_check():
        return as_function(body.jaxpr)(*arrays)


def _under_vmap(
    arrays: Sequence[Array], axes: Sequence[int | None], *, body: _Body
) -> tuple[list[Array], tuple[int, ...]]:
    results = _unchecked(lambda: jax.vmap(as_function(body.jaxpr), tuple(axes))(*arrays))
    return results, (0,) * len(results)


# A primitive, because `vmap` and the compiler trace the body again, later, with the check on.
_call = core.Primitive("unchecked")
_call.multiple_results = True
_call.def_impl(_evaluate)
_call.def_effectful_abstract_eval(
    lambda *_, body: ([var.aval for var in body.jaxpr.outvars], body.jaxpr.effects)
)
batching.primitive_batchers[_call] = _under_vmap
mlir.register_lowering(_call, mlir.lower_fun(_evaluate), cacheable=False)

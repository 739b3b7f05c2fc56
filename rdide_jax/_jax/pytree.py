"""Frozen dataclasses as pytrees, and the few tree operations that every layer needs."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

PyTree: TypeAlias = Any
T = TypeVar("T")


def static(**options: Any) -> Any:
    """A field that fixes the program's structure, and is not traced."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def is_traced(*trees: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_key(leaf: Any) -> bool:
    """Whether it is an array of JAX's typed keys, or the shape of one."""
    return hasattr(leaf, "dtype") and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def module_for(array: Any) -> Any:
    """Choose NumPy for work on the host, unless it lacks the dtype, as it does that of keys."""
    return jnp if is_key(array) else np


def is_among(rows: Any, others: Any) -> Any:
    """Mark each row that equals one of the others. It takes NumPy's arrays too."""
    return (rows[:, None] == others[None]).all(axis=2).any(axis=1)


def without_keys(arrays: Sequence[Any]) -> tuple[list[Any], tuple[Any, ...]]:
    """Put its words in place of each typed key. Also give the kinds, for `with_keys`."""
    kinds = tuple(jax.random.key_impl(array) if is_key(array) else None for array in arrays)
    return [jax.random.key_data(array) if is_key(array) else array for array in arrays], kinds


def with_keys(arrays: Sequence[Any], kinds: tuple[Any, ...]) -> list[Any]:
    pairs = zip(arrays, kinds, strict=True)
    return [jax.random.wrap_key_data(array, impl=kind) if kind else array for array, kind in pairs]


def take(tree: T, index: Any) -> T:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def map_rows(function: Callable[..., T], *trees: PyTree) -> T:
    """`jax.vmap(function)(*trees)`. A single row is not mapped, which is far less to compile."""
    if len(jax.tree.leaves(trees)[0]) > 1:
        return jax.vmap(function)(*trees)
    row = function(*jax.tree.map(lambda leaf: lax.squeeze(leaf, [0]), trees))
    return jax.tree.map(lambda leaf: lax.expand_dims(leaf, [0]), row)


def select(condition: Array | bool, chosen: T, otherwise: T) -> T:
    """`jnp.where` over two trees. A leaf that they share passes through at no cost."""
    if isinstance(condition, bool):
        return chosen if condition else otherwise

    def of_leaves(a: Array, b: Array) -> Array:
        if a is b:
            return a
        # `lax.select` is quicker to trace and compile, and insists on like shapes and dtypes.
        shape = jnp.shape(a) if jnp.ndim(condition) else ()
        return lax.select(jnp.broadcast_to(condition, shape) if shape else condition, a, b)

    return jax.tree.map(of_leaves, chosen, otherwise)


def with_classes_of(like: PyTree, saved: PyTree) -> PyTree:
    """The leaves of `saved` in the structure of `like`. A checkpoint keeps no classes of an aux."""
    return (
        None
        if like is None
        else jax.tree.unflatten(jax.tree.structure(like), jax.tree.leaves(saved))
    )


def bytes_of(tree: PyTree) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))

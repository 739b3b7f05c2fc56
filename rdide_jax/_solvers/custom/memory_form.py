"""A `Solver`'s memory is any pytree. A state holds it as plain arrays, which can be saved."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rdide_jax._base.pytree import PyTree, is_key, with_keys, without_keys
from rdide_jax._domain.functions import in_words


class MemoryForm(NamedTuple):
    """What `init` returned, and so what `ask` and `tell` must return."""

    structure: Any
    leaves: tuple[jax.ShapeDtypeStruct, ...]
    key_kinds: tuple[Any, ...]  # None for a leaf that is no key

    @staticmethod
    def of(name: str, memory: PyTree, float_dtype: Any) -> "MemoryForm":
        """A Python float becomes a `float_dtype`."""
        arrays = list(_arrays(name, memory).values())

        def form(array: Array) -> jax.ShapeDtypeStruct:
            is_free = jax.typeof(array).weak_type and jnp.issubdtype(array.dtype, jnp.floating)
            return jax.ShapeDtypeStruct(array.shape, float_dtype if is_free else array.dtype)

        kinds = without_keys(arrays)[1]
        return MemoryForm(jax.tree.structure(memory), tuple(map(form, arrays)), kinds)

    def packed(self, name: str, memory: PyTree) -> list[Array]:
        """`name` is the function that returned it."""
        if (structure := jax.tree.structure(memory)) != self.structure:
            raise TypeError(
                f"{name} must return a memory with the structure that init gave it, which is "
                f"{self.structure}, but returned {structure}."
            )
        packed = []
        for (path, array), form in zip(_arrays(name, memory).items(), self.leaves, strict=True):
            if array.shape != form.shape or _kind(array.dtype) != _kind(form.dtype):
                raise (TypeError if array.shape == form.shape else ValueError)(
                    f"{name} must keep the shapes and dtypes of the memory. From init, {path} is "
                    f"{in_words(form)}, but it returned {in_words(array)}."
                )
            packed.append(array if is_key(array) else array.astype(form.dtype))
        return without_keys(packed)[0]

    def unpacked(self, arrays: Sequence[Array]) -> PyTree:
        return jax.tree.unflatten(self.structure, with_keys(arrays, self.key_kinds))


def _arrays(name: str, memory: PyTree) -> dict[str, Array]:
    """By their paths."""
    arrays = {}
    for keys, leaf in jax.tree.leaves_with_path(memory):
        path = f"memory{jax.tree_util.keystr(keys)}"
        try:
            arrays[path] = jnp.asarray(leaf)
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"{name} must return a memory of arrays and numbers, but {path} is {leaf!r}. "
                "Let the functions close over anything else."
            ) from error
    return arrays


def _kind(dtype: Any) -> Any:
    """Dtypes of one kind differ only in width, which JAX's promotion changes unasked."""
    return next(
        (kind for kind in (jnp.floating, jnp.integer) if jnp.issubdtype(dtype, kind)), dtype
    )

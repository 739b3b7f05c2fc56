"""Programs of our own, beside the mesh that the caller has set."""

import contextlib
from collections.abc import Iterator

import jax
import numpy as np
from jax import lax
from jax.sharding import AbstractMesh, Mesh

from rdide_jax._base.pytree import T, is_traced


def with_plain_types(tree: T) -> T:
    """Inside `shard_map` with its check off, any operation drops what a type says about devices."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    return jax.tree.map(
        lambda leaf: lax.select(True, leaf, leaf) if is_traced(leaf) else leaf, tree
    )


@contextlib.contextmanager
def outside_callers_mesh() -> Iterator[None]:
    """Suspend `jax.set_mesh`, under which JAX allows no other mesh."""
    with contextlib.ExitStack() as stack:
        if not jax.sharding.get_abstract_mesh().empty:
            try:
                stack.enter_context(jax.set_mesh(Mesh(np.empty((), object), ())))
            except ValueError:  # under a transformation, only the abstract mesh can change
                stack.enter_context(jax.sharding.use_abstract_mesh(AbstractMesh((), ())))
        yield

"""Programs of our own, beside the mesh that the caller has set."""

import contextlib
from collections.abc import Iterator

import jax
import numpy as np
from jax.sharding import AbstractMesh, Mesh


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

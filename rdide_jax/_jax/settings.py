"""JAX's precision, device and mesh for one piece of work, while the user's own stay as they are."""

import contextlib
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import lax
from jax._src import xla_bridge
from jax.sharding import AbstractMesh, Mesh

from rdide_jax._jax.pytree import T, is_traced


def has_x64() -> bool:
    return bool(jax.dtypes.canonicalize_dtype(float) == np.float64)


def full_precision() -> contextlib.AbstractContextManager[Any]:
    """Ask for full precision in the user's products, unless the user has set another.

    Evaluating many points at once makes a matrix product of `R @ x`, whose inputs an accelerator
    would round to about three digits.
    """
    return jax.default_matmul_precision(jax.default_matmul_precision.value or "highest")


def on_the_cpu() -> contextlib.AbstractContextManager[Any]:
    """Keeps the optimiser's arrays off an accelerator, whose memory the user's model needs."""
    try:
        return jax.default_device(jax.local_devices(backend="cpu")[0])
    except RuntimeError:  # JAX_PLATFORMS has left it out
        return contextlib.nullcontext()


def with_users_settings(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, with the present device and precision, even when it is called under others."""
    device, is_wide = jax.default_device.value, has_x64()

    def call(*args: Any) -> T:
        if (jax.default_device.value, has_x64()) == (device, is_wide):
            return function(*args)
        precision = contextlib.nullcontext() if has_x64() == is_wide else jax.enable_x64(is_wide)
        with jax.default_device(device), precision:
            return function(*args)

    return call


def full_width(wanted: bool, function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`, in 64 bits if `wanted`, whatever JAX's setting.

    If that setting is off, arrays come back as NumPy's, because JAX would round its own at
    their first use.
    """
    if not wanted or has_x64() or is_traced(args):
        return function(*args)
    with jax.enable_x64(True):
        return jax.device_get(function(*args))


# Programs of our own, beside the mesh that the caller has set.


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


# JAX's threads do not survive a fork, so a forked process would wait for them for ever.


_forked_after_jax_started = False


def refuse_forked_process() -> None:
    if _forked_after_jax_started:
        raise RuntimeError(
            "This process was forked from one in which JAX had started, so a run would hang. "
            'Start processes with spawn, as in multiprocessing.get_context("spawn").Pool(). To '
            "spread the calls of one run over processes, pass workers to run_python instead."
        )


def _note_fork() -> None:
    global _forked_after_jax_started
    # Read without JAX's lock, which another thread may have held at the fork.
    _forked_after_jax_started = bool(getattr(xla_bridge, "_backends", False))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)

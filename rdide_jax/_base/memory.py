"""Refusing an array that would not fit, before anything is computed."""

import contextlib
import math
import os
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from rdide_jax._base.pytree import PyTree, without_keys

_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"
_UNKNOWN = 2**36


def host_memory() -> int:
    """In bytes: the machine's, or its container's if that is less."""
    found = []
    with contextlib.suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf
        found.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):  # "max" is no limit
            found.append(int(Path(path).read_text()))
    return min(found, default=_UNKNOWN)


def device_memory(device: Any, otherwise: int, less_in_use: bool = False) -> int:
    """In bytes, for a device that says."""
    stats = device.memory_stats() or {}
    return stats.get("bytes_limit", otherwise) - less_in_use * stats.get("bytes_in_use", 0)


def bytes_of(tree: PyTree) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def in_words(size: float) -> str:
    power = min(int(math.log10(max(size, 1))) // 3, 5)
    return f"{size / 1000**power:,.1f} {['bytes', 'kB', 'MB', 'GB', 'TB', 'PB'][power]}"


def for_each_vmap(check: Any, inputs: PyTree, runs: int = 1) -> None:
    """Call `check(runs)` now, and again whenever a `vmap` multiplies the runs with these inputs.

    That may be long after this call, if a `jit` lies between.
    """
    check(runs)
    traced = [leaf for leaf in jax.tree.leaves(inputs) if isinstance(leaf, jax.core.Tracer)]
    if not traced:
        return
    watch = jax.custom_batching.custom_vmap(lambda _: jnp.int32(0))

    @watch.def_vmap
    def _(size: int, batched: Any, inputs: PyTree) -> tuple[Any, bool]:
        for_each_vmap(check, inputs, runs * size)
        return jnp.int32(0), False

    watch(lax.stop_gradient(without_keys(traced)[0]))

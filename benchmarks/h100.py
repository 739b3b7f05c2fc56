"""Compiling for an H100 with XLA's CUDA compiler, on a machine that has no GPU.

`scripts/check-cuda` makes an environment that has the compiler.
"""

import contextlib
from collections.abc import Callable
from functools import cache
from typing import Any
from unittest import mock

import jax
from jax.experimental import topologies

import rdide_jax
from rdide_jax._many import chunking
from rdide_jax._run.devices import read_devices

MEMORY = 80 * 2**30
# NVIDIA's figures for the SXM5 model.
_DEVICE = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "memory_bandwidth": 3350 * 10**9,
    "device_memory_size": MEMORY,
    "l2_cache_size": 50 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}


@cache
def device() -> Any:
    figures = " ".join(f"{name}: {value}" for name, value in _DEVICE.items())
    target = (
        'platform_name: "CUDA" device_description_str: "H100" dnn_version_info { major: 9 } '
        f"gpu_device_info {{ cuda_compute_capability {{ major: 9 }} {figures} }}"
    )
    topology = topologies.get_topology_desc("h100", "cuda", target_config=target, topology="1x1x1")
    return topology.devices[0]


def compiled(function: Callable[..., Any], *arguments: Any) -> Any:
    there = jax.NamedSharding(read_devices([device()]), jax.P())
    shapes = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(
            jax.typeof(leaf).shape, jax.typeof(leaf).dtype, sharding=there
        ),
        arguments,
    )
    return jax.jit(function).lower(*shapes).compile()


class _Compiled(Exception):
    """Ends a job that cannot be run."""


def first_chunk(*arguments: Any, **options: Any) -> tuple[Any, int]:
    """The program with which `run_many` would begin, and the number of its runs."""
    found = []

    def compile_only(function: Any, chunk: Any, **_: Any) -> None:
        seeds = len(jax.tree.leaves(chunk.by_seed)[0])
        found.extend([compiled(function, chunk), seeds * max(chunk.problems, 1)])
        raise _Compiled

    with (
        mock.patch.object(chunking, "call_compiled", compile_only),
        mock.patch.object(chunking, "device_memory", lambda *_, **__: MEMORY),
        contextlib.suppress(_Compiled),
    ):
        rdide_jax.run_many(*arguments, devices=[device()], **options)
    return found[0], found[1]

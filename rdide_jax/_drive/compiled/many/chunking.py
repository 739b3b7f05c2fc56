"""How a batch is cut into chunks, and how those keep all devices or cores busy."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Generator, Iterable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from rdide_jax._base.native.threads import core_count, in_threads
from rdide_jax._base.pytree import T
from rdide_jax._domain.ranges import read_count
from rdide_jax._drive.compiled import devices as meshes

_CPU_CHUNK_NUMBERS = 2**15  # in the populations of one chunk, which need only outweigh a call
_SAMPLE_NUMBERS = 2**20  # in those of the chunk by whose memory an accelerator's are sized
_BYTES_BY_LARGEST = 128  # allowed for a whole program, for each number of its largest array
_MEMORY_SHARE = 0.5  # of what is free, so that the allocator can find whole blocks
# In the lanes' populations. An A100 writes so many in about 8 microseconds, more than a launch.
_BUSY_NUMBERS = 2**22
# Runs of a chunk for each lane. Lanes idle at a chunk's end, but only there can a job be saved.
_QUEUE, _SHORT_QUEUE = 256, 16
_QUEUE_MEMORY_SHARE = 0.2
_UNKNOWN_MEMORY = 2**32  # bytes, for a device that does not say
_CHUNKS_PER_THREAD = 8  # so that a slow chunk leaves the other threads work to do


@dataclasses.dataclass(frozen=True)
class Chunking:
    """Each chunk spans the mesh. JAX shows a CPU as one device, so its cores take a chunk each."""

    mesh: Mesh
    threads: int
    chunk_size: int | None

    def one_call_at_a_time(self, is_free: bool) -> "Chunking":
        """For Python that may not be thread-safe. If `is_free`, a process keeps one device."""
        firsts = {device.process_index: device for device in reversed(self.mesh.devices)}
        mesh = meshes.read_devices([firsts[index] for index in sorted(firsts)])
        return Chunking(mesh if is_free else self.mesh, 1, self.chunk_size)

    def runs_at_a_time(
        self,
        runs: int,
        numbers_per_run: int,
        largest_array: Callable[[int], float],
        bytes_for: Callable[[int], int | None],
    ) -> int:
        """On one device.

        For n runs on each, `largest_array(n)` traces them and counts that array's numbers, and
        `bytes_for(n)` compiles them and gives the memory needed.
        """
        if self.chunk_size or meshes.is_cpu(self.mesh):
            return self.chunk_size or _CPU_CHUNK_NUMBERS // numbers_per_run
        sample = max(min(_SAMPLE_NUMBERS // numbers_per_run, -(-runs // self.mesh.size)), 1)
        # A compiler may try its kernels out, so the sample must fit too.
        room = device_memory(self.mesh) / _BYTES_BY_LARGEST
        sample = max(int(sample * min(room / max(largest_array(sample), 1), 1)), 1)
        if (needed := bytes_for(sample)) is None:
            return sample
        return int(_MEMORY_SHARE * device_memory(self.mesh) * sample / max(needed, 1))

    def with_a_queue(
        self, at_a_time: int, numbers_per_run: int, bytes_per_run: int, saves: bool
    ) -> tuple[int, int]:
        """For runs that end unevenly on an accelerator: the lanes of a device, and all its runs."""
        lanes = max(self.chunk_size or min(at_a_time, _BUSY_NUMBERS // numbers_per_run), 1)
        fitting = int(_QUEUE_MEMORY_SHARE * device_memory(self.mesh) / bytes_per_run)
        return lanes, max(min(lanes * (_SHORT_QUEUE if saves else _QUEUE), fitting), lanes)

    def chunks(self, runs: int, sizes: list[int]) -> list[np.ndarray]:
        """For each problem, given its `runs_at_a_time`, the runs of each chunk."""
        if self.threads > 1:
            share = runs * len(sizes) // (_CHUNKS_PER_THREAD * self.threads)
            sizes = [min(size, share) for size in sizes]
        return [_cut(runs, max(size, 1), self.mesh.size) for size in sizes]

    def results(self, calls: Iterable[Callable[[], T]]) -> Generator[T, None, None]:
        """What the calls return, as NumPy arrays, in order. `calls` is read only a little ahead."""
        settings = [(setting, setting.value) for setting in _jax_settings()]

        def finish(call: Callable[[], T]) -> T:
            with contextlib.ExitStack() as stack:  # a caller's `with` reaches no other thread
                for setting, value in settings:
                    if setting.value != value:
                        stack.enter_context(setting(value))
                return jax.device_get(call())

        if self.threads == 1:
            yield from map(finish, calls)
            return
        bound = (functools.partial(finish, call) for call in calls)
        yield from in_threads(bound, self.threads, _CHUNKS_PER_THREAD * self.threads)


def read_chunking(devices: Sequence[Any] | None, chunk_size: Any) -> Chunking:
    mesh = meshes.read_devices(jax.devices() if devices is None else devices)
    threads = core_count() if meshes.is_cpu(mesh) and mesh.size == 1 else 1
    if chunk_size is not None:
        chunk_size = read_count("chunk_size", chunk_size, 1)
        threads = min(threads, chunk_size)
    return Chunking(mesh, threads, chunk_size)


def device_memory(mesh: Mesh) -> int:
    """The bytes that a device offers. Processes must agree, so several ignore what is in use."""
    stats = mesh.local_devices[0].memory_stats() or {}
    in_use = 0 if mesh.is_multi_process else stats.get("bytes_in_use", 0)
    return stats.get("bytes_limit", _UNKNOWN_MEMORY) - in_use


def _jax_settings() -> list[Any]:
    """All that a `with` block can set. JAX lists them only privately, and exports the main ones."""
    listed = getattr(jax.config, "_value_holders", {})
    found = {id(item): item for item in (*vars(jax).values(), *listed.values())}
    return [item for item in found.values() if type(item) is type(jax.default_matmul_precision)]


def _cut(runs: int, most_per_device: int, devices: int) -> np.ndarray:
    """All chunks have one size, so the last run is repeated to fill up."""
    count = -(-runs // (most_per_device * devices))
    size = -(-runs // (count * devices)) * devices
    return np.minimum(np.arange(count * size), runs - 1).reshape(count, size)

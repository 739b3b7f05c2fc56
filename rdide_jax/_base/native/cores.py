"""The runs of a batch, shared out among the cores. Each core does one whole run after another."""

import functools
import math
import threading
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from rdide_jax._base.jaxprs import PROGRAMS_KEPT, as_function
from rdide_jax._base.meshes import outside_callers_mesh
from rdide_jax._base.native import client
from rdide_jax._base.native.gains import Gains
from rdide_jax._base.native.kernel import LOG, as_kernel, compile_kernels
from rdide_jax._base.native.rows import Rows
from rdide_jax._base.native.threads import core_count, in_threads

_SMALL = 64  # numbers. Each run gets a copy of such an input, so one program serves any sweep
_CALL_BYTES, _CALL_RUNS = 2**19, 256  # the most that one call of the program takes and gives
_CALL_SECONDS = 0.2  # nothing can end a call, not even Ctrl-C
_ROUND_BYTES = 2**25  # of the rows that are held at a time

# For each `vmap` around the runs, from the outermost, its size, or 1 if an input lacks its axis.
Axes = tuple[int, ...]


class Program(NamedTuple):
    """Does any number of runs, up to `room`, so it is the same program for every batch."""

    compiled: Any
    # For each input, None if it lies in a run's rows. Otherwise the runs share a table with so
    # many entries, and their rows say which is theirs.
    tables: tuple[int | None, ...]
    inputs: Rows
    outputs: Rows
    room: int

    def fill(
        self, outputs: Sequence[np.ndarray], inputs: Sequence[np.ndarray], sizes: Axes
    ) -> None:
        """Each array begins with an axis for each of the `sizes`. An input's may have length 1."""
        runs, depth = math.prod(sizes), len(sizes)
        own, shared = [], []
        for array, entries in zip(inputs, self.tables, strict=True):
            if entries is not None:  # a copy, since a call may outlast Ctrl-C, and the input not
                shared.append(array.reshape(entries, *array.shape[depth:]).copy())
                array = np.arange(entries).reshape(array.shape[:depth])
            if math.prod(array.shape[:depth]) not in (1, runs):
                array = np.broadcast_to(array, sizes + array.shape[depth:])
            own.append(array.reshape(math.prod(array.shape[:depth]), *array.shape[depth:]))
        with jax.enable_x64(True), jax.transfer_guard("allow"):
            shared = jax.device_put(shared, client.own_device())
        threads = min(core_count(), runs)
        most = max(_ROUND_BYTES // (self.inputs.bytes + self.outputs.bytes), 16 * threads)
        for first in range(0, runs, most):
            count = min(most, runs - first)
            given, found = self.inputs.blank(count + self.room), self.outputs.blank(count)
            for view, array in zip(self.inputs.split(given), own, strict=True):
                view[:count] = array[first : first + count] if len(array) > 1 else array
            self._share_out(found, given, shared, min(threads, count))
            for array, view in zip(outputs, self.outputs.split(found), strict=True):
                array.reshape(runs, *view.shape[1:])[first : first + count] = view

    def _share_out(
        self, found: list[np.ndarray], given: list[np.ndarray], shared: Any, threads: int
    ) -> None:
        runs, begun, lock = len(found[0]), 0, threading.Lock()

        def take_shares() -> None:
            nonlocal begun
            most = 1
            while True:
                with lock:
                    first, count = begun, share_size(runs - begun, threads, most)
                    begun += count
                if not count:
                    return
                rows, began = [part[first : first + self.room] for part in given], time.monotonic()
                with jax.enable_x64(True), jax.transfer_guard("allow"):  # the dtypes are settled
                    results = self.compiled(np.int32(count), rows, shared)
                    for whole, part in zip(found, results, strict=True):
                        whole[first : first + count] = np.asarray(part)[:count]
                pace = count / max(time.monotonic() - began, 1e-6)
                most = min(math.ceil(pace * _CALL_SECONDS), self.room)

        if threads == 1:
            return take_shares()
        try:
            list(in_threads([take_shares] * threads, threads, threads))
        finally:
            with lock:
                begun = runs


def share_size(left: int, threads: int, most: int) -> int:
    """Shares shrink towards the end, so that the threads finish together however long a run is."""
    return min(math.ceil(left / (3 * threads - 2)), most)


def compile_runs(
    jaxpr: core.Jaxpr, axes: Sequence[Axes], sizes: Axes, gains: Gains
) -> Program | None:
    """For runs whose inputs have these `axes`. None if they are better in lockstep."""

    def entries(var: Any, own: Axes) -> int | None:
        is_one_runs = own == sizes and math.prod(sizes) > 1
        # On JAX 0.10, `device_put` gives such numbers a layout that the program refuses.
        is_packed = jax.dtypes.itemsize_bits(var.aval.dtype) < 8
        return None if is_one_runs or is_packed or var.aval.size <= _SMALL else math.prod(own)

    tables = tuple(map(entries, jaxpr.invars, axes))
    return _compile(jaxpr, tables, gains) if client.own_device() else None


@functools.lru_cache(PROGRAMS_KEPT)
def _compile(jaxpr: core.Jaxpr, tables: tuple[int | None, ...], gains: Gains) -> Program | None:
    avals: list[Any] = [var.aval for var in jaxpr.invars]
    pairs = list(zip(avals, tables, strict=True))
    inputs = Rows(aval if entries is None else np.int32(0) for aval, entries in pairs)
    outputs = Rows(var.aval for var in jaxpr.outvars)
    room = min(max(_CALL_BYTES // (inputs.bytes + outputs.bytes), 1), _CALL_RUNS)

    def in_turn(count: Array, given: list[Array], shared: list[Array]) -> list[Array]:
        def one_run(place: Array, found: list[Array]) -> list[Array]:
            row, left = inputs.split([part[place] for part in given]), iter(shared)
            arrays = (
                own if entries is None else next(left)[own if entries > 1 else 0]
                for own, entries in zip(row, tables, strict=True)
            )
            results = as_function(jaxpr)(*arrays)
            return [
                lax.dynamic_update_index_in_dim(whole, row, place, 0)
                for whole, row in zip(found, outputs.join(results), strict=True)
            ]

        return lax.fori_loop(jnp.int32(0), count, one_run, outputs.blank(room, jnp))

    there = jax.NamedSharding(jax.sharding.Mesh([client.own_device()], ("cpu",)), jax.P())
    shared = [jax.ShapeDtypeStruct((n, *aval.shape), aval.dtype) for aval, n in pairs if n]
    shapes = jax.tree.map(
        lambda array: jax.ShapeDtypeStruct(array.shape, array.dtype, sharding=there),
        (np.int32(0), inputs.blank(room), shared),
    )
    with outside_callers_mesh():
        compiled = compile_kernels(jax.jit(as_kernel(in_turn)), *shapes) if gains.kernel else None
        if compiled is None and gains.in_turn:
            compiled = _without_a_kernel(jax.jit(in_turn), shapes, gains)
    return None if compiled is None else Program(compiled, tables, inputs, outputs, room)


def _without_a_kernel(jitted: Any, shapes: Any, gains: Gains) -> Any:
    try:
        lowered = jitted.lower(*shapes)
        # An operation of the user's own may turn out to be a callback only now.
        if "callback" in lowered.as_text():
            return None
        compiled = lowered.compile(client.quick_options() if gains.quick else None)
    except Exception:  # in lockstep it raises whatever is the user's fault
        return None
    LOG.info("Compiled the runs to go in turn, without a kernel.", extra={"way": "in turn"})
    return compiled

"""The runs of a batch, shared out among the cores. Each core does one whole run after another."""

import functools
import itertools
import math
import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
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

_SMALL = 64  # numbers. Each run gets a copy of such an input, so one program serves any sweep
_CALL_BYTES, _CALL_RUNS = 2**19, 256  # the most that one call of the program takes and gives
_ROUND_BYTES = 2**25  # of the rows that are held at a time


def core_count() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class Program(NamedTuple):
    """Does any number of runs, up to `room`, so it is the same program for every batch."""

    compiled: Any
    own: tuple[bool, ...]  # for each input, whether it lies in a run's rows
    inputs: Rows
    outputs: Rows
    room: int

    def fill(self, outputs: Sequence[np.ndarray], inputs: Sequence[np.ndarray]) -> None:
        """Each array has a leading axis of runs, but for the inputs that all runs share."""
        runs, device = len(outputs[0]), client.own_device()
        own = [array for array, is_own in zip(inputs, self.own, strict=True) if is_own]
        with jax.enable_x64(True), jax.transfer_guard("allow"):
            shared = [
                jax.device_put(array, device)
                for array, is_own in zip(inputs, self.own, strict=True)
                if not is_own
            ]
        most = max(_ROUND_BYTES // (self.inputs.bytes + self.outputs.bytes), 16 * core_count())
        for first in range(0, runs, most):
            count = min(most, runs - first)
            given, found = self.inputs.blank(count + self.room), self.outputs.blank(count)
            for view, array in zip(self.inputs.split(given), own, strict=True):
                view[:count] = array[first : first + count] if array.ndim == view.ndim else array
            self._share_out(found, given, shared)
            for array, view in zip(outputs, self.outputs.split(found), strict=True):
                array[first : first + count] = view

    def _share_out(self, found: list[np.ndarray], given: list[np.ndarray], shared: Any) -> None:
        def do(runs: slice) -> None:
            count = runs.stop - runs.start
            rows = [part[runs.start : runs.start + self.room] for part in given]
            with jax.enable_x64(True), jax.transfer_guard("allow"):  # the dtypes are settled
                results = self.compiled(np.int32(count), rows, shared)
                for whole, part in zip(found, results, strict=True):
                    whole[runs] = np.asarray(part)[:count]

        threads = min(core_count(), len(found[0]))
        if threads == 1:
            for runs in shares(len(found[0]), 1, self.room):
                do(runs)
            return
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(do, shares(len(found[0]), threads, self.room)))


def shares(runs: int, threads: int, most: int) -> Iterator[slice]:
    """They shrink towards the end, so that the threads finish together however long a run is."""
    first = 0
    while first < runs:
        size = min(math.ceil((runs - first) / (3 * threads - 2)), most)
        yield slice(first, first + size)
        first += size


def compile_runs(jaxpr: core.Jaxpr, differ: Sequence[bool], gains: Gains) -> Program | None:
    """For runs that `differ` in those inputs, if in any. None if they are better in lockstep."""
    avals: list[Any] = [var.aval for var in jaxpr.invars]
    own = (mark or aval.size <= _SMALL for aval, mark in itertools.zip_longest(avals, differ))
    return _compile(jaxpr, tuple(own), gains) if client.own_device() else None


@functools.lru_cache(PROGRAMS_KEPT)
def _compile(jaxpr: core.Jaxpr, own: tuple[bool, ...], gains: Gains) -> Program | None:
    avals = [var.aval for var in jaxpr.invars]
    inputs = Rows(aval for aval, is_own in zip(avals, own, strict=True) if is_own)
    outputs = Rows(var.aval for var in jaxpr.outvars)
    room = min(max(_CALL_BYTES // (inputs.bytes + outputs.bytes), 1), _CALL_RUNS)

    def in_turn(count: Array, given: list[Array], shared: list[Array]) -> list[Array]:
        def one_run(place: Array, found: list[Array]) -> list[Array]:
            sources = iter(shared), iter(inputs.split([part[place] for part in given]))
            results = as_function(jaxpr)(*(next(sources[is_own]) for is_own in own))
            return [
                lax.dynamic_update_index_in_dim(whole, row, place, 0)
                for whole, row in zip(found, outputs.join(results), strict=True)
            ]

        return lax.fori_loop(jnp.int32(0), count, one_run, outputs.blank(room, jnp))

    there = jax.NamedSharding(jax.sharding.Mesh([client.own_device()], ("cpu",)), jax.P())
    shared = [aval for aval, is_own in zip(avals, own, strict=True) if not is_own]
    shapes = jax.tree.map(
        lambda array: jax.ShapeDtypeStruct(array.shape, array.dtype, sharding=there),
        (np.int32(0), inputs.blank(room), shared),
    )
    with outside_callers_mesh():
        compiled = compile_kernels(jax.jit(as_kernel(in_turn)), *shapes) if gains.kernel else None
        if compiled is None and gains.in_turn:
            compiled = _without_a_kernel(jax.jit(in_turn), shapes, gains)
    return None if compiled is None else Program(compiled, own, inputs, outputs, room)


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

"""The runs of a batch, shared out among the cores. Each core does whole runs, one after another."""

import functools
import math
import sys
from collections.abc import Generator, Iterable, Sequence
from contextlib import closing
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from rdide_jax._batch.threads import core_count, share_out
from rdide_jax._jax import client
from rdide_jax._jax.jaxprs import PROGRAMS_KEPT, as_function
from rdide_jax._jax.kernel import LOG, as_kernel, compile_kernels
from rdide_jax._jax.settings import outside_callers_mesh

# What makes a program faster on a CPU.


class Gains(NamedTuple):
    kernel: bool = False  # to be one native function
    # Without that, the runs of a batch that each core takes together. 0 leaves them all to XLA.
    lanes: int = 0
    only_in_a_batch: bool = False  # one large run would gain nothing, and be copied to and fro
    # The older code generator. A costly objective is compiled as the rest of the user's code is.
    quick: bool = False
    may_call_back: bool = False  # Python may be called from the cores' threads
    obstacle: str = ""  # what rules a kernel out, for the log


# A run's arrays side by side in one row for each dtype, since every array costs a call time.


class Rows:
    """Where arrays of these shapes and dtypes lie. Rows may have leading axes, as of runs."""

    def __init__(self, arrays: Iterable[Any]) -> None:
        self.widths: dict[np.dtype, int] = {}
        self._places: list[tuple[np.dtype, slice, tuple[int, ...]]] = []
        for array in arrays:
            start = self.widths.get(array.dtype, 0)
            self.widths[array.dtype] = end = start + math.prod(array.shape)
            self._places.append((array.dtype, slice(start, end), array.shape))
        self.bytes = sum(dtype.itemsize * width for dtype, width in self.widths.items())

    def blank(self, count: int, xp: Any = np) -> list[Any]:
        return [xp.zeros((count, width), dtype) for dtype, width in self.widths.items()]

    def split(self, rows: Sequence[Any]) -> list[Any]:
        """The arrays. Those of NumPy's rows are views, through which the rows can be filled."""
        of = dict(zip(self.widths, rows, strict=True))
        return [
            of[dtype][..., place].reshape(*of[dtype].shape[:-1], *shape)
            if shape
            else of[dtype][..., place.start]
            for dtype, place, shape in self._places
        ]

    def join(self, arrays: Sequence[Any]) -> list[Any]:
        """The rows of one run."""
        parts: dict[np.dtype, list[Any]] = {dtype: [] for dtype in self.widths}
        for array, (dtype, _, _) in zip(arrays, self._places, strict=True):
            parts[dtype].append(jnp.asarray(array, dtype).ravel())
        return list(map(jnp.concatenate, parts.values()))


_SMALL = 64  # numbers. Each run gets a copy of such an input, so one program serves any sweep
_CALL_BYTES, _CALL_RUNS = 2**19, 256  # the most that one call of the program takes and gives
_ROUND_BYTES = 2**25  # of the rows that are held at a time

Sizes = tuple[int, ...]  # of a batch's axes, from the outermost


class Table(NamedTuple):
    """One input of all the runs of a batch, which holds what several share only once."""

    # It begins with the batch's axes. One along which the input is the same has length 1.
    array: np.ndarray
    rows: np.ndarray | None = None  # if given, the place in `array` for each along the first axis

    def places(self, runs: Sequence[np.ndarray]) -> tuple[Any, ...]:
        """Find where `array` holds the runs that have these places in the batch."""
        runs = runs if self.rows is None else (self.rows[runs[0]], *runs[1:])
        return tuple(own if n > 1 else 0 for own, n in zip(runs, self.array.shape, strict=False))


class Program(NamedTuple):
    """Does any number of runs, up to `room`, so it is the same program for every batch."""

    compiled: Any
    # For each input, None if it lies in a run's rows. Otherwise the runs share a table with so
    # many entries, and their rows say which is theirs.
    entries: tuple[int | None, ...]
    inputs: Rows
    outputs: Rows
    room: int
    lanes: int

    def results(
        self,
        tables: Sequence[Table],
        sizes: Sizes,
        runs: np.ndarray,
        threads: int | None = None,
        most: int | None = None,
    ) -> Generator[list[np.ndarray] | None, None, None]:
        """Yield the outputs of these runs, which are places in the flat batch, some at a time.

        They come in order, as they are done, with None while there are none, as there is at first.
        One call of the program does no more than `most`.
        """
        pairs, depth = list(zip(tables, self.entries, strict=True)), len(sizes)
        shared = [table.array.reshape(n, *table.array.shape[depth:]) for table, n in pairs if n]
        with jax.enable_x64(True), jax.transfer_guard("allow"):
            shared = jax.device_put(shared, client.own_device())
        threads = min(threads or sys.maxsize, core_count())
        fitting = _ROUND_BYTES // (self.inputs.bytes + self.outputs.bytes) // self.lanes
        per_round = max(fitting, 16 * threads) * self.lanes
        for first in range(0, len(runs), per_round):
            own = runs[first : first + per_round]
            given = self.inputs.blank(len(own) + self.room)
            in_batch = np.unravel_index(own, sizes) if sizes else ()
            for view, (table, entries) in zip(self.inputs.split(given), pairs, strict=True):
                array = table.array
                if entries:
                    array = np.arange(entries).reshape(array.shape[:depth])
                view[: len(own)] = (
                    array[table.places(in_batch)] if array.size > view[0].size else array
                )
            yield from self._round(given, shared, len(own), threads, most or self.room)

    def _round(
        self, given: list[np.ndarray], shared: Any, runs: int, threads: int, most: int
    ) -> Generator[list[np.ndarray] | None, None, None]:
        found, groups, last = self.outputs.blank(runs), -(-runs // self.lanes), 0

        def do(group: int, size: int) -> None:
            first, end = group * self.lanes, min((group + size) * self.lanes, runs)
            rows = [part[first : first + self.room] for part in given]
            with jax.enable_x64(True), jax.transfer_guard("allow"):  # the dtypes are settled
                results = self.compiled(np.int32(end - first), rows, shared)
                for whole, part in zip(found, results, strict=True):
                    whole[first:end] = np.asarray(part)[: end - first]

        most = max(min(most, self.room) // self.lanes, 1)
        with closing(share_out(do, groups, threads, most)) as progress:
            for done in progress:
                ended = slice(last * self.lanes, done * self.lanes)
                yield self.outputs.split([part[ended] for part in found]) if done > last else None
                last = done


def compile_runs(
    jaxpr: core.Jaxpr, counts: Sequence[int], runs: int, gains: Gains
) -> Program | None:
    """Compile so many runs, with `counts` values of each input. None if they cannot be shared."""

    def entries(var: Any, count: int) -> int | None:
        # On JAX 0.10, `device_put` gives such numbers a layout that the program refuses.
        is_packed = jax.dtypes.itemsize_bits(var.aval.dtype) < 8
        return None if count == runs > 1 or is_packed or var.aval.size <= _SMALL else count

    if not client.own_device():
        return None
    gains = gains._replace(lanes=min(gains.lanes, -(-runs // core_count())))
    return _compile(jaxpr, tuple(map(entries, jaxpr.invars, counts)), gains)


@functools.lru_cache(PROGRAMS_KEPT)
def _compile(jaxpr: core.Jaxpr, entries: tuple[int | None, ...], gains: Gains) -> Program | None:
    avals: list[Any] = [var.aval for var in jaxpr.invars]
    pairs = list(zip(avals, entries, strict=True))
    inputs = Rows(aval if count is None else np.int32(0) for aval, count in pairs)
    outputs = Rows(var.aval for var in jaxpr.outvars)
    lanes = 1 if gains.kernel else gains.lanes
    fitting = min(_CALL_BYTES // (inputs.bytes + outputs.bytes), _CALL_RUNS)
    room = max(fitting // lanes, 1) * lanes

    def in_turn(count: Array, given: list[Array], shared: list[Array]) -> list[Array]:
        def one_run(place: Array) -> list[Array]:
            row, left = inputs.split([part[place] for part in given]), iter(shared)
            arrays = (
                own if count is None else next(left)[own if count > 1 else 0]
                for own, count in zip(row, entries, strict=True)
            )
            return outputs.join(as_function(jaxpr)(*arrays))

        def one_group(group: Array, found: list[Array]) -> list[Array]:
            first = group * lanes
            if lanes == 1:
                rows = [row[None] for row in one_run(first)]
            else:  # the last run is repeated to fill up
                rows = jax.vmap(one_run)(jnp.minimum(first + lax.iota("int32", lanes), count - 1))
            return [
                lax.dynamic_update_slice_in_dim(whole, part, first, 0)
                for whole, part in zip(found, rows, strict=True)
            ]

        groups = lax.div(count + lanes - 1, jnp.int32(lanes))
        return lax.fori_loop(jnp.int32(0), groups, one_group, outputs.blank(room, jnp))

    there = jax.NamedSharding(jax.sharding.Mesh([client.own_device()], ("cpu",)), jax.P())
    shared = [jax.ShapeDtypeStruct((n, *aval.shape), aval.dtype) for aval, n in pairs if n]
    shapes = jax.tree.map(
        lambda array: jax.ShapeDtypeStruct(array.shape, array.dtype, sharding=there),
        (np.int32(0), inputs.blank(room), shared),
    )
    with outside_callers_mesh():
        compiled = compile_kernels(jax.jit(as_kernel(in_turn)), *shapes) if gains.kernel else None
        if compiled is None and gains.lanes:
            way = "in turn" if lanes == 1 else "in groups"
            compiled = _without_a_kernel(jax.jit(in_turn), shapes, gains, way)
    return None if compiled is None else Program(compiled, entries, inputs, outputs, room, lanes)


def _without_a_kernel(jitted: Any, shapes: Any, gains: Gains, way: str) -> Any:
    try:
        lowered = jitted.lower(*shapes)
        # An operation of the user's own may turn out to be a callback only now.
        if not gains.may_call_back and "callback" in lowered.as_text():
            raise NotImplementedError("it calls Python")
        compiled = lowered.compile(client.quick_options() if gains.quick else None)
    except Exception as error:  # in lockstep it raises whatever is the user's fault
        LOG.info("These runs are not shared out among the cores: %r", error)
        return None
    LOG.info("Compiled the runs to go %s on each core, without a kernel.", way, extra={"way": way})
    return compiled

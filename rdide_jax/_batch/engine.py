"""The engine of every batch: on a CPU its runs are shared out among the cores, or else in lockstep.

Inside the user's `jit` and `vmap`, a run is one operation, of which `vmap` only notes the axis.
Lowered for a CPU, that operation is a callback to the cores. Anywhere else it is the run under
those `vmap`s, as if this module were not there. `run_many` is on the host, and needs no callback.
"""

import _thread
import functools
import itertools
import math
import time
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax._src import checkify
from jax.extend import core
from jax.interpreters import batching, mlir, partial_eval

from rdide_jax._batch import cores
from rdide_jax._batch.cores import Gains
from rdide_jax._jax import client
from rdide_jax._jax.jaxprs import PROGRAMS_KEPT, as_function, closes_over_traced, opened
from rdide_jax._jax.pytree import PyTree, T, is_key, with_keys, without_keys
from rdide_jax._jax.settings import with_plain_types


class _Batch(NamedTuple):
    jaxpr: core.Jaxpr  # of one run
    gains: Gains
    sizes: tuple[int, ...] = ()  # of the `vmap`s around it, from the outermost
    mapped: tuple[tuple[bool, ...], ...] = ()  # for each of those, the inputs that have its axis

    @property
    def axes(self) -> list[cores.Sizes]:
        """Of each input, with 1 for each that it lacks."""
        vmaps = list(zip(self.sizes, self.mapped, strict=True))
        places = range(len(self.jaxpr.invars))
        return [tuple(size if has[place] else 1 for size, has in vmaps) for place in places]


def call_as_run(function: Any, gains: Gains, leaves: list[Any]) -> PyTree:
    """`function(leaves)`, for a function from `jax.jit`, in the middle of a trace."""
    plain, kinds = without_keys(leaves)
    plain = with_plain_types(plain)
    traced = _taking_key_data(function, kinds).trace(plain)
    closed, (shapes, structure) = traced.jaxpr, jax.tree.flatten(traced.out_info)
    holds_keys = any(map(is_key, (*closed.consts, *shapes)))
    if closed.effects or holds_keys or closes_over_traced(closed, plain):
        return function(leaves)
    arrays = lax.stop_gradient([*closed.consts, *plain])
    return jax.tree.unflatten(structure, _runs.bind(*arrays, batch=_Batch(_opened(closed), gains)))


_opened = functools.lru_cache(PROGRAMS_KEPT)(opened)  # the same object finds its compiled program


@functools.lru_cache(PROGRAMS_KEPT)
def _taking_key_data(function: Any, kinds: tuple[Any, ...]) -> Any:
    """A callback sees only plain arrays."""
    return jax.jit(lambda plain: function(with_keys(plain, kinds))) if any(kinds) else function


def on_cores(
    traced: Any, tables: list[cores.Table], sizes: cores.Sizes, gains: Gains
) -> Callable[..., Generator[PyTree, None, None]] | None:
    """Compile a traced run for a batch that the host holds. None if it must go in lockstep.

    What it returns takes the rest of the arguments of `Program.results`.
    """
    closed, structure = traced.jaxpr, jax.tree.structure(traced.out_info)
    if jax.config.jax_disable_jit or any(map(is_key, closed.consts)):
        return None
    jaxpr, everywhere = _opened(closed), (None,) * len(sizes)
    tables = [*(cores.Table(np.asarray(array)[everywhere]) for array in closed.consts), *tables]
    tables = [
        table._replace(array=table.array.astype(var.aval.dtype, copy=False))  # type: ignore[attr-defined]
        for table, var in zip(tables, jaxpr.invars, strict=True)
    ]
    counts = [math.prod(table.array.shape[: len(sizes)]) for table in tables]
    if (program := cores.compile_runs(jaxpr, counts, math.prod(sizes), gains)) is None:
        return None

    def results(*which: Any) -> Generator[PyTree, None, None]:
        with closing(program.results(tables, sizes, *which)) as pieces:
            yield from (arrays and jax.tree.unflatten(structure, arrays) for arrays in pieces)

    return results


def in_lockstep(function: Callable[..., T], *mapped: Sequence[bool]) -> Callable[..., T]:
    """`function` of arrays, over some axes. Each of `mapped` says which arrays have one of them."""
    for has_axis in reversed(mapped):
        function = jax.vmap(function, [0 if has else None for has in has_axis])
    return function


def _in_lockstep(*arrays: Array, batch: _Batch) -> list[Array]:
    # JAX drops no dead code from a lowering rule, and XLA leaves some in nested loops.
    jaxpr = partial_eval.dce_jaxpr(batch.jaxpr, [True] * len(batch.jaxpr.outvars), True)[0]
    return in_lockstep(as_function(jaxpr), *batch.mapped)(*arrays)


def _as_a_callback(*arrays: Array, batch: _Batch, program: cores.Program) -> list[Array]:
    avals: list[Any] = [var.aval for var in batch.jaxpr.invars]
    axes, types = batch.axes, _result_types(batch=batch)

    def fill(_: Any, outputs: list[Any], *inputs: Any) -> None:
        try:
            # A shared one is copied, since a call may outlast Ctrl-C, and the input not.
            tables = [
                cores.Table(
                    np.asarray(array).reshape(own + aval.shape).astype(aval.dtype, copy=bool(n))
                )
                for array, own, aval, n in zip(inputs, axes, avals, program.entries, strict=True)
            ]
            _write(list(map(np.asarray, outputs)), program, tables, batch.sizes)
        except KeyboardInterrupt:
            raise _Interrupt from None

    wide = [aval.update(dtype=_in_whole_bytes(aval.dtype)) for aval in types]
    results = client.buffer_callback()(fill, wide)(
        *(array.astype(_in_whole_bytes(array.dtype)) for array in arrays)
    )
    return [result.astype(aval.dtype) for result, aval in zip(results, types, strict=True)]


def _write(
    outputs: list[np.ndarray], program: cores.Program, tables: list[cores.Table], sizes: cores.Sizes
) -> None:
    runs, done = math.prod(sizes), 0
    with closing(program.results(tables, sizes, np.arange(runs), runs)) as pieces:
        for parts in filter(None, pieces):
            for array, part in zip(outputs, parts, strict=True):
                array.reshape(runs, *part.shape[1:])[done : done + len(part)] = part
            done += len(parts[0])


def _in_whole_bytes(dtype: Any) -> Any:
    """XLA packs several narrower numbers into a byte, where NumPy would read one."""
    return dtype if jax.dtypes.itemsize_bits(dtype) >= 8 else np.dtype(np.float32)


class _Interrupt(KeyboardInterrupt):
    """XLA turns a callback's exception into an error of its own, and then drops it.

    Dropping this one repeats the Ctrl-C, which so reaches the caller as soon as Python runs again.
    """

    __del__ = staticmethod(_thread.interrupt_main)


def _lower(context: Any, *operands: Any, batch: _Batch) -> Any:
    program, pays = None, all(batch.sizes) if batch.sizes else not batch.gains.only_in_a_batch
    if pays and _may_call_back(context.module_context):
        counts = list(map(math.prod, batch.axes))
        program = cores.compile_runs(batch.jaxpr, counts, math.prod(batch.sizes), batch.gains)
    way = functools.partial(_as_a_callback, program=program) if program else _in_lockstep
    return mlir.lower_fun(way)(context, *operands, batch=batch)


def _may_call_back(module: Any) -> bool:
    """On a CPU, unless the program will be saved, or XLA has yet to split it among devices."""
    devices, is_saved = module.axis_context, module.lowering_parameters.for_export
    if tuple(module.platforms) != ("cpu",) or is_saved or not client.buffer_callback():
        return False
    if hasattr(devices, "manual_axes"):  # inside `shard_map`
        return devices.manual_axes == set(devices.mesh.axis_names)
    return getattr(devices, "num_devices", None) == 1


def _under_vmap(
    arrays: Sequence[Array], axes: Sequence[int | None], *, batch: _Batch
) -> tuple[list[Array], tuple[int, ...]]:
    pairs = list(zip(arrays, axes, strict=True))
    size = next(array.shape[axis] for array, axis in pairs if axis is not None)
    mapped = tuple(axis is not None for axis in axes)
    results = _runs.bind(
        *(array if axis is None else jnp.moveaxis(array, axis, 0) for array, axis in pairs),
        batch=batch._replace(sizes=(size, *batch.sizes), mapped=(mapped, *batch.mapped)),
    )
    return results, (0,) * len(results)


def _without_unused(used: list[bool], *others: Any) -> tuple[list[bool], Any]:
    """A user who keeps only the best values should not pay for the memory of every state."""
    equation = others[-1]  # newer JAX passes more before it
    batch = equation.params["batch"]
    params = {"batch": batch._replace(jaxpr=_returning(batch.jaxpr, tuple(used)))}
    kept = equation.replace(outvars=list(itertools.compress(equation.outvars, used)), params=params)
    return [any(used)] * len(equation.invars), kept if any(used) else None


@functools.lru_cache(PROGRAMS_KEPT)
def _returning(jaxpr: core.Jaxpr, used: tuple[bool, ...]) -> core.Jaxpr:
    return jaxpr if all(used) else partial_eval.dce_jaxpr(jaxpr, used, instantiate=True)[0]


def _result_types(*_: Any, batch: _Batch) -> list[Any]:
    avals: list[Any] = [var.aval for var in batch.jaxpr.outvars]
    return [jax.core.ShapedArray((*batch.sizes, *a.shape), a.dtype, a.weak_type) for a in avals]


def _eagerly(*arrays: Array, batch: _Batch) -> list[Array]:
    try:
        return _jitted(batch)(*arrays)
    finally:
        time.sleep(0)  # so that an `_Interrupt` comes here, and not while JAX restores its trace


def _refuse_checkify(*given: Any, batch: _Batch) -> Any:
    """A check of the user's own is an effect, and a run with effects never gets here."""
    enabled = given[-len(batch.jaxpr.invars) - 1]  # what comes before it differs by version
    if enabled - checkify.user_checks:
        raise TypeError(
            "checkify cannot apply float_checks or index_checks to a run, which marks what it has "
            "not evaluated with NaN. Apply them to fn alone, at result.x or at the points that "
            "record=True keeps."
        )
    return checkify.default_checkify_rule(_runs, *given, batch=batch)


@functools.lru_cache(PROGRAMS_KEPT)
def _jitted(batch: _Batch) -> Any:
    return jax.jit(functools.partial(_runs.bind, batch=batch))


_runs = core.Primitive("runs")
_runs.multiple_results = True
_runs.def_impl(_eagerly)
_runs.def_abstract_eval(_result_types)
batching.primitive_batchers[_runs] = _under_vmap
partial_eval.dce_rules[_runs] = _without_unused
checkify.error_checks[_runs] = _refuse_checkify
mlir.register_lowering(_runs, _lower, cacheable=False)

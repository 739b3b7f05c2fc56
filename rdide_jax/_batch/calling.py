"""Compiled calls, from a bounded cache: as a native kernel, as a run of a batch, or by `jit`."""

import functools
import weakref
from collections.abc import Callable, Hashable, MutableMapping
from typing import Any

import jax
from jax import lax
from jax.ad_checkpoint import checkpoint_name

from rdide_jax._batch.cores import Gains
from rdide_jax._batch.engine import call_as_run
from rdide_jax._jax import client
from rdide_jax._jax.jaxprs import PROGRAMS_KEPT, closes_over_traced
from rdide_jax._jax.kernel import LOG, as_kernel, compile_kernels
from rdide_jax._jax.pytree import PyTree, T, is_traced
from rdide_jax._jax.settings import refuse_forked_process


def call_compiled(function: Callable[..., T], *args: PyTree, gains: Gains | None = None) -> T:
    """`jax.jit(function)(*args)`, from a bounded cache. The result is a constant to `jax.grad`."""
    refuse_forked_process()
    gains = gains or Gains(quick=all(getattr(arg, "is_cheap", True) for arg in args))
    leaves, structure = jax.tree.flatten(args)
    return _program(function, structure, leaves, gains)(leaves)


class Caller:
    """`call_compiled` for a loop on the host, which looks each of its programs up only once.

    JAX's settings must be the same at each call, and nothing may be traced.
    """

    def __init__(self, gains: Gains) -> None:
        self._gains, self._programs = gains, dict[Hashable, Any]()

    def __call__(self, function: Callable[..., T], *args: PyTree) -> T:
        leaves, structure = jax.tree.flatten(args)
        key = function, structure, *[(leaf.shape, leaf.dtype) for leaf in leaves]
        if (program := self._programs.get(key)) is None:
            program = self._programs[key] = _program(function, structure, leaves, self._gains)
        return program(leaves)


def _program(function: Callable[..., Any], structure: Any, leaves: list[Any], gains: Gains) -> Any:
    """Choose the way to compile `function`. The result takes the list of leaves."""
    jitted = _jitted(function, structure, gains.obstacle)
    if jax.config.jax_disable_jit:
        return jitted.usual
    # Only the outermost `jit` may have options.
    if is_traced(leaves) or is_under_jit():
        is_a_run = gains.kernel or gains.lanes
        return functools.partial(call_as_run, jitted.usual, gains) if is_a_run else jitted.usual
    if gains.kernel and _is_on_one_cpu(leaves) and (kernel := jitted.kernel(leaves)):
        return kernel
    return jitted.quick if gains.quick else jitted.usual


def trace_call(function: Callable[..., Any], *args: PyTree, gains: Gains) -> Any:
    """`jax.jit(function).trace(*args)`, from the same cache. The trace takes a list of leaves."""
    leaves, structure = jax.tree.flatten(args)
    return _jitted(function, structure, gains.obstacle).usual.trace(leaves)


def is_under_jit() -> bool:
    """There, even a constant is traced."""
    return is_traced(checkpoint_name(0, "probe"))


class _Jitted:
    """A function of a list of arrays, in each way that it may be compiled."""

    def __init__(self, function: Callable[..., Any], structure: Any, obstacle: str) -> None:
        if obstacle:
            LOG.info("This program is not a native kernel: %s.", obstacle)

        @functools.wraps(function, assigned=("__name__",))
        def call(leaves: list[Any]) -> Any:
            return function(*jax.tree.unflatten(structure, lax.stop_gradient(leaves)))

        del call.__wrapped__  # so that JAX reads this function's signature
        self._call, self.usual = call, jax.jit(call)
        self._whole = jax.jit(as_kernel(jax.jit(call, inline=True)))
        # Under the trace, which JAX makes anew for other shapes or settings, and then the devices.
        self._kernels: MutableMapping[Any, dict[Hashable, Any]] = weakref.WeakKeyDictionary()

    @functools.cached_property
    def quick(self) -> Any:
        return jax.jit(self._call, compiler_options=client.quick_options())

    def kernel(self, leaves: list[Any]) -> Any:
        closed = self.usual.trace(leaves).jaxpr
        if closes_over_traced(closed, leaves):
            return None
        known = self._kernels.setdefault(closed, {})
        places = tuple(leaf.sharding if _is_committed(leaf) else None for leaf in leaves)
        key = places, jax.default_device.value
        if key not in known:
            known[key] = compile_kernels(self._whole, leaves)
        return known[key]


_jitted = functools.lru_cache(PROGRAMS_KEPT)(_Jitted)


def _is_committed(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and leaf.committed


def _is_on_one_cpu(leaves: list[Any]) -> bool:
    """Whether `jax.jit` would run there, given these arguments."""
    if jax.sharding.get_abstract_mesh().size > 1:
        return False
    devices = {device for leaf in leaves if _is_committed(leaf) for device in leaf.devices()}
    first, *others = devices or [jax.default_device.value or jax.default_backend()]
    return not others and getattr(first, "platform", first) == "cpu"


def peak_bytes(compiled: Any) -> int | None:
    """The compiler's figure for the memory that one call needs on each device, if it has one."""
    if (memory := compiled.memory_analysis()) is None:
        return None
    return memory.temp_size_in_bytes + memory.output_size_in_bytes + memory.argument_size_in_bytes

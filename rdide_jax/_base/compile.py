"""Compile once for each distinct program, however often its Python function is made anew.

`jax.jit` keys on a function's identity and keeps what it compiles. A loop that passes a new
lambda each time would compile each time, and grow. Here a function is traced first, the arrays
that it closes over become arguments, and the key is the trace.
"""

import functools
import weakref
from collections.abc import Callable, Hashable, MutableMapping
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.extend import core

from rdide_jax._base import cost, fingerprint
from rdide_jax._base.forks import refuse_forked_process
from rdide_jax._base.jaxprs import PROGRAMS_KEPT, as_function, closes_over_traced, opened
from rdide_jax._base.native import client
from rdide_jax._base.native.batch import call_as_run
from rdide_jax._base.native.gains import Gains
from rdide_jax._base.native.kernel import LOG, as_kernel, compile_kernels
from rdide_jax._base.precision import full_precision
from rdide_jax._base.pytree import PyTree, T, is_traced, pytree, static

NEEDS_CONCRETE_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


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


class _Program:
    """A jaxpr that equals another if both are certain to compute the same."""

    def __init__(self, jaxpr: core.Jaxpr, outputs: PyTree, key: Hashable) -> None:
        self.jaxpr = jaxpr
        self.outputs = outputs
        self.key = (key, jax.tree.structure(outputs))
        self._hash = hash(self.key)
        self.trace_again: Callable[[], TracedFunction] | None = None

    @functools.cached_property
    def work(self) -> cost.Work:
        return cost.work(self.jaxpr)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self.key == other.key

    def __hash__(self) -> int:
        return self._hash


@pytree
class TracedFunction:
    """A function as a pytree: its leaves are the arrays that it closed over."""

    constants: list[Any]
    program: _Program = static()

    @property
    def outputs(self) -> PyTree:
        """The shapes and dtypes that it returns."""
        return self.program.outputs

    def off_mesh(self) -> "TracedFunction":
        """A trace holds on to the mesh that it was made under. Call this outside of any."""
        again = self.program.trace_again
        traced = self if again is None else again()
        jaxpr = traced.program.jaxpr
        atoms = [*jaxpr.invars, *(atom for eqn in jaxpr.eqns for atom in eqn.invars)]
        if not any(_is_explicit(atom.aval) for atom in atoms):
            return traced
        # The arrays that it closed over have brought their mesh along, in their types.
        structure = jax.tree.structure(self.outputs)

        def evaluate(*inputs: Any) -> PyTree:
            return jax.tree.unflatten(structure, _eval_off_mesh(jaxpr, *inputs))

        avals = [_unplaced(var.aval) for var in jaxpr.invars]
        closed, outputs = jax.make_jaxpr(evaluate, return_shape=True)(*avals)
        program = _Program(opened(closed), outputs, ("off mesh", traced.program.key))
        return TracedFunction([*closed.consts, *traced.constants], program)

    def digest(self) -> str:
        """Names the computation and its arrays, alike in every process with these versions."""
        if is_traced(self.constants):
            raise TypeError("A function that closes over traced values has no digest.")
        return fingerprint.digest((self.program.key, self.constants))

    def __call__(self, *args: PyTree) -> PyTree:
        results = as_function(self.program.jaxpr)(*self.constants, *jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(self.outputs), results)


def trace(function: Callable[..., Any], *args: PyTree) -> TracedFunction:
    """The result may be differentiated once, and only in its first argument."""
    # JAX would remember the trace of `function` itself, and so miss a global that was rebound.
    with full_precision():
        closed, outputs = jax.make_jaxpr(functools.partial(function), return_shape=True)(*args)
    avals = [*map(jax.typeof, closed.consts), *closed.in_avals]
    if any(isinstance(aval, jax.ref.AbstractRef) for aval in avals):
        raise TypeError(
            "The function closes over a mutable array from jax.new_ref, but it is evaluated on "
            "many points at once, so it must be pure. Read the array first, with ref[...], and "
            "close over that or pass it in args."
        )
    key = fingerprint.of_program(closed.jaxpr, len(jax.tree.leaves(args[:1])), function)
    program = _Program(opened(closed), outputs, key)
    meshes = [jax.sharding.get_abstract_mesh(), *(aval.sharding.mesh for aval in closed.in_avals)]
    if not all(mesh.empty for mesh in meshes):  # only then, as it keeps `function` alive
        program.trace_again = functools.partial(trace, function, *jax.tree.map(_unplaced, args))
    return TracedFunction(list(closed.consts), program)


def _unplaced(leaf: Any) -> jax.ShapeDtypeStruct:
    aval = leaf if hasattr(leaf, "weak_type") else jax.typeof(leaf)
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


def _is_explicit(aval: Any) -> bool:
    return isinstance(aval, jax.core.ShapedArray) and bool(aval.sharding.mesh.explicit_axes)


def _eval_off_mesh(jaxpr: core.Jaxpr, *inputs: Any) -> list[Any]:
    """`as_function`, without the shardings that JAX inferred from the inputs' types."""

    def strip(name: str, value: Any) -> Any:
        if name in ("sharding", "out_sharding") and isinstance(value, jax.NamedSharding):
            return None
        if type(value) is tuple:
            return tuple(strip("", part) for part in value)
        if isinstance(value, core.ClosedJaxpr):
            evaluate = functools.partial(_eval_off_mesh, opened(value), *value.consts)
            return jax.make_jaxpr(evaluate)(*map(_unplaced, value.in_avals))
        if isinstance(value, core.Jaxpr) and not value.constvars:
            return strip(name, core.ClosedJaxpr(value, ())).jaxpr
        return value

    def plain(atom: Any) -> Any:
        aval = atom.aval
        if not (isinstance(atom, core.Literal) and _is_explicit(aval)):
            return atom
        value = np.array(atom.val).item() if aval.weak_type else np.array(atom.val)
        return core.Literal(value, jax.typeof(value))

    def rewrite(eqn: Any) -> Any:
        eqn = eqn.replace(invars=list(map(plain, eqn.invars)))
        if eqn.primitive.name == "reshard":
            return eqn.replace(primitive=lax.copy_p, params={})
        return eqn.replace(params={name: strip(name, value) for name, value in eqn.params.items()})

    equations = list(map(rewrite, jaxpr.eqns))
    return as_function(jaxpr.replace(eqns=equations))(*inputs)

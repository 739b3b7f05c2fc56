"""Compile once for each distinct program, however often its Python function is made anew.

`jax.jit` keys on a function's identity and keeps what it compiles. A loop that passes a new
lambda each time would compile each time, and grow. Here a function is traced first, the arrays
that it closes over become arguments, and the key is the trace.
"""

import functools
import weakref
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.extend import core

from rdide_jax._base import cost, fingerprint
from rdide_jax._base.forks import refuse_forked_process
from rdide_jax._base.jaxprs import as_function, opened
from rdide_jax._base.pytree import PyTree, T, is_traced, pytree, static

_PROGRAMS_KEPT = 32
# A generation is hundreds of tiny kernels. XLA's older code generator for CPUs compiles them in
# half the time, and they run as fast. Set on `benchmarks.first_result`.
_FOR_SMALL_KERNELS = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
}


def call_compiled(function: Callable[..., T], *args: PyTree) -> T:
    """`jax.jit(function)(*args)`, from a bounded cache. The result is a constant to `jax.grad`."""
    return bind_compiled(function, *args)()


def bind_compiled(function: Callable[..., T], *args: PyTree) -> Callable[[], T]:
    """`call_compiled`, for later or for another thread."""
    refuse_forked_process()
    leaves, structure = jax.tree.flatten(args)
    # A costly objective is the user's own code, and is compiled as the rest of their code is.
    is_small = all(getattr(arg, "is_cheap", True) for arg in args)
    return functools.partial(_compiled(function, structure), leaves, is_small)


@functools.lru_cache(maxsize=_PROGRAMS_KEPT)
def _compiled(function: Callable[..., T], structure: Any) -> Callable[[list[Any], bool], T]:
    @functools.wraps(function, assigned=("__name__",))
    def call(leaves: list[Any]) -> T:
        return function(*jax.tree.unflatten(structure, lax.stop_gradient(leaves)))

    del call.__wrapped__  # so that JAX reads this function's signature
    usual, quick = jax.jit(call), jax.jit(call, compiler_options=_FOR_SMALL_KERNELS)

    def choose(leaves: list[Any], is_small: bool) -> T:
        nonlocal quick
        # Only the outermost `jit` may have options. Inside another, even a constant is traced.
        if not is_small or is_traced(leaves, checkpoint_name(0, "probe")):
            return usual(leaves)
        try:
            return quick(leaves)
        except jax.errors.JaxRuntimeError as error:
            if not any(name in str(error) for name in _FOR_SMALL_KERNELS):
                raise
            quick = usual  # this version of XLA lacks the option
            return usual(leaves)

    return choose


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
    def operations(self) -> float:
        return cost.operations(self.jaxpr)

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
    closed, outputs = jax.make_jaxpr(function, return_shape=True)(*args)
    avals = [*map(jax.typeof, closed.consts), *closed.in_avals]
    if any(isinstance(aval, jax.ref.AbstractRef) for aval in avals):
        raise TypeError(
            "The function closes over a mutable array from jax.new_ref, but it is evaluated on "
            "many points at once, so it must be pure. Read the array first, with ref[...], and "
            "close over that or pass it in args."
        )
    program = _Program(opened(closed), outputs, _key(closed.jaxpr, len(jax.tree.leaves(args[:1]))))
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


def _key(jaxpr: core.Jaxpr, variables: int) -> Hashable:
    known = _keys.setdefault(jaxpr, {})
    if variables not in known:
        known[variables] = fingerprint.of_program(jaxpr, variables)
    return known[variables]


# JAX returns the same jaxpr for a function that it has seen, as in a loop over `step`.
_keys: weakref.WeakKeyDictionary[core.Jaxpr, dict[int, Hashable]] = weakref.WeakKeyDictionary()

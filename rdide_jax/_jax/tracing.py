"""Compile once for each distinct program, however often its Python function is made anew.

`jax.jit` keys on a function's identity and keeps what it compiles. A loop that passes a new
lambda each time would compile each time, and grow. Here a function is traced first, the arrays
that it closes over become arguments, and the key is the trace.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
from jax.extend import core

from rdide_jax._jax import cost, fingerprint
from rdide_jax._jax.jaxprs import as_function, opened
from rdide_jax._jax.pytree import PyTree, is_traced, pytree, static
from rdide_jax._jax.settings import full_precision

NEEDS_CONCRETE_VALUES = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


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
        """Trace it again, as a trace holds on to its mesh. Call this outside of any."""
        again = self.program.trace_again
        traced = self if again is None else again()
        jaxpr = traced.program.jaxpr
        atoms = [*jaxpr.invars, *(atom for eqn in jaxpr.eqns for atom in eqn.invars)]
        if any(_is_explicit(atom.aval) for atom in atoms):
            raise ValueError("It closes over an array of a mesh with Explicit axes.")
        return traced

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

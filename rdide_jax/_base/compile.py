"""Compile once for each distinct program, however often its Python function is made anew.

`jax.jit` keys on a function's identity and keeps what it compiles. A loop that passes a new
lambda each time would compile each time, and grow. Here a function is traced first, the arrays
that it closes over become arguments, and the key is the trace.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend import core

from rdide_jax._base.pytree import PyTree, T, pytree, static

_PROGRAMS_KEPT = 32


def call_compiled(function: Callable[..., T], *args: PyTree) -> T:
    """`jax.jit(function)(*args)`, from a bounded cache. The result is a constant to `jax.grad`."""
    return bind_compiled(function, *args)()


def bind_compiled(function: Callable[..., T], *args: PyTree) -> Callable[[], T]:
    """`call_compiled`, for later or for another thread."""
    leaves, structure = jax.tree.flatten(args)
    return functools.partial(_compiled(function, structure), leaves)


@functools.lru_cache(maxsize=_PROGRAMS_KEPT)
def _compiled(function: Callable[..., T], structure: Any) -> Callable[[list[Any]], T]:
    @functools.wraps(function, assigned=("__name__",))
    def call(leaves: list[Any]) -> T:
        return function(*jax.tree.unflatten(structure, lax.stop_gradient(leaves)))

    del call.__wrapped__  # so that JAX reads this function's signature
    return jax.jit(call)


class _Program:
    """A jaxpr that equals another if both are certain to compute the same."""

    def __init__(self, jaxpr: core.Jaxpr, outputs: PyTree) -> None:
        self.jaxpr = jaxpr
        self.outputs = outputs
        self._key = (_describe_jaxpr(jaxpr), jax.tree.structure(outputs))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)


@pytree
class TracedFunction:
    """A function as a pytree: its leaves are the arrays that it closed over."""

    constants: list[Any]
    program: _Program = static()

    @property
    def outputs(self) -> PyTree:
        """The shapes and dtypes that it returns."""
        return self.program.outputs

    def __call__(self, *args: PyTree) -> PyTree:
        results = jax.core.eval_jaxpr(self.program.jaxpr, self.constants, *jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(self.outputs), results)


def trace(function: Callable[..., Any], *args: PyTree) -> TracedFunction:
    closed, outputs = jax.make_jaxpr(function, return_shape=True)(*args)
    return TracedFunction(list(closed.consts), _Program(closed.jaxpr, outputs))


def _describe_jaxpr(jaxpr: core.Jaxpr) -> Hashable:
    numbers: dict[core.Var, int] = {}

    def describe(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return atom.aval, numbers.setdefault(atom, len(numbers))

    def each(atoms: Any) -> Hashable:
        return tuple(map(describe, atoms))

    inputs = each(jaxpr.constvars), each(jaxpr.invars)
    equations = tuple(
        (eqn.primitive, each(eqn.invars), each(eqn.outvars), _describe(tuple(eqn.params.items())))
        for eqn in jaxpr.eqns
    )
    return inputs, equations, each(jaxpr.outvars)


def _describe(parameter: Any) -> Hashable:
    if isinstance(parameter, core.ClosedJaxpr):
        return _describe_jaxpr(parameter.jaxpr), tuple(map(_Identity, parameter.consts))
    if isinstance(parameter, core.Jaxpr):
        return _describe_jaxpr(parameter)
    if isinstance(parameter, tuple | list):
        return tuple(map(_describe, parameter))
    try:
        hash(parameter)
    except TypeError:
        return _Identity(parameter)
    return (type(parameter), parameter)  # type: ignore[return-value]


class _Identity:
    """Equal only for the very same object, which it keeps alive so that its id is not reused."""

    def __init__(self, target: Any) -> None:
        self.target = target

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.target is other.target

    def __hash__(self) -> int:
        return id(self.target)

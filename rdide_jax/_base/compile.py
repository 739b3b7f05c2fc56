"""Compile once for each distinct program, however often its Python function is made anew.

`jax.jit` keys on a function's identity and keeps what it compiles. A loop that passes a new
lambda each time would compile each time, and grow. Here a function is traced first, the arrays
that it closes over become arguments, and the key is the trace.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
from jax import lax
from jax.extend import core

from rdide_jax._base import fingerprint
from rdide_jax._base.pytree import PyTree, T, is_traced, pytree, static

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

    def __init__(self, jaxpr: core.Jaxpr, outputs: PyTree, key: Hashable) -> None:
        self.jaxpr = jaxpr
        self.outputs = outputs
        self.key = (key, jax.tree.structure(outputs))
        self._hash = hash(self.key)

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

    def digest(self) -> str:
        """Names the computation and its arrays, alike in every process with these versions."""
        if is_traced(self.constants):
            raise TypeError("A function that closes over traced values has no digest.")
        return fingerprint.digest((self.program.key, self.constants))

    def __call__(self, *args: PyTree) -> PyTree:
        results = jax.core.eval_jaxpr(self.program.jaxpr, self.constants, *jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(self.outputs), results)


def trace(function: Callable[..., Any], *args: PyTree) -> TracedFunction:
    """The result may be differentiated once, and only in its first argument."""
    closed, outputs = jax.make_jaxpr(function, return_shape=True)(*args)
    if any(isinstance(aval, jax.ref.AbstractRef) for aval in map(jax.typeof, closed.consts)):
        raise TypeError(
            "The function closes over a mutable array from jax.new_ref, but it is evaluated on "
            "many points at once, so it must be pure. Read the array first, with ref[...], and "
            "close over that or pass it in args."
        )
    key = _key(closed.jaxpr, len(jax.tree.leaves(args[:1])))
    return TracedFunction(list(closed.consts), _Program(closed.jaxpr, outputs, key))


# JAX returns the same jaxpr for a function that it has seen, as in a loop over `step`.
_key = functools.lru_cache(maxsize=_PROGRAMS_KEPT)(fingerprint.of_program)

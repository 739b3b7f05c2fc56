"""What a traced program computes, as a value that can be compared, hashed and digested.

What is not understood here is compared as it compares itself, or else by identity. That may
cost a compilation, but never gives one function the program of another.
"""

import dataclasses
import dis
import enum
import functools
import hashlib
import types
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

# The parameters that hold derivative rules, as Python functions that each trace makes anew.
_RULES = {
    "custom_jvp_call": ("jvp_jaxpr_fun",),
    "custom_vjp_call": ("fwd_jaxpr_thunk", "bwd", "out_trees"),
}
_PLAIN = (type(None), bool, int, str, bytes)


def of_program(jaxpr: core.Jaxpr, variables: int, source: Callable[..., Any]) -> Hashable:
    """Equal for programs with the same values, and derivatives in the first `variables` inputs.

    `source` is the function that was traced.
    """
    derivative = _of_derivative(jaxpr, variables) if _has_rules(jaxpr) else None
    key = _of_jaxpr(jaxpr), derivative
    return (*key, _Source(source)) if _has_closures(key) else key


def digest(value: Any) -> str:
    """A hash of fingerprints and arrays, with no address in it."""
    return hashlib.sha256(_in_words(value).encode()).hexdigest()


def _has_rules(jaxpr: core.Jaxpr) -> bool:
    return any(eqn.primitive.name in _RULES for eqn in jaxpr.eqns) or any(
        _has_rules(inner) for eqn in jaxpr.eqns for inner in _jaxprs_in(tuple(eqn.params.values()))
    )


def _jaxprs_in(value: Any) -> Iterator[core.Jaxpr]:
    if isinstance(value, core.ClosedJaxpr | core.Jaxpr):
        yield value.jaxpr if isinstance(value, core.ClosedJaxpr) else value
    for part in _parts(value) or ():
        yield from _jaxprs_in(part)


def _of_derivative(jaxpr: core.Jaxpr, variables: int) -> Hashable:
    """Rules cannot be compared, but the derivative that they give can."""

    def derivative(mode: Callable[..., Any], constants: list[Any], inputs: list[Any]) -> Any:
        def function(*x: Any) -> list[Any]:
            given = iter(x)
            first = [next(given) if _is_inexact(leaf) else leaf for leaf in inputs[:variables]]
            results = jax.core.eval_jaxpr(jaxpr, constants, *first, *inputs[variables:])
            return list(filter(_is_inexact, results))

        return mode(function, tuple(filter(_is_inexact, inputs[:variables])))

    def backward(function: Callable[..., Any], x: tuple[Any, ...]) -> Any:
        values, pull_back = jax.vjp(function, *x)
        return values, pull_back(values)

    def forward(function: Callable[..., Any], x: tuple[Any, ...]) -> Any:
        return jax.jvp(function, x, tuple(map(jnp.negative, x)))

    avals = [[var.aval for var in part] for part in (jaxpr.constvars, jaxpr.invars)]
    for mode in (backward, forward):
        try:
            closed = jax.make_jaxpr(functools.partial(derivative, mode))(*avals)
        except Exception:  # a function need not have a derivative, and a rule may raise anything
            continue
        return mode.__name__, _of(closed)
    return "no derivative"


def _is_inexact(array: Any) -> bool:
    return jnp.issubdtype(jax.typeof(array).dtype, jnp.inexact)


def _of_jaxpr(jaxpr: core.Jaxpr) -> Hashable:
    numbers: dict[core.Var, int] = {}

    def of_atom(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, _of(atom.val)
        return atom.aval, numbers.setdefault(atom, len(numbers))

    def each(atoms: Any) -> Hashable:
        return tuple(map(of_atom, atoms))

    def of_equation(eqn: Any) -> Hashable:
        rules = _RULES.get(eqn.primitive.name, ())
        parameters = tuple((k, _of(v)) for k, v in sorted(eqn.params.items()) if k not in rules)
        bits = getattr(getattr(eqn, "ctx", None), "threefry_partitionable", None)
        return eqn.primitive, each(eqn.invars), each(eqn.outvars), parameters, bits

    inputs = each(jaxpr.constvars), each(jaxpr.invars)
    return inputs, tuple(map(of_equation, jaxpr.eqns)), each(jaxpr.outvars)


def _of(value: Any) -> Any:
    if type(value) in _PLAIN:
        return type(value), value
    if isinstance(value, core.ClosedJaxpr):
        return _of_jaxpr(value.jaxpr), tuple(map(_of, value.consts))
    if isinstance(value, core.Jaxpr):
        return _of_jaxpr(value)
    if _is_numeric(value):
        return _of_numbers(value)
    if (parts := _parts(value)) is not None:
        return type(value), tuple(map(_of, parts))
    if isinstance(value, types.FunctionType) and "<locals>" in value.__qualname__:
        return _Closure(value)
    return (type(value), value) if _is_hashable(value) else _Identity(value)


def _parts(value: Any) -> list[Any] | None:
    """All that decides what a container does, or None for anything else."""
    if isinstance(value, tuple | list):
        return list(value)
    if isinstance(value, Mapping) and not callable(value):
        return list(value.items())
    if _is_record(value):
        return [getattr(value, field.name, None) for field in dataclasses.fields(value)]
    if isinstance(value, types.FunctionType) and value.__module__ == "equinox._errors":
        # Equinox's run-time checks, which Diffrax uses, are new closures in each trace. Other
        # callbacks may keep state. `stack` only tells in a message where the check was traced.
        return [value.__code__, [item for item in _closure(value) if item[0] != "stack"]]
    return None


def _is_record(value: Any) -> bool:
    """Whether it is a dataclass that cannot change, not even through a list that it holds."""
    options = getattr(type(value), "__dataclass_params__", None)
    return options is not None and options.frozen and options.eq and _is_hashable(value)


def _is_hashable(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


def _closure(function: types.FunctionType) -> Iterator[tuple[str, Any]]:
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            yield name, cell.cell_contents
        except ValueError:  # not yet assigned
            continue


def _is_numeric(value: Any) -> bool:
    if isinstance(value, jax.core.Tracer | jax.ref.Ref | type):
        return False
    if isinstance(value, jax.Array):
        return not value.is_deleted() and (value.is_fully_addressable or value.is_fully_replicated)
    if isinstance(value, np.ndarray):
        return not value.dtype.hasobject
    # Some versions of JAX wrap their constants in a class that is no NumPy array.
    return isinstance(value, float | complex | np.generic) or type(value).__name__ == "TypedNdArray"


def _of_numbers(value: Any) -> Hashable:
    """Describe numbers by their bits, because 0.0 == -0.0, and NaN != NaN."""
    kind = str(getattr(value, "dtype", type(value).__name__))
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            value = jax.random.key_data(value)
    array = np.asarray(value)
    return kind, array.shape, hashlib.sha256(array.tobytes()).digest()


class _Identity:
    """Equal only for the very same object, which it keeps alive so that its id is not reused."""

    def __init__(self, target: Any) -> None:
        self.target = target

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.target is other.target

    def __hash__(self) -> int:
        return id(self.target)


class _Closure(_Identity):
    """A callback that each trace makes anew. It equals one with the same code and contents.

    That holds only within one `_Source`: another's variables may be rebound while these are not.
    """

    def __init__(self, target: types.FunctionType, inside: tuple[Any, ...] = ()) -> None:
        def of_part(part: Any) -> Hashable:
            if isinstance(part, jax.core.Tracer):  # of an old trace, so only its type is of use
                return part.aval
            if isinstance(part, types.FunctionType):
                return None if part in inside else _Closure(part, (*inside, target)).key
            is_constant = type(part) in _PLAIN or isinstance(part, float | np.dtype)
            return repr(part) if is_constant else _Identity(part)

        held = [part for _, part in _closure(target)]
        held += [*(target.__defaults__ or ()), *(target.__kwdefaults__ or {}).values()]
        self.target = target
        self.key: Hashable = target.__code__, id(target.__globals__), tuple(map(of_part, held))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Closure) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)


class _Source:
    """The function whose trace has made some `_Closure`. It is no part of a digest."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.key = function if _is_hashable(function) else _Identity(function)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Source) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)


def _has_closures(key: Any) -> bool:
    return any(map(_has_closures, key)) if type(key) is tuple else isinstance(key, _Closure)


def _in_words(value: Any, inside: tuple[int, ...] = ()) -> str:
    """Like `repr`, but the same in every process, and wherever arrays are placed."""
    if isinstance(value, (*_PLAIN, enum.Enum, np.dtype, np.ufunc, core.Primitive, slice)):
        return repr(value)
    if isinstance(value, type):
        return value.__qualname__
    if id(value) in inside:
        return "..."
    words = functools.partial(_in_words, inside=(*inside, id(value)))
    if isinstance(value, frozenset):
        return str(sorted(map(words, value)))
    if isinstance(value, jax.core.ShapedArray | jax.ShapeDtypeStruct):
        return f"{value.dtype}{value.shape}"
    if _is_numeric(value):
        return repr(_of_numbers(value))
    parts = _parts(value)
    return f"({','.join(map(words, _outline(value) if parts is None else parts))})"


def _outline(value: Any) -> list[Any]:
    """What can be told of a callback, or of another object that is compared by identity."""
    if isinstance(value, _Identity):
        return [value.target]
    if isinstance(value, jax.tree_util.PyTreeDef):
        kind, extra = value.node_data() or (None, None)
        return [kind, extra if kind is dict else None, value.children()]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, types.FunctionType):
        # Logs and counters change as a run goes, and do not make it another problem.
        counters = {i.argval for i in dis.get_instructions(value) if i.opname == "STORE_DEREF"}
        held = [part for name, part in _closure(value) if name not in counters]
        held += [*(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values()]
        return [value.__code__, [part for part in held if not isinstance(part, list | dict)]]
    if hasattr(value, "expand") and isinstance(getattr(value, "params", None), dict):
        return [type(value), value.params]  # an operation of newer JAX, such as `searchsorted`
    if dataclasses.is_dataclass(value):
        held = [getattr(value, field.name, None) for field in dataclasses.fields(value)]
        return [type(value), [part for part in held if not isinstance(part, list | dict)]]
    name = getattr(value, "__name__", None)
    return [type(value), name if isinstance(name, str) else None]

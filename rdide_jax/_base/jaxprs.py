"""Traced programs, in one form on every version of JAX."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core

PROGRAMS_KEPT = 32  # in each cache


def opened(closed: core.ClosedJaxpr) -> core.Jaxpr:
    """The program without the arrays that it closed over, which become its first inputs.

    Newer versions of JAX keep those arrays in `closed.jaxpr` too, where they would stay alive.
    """
    jaxpr = closed.jaxpr
    return jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])


def as_function(jaxpr: core.Jaxpr) -> Callable[..., list[Any]]:
    """Of an `opened` program."""
    return core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, ()))


def closes_over_traced(closed: core.ClosedJaxpr, arguments: list[Any]) -> bool:
    """Of a trace by `jax.jit`, which makes further inputs of such values."""
    return len(closed.in_avals) != len(arguments)


def inner_jaxprs(equation: Any) -> list[core.Jaxpr]:
    parts = (getattr(part, "jaxpr", part) for part in jax.tree.leaves(equation.params))
    return [part for part in parts if isinstance(part, core.Jaxpr)]


def staged(
    function: Callable[[Any, Any], Any], x: Any, data: Any
) -> tuple[Callable[[Any], list[Any]], Callable[..., Any]]:
    """`function(x, data)` of arrays `x` and the result, as `second(x, *first(data))`.

    `first` does all that does not depend on `x`. Both arguments here give only the shapes.
    """
    closed = jax.make_jaxpr(function)(x, data)
    whole, count = opened(closed), len(closed.consts)
    late, equations = {point := whole.invars[count]}, {False: [], True: []}  # type: ignore[var-annotated]
    for equation in whole.eqns:
        is_late = any(atom in late for atom in equation.invars if isinstance(atom, core.Var))
        equations[is_late].append(equation)
        late.update(equation.outvars if is_late else ())
    read = (atom for equation in equations[True] for atom in equation.invars)
    passed = list(dict.fromkeys(a for a in read if isinstance(a, core.Var) and a not in late))

    def part(inputs: list[Any], equations: list[Any], outputs: list[Any]) -> Callable[..., Any]:
        info = whole.debug_info._replace(arg_names=None, result_paths=None)
        return as_function(
            whole.replace(invars=inputs, eqns=equations, outvars=outputs, debug_info=info)
        )

    first = part([var for var in whole.invars if var is not point], equations[False], passed)
    second = part([point, *passed], equations[True], whole.outvars)
    return lambda data: first(*closed.consts, *jax.tree.leaves(data)), lambda *args: second(*args)[
        0
    ]

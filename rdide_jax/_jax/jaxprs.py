"""Traced programs, in one form on every version of JAX."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

PROGRAMS_KEPT = 32  # in each cache


def opened(closed: core.ClosedJaxpr) -> core.Jaxpr:
    """The program without the arrays that it closed over, which become its first inputs.

    Newer versions of JAX keep those arrays in `closed.jaxpr` too, where they would stay alive.
    """
    jaxpr = closed.jaxpr
    return jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])


def as_function(jaxpr: core.Jaxpr) -> Callable[..., list[Any]]:
    """Make a function of an `opened` program. It takes the inputs, and gives a list of outputs."""
    return core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, ()))


def closes_over_traced(closed: core.ClosedJaxpr, arguments: list[Any]) -> bool:
    """Say whether a jitted function closes over tracers, which `jit` makes further inputs."""
    return len(closed.in_avals) != len(arguments)


def inner_jaxprs(equation: Any) -> list[core.Jaxpr]:
    parts = (getattr(part, "jaxpr", part) for part in jax.tree.leaves(equation.params))
    return [part for part in parts if isinstance(part, core.Jaxpr)]


def without_floats(jaxpr: core.Jaxpr) -> tuple[core.Jaxpr, list[Any]]:
    """An `opened` program whose real numbers are its last inputs, and those numbers.

    Exponents stay, since XLA makes a product of a known one. So do the numbers inside a loop or a
    `jit`, whose inputs JAX describes in its own way in each version.
    """
    literals: list[Any] = []
    inputs: list[core.Var] = []

    def lifted(atom: Any) -> Any:
        is_scalar = isinstance(atom, core.Literal) and np.ndim(atom.val) == 0
        is_real = is_scalar and jnp.issubdtype(atom.aval.dtype, jnp.floating)
        if not (is_real and math.isfinite(atom.val)):
            return atom
        literals.append(atom)
        inputs.append(core.Var(atom.aval))
        return inputs[-1]

    def rewritten(equation: Any) -> Any:
        if equation.primitive is lax.cond_p:
            equation = _with_floats_as_operands(equation)
        is_power = equation.primitive is lax.pow_p
        return equation if is_power else equation.replace(invars=list(map(lifted, equation.invars)))

    equations, outputs = list(map(rewritten, jaxpr.eqns)), list(map(lifted, jaxpr.outvars))
    return _rebuilt(jaxpr, [*jaxpr.invars, *inputs], equations, outputs), literals


def _with_floats_as_operands(branching: Any) -> Any:
    """Each branch is given the numbers of all."""
    if any(branch.consts for branch in branching.params["branches"]):
        return branching
    parts = [without_floats(opened(branch)) for branch in branching.params["branches"]]
    literals, given = [atom for _, own in parts for atom in own], len(branching.invars) - 1
    branches, before = [], 0
    for jaxpr, own in parts:
        numbers = [core.Var(atom.aval) for atom in literals]
        numbers[before : before + len(own)] = jaxpr.invars[given:]
        before += len(own)
        whole = _rebuilt(jaxpr, [*jaxpr.invars[:given], *numbers], jaxpr.eqns, jaxpr.outvars)
        branches.append(core.ClosedJaxpr(whole, ()))
    params = branching.params | {"branches": tuple(branches)}
    return branching.replace(invars=[*branching.invars, *literals], params=params)


def _rebuilt(jaxpr: core.Jaxpr, inputs: list[Any], equations: Any, outputs: Any) -> core.Jaxpr:
    info = jaxpr.debug_info._replace(arg_names=None, result_paths=None)
    return jaxpr.replace(invars=inputs, eqns=equations, outvars=outputs, debug_info=info)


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
        return as_function(_rebuilt(whole, inputs, equations, outputs))

    first = part([var for var in whole.invars if var is not point], equations[False], passed)
    second = part([point, *passed], equations[True], whole.outvars)
    return lambda data: first(*closed.consts, *jax.tree.leaves(data)), lambda *args: second(*args)[
        0
    ]

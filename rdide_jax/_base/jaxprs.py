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

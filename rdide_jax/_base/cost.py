"""A rough count of the arithmetic in a traced function."""

import math
from typing import Any

from jax.extend import core

from rdide_jax._base.jaxprs import inner_jaxprs

_UNKNOWN = {"while", "callback", "ffi", "custom_call", "pallas"}
_UNKNOWN |= {"cholesky", "eig", "lu", "svd", "qr"}


def operations(jaxpr: core.Jaxpr) -> float:
    """Infinite if it has effects, or does work whose amount its shapes do not tell."""
    return math.inf if jaxpr.effects else sum(map(_of_equation, jaxpr.eqns))


def _of_equation(equation: Any) -> float:
    name, parameters = equation.primitive.name, equation.params
    if any(part in name.split("_") or part == name for part in _UNKNOWN):
        return math.inf
    if inner := inner_jaxprs(equation):
        return sum(map(operations, inner)) * max(parameters.get("length", 1), 1)
    sizes = [
        math.prod(getattr(atom.aval, "shape", ())) for atom in (*equation.invars, *equation.outvars)
    ]
    if name in ("dot_general", "conv_general_dilated"):
        return math.sqrt(math.prod(sizes))  # exact for two matrices
    return max(sizes, default=0)

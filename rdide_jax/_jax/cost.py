"""A rough account of the work in a traced function."""

import math
from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple

from jax.extend import core

from rdide_jax._jax.jaxprs import inner_jaxprs
from rdide_jax._jax.pytree import bytes_of

_CALLS_BACK = {"callback", "pallas"}
_LINEAR_ALGEBRA = {"cholesky", "eig", "eigh", "lu", "qr", "svd"}
_LIBRARY = _LINEAR_ALGEBRA | {"conv", "custom_call", "ffi", "fft", "top_k", "triangular"}
_UNKNOWN = _CALLS_BACK | _LINEAR_ALGEBRA | {"custom_call", "ffi", "while"}


class Work(NamedTuple):
    operations: float = 0  # infinite with effects, or with work whose amount its shapes do not tell
    multiplications: float = 0  # those of the products, but for one turn of an open loop
    equations: int = 0  # as written, however often a loop repeats them
    largest: float = 0  # the numbers in the largest array that it makes
    loops: bool = False
    # These two name such an operation, if there is any.
    needs_library: str = ""
    calls_back: str = ""  # or has other effects
    checks: bool = False  # it calls Python, but only to raise an error
    keeps_state: bool = False  # it may, since it asks Python for a value

    def times(self, count: float) -> "Work":
        return self._replace(
            operations=count * self.operations, multiplications=count * self.multiplications
        )


def work(jaxpr: core.Jaxpr) -> Work:
    effects = [Work(math.inf, calls_back="an effect")] if jaxpr.effects else []
    return joined([*effects, *map(_of_equation, jaxpr.eqns)])


def operations(jaxpr: core.Jaxpr) -> float:
    return work(jaxpr).operations


def joined(parts: Iterable[Work]) -> Work:
    operations, multiplications, equations, *others = zip(Work(), *parts, strict=True)
    return Work(sum(operations), sum(multiplications), sum(equations), *map(max, others))


def _of_equation(equation: Any) -> Work:
    name, inner = equation.primitive.name, inner_jaxprs(equation)
    words = {name, *name.split("_")}
    given, made = (
        [math.prod(getattr(atom.aval, "shape", ())) for atom in atoms]
        for atoms in (equation.invars, equation.outvars)
    )
    is_product = name in ("dot_general", "conv_general_dilated")
    multiplications = math.sqrt(math.prod(given + made)) if is_product else 0  # exact for matrices
    operations = 0 if inner else multiplications or max(given + made, default=0)
    is_check = _is_a_check(equation)
    own = Work(
        math.inf if words & _UNKNOWN else operations,
        multiplications,
        equations=1,
        largest=max(made, default=0),
        loops=name in ("while", "scan"),
        needs_library=name if words & _LIBRARY else "",
        calls_back=name if words & _CALLS_BACK and not is_check else "",
        checks=is_check,
        keeps_state="callback" in words and bool(made) and not is_check,
    )
    turns = max(equation.params.get("length", 1), 1) if inner else 1
    return joined([own, *(work(jaxpr).times(turns) for jaxpr in inner)])


def live_bytes(jaxpr: core.Jaxpr) -> int:
    """The most memory that the arrays which it makes take at one time, if none is fused away."""
    last_reads = {id(atom): step for step, eqn in enumerate(jaxpr.eqns) for atom in eqn.invars}
    last_reads |= {id(atom): len(jaxpr.eqns) for atom in jaxpr.outvars}
    freed: Counter[int] = Counter()
    live = peak = 0
    for step, equation in enumerate(jaxpr.eqns):
        for var in equation.outvars:
            size = bytes_of(var.aval) if hasattr(var.aval, "dtype") else 0
            live += size
            freed[last_reads.get(id(var), step)] += size
        peak = max(peak, live + max(map(live_bytes, inner_jaxprs(equation)), default=0))
        live -= freed[step]
    return peak


def _is_a_check(equation: Any) -> bool:
    """Equinox's run-time checks, which Diffrax uses, are callbacks that only raise an error."""
    function = getattr(equation.params.get("callback"), "callback_func", None)
    return getattr(function, "__module__", None) == "equinox._errors"

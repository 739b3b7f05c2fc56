"""The configurations that the commands know by name."""

import importlib
import os
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

from rdide_jax import costly, extended, published, rivals
from rdide_jax._system.extras import import_extra

_CDE_3 = partial(rivals.classic, scale_factor=0.5, crossover_rate=0.3)
# In the order of the paper's tables.
OF_THE_PAPER: dict[str, Callable[[], Any]] = {
    "CDE-1": partial(rivals.classic, scale_factor=0.9, crossover_rate=0.1),
    "CDE-2": partial(rivals.classic, scale_factor=0.9, crossover_rate=0.9),
    "CDE-3": _CDE_3,
    "CDE-4": partial(_CDE_3, mutation="current-to-best/1"),
    "CDE-5": partial(_CDE_3, mutation="current-to-best/2"),
    "SaDE": rivals.sade,
    "ADE": rivals.ade,
    "SDE": rivals.sde,
    "jDE": rivals.jde,
    "RDIDE": published,
    "extended": extended,
}
_OTHERS = {"published": published, "costly": costly, "classic": rivals.classic}
_NAMED: dict[str, Any] = OF_THE_PAPER | _OTHERS | {"JADE": rivals.jade, "SHADE": rivals.shade}
NAMES = [*_NAMED, "L-SHADE", "CMA-ES"]


def by_name(name: str, dimension: int, budget: int) -> Any:
    """One of `NAMES`, in either case; or `module:name` for one of the user's own."""
    if ":" in name:
        return _imported(*name.split(":", 1))
    makers = _NAMED | {
        "L-SHADE": partial(rivals.lshade, budget),
        "CMA-ES": partial(_cma, dimension),
    }
    for known, make in makers.items():
        if known.lower().replace("-", "") == name.lower().replace("-", ""):
            return make()
    raise ValueError(f"{name!r} is neither module:name nor one of {', '.join(NAMES)}.")


def _cma(dimension: int) -> Any:
    size = extended().size_for(dimension)
    return rivals.from_evosax(import_extra("evosax.algorithms", "evosax").CMA_ES, size)


def _imported(module: str, name: str) -> Any:
    sys.path.insert(0, here := os.getcwd())  # as `python -m` does, but an installed command not
    try:
        found = vars(importlib.import_module(module))
    finally:
        sys.path.remove(here)
    if name not in found:
        raise ValueError(f"The module {module} has no {name!r}.")
    return found[name]() if callable(found[name]) else found[name]

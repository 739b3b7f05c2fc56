"""A progress bar on standard error. It keeps no state, so a compiled program can call it."""

import sys
from typing import Any

import numpy as np
from jax import Array
from jax.extend import core
from jax.interpreters import mlir

_WIDTH = 30


def show_progress(fraction: Any) -> None:
    filled = int(float(fraction) * _WIDTH)
    bar = "#" * filled + "." * (_WIDTH - filled)
    print(f"\r[{bar}] {float(fraction):4.0%}", end="", file=sys.stderr, flush=True)


def finish_progress(fraction: Any = 1.0) -> None:
    show_progress(fraction)
    print(file=sys.stderr, flush=True)


def drawn(percent: Array, before: Array) -> Array:
    """`percent`, in a compiled program, once the bar has moved there. At 100 the bar ends."""
    return _draw.bind(percent, before)


def _on_the_host(percent: Any, before: Any) -> tuple[np.ndarray]:
    if percent > before:
        (finish_progress if percent == 100 else show_progress)(int(percent) / 100)
    return (np.asarray(percent),)


def _lower(context: Any, *operands: Any) -> Any:
    types = context.avals_in, context.avals_out
    effects: Any = {"has_side_effect": True, "returns_token": False}
    return mlir.emit_python_callback(context, _on_the_host, None, operands, *types, **effects)[0]


# JAX's own callbacks need its CPU backend, which JAX_PLATFORMS may have left out.
_draw = core.Primitive("draw_progress")
_draw.def_impl(lambda *arrays: _on_the_host(*arrays)[0])
_draw.def_abstract_eval(lambda percent, before: percent)
mlir.register_lowering(_draw, _lower, cacheable=False)

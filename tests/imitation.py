"""A CPU that goes an accelerator's way: the same programs, the same defaults, and TF32 products."""

import contextlib
from unittest import mock

import jax
import jax.numpy as jnp
from jax import lax
from jax._src.interpreters import mlir

from rdide_jax._batch import calling, engine
from rdide_jax._jax import lanes
from rdide_jax._run import devices


@contextlib.contextmanager
def an_accelerator():
    on_a_cpu = mlir._platform_specific_lowerings["cpu"]
    exact = mlir._lowerings[lax.dot_general_p]
    product = on_a_cpu.get(lax.dot_general_p, exact)
    rules = {
        lanes._when: mlir._lowerings[lanes._when],
        lax.dot_general_p: type(product)(_in_tf32(product.rule), product.inline),
    }
    with (
        mock.patch.dict(on_a_cpu, rules),
        mock.patch.object(lax, "platform_dependent", lambda *args, default, **_: default(*args)),
        mock.patch.object(devices, "is_cpu", lambda mesh: False),
        mock.patch.object(engine, "_may_call_back", lambda module: False),
        mock.patch.object(calling, "_is_on_one_cpu", lambda leaves: False),
    ):
        try:
            jax.clear_caches()
            yield
        finally:
            jax.clear_caches()


def _in_tf32(rule):
    """A GPU keeps ten bits of each input's mantissa, unless it is asked for all."""
    rounded = mlir.lower_fun(lambda *sides: [lax.reduce_precision(side, 8, 10) for side in sides])

    def lower(context, *sides, precision, **others):
        is_narrow = all(aval.dtype == jnp.float32 for aval in context.avals_in)
        if is_narrow and precision != (lax.Precision.HIGHEST,) * 2:
            sides = rounded(context.replace(avals_out=context.avals_in), *sides)
        return rule(context, *sides, precision=precision, **others)

    return lower

"""The precision and the device for one piece of work, while the user's own JAX stays as it is."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from rdide_jax._base.pytree import T, is_traced


def has_x64() -> bool:
    return bool(jax.dtypes.canonicalize_dtype(float) == np.float64)


def full_precision() -> contextlib.AbstractContextManager[Any]:
    """For the user's functions, unless the user has set a precision.

    Evaluating many points at once makes a matrix product of `R @ x`, whose inputs an accelerator
    would round to about three digits.
    """
    return jax.default_matmul_precision(jax.default_matmul_precision.value or "highest")


def on_the_cpu() -> contextlib.AbstractContextManager[Any]:
    """Keeps the optimiser's arrays off an accelerator, whose memory the user's model needs."""
    try:
        return jax.default_device(jax.local_devices(backend="cpu")[0])
    except RuntimeError:  # JAX_PLATFORMS has left it out
        return contextlib.nullcontext()


def with_users_settings(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, with the present device and precision, even when it is called under others."""
    device, is_wide = jax.default_device.value, has_x64()

    def call(*args: Any) -> T:
        if (jax.default_device.value, has_x64()) == (device, is_wide):
            return function(*args)
        precision = contextlib.nullcontext() if has_x64() == is_wide else jax.enable_x64(is_wide)
        with jax.default_device(device), precision:
            return function(*args)

    return call


def full_width(wanted: bool, function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`, in 64 bits if `wanted`, whatever JAX's setting.

    If that setting is off, arrays come back as NumPy's, because JAX would round its own at
    their first use.
    """
    if not wanted or has_x64() or is_traced(args):
        return function(*args)
    with jax.enable_x64(True):
        return jax.device_get(function(*args))

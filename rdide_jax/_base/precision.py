"""Float64 for plain Python's sake, while the user's own JAX stays in float32."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from rdide_jax._base.pytree import T, is_traced


def has_x64() -> bool:
    return bool(jax.dtypes.canonicalize_dtype(float) == np.float64)


def full_width(wanted: bool, function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`, in 64 bits if `wanted`, whatever JAX's setting.

    If that setting is off, arrays come back as NumPy's, because JAX would round its own at
    their first use.
    """
    if not wanted or has_x64() or is_traced(args):
        return function(*args)
    with jax.enable_x64(True):
        return jax.device_get(function(*args))

"""Refusing `args` that would reach a compiled function as other numbers than were given."""

from typing import Any

import jax
import numpy as np

from rdide_jax._jax.pytree import PyTree

# Shares of an array's span. Rounding may move a number by the first. Above the second, it must
# also leave most of the distinct numbers distinct.
_MOST_ERROR, _HARMLESS_ERROR = 1e-3, 1e-5
_NO_SPAN = 1e-13  # of the numbers' size: such differences are float64's own rounding
_MOST_COLUMNS = 16  # of a table whose columns may have units of their own


def refuse_lossy_args(args: PyTree) -> None:
    for path, leaf in jax.tree.leaves_with_path(args):
        name = f"args{jax.tree_util.keystr(path)}"
        if isinstance(leaf, np.ma.MaskedArray):
            raise TypeError(
                f"args holds a masked array, {name}, but JAX has no masks, and would use the "
                "hidden numbers. Pass the mask as an array, or use rdide_jax.run_python."
            )
        if not isinstance(leaf, np.ndarray | np.generic | int | float):
            continue
        array = np.asarray(leaf)
        if array.dtype.kind not in "iuf":
            continue
        dtype = jax.dtypes.canonicalize_dtype(array.dtype)
        if dtype != array.dtype and (loss := _loss(array, dtype)):
            raise ValueError(
                f"{name} is {array.dtype}, but JAX computes in {dtype}, where {loss}. Subtract an "
                "offset from it or change its units, or else first call "
                'jax.config.update("jax_enable_x64", True).'
            )


def _loss(array: np.ndarray, dtype: Any) -> str | None:
    with np.errstate(over="ignore"):
        narrow = array.astype(dtype)
    is_lost = np.isinf(narrow) & np.isfinite(array) if array.dtype.kind == "f" else narrow != array
    if is_lost.any():
        return f"{array[is_lost][0]} becomes {narrow[is_lost][0]}"
    parts = [array]
    if array.ndim == 2 and min(array.shape) <= _MOST_COLUMNS:
        parts += list(array.T if len(array) >= array.shape[1] else array)
    return next(filter(None, (_lost_detail(part, dtype) for part in parts)), None)


def _lost_detail(array: np.ndarray, dtype: Any) -> str | None:
    numbers = array[np.isfinite(array)]
    if array.dtype.kind != "f" or not numbers.size:
        return None
    narrow, span = numbers.astype(dtype), np.ptp(numbers)
    error = abs(narrow - numbers).max()
    if error <= _HARMLESS_ERROR * span or span <= _NO_SPAN * abs(numbers).max():
        return None
    if error <= _MOST_ERROR * span and 2 * len(np.unique(narrow)) > len(np.unique(numbers)):
        return None
    return f"numbers that lie within {span:.3g} of each other move by up to {error:.3g}"

"""A run's arrays side by side in one row for each dtype, since every array costs a call time."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np


class Rows:
    """Where arrays of these shapes and dtypes lie. Rows may have leading axes, as of runs."""

    def __init__(self, arrays: Iterable[Any]) -> None:
        self.widths: dict[np.dtype, int] = {}
        self._places: list[tuple[np.dtype, slice, tuple[int, ...]]] = []
        for array in arrays:
            start = self.widths.get(array.dtype, 0)
            self.widths[array.dtype] = end = start + math.prod(array.shape)
            self._places.append((array.dtype, slice(start, end), array.shape))
        self.bytes = sum(dtype.itemsize * width for dtype, width in self.widths.items())

    def blank(self, count: int, xp: Any = np) -> list[Any]:
        return [xp.zeros((count, width), dtype) for dtype, width in self.widths.items()]

    def split(self, rows: Sequence[Any]) -> list[Any]:
        """The arrays. Those of NumPy's rows are views, through which the rows can be filled."""
        of = dict(zip(self.widths, rows, strict=True))
        return [
            of[dtype][..., place].reshape(*of[dtype].shape[:-1], *shape)
            if shape
            else of[dtype][..., place.start]
            for dtype, place, shape in self._places
        ]

    def join(self, arrays: Sequence[Any]) -> list[Any]:
        """The rows of one run."""
        parts: dict[np.dtype, list[Any]] = {dtype: [] for dtype in self.widths}
        for array, (dtype, _, _) in zip(arrays, self._places, strict=True):
            parts[dtype].append(jnp.asarray(array, dtype).ravel())
        return list(map(jnp.concatenate, parts.values()))

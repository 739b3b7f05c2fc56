"""A pytree as one flat array for each dtype, which a compiled call takes and returns quickly."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax

from rdide_jax._jax.jaxprs import PROGRAMS_KEPT
from rdide_jax._jax.pytree import PyTree, is_traced, pytree, static


class _Form:
    """Where each leaf lies. Equal forms are one object, so that a call compares them at once."""

    def __init__(self, structure: Any, kinds: tuple[tuple[tuple[int, ...], np.dtype], ...]) -> None:
        self.structure, self.dtypes = structure, list(dict.fromkeys(dtype for _, dtype in kinds))
        self.places: list[tuple[int, slice, tuple[int, ...]]] = []
        ends = [0] * len(self.dtypes)
        for shape, dtype in kinds:
            start = ends[array := self.dtypes.index(dtype)]
            ends[array] += math.prod(shape)
            self.places.append((array, slice(start, ends[array]), shape))


_form = functools.lru_cache(PROGRAMS_KEPT)(_Form)


@pytree
class Packed:
    arrays: list[Any]
    form: _Form = static()

    @staticmethod
    def of(tree: PyTree) -> "Packed":
        """Outside a compiled call, its arrays are bound to JAX's default device."""
        leaves, structure = jax.tree.flatten(tree)
        leaves = leaves if (traced := is_traced(leaves)) else list(map(np.asarray, leaves))
        form = _form(structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves))
        parts = ([leaf.ravel() for leaf in leaves if leaf.dtype == own] for own in form.dtypes)
        if traced:
            return Packed([lax.concatenate(own, 0) for own in parts], form)
        arrays = jax.device_put(list(map(np.concatenate, parts)))
        return Packed(jax.device_put(arrays, arrays[0].device), form)

    def on_host(self) -> Any:
        """Give the tree, whose leaves are views that cannot be written to."""
        arrays = list(map(np.asarray, self.arrays))
        leaves = [arrays[array][span].reshape(shape) for array, span, shape in self.form.places]
        return jax.tree.unflatten(self.form.structure, leaves)

    def unpacked(self) -> tuple[Any, Callable[[PyTree], "Packed"]]:
        """Give the tree in a compiled call, and a function that packs a later one of its form."""
        places = self.form.places

        def cut(array: int, start: int, stop: int) -> Any:
            return lax.slice(self.arrays[array], [start], [stop])

        old = [cut(array, span.start, span.stop).reshape(shape) for array, span, shape in places]

        def joined(array: int, new: list[Any]) -> Any:
            """Neighbours that are unchanged are copied as one, which is less to compile."""
            own, parts = [n for n, place in enumerate(places) if place[0] == array], []
            for is_old, (*run,) in itertools.groupby(own, lambda n: new[n] is old[n]):
                start, stop = places[run[0]][1].start, places[run[-1]][1].stop
                parts += [cut(array, start, stop)] if is_old else [new[n].ravel() for n in run]
            return lax.concatenate(parts, 0)

        def repack(tree: PyTree) -> Packed:
            new = self.form.structure.flatten_up_to(tree)
            return Packed([joined(array, new) for array in range(len(self.arrays))], self.form)

        return jax.tree.unflatten(self.form.structure, old), repack

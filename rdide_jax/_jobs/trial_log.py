"""The table of `record=True` on the host, where it grows in place, and an aux may be any object."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from rdide_jax._jax.pytree import PyTree, take, with_keys, without_keys
from rdide_jax._problem.layout import is_real
from rdide_jax._state.trial_table import TrialTable


class _Columns(NamedTuple):
    """A pytree of arrays with rows to spare. Writing past the rows in use copies none of those."""

    arrays: list[np.ndarray]
    form: Any  # the structure, the kinds of typed keys, and the shape and dtype of a row

    @staticmethod
    def of(rows: PyTree) -> "_Columns":
        leaves, structure = jax.tree.flatten(rows)
        plain, kinds = without_keys(leaves)
        arrays = list(map(np.array, plain))
        return _Columns(arrays, (structure, kinds, [(a.shape[1:], a.dtype) for a in arrays]))

    def written(self, first: int, rows: "_Columns") -> "_Columns":
        def put(array: np.ndarray, new: np.ndarray) -> np.ndarray:
            if len(array) < first + len(new):
                array = np.concatenate([array[:first], np.zeros_like(array[:first]), new])
            array[first : first + len(new)] = new
            return array

        return self._replace(arrays=list(map(put, self.arrays, rows.arrays)))

    def view(self, size: int) -> PyTree:
        views = [array[:size] for array in self.arrays]
        for view in views:  # a callback must not change the log
            view.flags.writeable = False
        return jax.tree.unflatten(self.form[0], with_keys(views, self.form[1]))


class TrialLog(NamedTuple):
    """The first `size` rows of columns that only grow, so that a snapshot copies nothing."""

    columns: _Columns
    size: int
    # The aux of plain Python: that of each row, all of those as columns, and a few rows which
    # between them need all that those columns have.
    objects: list[PyTree] | None
    stacked: _Columns
    examples: list[PyTree]

    @staticmethod
    def of(table: TrialTable, objects: list[PyTree] | None = None) -> "TrialLog":
        """Begin from a table without spare rows, and perhaps each one's aux in place of its own."""
        columns, nothing = _Columns.of(replace(table, size=None)), _Columns.of(None)
        log = TrialLog(columns, 0, None if objects is None else [], nothing, [])
        return log.extended(table, objects)

    def extended(self, table: TrialTable, objects: list[PyTree] | None = None) -> "TrialLog":
        """Add these rows. Only the newest log may be extended."""
        columns = self.columns.written(self.size, _Columns.of(replace(table, size=None)))
        log = self._replace(columns=columns, size=self.size + len(table.failed))
        if self.objects is None or not objects:
            return log
        self.objects[self.size :] = objects = jax.tree.map(_own_copy, objects)
        new = _Columns.of(take(_stacked(self.examples + objects), slice(len(self.examples), None)))
        if new.form == self.stacked.form:
            return log._replace(stacked=self.stacked.written(self.size, new))
        examples = _varied(self.examples + objects)
        return log._replace(stacked=_Columns.of(_stacked(self.objects)), examples=examples)

    def table(self) -> TrialTable:
        table = replace(self.columns.view(self.size), size=np.int32(self.size))
        return table if self.objects is None else replace(table, aux=self.stacked.view(self.size))


def _varied(rows: list[PyTree]) -> list[PyTree]:
    """Pick one row of each form."""

    def form(row: PyTree) -> Any:
        leaves, structure = jax.tree.flatten(row)
        kinds = (
            (getattr(leaf, "dtype", type(leaf)), getattr(leaf, "shape", ())) for leaf in leaves
        )
        return structure, *kinds

    return list({form(row): row for row in rows}.values())


def _own_copy(leaf: Any) -> Any:
    """`fn` may fill one array again and again."""
    return leaf.copy() if isinstance(leaf, np.ndarray) else leaf


def _stacked(rows: list[PyTree]) -> PyTree:
    """Stack the rows on each leaf. What a row lacks is NaN, or None among other objects."""
    given = [row for row in rows if row is not None]
    if not given:
        return None
    if all(type(row) is dict for row in given):
        names = dict.fromkeys(name for row in given for name in row)
        return {name: _stacked([(row or {}).get(name) for row in rows]) for name in names}
    structure: Any = jax.tree.structure(given[0])
    if jax.tree_util.treedef_is_leaf(structure) or len(set(map(jax.tree.structure, given))) > 1:
        return _column(rows, given)
    gaps = [None] * structure.num_leaves
    leaves = zip(*(gaps if row is None else jax.tree.leaves(row) for row in rows), strict=True)
    return jax.tree.unflatten(structure, [_stacked(list(column)) for column in leaves])


def _column(rows: list[Any], given: list[Any]) -> np.ndarray:
    if all(map(_is_numeric, given)) and len(set(map(np.shape, given))) == 1:
        gap = np.full(np.shape(given[0]), np.nan, np.float16)
        return np.stack([gap if row is None else row for row in rows])
    return np.fromiter(rows, object, len(rows))


def _is_numeric(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic | jax.Array):
        return is_real(leaf.dtype) and not np.ma.isMA(leaf)
    return isinstance(leaf, int | float)

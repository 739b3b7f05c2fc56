"""The table of `record=True` on the host, where it can grow, and an aux may be any object."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from rdide_jax._base.pytree import PyTree, take
from rdide_jax._base.ranking import Score
from rdide_jax._core.state import State
from rdide_jax._core.trial_table import TrialTable, map_columns, rows_of, trimmed
from rdide_jax._domain.cache import Answer
from rdide_jax._domain.layout import is_real


class TrialLog(NamedTuple):
    """The first `length` pieces of a list that only grows, so that a snapshot copies nothing."""

    pieces: list[tuple[TrialTable, list[PyTree]]]  # rows without their aux, and the aux of each
    length: int

    @staticmethod
    def of(state: State) -> "TrialLog":
        objectives = () if state.archive is None else state.archive.values.shape[1:]
        values: Any = np.zeros((1, *objectives), state.values.dtype)
        blank = rows_of(np.asarray(state.population)[:1], Score(values, None), None, np)
        table = trimmed(state.trials or replace(blank, size=0))
        aux = [take(table.aux, row) for row in range(len(table.failed))]
        return TrialLog([(replace(table, aux=None), aux)], 1)

    def extended(self, points: np.ndarray, score: Score, answers: list[Answer]) -> "TrialLog":
        """Only the newest log may be extended."""
        if not answers:
            return self
        rows = rows_of(points, score, None, np)
        skipped = [one.value is None and one.meets_inequalities is False for one in answers]
        aux = [jax.tree.map(_own_copy, one.aux) for one in answers]
        self.pieces[self.length :] = [(replace(rows, failed=rows.failed & ~np.array(skipped)), aux)]
        return TrialLog(self.pieces, self.length + 1)

    def table(self, has_aux: bool) -> TrialTable:
        tables, aux = zip(*self.pieces[: self.length], strict=True)
        joined = map_columns(lambda *parts: np.concatenate(parts), *tables)
        column = _stacked([row for piece in aux for row in piece]) if has_aux else None
        return replace(joined, aux=column, size=np.int32(len(joined.failed)))


def _own_copy(leaf: Any) -> Any:
    """`fn` may fill one array again and again."""
    return leaf.copy() if isinstance(leaf, np.ndarray) else leaf


def _stacked(rows: list[PyTree]) -> PyTree:
    """With a leading axis on each leaf. What a row lacks is NaN, or None among other objects."""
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

"""For `record=True`: a table of every evaluation."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rdide_jax._jax.pytree import PyTree, is_key, pytree, select, with_classes_of
from rdide_jax._numerics.ranking import Score
from rdide_jax._system.extras import import_extra


@pytree
class TrialTable:
    """A row for each evaluation, in order.

    Under `jit` and `vmap`, and from `run_many`, there are as many rows as the budget allows, and
    those past `size` repeat the last one.

    Attributes:
        x: the points as `fn` got them, with a leading axis on each leaf.
        fun: their values: with `residuals` the sum of squares, and with `objectives` a row.
        violation: the sum of what the constraints miss by; 0 where they hold.
        failed: the call gave NaN or +inf, or its process died or ran out of time.
        aux: with `has_aux`, what `fn` returned beside each value, with a leading axis on each leaf.
        size: how many evaluations there are.
    """

    x: PyTree  # in a state, flat rows
    fun: Any
    violation: Any
    failed: Any
    aux: PyTree
    size: Any

    def to_pandas(self) -> Any:
        """A data frame with a column for each variable, for `fun`, and for each entry of `aux`.

        A batch's frame is indexed by the run and the trial. It needs the `pandas` extra.
        """
        fixed = {"fun": self.fun, "violation": self.violation, "failed": self.failed}
        used = np.arange(np.shape(self.failed)[-1]) < np.asarray(self.size)[..., None]
        return data_frame(used, "trial", {"x": self.x, **fixed, "aux": self.aux})


def rows_of(points: Any, score: Score, aux: PyTree, xp: Any = jnp) -> TrialTable:
    failed = ~(score.value < np.inf).reshape(len(points), -1).all(axis=1)
    zeros = xp.zeros(len(points), score.value.dtype)
    violation = zeros if score.violation is None else score.violation
    return TrialTable(points, score.value, violation, failed, aux, xp.int32(len(points)))


def map_columns(function: Any, table: TrialTable, *others: TrialTable) -> TrialTable:
    columns = (replace(one, size=None) for one in (table, *others))
    return replace(jax.tree.map(function, *columns), size=table.size)


def trimmed(table: TrialTable) -> TrialTable:
    """Drop the spare rows of one run, on the host. JAX would compile for each size."""
    table = jax.device_get(table)
    return map_columns(lambda column: column[: table.size], table)


def with_room(old: TrialTable | None, like: TrialTable, count: int) -> TrialTable:
    """`old`, or an empty table, with at least `count` rows of the form that `like` has."""
    blank = map_columns(lambda own: jnp.zeros((0, *own.shape[1:]), own.dtype), like)
    if old is None or not len(old.failed):
        old = replace(blank, size=jnp.int32(0))
    old = replace(old, aux=with_classes_of(like.aux, old.aux))

    def longer(column: Array, like: Array) -> Array:
        spare = jnp.zeros((max(count - len(column), 0), *like.shape[1:]), like.dtype)
        return jnp.concatenate([jnp.asarray(column, like.dtype), spare])

    return map_columns(longer, old, blank)


def appended(table: TrialTable, new: TrialTable, wanted: Array) -> TrialTable:
    """Add rows if they are `wanted`. No other row is touched, even in a run that has ended."""

    def put(column: Array, rows: Array) -> Array:
        rows = select(wanted, rows, lax.dynamic_slice_in_dim(column, table.size, len(rows)))
        return lax.dynamic_update_slice_in_dim(column, rows, table.size, 0)

    size = jnp.where(wanted, table.size + new.size, table.size)
    return replace(map_columns(put, table, new), size=size)


def filled(table: TrialTable) -> TrialTable:
    """Repeat its last row in the spare ones."""
    places = jnp.minimum(jnp.arange(len(table.failed), dtype=jnp.int32), table.size - 1)
    return map_columns(lambda column: column[jnp.maximum(places, 0)], table)


# Pytrees of columns as a data frame.


_MOST_COLUMNS = 1000  # for one array. A larger one stays whole, in a single column


def data_frame(used: np.ndarray, row_name: str, trees: dict[str, PyTree]) -> Any:
    """The rows that are `used`. Each leaf begins with the axes of that mask.

    A column is named by its path in its tree, as in `layers[0].rate`. The tree's own name stands
    before it only where the path is empty, begins with an index, or is another column's too.
    """
    pandas = import_extra("pandas", "pandas")
    found = [(tree, *column) for tree in trees for column in _columns(trees[tree], used)]
    names = [path[1:] if path.startswith(".") else tree + path for tree, path, _ in found]
    counts = Counter(names)
    columns = {
        name if counts[name] == 1 else tree + path: values
        for name, (tree, path, values) in zip(names, found, strict=True)
    }
    levels = ["problem", "run", row_name][-used.ndim :] if used.ndim <= 3 else None
    index = pandas.MultiIndex.from_arrays(np.nonzero(used), names=levels)
    return pandas.DataFrame(columns, index if used.ndim > 1 else index.get_level_values(0))


def _columns(tree: PyTree, used: np.ndarray) -> Iterator[tuple[str, Any]]:
    for keys, leaf in jax.tree.leaves_with_path(tree):
        path = "".join(f".{key.key}" if hasattr(key, "key") else str(key) for key in keys)
        rows = np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)[used]
        if rows.dtype.isbuiltin == 2:  # such as bfloat16, which pandas lacks
            rows = rows.astype(np.float32)
        if np.prod(rows.shape[1:]) > _MOST_COLUMNS:
            yield path, list(rows)
            continue
        for place in np.ndindex(rows.shape[1:]):
            yield path + (str(list(place)) if place else ""), rows[:, *place]

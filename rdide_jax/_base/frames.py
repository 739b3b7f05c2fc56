"""Pytrees of columns as a data frame."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from rdide_jax._base.extras import import_extra
from rdide_jax._base.pytree import PyTree, is_key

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

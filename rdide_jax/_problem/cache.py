"""The answers that the runner for plain Python remembers."""

from collections.abc import Iterable
from itertools import islice
from typing import Any, NamedTuple

import jax
import numpy as np

from rdide_jax._jax.pytree import PyTree, is_key
from rdide_jax._problem.layout import Layout


class Answer(NamedTuple):
    """What the user's functions gave at one point."""

    value: Any  # a number or the residuals; None if `fn` was skipped
    inequalities: Any
    equalities: Any
    aux: Any

    @property
    def meets_inequalities(self) -> bool | None:
        """None if there are none, or if their call failed."""
        return None if self.inequalities is None else bool((self.inequalities <= 0).all())


class Cache:
    """The first `size` entries of a table that only grows, so that a snapshot copies nothing."""

    def __init__(self, entries: Iterable[tuple[bytes, Answer]] = (), stale: int = 0) -> None:
        self._table = dict(entries)
        self.size = len(self._table)
        self.stale = stale  # points asked for since the last new one

    def copy(self) -> "Cache":
        return Cache(self.entries(), self.stale)

    def entries(self) -> list[tuple[bytes, Answer]]:
        return list(islice(self._table.items(), self.size))

    def get(self, point: bytes) -> Answer | None:
        return self._table.get(point)

    def extended(self, entries: dict[bytes, Answer], asked: int) -> "Cache":
        """Add entries. Only the newest cache may be extended or asked; copy an older one first."""
        self._table.update(entries)
        longer = Cache(stale=0 if entries else self.stale + asked)
        longer._table, longer.size = self._table, len(self._table)
        return longer

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Cache) and self._contents() == other._contents()

    def __hash__(self) -> int:
        return self.size

    def _contents(self) -> tuple[Any, ...]:
        leaves, structure = jax.tree.flatten(self.entries())
        return self.stale, structure, list(map(_comparable, leaves))


def _comparable(leaf: Any) -> Any:
    """Numbers by their bits, since NaN != NaN. Any other object in an aux compares by itself."""
    leaf = jax.random.key_data(leaf) if is_key(leaf) else leaf
    if not (isinstance(leaf, float | complex) or hasattr(leaf, "dtype")):
        return leaf
    array = np.asarray(leaf)
    return array.dtype, array.shape, array.tobytes()


def point_keys(x: PyTree) -> list[bytes]:
    """Give the bytes of what `fn` gets at each point of a batch. 0.0 and -0.0 are one point."""
    rows = [
        np.ascontiguousarray(leaf + leaf.dtype.type(0)).reshape(len(leaf), -1).view(np.uint8)
        for leaf in jax.tree.leaves(x)
    ]
    return [row.tobytes() for row in np.concatenate(rows, axis=1)]


def points_of(names: Iterable[bytes], layout: Layout) -> np.ndarray:
    """The flat points that have these `point_keys`."""
    fields = zip(layout.dtypes, layout.shapes, strict=True)
    record = np.dtype([(f"leaf {place}", *field) for place, field in enumerate(fields)])
    rows = np.frombuffer(b"".join(names), record)
    return layout.flatten([rows[name] for name in record.names or ()], layout.dtype, rows.shape)

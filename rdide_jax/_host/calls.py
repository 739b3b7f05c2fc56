"""Calling plain Python functions on a batch of points, and reading what they return."""

import numbers
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import chain
from typing import Any

import jax
import numpy as np

from rdide_jax._host.scheduler import Scheduler
from rdide_jax._host.workers.raw_calls import RawCall
from rdide_jax._jax.pytree import PyTree, take
from rdide_jax._problem.cache import Answer
from rdide_jax._problem.layout import cast, unmasked, without_masked
from rdide_jax._problem.options import Options
from rdide_jax._problem.outcome import (
    Outcome,
    as_rows,
    check_leading_axis,
    check_numbers,
    check_objectives,
    check_value,
    split_aux,
)

OnAnswers = Callable[[Iterable[int], list[Answer]], None]  # it is given their rows too

_FAILED = Answer(None, None, None, None)
_FIELDS = {"constraints": "inequalities", "equalities": "equalities"}


def raw_call(options: Options) -> RawCall:
    return RawCall({"fn": options.fn} | options.limits, options.args)


class PythonCalls:
    def __init__(self, options: Options, scheduler: Scheduler) -> None:
        self.options, self.scheduler = options, scheduler
        if options.batch_size and not options.vectorized:
            scheduler.most_at_once = options.batch_size
        self._here = Scheduler(raw_call(options))
        self._widths = {"fn": options.objectives or 1}  # how many numbers each function returns

    def submit(self, x: PyTree, keys: np.ndarray, on_end: OnAnswers, saves: bool = False) -> None:
        """Queue the calls at these points. `x` has a leading axis on each leaf.

        With `skip_infeasible`, the constraints come first, and then `fn` where they hold. A run
        that `saves` hears of each call as soon as it can.
        """
        limits, scheduler = tuple(self.options.limits), self.scheduler
        singly = saves and (scheduler.is_here or self.options.vectorized)
        submit, rows = partial(self._submit, scheduler, singly), np.arange(len(keys))

        def then_fn(rows: Any, answers: list[Answer]) -> None:
            allowed = {
                row: one for row, one in zip(rows, answers, strict=True) if one.meets_inequalities
            }
            skipped = {
                row: one for row, one in zip(rows, answers, strict=True) if row not in allowed
            }

            def joined(rows: Any, valued: list[Answer]) -> None:
                pairs = zip(rows, valued, strict=True)
                on_end(
                    rows,
                    [allowed[row]._replace(value=one.value, aux=one.aux) for row, one in pairs],
                )

            rows = np.array(list(allowed), int)
            submit(rows, take(x, rows), keys[rows], ("fn",), joined)
            if skipped:
                on_end(skipped, list(skipped.values()))

        if self.options.skip_infeasible:
            submit(rows, jax.tree.map(np.copy, x), keys, limits, then_fn)
        else:
            submit(rows, x, keys, (*limits, "fn"), on_end)

    def answers(self, x: PyTree, keys: np.ndarray) -> list[Answer]:
        """`submit`, and wait for them all."""
        return _awaited(self.scheduler, partial(self.submit, x, keys))

    def violations(self, x: PyTree) -> np.ndarray:
        """Say by how much each point misses the inequalities, which are called in this process."""
        rows = tuple(one.inequalities for one in self._limits(self._here, x, ("constraints",)))
        return np.maximum(self._stacked("constraints", rows, float), 0).sum(axis=1)

    def inequality_count(self, x: Callable[[], PyTree]) -> int:
        """Count the inequalities. If that is not yet known, call them at the points `x()`."""
        if "constraints" not in self._widths:
            self.violations(x())
        return self._widths["constraints"]

    def known_answers(self, x: PyTree, values: np.ndarray) -> list[Answer]:
        """Complete the answers at points whose values are known, by calling the constraints."""
        answers, names = [_FAILED] * len(values), tuple(self.options.limits)
        if names:
            answers = self._limits(self.scheduler, x, names)
        if self.options.residuals:
            return answers
        return [one._replace(value=value) for one, value in zip(answers, values, strict=True)]

    def outcome(self, answers: list[Answer], dtype: Any) -> Outcome:
        """What is missing counts as NaN. The outcome's aux is each point's place in the batch."""
        values, *columns, _ = zip(*answers, strict=True)
        limits = [
            self._stacked(name, rows, dtype) if name in self.options.limits else None
            for name, rows in zip(_FIELDS, columns, strict=True)
        ]
        places = np.arange(len(answers), dtype=np.int32) if self.options.has_aux else None
        table = self._stacked("fn", values, dtype)
        return Outcome.of(table, limits[0], limits[1], self.options.residuals, places)

    def _limits(self, scheduler: Scheduler, x: PyTree, names: tuple[str, ...]) -> list[Answer]:
        rows = np.arange(len(jax.tree.leaves(x)[0]))
        keys = np.zeros((len(rows), 2), np.uint32)
        return _awaited(scheduler, partial(self._submit, scheduler, False, rows, x, keys, names))

    def _submit(
        self,
        scheduler: Scheduler,
        singly: bool,
        rows: np.ndarray,
        x: PyTree,
        keys: np.ndarray,
        names: tuple[str, ...],
        on_end: OnAnswers,
    ) -> None:
        """Queue calls of the functions with these `names`, and read what those return."""
        options, items = self.options, list[Any]()
        size = (options.batch_size or max(len(rows), 1)) if options.vectorized else 1
        if options.vectorized:
            chunks = [slice(start, start + size) for start in range(0, len(rows), size)]
            items += [(take(x, at), (keys[at] if options.noisy else None, names)) for at in chunks]
        else:
            leaves, structure = jax.tree.flatten(x)
            build = partial(jax.tree.unflatten, structure)
            points = x if leaves[0] is x else map(build, zip(*leaves, strict=True))
            own_keys = keys if options.noisy else [None] * len(keys)
            items += [(point, (key, names)) for point, key in zip(points, own_keys, strict=True)]

        def read(first: int, returned: Iterable[Any]) -> None:
            own = rows[first * size :].tolist()
            if options.vectorized:
                counts = (min(size, len(own) - start) for start in range(0, len(own), size))
                answers = list(chain(*map(partial(self._read_many, names), returned, counts)))
            else:
                read_one = _read_bare if options.is_bare else partial(self._read_one, names)
                answers = list(map(read_one, returned))
            on_end(own[: len(answers)], answers)

        scheduler.submit(items, read, singly)

    def _read_one(self, names: tuple[str, ...], returned: list[Any] | None) -> Answer:
        if returned is None:
            return _FAILED
        fields = _FAILED._asdict()
        for name, own in zip(names, returned, strict=True):
            if name == "fn":
                own, fields["aux"] = split_aux(own, self.options.has_aux)
                is_row = self.options.returns_row
                fields["value"] = self._rows(own, None)[0] if is_row else _read_value(own)
            else:
                fields[_FIELDS[name]] = _numbers(name, own, None)[0]
        return Answer(**fields)

    def _read_many(
        self, names: tuple[str, ...], returned: list[Any] | None, count: int
    ) -> Iterator[Answer]:
        columns: dict[str, Any] = {field: [None] * count for field in Answer._fields}
        for name, own in zip(names, returned or (), strict=returned is not None):
            if name != "fn":
                columns[_FIELDS[name]] = _numbers(name, own, count)
                continue
            values, aux = split_aux(own, self.options.has_aux)
            check_leading_axis(name, aux, count)
            if aux is not None:
                columns["aux"] = [jax.tree.map(np.copy, take(aux, row)) for row in range(count)]
            if self.options.returns_row:
                columns["value"] = self._rows(values, count)
            else:
                if isinstance(values, list) or hasattr(values, "shape"):
                    values = np.asarray(unmasked(values))
                check_value(values, count)
                columns["value"] = values.astype(float).ravel().tolist()
        return map(Answer, *columns.values())

    def _rows(self, returned: PyTree, count: int | None) -> np.ndarray:
        """Residuals, of which masked ones are left out, or the values of several objectives."""
        rows, parts = _numbers("fn", returned, count), jax.tree.leaves(returned)
        if rows.shape[1] != 1 or np.isfinite(rows).any():
            check_objectives(self.options.objectives, rows.shape[1])
        if self.options.residuals and any(map(np.ma.is_masked, parts)):
            masks = as_rows(np, list(map(np.ma.getmaskarray, parts)), count or 1, bool)
            return without_masked(rows, masks)
        return rows

    def _stacked(self, name: str, rows: tuple[Any, ...], dtype: Any) -> np.ndarray:
        """A matrix with a row for each point. None, or a lone inf or NaN, fills a whole row."""
        if name == "fn" and not self.options.returns_row:
            return cast(np.array(rows, float), dtype)[:, None]
        rows = tuple(np.array([np.nan]) if row is None else row for row in rows)
        sizes = {row.size for row in rows if row.size != 1 or np.isfinite(row).all()}
        if len(sizes) > 1:
            raise ValueError(
                f"{name} must return as many numbers at every point, but returned {sorted(sizes)}."
            )
        width = self._widths[name] = sizes.pop() if sizes else self._widths.get(name, 1)
        return cast(
            np.array([row if row.size == width else row.repeat(width) for row in rows]), dtype
        )


def _awaited(scheduler: Scheduler, submit: Callable[[OnAnswers], None]) -> list[Answer]:
    found: dict[int, Answer] = {}
    submit(lambda rows, answers: found.update(zip(rows, answers, strict=True)))
    scheduler.finish()
    return [found[row] for row in range(len(found))]


def _read_bare(returned: list[Any] | None) -> Answer:
    """The usual case, with as little work as can be."""
    if returned is None:
        return _FAILED
    (value,) = returned
    return Answer(value if isinstance(value, float) else _read_value(value), None, None, None)


def _read_value(value: Any) -> float:
    if isinstance(value, (float, numbers.Real)):
        return float(value)
    if isinstance(value, complex) or hasattr(value, "shape"):
        value = np.asarray(unmasked(value))
    check_value(value)
    return float(value.item())


def _numbers(name: str, returned: PyTree, count: int | None) -> np.ndarray:
    arrays = jax.tree.map(lambda part: np.asarray(unmasked(part)), returned)
    check_numbers(name, arrays, count)
    return as_rows(np, arrays, count or 1, float)

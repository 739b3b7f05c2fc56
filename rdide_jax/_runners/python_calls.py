"""Calling plain Python functions on a batch of points."""

import dataclasses
import numbers
import uuid
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import jax
import numpy as np

from rdide_jax._base.pytree import PyTree, take
from rdide_jax._domain.cache import Answer
from rdide_jax._domain.functions import (
    UserFunctions,
    as_rows,
    check_leading_axis,
    check_numbers,
    check_value,
    split_aux,
)
from rdide_jax._domain.layout import cast
from rdide_jax._domain.outcome import Outcome

_STOPPED = "fn or a constraint raised StopIteration. To end a run, raise it in the callback."

Map = Callable[..., Iterable[Any]]


@dataclasses.dataclass(frozen=True)
class PythonCalls:
    functions: UserFunctions
    map: Map
    cache: bool
    skip_infeasible: bool

    def __post_init__(self) -> None:
        if not callable(self.map):
            raise TypeError(f"map must be a function, such as a pool's map, but is {self.map!r}.")
        if self.cache and self.functions.noisy:
            raise ValueError(
                "cache=True would repeat one draw, but noisy=True; turn one of them off."
            )
        if self.skip_infeasible and self.functions.constraints is None:
            raise ValueError("skip_infeasible=True needs constraints, but none were given.")

    def answers(self, x: PyTree, keys: np.ndarray) -> list[Answer]:
        """`x` has a leading axis of points on each leaf."""
        (leaves, structure), functions = jax.tree.flatten(x), self.functions
        size = functions.batch_size or max(len(keys), 1)
        chunks = [slice(start, start + size) for start in range(0, len(keys), size)]
        if functions.vectorized:
            items = [(take(x, chunk), keys[chunk]) for chunk in chunks]
            return [
                answer
                for some in gather(self.map, _ManyAtOnce(functions, self.skip_infeasible), items)
                for answer in some
            ]
        build = partial(jax.tree.unflatten, structure)
        points = x if leaves[0] is x else map(build, zip(*leaves, strict=True))
        call: Callable[[Any], Any]
        if functions.is_bare:  # the usual case, with as little as can be between `map` and `fn`
            items, call = list(points), partial(_bare_answer, functions.fn, functions.args)
        else:
            items = list(zip(points, keys, strict=True))
            call = _OneByOne(functions, self.skip_infeasible)
        return [answer for chunk in chunks for answer in gather(self.map, call, items[chunk])]

    def outcome(self, answers: list[Answer], dtype: Any) -> Outcome:
        """Its aux is each point's place in the batch."""
        values, inequalities, equalities, _ = zip(*answers, strict=True)
        known = next((value for value in values if value is not None), None)
        if self.skip_infeasible:
            blank = np.nan if known is None else np.full_like(known, np.nan)
            values = tuple(blank if value is None else value for value in values)
        return Outcome.of(
            _stacked("fn", values, dtype),
            None if inequalities[0] is None else _stacked("constraints", inequalities, dtype),
            None if equalities[0] is None else _stacked("equalities", equalities, dtype),
            self.functions.residuals and known is not None,
            np.arange(len(answers), dtype=np.int32) if self.functions.has_aux else None,
        )


def gather(mapper: Map, call: Callable[..., Any], items: list[Any]) -> list[Any]:
    """What `call` returns for each item, from a `map` that may return futures."""
    returned = list(mapper(call if mapper is map else _Fresh(call), items))
    if len(returned) != len(items):
        raise ValueError(f"map was given {len(items)} items, but returned {len(returned)}.")
    return [future.result() for future in returned] if hasattr(returned[0], "result") else returned


@dataclasses.dataclass(frozen=True)
class _Fresh:
    """Dask answers a task that it has seen from memory, even with the error that ended a run."""

    call: Callable[..., Any]
    token: str = dataclasses.field(default_factory=lambda: uuid.uuid4().hex)

    def __call__(self, item: Any) -> Any:
        return self.call(item)

    def __dask_tokenize__(self) -> str:
        return self.token


@dataclasses.dataclass(frozen=True)
class _OneByOne:
    """A class, so that a process pool can pickle it."""

    functions: UserFunctions
    skips: bool

    def __call__(self, item: tuple[PyTree, np.ndarray]) -> Any:
        try:
            return self.answer(*item)
        except StopIteration as error:  # `map` would take it for the end of its items
            raise RuntimeError(_STOPPED) from error

    def answer(self, x: PyTree, key: np.ndarray) -> Any:
        functions = self.functions
        inequalities = functions.constraints and self.limits("constraints", x, None)[0]
        equalities = functions.equalities and self.limits("equalities", x, None)[0]
        if self.skips and not np.all(np.asarray(inequalities) <= 0):
            return Answer(None, inequalities, equalities, None)
        value = (
            functions.fn(x, key, *functions.args)
            if functions.noisy
            else functions.fn(x, *functions.args)
        )
        value, aux = split_aux(value, functions.has_aux)
        value = _numbers("fn", value, None)[0] if functions.residuals else _read_value(value)
        return Answer(value, inequalities, equalities, aux)

    def limits(self, name: str, x: PyTree, count: int | None) -> np.ndarray:
        own = jax.tree.map(np.copy, x)  # each function may write to its x
        return _numbers(name, self.functions.limits[name](own, *self.functions.args), count)


class _ManyAtOnce(_OneByOne):
    def answer(self, x: PyTree, key: np.ndarray) -> list[Answer]:
        functions, count = self.functions, len(key)
        inequalities, equalities = (
            self.limits(name, x, count) if name in functions.limits else [None] * count
            for name in ("constraints", "equalities")
        )
        answers = [Answer(None, *own, None) for own in zip(inequalities, equalities, strict=True)]
        wanted = (
            np.flatnonzero((np.asarray(inequalities) <= 0).all(axis=1))
            if self.skips
            else np.arange(count)
        )
        if not len(wanted):
            return answers
        keys = (key[wanted],) if functions.noisy else ()
        values, aux = split_aux(
            functions.fn(take(x, wanted), *keys, *functions.args), functions.has_aux
        )
        check_leading_axis("fn", aux, len(wanted))
        if functions.residuals:
            values = _numbers("fn", values, len(wanted))
        else:
            values = (
                np.asarray(values)
                if isinstance(values, list) or hasattr(values, "shape")
                else values
            )
            check_value(values, len(wanted))
            values = values.astype(float).ravel().tolist()
        for row, place in enumerate(wanted):
            answers[place] = answers[place]._replace(
                value=values[row], aux=jax.tree.map(np.copy, take(aux, row))
            )
        return answers


def _bare_answer(fn: Callable[..., Any], args: tuple[Any, ...], x: PyTree) -> Answer:
    try:
        value = fn(x, *args)
    except StopIteration as error:
        raise RuntimeError(_STOPPED) from error
    return Answer(value if isinstance(value, float) else _read_value(value), None, None, None)


def _read_value(value: Any) -> float:
    if isinstance(value, (float, numbers.Real)):
        return float(value)
    value = np.asarray(value) if isinstance(value, complex) or hasattr(value, "shape") else value
    check_value(value)
    return float(value.item())


def _numbers(name: str, returned: PyTree, count: int | None) -> np.ndarray:
    arrays = jax.tree.map(np.asarray, returned)
    check_numbers(name, arrays, count)
    return as_rows(np, arrays, count or 1, float)


def _stacked(name: str, rows: tuple[Any, ...], dtype: Any) -> np.ndarray:
    try:
        array = np.array(rows, float)
    except ValueError as error:
        sizes = sorted({np.size(row) for row in rows})
        raise ValueError(
            f"{name} must return as many numbers at every point, but returned {sizes}."
        ) from error
    return cast(array.reshape(len(rows), array.size // len(rows)), dtype)

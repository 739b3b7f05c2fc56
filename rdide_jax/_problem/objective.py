"""The user's objective and constraints: traced and checked once, then evaluated on populations."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rdide_jax._jax import cost
from rdide_jax._jax.pytree import PyTree, pytree, static
from rdide_jax._jax.tracing import NEEDS_CONCRETE_VALUES, TracedFunction, trace
from rdide_jax._numerics import random
from rdide_jax._problem.arguments import refuse_lossy_args
from rdide_jax._problem.layout import Layout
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

CHEAP = 500  # operations for each variable of a point: a few times the optimiser's own


class Evaluator(Protocol):
    """A pytree that evaluates flat points, of shape (N, D), given the key words of each."""

    @property
    def dtype(self) -> np.dtype: ...

    @property
    def is_cheap(self) -> bool:
        """Whether a few evaluations too many would cost little, and go unseen."""

    @property
    def calls_back(self) -> bool:
        """Whether it calls Python, which may hold a state, or draw numbers of its own."""

    @property
    def noisy(self) -> bool | str: ...

    @property
    def shares_keys(self) -> Any:
        """Whether all the points of a generation get one key. It may be traced."""

    @property
    def is_vectorized(self) -> bool:
        """Whether it takes only the numbers of points that it was made for."""

    def __call__(self, points: Array, noise: Array, smooth: bool = False) -> Outcome:
        """Derivatives reach the constraints only if they are taken to be `smooth`."""


@pytree
class Objective:
    # By the number of points that they were traced for, where 0 is one without a leading axis,
    # and then by the name of their argument.
    traces: dict[int, dict[str, TracedFunction]]
    args: tuple[Any, ...]
    layout: Layout = static()
    noisy: bool | str = static()
    has_aux: bool = static()
    residuals: bool = static()
    batch_size: int | None = static()
    calls_fn: bool = static(default=True)  # otherwise only the constraints

    @property
    def dtype(self) -> np.dtype:
        """The dtype of values: the search's, or the objective's if that is wider."""
        returned = split_aux(self.traces[max(self.traces)]["fn"].outputs, self.has_aux)[0]
        is_wide = any(part.dtype == np.float64 for part in jax.tree.leaves(returned))
        return np.dtype(np.float64) if is_wide else self.layout.dtype

    @property
    def work(self) -> cost.Work:
        """For one point, with its constraints."""
        count = max(self.traces)
        work = cost.joined(part.program.work for part in self.traces[count].values())
        share = 1 / max(count, 1)
        return work.times(share)._replace(largest=max(share * work.largest, self.layout.size))

    @property
    def is_cheap(self) -> bool:
        return self.work.operations <= CHEAP * self.layout.size

    @property
    def calls_back(self) -> bool:
        return self.work.keeps_state

    @property
    def shares_keys(self) -> bool:
        return self.noisy == "shared"

    @property
    def is_vectorized(self) -> bool:
        return 0 not in self.traces

    def __call__(self, points: Array, noise: Array, smooth: bool = False) -> Outcome:
        size, most = len(points), self.batch_size or len(points)
        if size <= most:
            return self._evaluate(smooth, (points, noise))
        whole = size - size % most
        chunks = jax.tree.map(
            lambda part: part[:whole].reshape(-1, most, part.shape[1]), (points, noise)
        )
        outcome = lax.map(partial(self._evaluate, smooth), chunks)
        outcome = jax.tree.map(lambda part: part.reshape(whole, *part.shape[2:]), outcome)
        if whole == size:
            return outcome
        # The barrier keeps the rest from being evaluated beside the others, in memory of its own.
        outcome, rest = lax.optimization_barrier((outcome, (points[whole:], noise[whole:])))
        return jax.tree.map(_joined, outcome, self._evaluate(smooth, rest))

    def _evaluate(self, smooth: bool, chunk: tuple[Array, Array]) -> Outcome:
        points, noise = chunk
        count = len(points)

        def call(name: str, *inputs: PyTree) -> PyTree:
            if 0 in self.traces:
                return jax.vmap(lambda *own: self.traces[0][name](*own, *self.args))(*inputs)
            return self.traces[count][name](*inputs, *self.args)

        def limits(name: str) -> Array | None:
            if name not in self.traces[max(self.traces)]:
                return None
            return as_rows(
                jnp, call(name, x if smooth else lax.stop_gradient(x)), count, self.dtype
            )

        x = self.layout.unflatten(points)
        if not self.calls_fn:
            return Outcome(None, limits("constraints"), limits("equalities"))
        key = (random.as_key(noise),) if self.noisy else ()
        returned, aux = split_aux(call("fn", x, *key), self.has_aux)
        numbers = as_rows(jnp, returned, count, self.dtype)
        return Outcome.of(numbers, limits("constraints"), limits("equalities"), self.residuals, aux)


def _joined(first: Array, second: Array) -> Array:
    return jnp.concatenate([first, second])


def limits_at(evaluate: Evaluator, points: Array, size: int) -> Outcome:
    """The constraints alone, at any number of points. `evaluate` takes `size` at a time."""

    def is_objective(node: Any) -> bool:
        return isinstance(node, Objective)

    limits = jax.tree.map(
        lambda node: replace(node, calls_fn=False) if is_objective(node) else node,
        evaluate,
        is_leaf=is_objective,
    )
    batches = jnp.pad(points, [(0, -len(points) % size), (0, 0)], mode="edge")
    found = lax.map(
        lambda batch: limits(batch, jnp.zeros((size, 2), jnp.uint32)),
        batches.reshape(-1, size, points.shape[1]),
    )
    return jax.tree.map(lambda part: part.reshape(-1, part.shape[2])[: len(points)], found)


def noise_words(stream: Array, size: int) -> Array:
    """64 bits for each evaluation of a generation: the data of its key."""
    return random.bits(stream, random.Purpose.NOISE, (size, 2))


def outcome_form(evaluate: Evaluator, size: int, layout: Layout) -> Outcome:
    """The shapes and dtypes of what `evaluate` gives for `size` points."""
    points = jax.ShapeDtypeStruct((size, layout.size), layout.dtype)
    return jax.eval_shape(evaluate.__call__, points, jax.ShapeDtypeStruct((size, 2), np.uint32))


def read_objective(options: Options, layout: Layout, sizes: Iterable[int]) -> Objective:
    """`sizes` are the numbers of points that it will be given at once."""
    refuse_lossy_args(options.args)
    for leaf in jax.tree.leaves(options.args):
        if not _is_array_like(leaf):
            raise TypeError(
                f"args is traced, so it holds only arrays and numbers, but it has {leaf!r}. "
                "Bind that to fn with a closure or functools.partial."
            )
    counts, most = {0}, options.batch_size and int(options.batch_size)
    if options.vectorized:
        counts = {
            part for size in sizes for part in (min(most or size, size), size % (most or size))
        } - {0}
    traces = {count: _trace_all(options, layout, count) for count in counts}
    noisy = options.noise
    has_aux, residuals = bool(options.has_aux), bool(options.residuals)
    return Objective(traces, options.args, layout, noisy, has_aux, residuals, most)


def _trace_all(options: Options, layout: Layout, count: int) -> dict[str, TracedFunction]:
    batch = (count,) if count else ()
    x = layout.abstract_point(*batch)
    key = (jax.eval_shape(partial(_any_keys, batch)),) if options.noisy else ()
    traced = {"fn": _trace("fn", options.fn, x, *key, *options.args)}
    returned, aux = split_aux(traced["fn"].outputs, options.has_aux)
    if options.returns_row:
        check_numbers("fn", returned, count or None)
        numbers = sum(part.size for part in jax.tree.leaves(returned))
        check_objectives(options.objectives, numbers // (count or 1))
    else:
        check_value(returned, count or None)
    if count:
        check_leading_axis("fn", aux, count)
    for name, function in options.limits.items():
        traced[name] = _trace(name, function, x, *options.args)
        check_numbers(name, traced[name].outputs, count or None)
    return traced


def _trace(name: str, function: Callable[..., Any], *args: PyTree) -> TracedFunction:
    try:
        return trace(function, *args)
    except NEEDS_CONCRETE_VALUES as error:
        raise TypeError(
            f"JAX cannot trace {name}: it needs concrete values, as NumPy, float() and `if` do. "
            "Write it with jax.numpy, or use rdide_jax.run_python, the runner for plain Python."
        ) from error


def _any_keys(batch: tuple[int, ...]) -> Array:
    return random.as_key(jnp.zeros((*batch, 2), jnp.uint32))


def _is_array_like(leaf: Any) -> bool:
    return isinstance(leaf, Array | np.ndarray | np.number | np.bool_ | int | float | complex)

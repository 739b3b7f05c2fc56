"""evosax's algorithms, as solvers."""

import functools
import inspect
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rdide_jax import Solver

_WIDTH = 5  # of the box, as evosax sees it. Its usual first deviation is 1


class Memory(NamedTuple):
    state: Any
    origin: Array
    unit: Array
    ceiling: Array  # far above every value
    box: tuple[Array, Array]
    excess: Array  # by which its last rows were outside the box


def from_evosax(
    cls: Any, population_size: int, *, params: Mapping[str, Any] | None = None, **options: Any
) -> Solver:
    """One of `evosax.algorithms` (Lange 2022), such as `CMA_ES`, as a configuration.

    It sees a box that is 5 wide, so its usual first deviation is a fifth of the box. One with a
    mean starts at the best of the first points. Its points are clipped to the box, and
    it learns of that by a penalty. One with a population is told the clipped points instead.
    Infeasible points and those without a value rank last. It is never restarted.

    Args:
        cls: the class.
        population_size: how many points it evaluates at a time.
        params: changes to its `default_params`, such as `{"std_init": 0.5}`.
        options: further arguments of the class.
    """
    if not (callable(cls) and hasattr(cls, "default_params")):
        raise TypeError(f"cls must be a class from evosax.algorithms, but is {cls!r}.")
    needed = inspect.signature(cls).parameters
    groups = options.setdefault("num_populations", 2) if "num_populations" in needed else 1
    has_mean = "mean" in inspect.signature(cls.init).parameters or "num_populations" in needed
    if population_size % groups:
        raise ValueError(
            f"population_size must be a multiple of num_populations, which is {groups}."
        )

    @functools.cache
    def strategy_for(dimension: int, dtype: Any) -> tuple[Any, Any]:
        def sample(key: Array) -> Array:
            return _WIDTH * (jax.random.uniform(key, (dimension,), dtype) - 0.5)

        own = {"sampling_fn": sample} | options if "sampling_fn" in needed else options
        with jax.ensure_compile_time_eval():
            solution = jnp.zeros(dimension, dtype)
            strategy = cls(population_size=population_size // groups, solution=solution, **own)
            return strategy, strategy.default_params.replace(**params or {})

    def call(name: str, like: Array, *args: Any) -> Any:
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            strategy, settings = strategy_for(like.size, like.dtype)
            return getattr(strategy, name)(*args, settings)

    def init(key: Array, box: Any, points: Array, scores: Any) -> Memory:
        order, width = jnp.lexsort(scores), box[1] / _WIDTH - box[0] / _WIDTH
        # With a step size, the first points fill only a part of the box.
        span = jnp.ptp(points, axis=0) if len(points) > 1 else width
        is_part = 100 * span < width
        unit = jnp.where(is_part, span / 3, width)
        origin = jnp.where(is_part, points[order[0]], box[0] / 2 + box[1] / 2)
        sizes = jnp.where(jnp.isfinite(scores.value), jnp.abs(scores.value), 0)
        memory = Memory(
            None, origin, unit, 1e3 * (1 + sizes.max()), tuple(box), jnp.zeros_like(points)
        )
        rows, fitness = _as_seen(memory, points, scores)
        if has_mean:
            start = rows[order[:groups]] if "num_populations" in needed else rows[order[0]]
            return memory._replace(state=call("init", origin, key, start))
        return memory._replace(state=call("init", origin, key, rows, fitness))

    def ask(key: Array, memory: Memory) -> tuple[Array, Memory]:
        rows, state = call("ask", memory.origin, key, memory.state)
        points = memory.origin[None] + memory.unit[None] * rows.astype(memory.unit.dtype)
        excess = points - jnp.clip(points, memory.box[0][None], memory.box[1][None])
        return points, _with(memory._replace(excess=_in_units(memory, excess)), state)

    def tell(key: Array, memory: Memory, points: Array, scores: Any) -> Memory:
        rows, fitness = _as_seen(memory, points, scores)
        if has_mean:  # clipped samples are not from its distribution, which they would collapse
            rows += memory.excess
            fitness += _penalty(memory.excess, rows, fitness)
        return _with(memory, call("tell", memory.origin, key, rows, fitness, memory.state)[0])

    return Solver(init, ask, tell, population_size)


def _as_seen(memory: Memory, points: Array, scores: Any) -> tuple[Array, Array]:
    rows = _in_units(memory, points - memory.origin[None])
    flaw = jnp.where(scores.value < jnp.inf, scores.violation, jnp.inf)
    last = memory.ceiling * (1 + jnp.log1p(jnp.nan_to_num(flaw)))
    return rows, jnp.where(flaw > 0, last, jnp.nan_to_num(scores.value))


def _in_units(memory: Memory, offsets: Array) -> Array:
    return offsets / jnp.where(memory.unit > 0, memory.unit, 1)[None]


def _penalty(excess: Array, rows: Array, fitness: Array) -> Array:
    """The squared excess in deviations, times the usual gap in fitness (Hansen et al. 2009)."""
    variance = rows.var(axis=0)
    way = (excess**2 / jnp.where(variance > 0, variance, jnp.inf)[None]).mean(axis=1)
    return jnp.nan_to_num(way.astype(fitness.dtype) * (jnp.median(fitness) - fitness.min()))


def _with(memory: Memory, state: Any) -> Memory:
    """Some of the algorithms begin with a whole number where they later have a real one."""
    state = jax.tree.map(lambda new, old: jnp.asarray(new).astype(old.dtype), state, memory.state)
    return memory._replace(state=state)

"""SHADE and L-SHADE."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from rdide_jax import Solver
from rdide_jax.rivals import _pbest
from rdide_jax.rivals._common import Population, read_size
from rdide_jax.rivals._pbest import lehmer_mean, mean

_BATCH = 4  # L-SHADE's last population
_MEMBERS_PER_VARIABLE = 18
_SMALL_PART = 200  # four uniform points lie within this part of the box about once in a million


def shade(population_size: int = 100, *, memory_length: int | None = None) -> Solver:
    """SHADE (Tanabe and Fukunaga 2013): JADE with a memory of means, weighted by the gains.

    As in that paper, the memory is by default as long as the population. With a small budget, a
    memory of about 6 adapts sooner.
    """
    size = read_size(population_size, 4)
    length = size if memory_length is None else read_size(memory_length, 1, "memory_length")
    return _pbest.solver(_pbest.Rules(length, (2 / size, 0.2), 1, renewed), size)


def renewed(means: Array, tried: Array, weights: Array) -> Array:
    return jnp.stack([lehmer_mean(tried[0], weights), mean(tried[1], weights)])


def renewed_by_lehmer(means: Array, tried: Array, weights: Array) -> Array:
    """Once only Cr = 0 has won, a column keeps to it. No draw around -inf is above 0."""
    scale, rate = (lehmer_mean(row, weights) for row in tried)
    return jnp.stack([scale, jnp.where((rate > 0) & (means[1] >= 0), rate, -jnp.inf)])


_RULES = _pbest.Rules(6, (0.11, 0.11), 2.6, renewed_by_lehmer)


def lshade(max_evaluations: int) -> Solver:
    """L-SHADE (Tanabe and Fukunaga 2014): SHADE with a population that shrinks from 18 D to 4.

    It has shrunk after `max_evaluations`, so give the run the same budget. A generation is
    evaluated four trials at a time, so that only real trials are counted. The population's size
    is therefore rounded to a multiple of four.
    """
    if not (isinstance(max_evaluations, numbers.Real) and max_evaluations >= _BATCH):
        raise ValueError(f"max_evaluations must be the run's budget, but is {max_evaluations!r}.")

    def init(key: Array, box: Any, points: Array, scores: Any) -> Any:
        size = _BATCH * round(_MEMBERS_PER_VARIABLE * points.shape[1] / _BATCH)
        shares = jax.random.uniform(key, (size, points.shape[1]), points.dtype)
        lower, upper = first_window(box, points)
        drawn = (1 - shares) * lower[None] + shares * upper[None]
        # Members that score worst are replaced by the first generation, which is those themselves.
        unknown = Population(drawn, *(jnp.full(size, jnp.inf, part.dtype) for part in scores))
        waiting = with_batch(unknown, Population(points, *scores), 0)
        return _pbest.first_memory(_RULES, box, unknown), waiting, *[jnp.int32(_BATCH)] * 2

    def ask(key: Array, state: Any) -> tuple[Array, Any]:
        return lax.dynamic_slice_in_dim(state[1].points, state[2], _BATCH), state

    def tell(key: Array, state: Any, points: Array, scores: Any) -> Any:
        memory, waiting, done, spent = state
        waiting = with_batch(waiting, Population(points, *scores), done)
        done, spent = done + _BATCH, spent + _BATCH

        def next_generation() -> Any:
            (first, second), largest = jax.random.split(key), len(waiting.points)
            left = jnp.maximum(1 - spent.astype(jnp.float32) / float(max_evaluations), 0)
            size = _BATCH * jnp.round(1 + left * (largest / _BATCH - 1)).astype(jnp.int32)
            new = _pbest.selected(_RULES, first, memory, waiting)
            new = jax.tree.map(
                lambda a, b: jnp.where(spent > largest, a, b),
                new,
                memory._replace(population=new.population),
            )
            archived = jnp.minimum(new.archived, _pbest.room_for(_RULES, size))
            points, new = _pbest.trials(_RULES, second, new._replace(size=size, archived=archived))
            return new, waiting._replace(points=points), jnp.zeros_like(done)

        return *lax.cond(
            done >= memory.size, next_generation, lambda: (memory, waiting, done)
        ), spent

    return Solver(init, ask, tell, _BATCH)


def first_window(box: Any, points: Array) -> tuple[Array, Array]:
    """The box, or where the first points lie in a small part of it, as much around the first.

    That is so with a step size, which the others' deviation from `x0` then estimates.
    """
    reach = jnp.sqrt(3 * ((points[1:] - points[:1]) ** 2).mean(axis=0))
    is_part = (reach > 0) & (reach < box[1] / _SMALL_PART - box[0] / _SMALL_PART)
    reach = jnp.where(is_part, reach, jnp.inf)
    return jnp.maximum(box[0], points[0] - reach), jnp.minimum(box[1], points[0] + reach)


def with_batch(whole: Population, batch: Population, start: Any) -> Population:
    parts = zip(whole, batch, strict=True)
    return Population(*(lax.dynamic_update_slice_in_dim(*pair, start, 0) for pair in parts))

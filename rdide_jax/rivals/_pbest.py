"""What JADE and its heirs share: current-to-pbest/1 with an archive, and F and Cr around means."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from rdide_jax import Solver
from rdide_jax.rivals._common import (
    Population,
    below,
    crossover,
    donors,
    normal,
    read_size,
    uniforms,
)


class Memory(NamedTuple):
    box: Any
    population: Population  # in order, from the best
    size: Array  # the members are its first so many rows
    archive: Array  # of parents that have lost
    archived: Array
    means: Array  # a row of F and one of Cr. Each trial draws a column
    turn: Array  # the column to renew next
    tried: Array  # the F and Cr of each waiting trial


class Rules(NamedTuple):
    columns: int
    elite: tuple[float, float]  # the range of p, the share of the members that count as best
    archive_share: float
    # `(means, F and Cr of the trials, weights)` gives a column's new means. Losers weigh 0.
    renewed: Callable[[Array, Array, Array], Array]


def solver(rules: Rules, size: int) -> Solver:
    def init(key: Array, box: Any, points: Array, scores: Any) -> Memory:
        return first_memory(rules, box, Population(points, *scores))

    def tell(key: Array, memory: Memory, points: Array, scores: Any) -> Memory:
        return selected(rules, key, memory, Population(points, *scores))

    return Solver(init, partial(trials, rules), tell, read_size(size, 4))


def first_memory(rules: Rules, box: Any, population: Population) -> Memory:
    (size, dimension), dtype, zero = population.points.shape, population.points.dtype, jnp.int32(0)
    archive = jnp.zeros((round(rules.archive_share * size), dimension), dtype)
    means, tried = (jnp.full((2, count), 0.5, dtype) for count in (rules.columns, size))
    return Memory(box, in_order(population), jnp.int32(size), archive, zero, means, zero, tried)


def trials(rules: Rules, key: Array, memory: Memory) -> tuple[Array, Memory]:
    x, size, (first, second) = memory.population.points, memory.size, jax.random.split(key)
    draws = uniforms(first, 7, x)
    scale, rate = memory.means[:, below(draws[0], rules.columns)]
    # Cauchy, drawn again until it is positive, by inverting that distribution.
    least = jnp.arctan(-scale / 0.1)
    scale = jnp.clip(scale + 0.1 * jnp.tan(least + draws[1] * (jnp.pi / 2 - least)), 1e-6, 1)
    rate = jnp.clip(normal(draws[2], rate, 0.1), 0, 1)
    share = rules.elite[0] + draws[3] * (rules.elite[1] - rules.elite[0])
    elite = jnp.maximum(jnp.round(share * size.astype(x.dtype)).astype(jnp.int32), 2)
    plus, other = donors(draws[5:], [size, size + memory.archived])
    minus = jnp.where((other < size)[:, None], x[other], memory.archive[other - size])
    mutants = x + scale[:, None] * (x[below(draws[4], elite)] - x + x[plus] - minus)
    inside = jnp.clip(mutants, memory.box[0][None], memory.box[1][None])
    mutants = jnp.where(inside == mutants, mutants, x / 2 + inside / 2)
    taken = crossover(second, rate[:, None], mutants)[0]
    return jnp.where(taken, mutants, x), memory._replace(tried=jnp.stack([scale, rate]))


def selected(rules: Rules, key: Array, memory: Memory, tried: Population) -> Memory:
    before, (after, _) = memory.population, memory.population.selected(tried)
    is_member = jnp.arange(len(before.points), dtype=jnp.int32) < memory.size
    feasible = before.violation == 0
    gains = jnp.where(feasible, before.value - after.value, before.violation - after.violation)
    gained = is_member & (gains > 0)
    weights = jnp.where(gained, jnp.minimum(gains, jnp.finfo(gains.dtype).max), 0)
    weights = (weights / jnp.where(gained.any(), weights.max(), 1)).astype(memory.means.dtype)
    weights = jnp.where(gained, jnp.maximum(weights, 1e-30), 0)
    old = memory.means[:, memory.turn]
    new = jnp.where(gained.any(), rules.renewed(old, memory.tried, weights), old)

    # A parent that has lost takes a free place in the archive, or else a random one.
    room = room_for(rules, memory.size)
    places = memory.archived + jnp.cumsum(gained, dtype=jnp.int32) - 1
    places = jnp.where(places < room, places, below(uniforms(key, 1, before.points)[0], room))
    places = jnp.where(gained, places, len(memory.archive))
    # Of several for one place, the last gets it. An accelerator would write them in any order.
    rows = jnp.arange(len(places), dtype=jnp.int32)
    last = jnp.zeros(len(memory.archive) + 1, jnp.int32).at[places].max(rows)
    places = jnp.where(last[places] == rows, places, len(memory.archive))
    after = after._replace(violation=jnp.where(is_member, after.violation, jnp.nan))  # sorts last
    return memory._replace(
        population=in_order(after),
        archive=memory.archive.at[places].set(before.points, mode="drop"),
        archived=jnp.minimum(memory.archived + gained.sum(dtype=jnp.int32), room),
        means=memory.means.at[:, memory.turn].set(new),
        turn=(memory.turn + gained.any().astype(jnp.int32)) % rules.columns,
    )


def room_for(rules: Rules, size: Array) -> Array:
    return jnp.round(rules.archive_share * size.astype(jnp.float32)).astype(jnp.int32)


def in_order(population: Population) -> Population:
    order = population.order()
    return Population(*(part[order] for part in population))


def mean(numbers: Array, weights: Array) -> Array:
    return (weights * numbers).sum() / jnp.maximum(weights.sum(), 1e-30)


def lehmer_mean(numbers: Array, weights: Array) -> Array:
    """It leans towards the larger numbers."""
    return mean(numbers, weights * numbers)

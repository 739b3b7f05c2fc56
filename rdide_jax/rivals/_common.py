"""What the adaptive kinds of differential evolution share."""

import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from rdide_jax import Solver


class Population(NamedTuple):
    points: Array
    value: Array
    violation: Array

    def order(self) -> Array:
        """The members' numbers, from the best."""
        return jnp.lexsort((self.value, self.violation))

    def best(self) -> Array:
        values = jnp.where(self.violation == self.violation.min(), self.value, jnp.inf)
        return self.points[jnp.argmin(values)][None]

    def selected(self, trials: "Population") -> tuple["Population", Array]:
        """The survivors, and where a trial has won. A tie goes to the trial."""
        tied = trials.violation == self.violation
        won = jnp.where(tied, trials.value <= self.value, trials.violation < self.violation)
        parts = zip(trials[1:], self[1:], strict=True)
        scores = (jnp.where(won, new, old) for new, old in parts)
        return Population(jnp.where(won[:, None], trials.points, self.points), *scores), won


def adaptive(
    size: int,
    least: int,
    start: Callable[[Array, Population], Any],
    mutate: Callable[[Array, Population, Any], tuple[Array, Array, Any]],
    adapt: Callable[[Any, Population, Population, Array], Any],
) -> Solver:
    """Differential evolution in which a component that leaves the box is drawn again.

    Args:
        size: of the population, which must have `least` members.
        start: `(key, population)` returns the first settings.
        mutate: `(key, population, settings)` returns the mutants, their Cr, and the settings.
        adapt: `(settings, before, after, won)` returns the settings after a selection.
    """

    def init(key: Array, box: Any, points: Array, scores: Any) -> Any:
        population = Population(points, *scores)
        return box, population, start(key, population)

    def ask(key: Array, memory: Any) -> tuple[Array, Any]:
        (box, population, settings), (first, second) = memory, jax.random.split(key)
        mutants, rate, settings = mutate(first, population, settings)
        taken, shares = crossover(second, rate, mutants)
        lower, upper = box[0][None], box[1][None]
        redrawn = (1 - shares) * lower + shares * upper
        mutants = jnp.where((mutants >= lower) & (mutants <= upper), mutants, redrawn)
        return jnp.where(taken, mutants, population.points), (box, population, settings)

    def tell(key: Array, memory: Any, points: Array, scores: Any) -> Any:
        box, before, settings = memory
        after, won = before.selected(Population(points, *scores))
        return box, after, adapt(settings, before, after, won)

    return Solver(init, ask, tell, read_size(size, least))


def read_size(size: Any, least: int, name: str = "population_size") -> int:
    if not (isinstance(size, numbers.Integral) and int(size) >= least):
        raise ValueError(f"{name} must be a whole number of at least {least}, but is {size!r}.")
    return int(size)


def uniforms(key: Array, count: int, points: Array) -> Array:
    """So many draws for each point. One call for all of them compiles and runs fastest."""
    return jax.random.uniform(key, (count, len(points)), jnp.float32).astype(points.dtype)


def crossover(key: Array, rate: Array, mutants: Array) -> tuple[Array, Array]:
    """Which components binomial crossover takes, and a further uniform draw for each."""
    dimension = mutants.shape[1]
    draws = uniforms(key, 2 * dimension + 1, mutants).T
    forced = below(draws[:, :1], dimension) == jnp.arange(dimension, dtype=jnp.int32)[None]
    return forced | (draws[:, 1 : dimension + 1] < rate), draws[:, dimension + 1 :]


def normal(uniform: Array, mean: Any, deviation: float) -> Array:
    return mean + deviation * ndtri(jnp.clip(uniform, 1e-7, 1 - 1e-7))


def below(uniform: Array, limit: Any) -> Array:
    whole = (uniform * jnp.asarray(limit, uniform.dtype)).astype(jnp.int32)
    return jnp.minimum(whole, limit - 1)


def donors(draws: Array, limits: Any = None) -> list[Array]:
    """For each row of uniform `draws`, members that differ from their own and from each other.

    `limits` has the number that each row chooses among, which by default is all.
    """
    size = draws.shape[1]
    taken = [jnp.arange(size, dtype=jnp.int32)]  # in ascending order
    found = []
    for draw, limit in zip(draws, limits or [size] * len(draws), strict=True):
        donor = below(draw, limit - len(taken))
        for number in taken:
            donor += (donor >= number).astype(jnp.int32)
        found.append(donor)
        for place, number in enumerate(taken):
            taken[place], donor = jnp.minimum(number, donor), jnp.maximum(number, donor)
        taken.append(donor)
    return found


def rand_1(draws: Array, points: Array, scale: Array) -> Array:
    """`x[r1] + F (x[r2] - x[r3])`, from three rows of uniform draws."""
    base, plus, minus = (points[donor] for donor in donors(draws))
    return base + scale * (plus - minus)

"""What `costly` remembers: a fixed number of evaluated points, and a mark for every other one."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from rdide_jax._algorithms.costly import cube
from rdide_jax._algorithms.interface import Needs
from rdide_jax._jax.pytree import pytree, take
from rdide_jax._numerics.ranking import dominators
from rdide_jax._problem.outcome import Outcome, folded
from rdide_jax._problem.space import Space

CAPACITY = 200


@pytree
class Observations:
    """The arrays have a row for each point. A feature that the problem lacks is None."""

    points: Array  # in the cube
    values: Array  # (CAPACITY, objectives)
    limits: Array | None  # the constraints; NaN in the columns that are to spare
    violations: Array | None
    numbers: Array  # in the order of arrival, from 1; 0 in an empty row
    lags: Array  # how many of the others are better
    taken: Array | None  # for each of `cube.PLACES`. Under noise, a point may be tried again

    @property
    def held(self) -> Array:
        return self.numbers > 0

    @property
    def count(self) -> Array:
        """Of all that have arrived. The newest is always held."""
        return self.numbers.max()


def nothing_seen(space: Space, needs: Needs, dtype: jnp.dtype) -> Observations:
    def blank(*shape: int) -> Array:
        return jnp.full((CAPACITY, *shape), jnp.nan, dtype)

    return Observations(
        points=jnp.zeros((CAPACITY, space.lower.size), space.lower.dtype),
        values=blank(needs.objectives or 1),
        limits=blank(needs.limit_count) if needs.limit_count else None,
        violations=blank() if needs.limit_count else None,
        numbers=jnp.zeros(CAPACITY, jnp.int32),
        lags=jnp.full(CAPACITY, CAPACITY, jnp.int32),
        taken=None if needs.noisy else jnp.zeros(cube.PLACES, bool),
    )


def remember(
    seen: Observations,
    space: Space,
    members: Array,
    outcome: Outcome,
    tolerance: Array | None,
    wanted: Array,
) -> Observations:
    """Add the rows that are `wanted`.

    When there is no room, half of it goes to the best points, and half to the newest of the rest.
    The best alone would not do: the model would forget a bad guess at once, and make it again.
    """
    limits = outcome.limits(tolerance)
    if limits is not None and seen.limits is not None:
        room = seen.limits.shape[1]
        limits = folded(jnp.where(jnp.isnan(limits), jnp.inf, limits), room)
        limits = jnp.pad(limits, [(0, 0), (0, room - limits.shape[1])], constant_values=jnp.nan)
    # JAX 0.12 writes `cumsum` as a loop with a 64-bit counter.
    arrivals = lax.associative_scan(jnp.add, wanted.astype(jnp.int32))
    new = Observations(
        points=cube.shares_of(space, members),
        values=outcome.value.reshape(len(members), -1),
        limits=limits,
        violations=outcome.score(tolerance).violation,
        numbers=jnp.where(wanted, seen.count + arrivals, 0),
        lags=jnp.zeros(len(members), jnp.int32),
        taken=None,
    )
    both = jax.tree.map(lambda *parts: jnp.concatenate(parts), replace(seen, taken=None), new)
    lags = dominators(both.values, both.violations, both.held)
    is_best = jnp.argsort(jnp.lexsort((-both.numbers, lags))) < CAPACITY // 2
    order = jnp.lexsort((-both.numbers, ~is_best, ~both.held))
    kept = take(replace(both, lags=lags), order[:CAPACITY])
    return replace(kept, taken=with_marks(seen.taken, space, members, wanted))


def with_marks(taken: Array | None, space: Space, members: Array, wanted: Array) -> Array | None:
    return None if taken is None else taken.at[cube.places_of(space, members)].max(wanted)

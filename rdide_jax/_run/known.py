"""A run's given points. With `x0_values`, they are a first generation that costs nothing.

Differential evolution moves by the differences between its members, so those must keep a spread.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from rdide_jax._algorithms.interface import Needs
from rdide_jax._algorithms.operators import uniform_points
from rdide_jax._jax.pytree import take
from rdide_jax._numerics.random import Purpose
from rdide_jax._numerics.ranking import Score, dominators, worst_like
from rdide_jax._problem.layout import as_array
from rdide_jax._problem.outcome import Outcome
from rdide_jax._problem.space import Space
from rdide_jax._problem.status import Status
from rdide_jax._run.generation import accept
from rdide_jax._state import archive
from rdide_jax._state.archive import Archive
from rdide_jax._state.state import State, Trials, tolerance_of

_MOST_ROWS = 1024
_NEAR = 0.01  # of the first window. A row so near a better one in every variable is a copy of it


def read_known(x0_values: Any, points: Any, needs: Needs) -> Outcome | None:
    """Read `x0_values`. The outcome lacks the constraints, which the runner evaluates."""
    if x0_values is None:
        return None
    if points is None:
        raise ValueError("x0_values are fn's values at the points of x0, but no x0 was given.")
    values, count = as_array("x0_values", x0_values), len(points)
    if needs.residuals and values.ndim == 2:
        values = (values.astype(float) ** 2).sum(axis=1)
    shape = (count, needs.objectives) if needs.objectives else (count,)
    if values.shape != shape and not (count == 1 and values.shape == shape[1:]):
        raise ValueError(
            f"x0_values has shape {values.shape}, but x0 holds {count} point{'s' * (count > 1)}; "
            f"it must have shape {shape}"
            + ", or a row of residuals for each" * needs.residuals
            + "."
        )
    return Outcome(values.reshape(shape).astype(float))


def the_best_of_many(
    points: Array, known: Outcome, tolerance: Array, needs: Needs, size: int
) -> tuple[Array, Outcome]:
    """The rows that a run can use, in their order. Later steps compare every pair of those."""
    room = max(_MOST_ROWS, size, 2 * needs.front_size + 2)
    if len(points) <= room:
        return points, known
    score, count, distinct = known.score(tolerance), len(points), _before_filler(points, size)
    score = score._replace(value=score.value.reshape(count, -1))
    blocks = jnp.arange(-(-count // room) * room, dtype=jnp.int32).reshape(-1, room)
    on_front = jnp.zeros(count, bool)
    if needs.objectives:

        def offer(front: Archive, rows: Array) -> tuple[Archive, None]:
            rows = jnp.minimum(rows, count - 1)
            return archive.add(front, rows[:, None], score.take(rows), jnp.array(True)), None

        blank = worst_like(Score(score.value[0, 0], score.take(blocks[0, 0]).violation))
        front = archive.empty(needs.front_size, needs.objectives, blocks[0, :1], blank)
        front = lax.scan(offer, front, blocks)[0]
        on_front = on_front.at[front.members[:, 0]].max(front.alive)

    def keep(kept: Array, block: Array) -> tuple[Array, None]:
        rows = jnp.concatenate([kept, jnp.minimum(block, count - 1)])
        lags = dominators(*score.take(rows), jnp.concatenate([kept, block]) < distinct)
        is_first = on_front[rows] & (lags < len(rows))
        return rows[jnp.sort(jnp.argsort(jnp.where(is_first, -1, lags))[:room])], None

    return take((points, known), lax.scan(keep, blocks[0], blocks[1:])[0])


def with_known(blank: State, needs: Needs, members: Array, known: Outcome) -> State:
    """The first state, which has learned from these members."""
    usable = blank.fault == Status.RUNNING.value
    if blank.archive is not None:  # all of them, also those that do not fit in a batch
        score = known.score(tolerance_of(blank))
        blank = replace(blank, archive=archive.add(blank.archive, members, score, usable))
    if not blank.algorithm.traits.is_model_based:
        members, known = _best_batch(blank, members, known)
    state = blank.algorithm.init(blank, needs, members)
    state = accept(state, Trials(members, state.pending.notes), known, usable)
    return replace(state, nfev=blank.nfev)


def _before_filler(points: Array, size: int) -> Array:
    """How many rows count. A table of trials or a front may be filled up with its last one.

    Only copies enough to make up a whole population are taken for that. Fewer are ordinary rows.
    """
    differs = (points != points[-1:]).any(axis=1)
    own = jnp.where(differs, jnp.arange(len(points), dtype=jnp.int32), -1).max() + 2
    return jnp.where(len(points) - own + 1 >= size, own, len(points))


def without_copies(members: Array, space: Space, stream: Array) -> Array:
    """A row that repeats the one before it gives way to a uniform point."""
    if len(members) == 1:
        return members
    repeats = jnp.pad((members[1:] == members[:-1]).all(axis=1), (1, 0))
    drawn = uniform_points(stream, Purpose.POPULATION, len(members), space.window())
    return jnp.where(repeats[:, None], drawn, members)


def _best_batch(state: State, members: Array, known: Outcome) -> tuple[Array, Outcome]:
    """The best rows but for copies, and uniform members, which rank worst and are soon replaced.

    Rows beyond a batch come from an earlier search, which has drawn them together. So they get
    only half of it.
    """
    size, count = len(state.values), len(members)
    value, violation = known.score(tolerance_of(state))
    lags = dominators(value.reshape(count, -1), violation, jnp.ones(count, bool))
    lower, upper = state.space.window()
    reach = _NEAR * upper - _NEAR * lower

    def pick(is_left: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        row = jnp.argmin(jnp.where(is_left, lags, count))
        is_apart = (abs(members - members[row][None]) > reach[None]).any(axis=1)
        return is_left & is_apart, (row, is_left.any())

    wanted = count if count <= size else -(-size // 2)
    rows, found = lax.scan(pick, jnp.ones(count, bool), length=wanted)[1]
    if count <= size:  # each stays in its place
        rows, found = jnp.arange(count), jnp.zeros(count, bool).at[rows].max(found)

    def among(part: Array, others: Array) -> Array:
        is_found = jnp.expand_dims(found, range(1, part.ndim))
        return others.at[:wanted].set(jnp.where(is_found, part[rows], others[:wanted]))

    def among_nan(part: Array) -> Array:
        return among(part, jnp.full((size, *part.shape[1:]), jnp.nan, part.dtype))

    return among(members, state.population), jax.tree.map(among_nan, known)

"""Stored values are trusted only if the problem still gives them.

A state holds no function and no data, so either may have changed by the time that it goes on. The
only sure test is to evaluate known points again. Those evaluations are not counted, so that a run
which goes on with the same problem stays the run that was never stopped.

Every runner uses this one check. It works on NumPy's arrays, and on traced ones.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rdide_jax._jax.lanes import max_over_lanes
from rdide_jax._jax.pytree import is_among, is_traced, take
from rdide_jax._numerics.ranking import Score, worst_like
from rdide_jax._problem.layout import array_module
from rdide_jax._run import patience
from rdide_jax._state import archive
from rdide_jax._state.assessment import Witness, waiting
from rdide_jax._state.state import State, best_member, best_of_run, scores
from rdide_jax._state.trial_table import TrialTable

# Another program may round otherwise. These are in units of the dtype's precision: of the value
# itself, and of the run's first values, whose size tells how much has cancelled in a small one.
_ROUNDING, _CANCELLATION = 1000, 4
_BEYOND_NUDGE = 100  # times what the last bits of a point do to its value
# So many times the largest of n gaps between two draws is beyond chance: this to the power 1 / n.
_ODDS, _LEAST_FACTOR = 1e4, 4
_KEYLESS_DRAWS = 8
SAMPLE = 2  # rows of each table, where evaluating all would cost too much


class Stored(NamedTuple):
    """Evaluations to make again, in rows."""

    points: Any
    keys: Any  # their words
    score: Score
    usable: Any
    is_keyless: Any  # the value is a draw, or a mean of draws, whose keys are not known

    @staticmethod
    def of(points: Any, score: Score, usable: Any = True) -> "Stored":
        """List evaluations of a function without noise."""
        xp, count = array_module(points, score, usable), len(points)
        keys, no = xp.zeros((count, 2), np.uint32), xp.zeros(count, bool)
        return Stored(points, keys, score, no | usable, no)

    def joined(self, *others: "Stored") -> "Stored":
        xp = array_module(self, others)
        return jax.tree.map(lambda *parts: xp.concatenate(parts), self, *others)

    def without(self, given: Any) -> "Stored":
        """The points of `x0_values` prove nothing, since the user may have rounded their values."""
        if given is None:
            return self
        return self._replace(usable=self.usable & ~is_among(self.points, given))


class Verdict(NamedTuple):
    agrees: Any  # to within rounding
    has_changed: Any  # beyond the function's own scatter. With a smaller change, neither holds


def answers_in(state: State, noisy: bool) -> Stored:
    """What the run would report: its best point, or each slot of its front."""
    (member, score), front = best_of_run(state), state.archive
    if front is not None:
        violation = None if score.violation is None else jnp.full(len(front.alive), score.violation)
        points, score = state.space.decode(front.members), Score(front.values, violation)
        return Stored.of(points, score, archive.in_use(front))
    if not noisy:
        return Stored.of(*take((state.space.decode(member), score), None))
    witness = None if state.assessment is None else state.assessment.witness
    return draws_at(state.space.decode(member), score, witness)


def draws_at(point: Array, score: Score, witness: Witness | None) -> Stored:
    """List the noisy evaluation whose key is known, or else several with any keys."""
    rows = jnp.arange(_KEYLESS_DRAWS, dtype=jnp.uint32)
    keys, is_keyless = jnp.stack([rows, rows], axis=1), jnp.array(True)
    if witness is not None:
        is_keyless = jnp.isnan(witness.value)
        keys = jnp.where(is_keyless, keys, witness.key[None])
        score = score._replace(value=jnp.where(is_keyless, score.value, witness.value))
    points, score, is_keyless = jax.tree.map(
        lambda part: jnp.broadcast_to(part, (len(rows), *part.shape)), (point, score, is_keyless)
    )
    return Stored(points, keys, score, is_keyless | (rows < SAMPLE), is_keyless)


def stored_in(state: State, noisy: bool, most: int | None) -> Stored:
    """The answers come first. Then `most` members, or all if that is None."""
    answers = answers_in(state, noisy)
    if noisy or state.archive is not None:  # a member's value is then not that of the objective
        return answers
    members = rows_of_table(state.space.decode(state.population), scores(state), most)
    return answers.joined(members)


def trials_in(table: TrialTable, like: Stored, most: int | None) -> Stored:
    violation = None if like.score.violation is None else table.violation
    return rows_of_table(table.x, Score(table.fun, violation), most, table.size)


def rows_of_table(points: Any, score: Score, most: int | None, size: Any = None) -> Stored:
    """Sample the first `size` rows evenly. One with NaN may never have been called."""
    xp, size = array_module(points, score, size), len(points) if size is None else size
    count = min(most or len(points), len(points))
    steps = xp.arange(count, dtype=np.int32)
    places = steps * xp.maximum((size - 1) // max(count - 1, 1), 1)
    points, score = take((points, score), xp.minimum(places, len(points) - 1))
    has_value = ~xp.isnan(score.value).any(axis=tuple(range(1, score.value.ndim)))
    return Stored.of(points, score, has_value & (places < size))


def usual_size(state: State) -> Array:
    """Give the size of the run's first values; with several objectives, of the smallest one."""
    front = state.archive
    return state.first_best if front is None else abs(front.sample).max(axis=0).min()


def verdict(
    stored: Stored,
    now: Score,
    evaluate: Callable[[Stored], Score],
    usual: Callable[[], Any],
    nudged: Callable[[Any, int], Any] | None = None,
) -> Verdict:
    """Compare the stored scores with those that `evaluate(stored)` has given `now`.

    Where they differ, further evaluations show how much of that the function does by itself. Many
    draw random numbers of their own, such as a training run. One that cannot has a function
    `nudged(points, way)`, which moves the last bits of the points up or down.
    """
    xp = array_module(stored, now)
    zeros = jax.tree.map(xp.zeros_like, now)

    def holds(size: Any, scatter: Score) -> Any:
        parts = zip(now, stored.score, (size, 0), scatter, strict=True)
        rows = (agree(*part) for part in parts if part[0] is not None)
        return xp.stack([(own.T | ~stored.usable.reshape(_row(own))).all() for own in rows]).all()

    def scatter(first: Any, *others: Any) -> Any:
        gaps = xp.stack([_gaps(first, other) for other in others]).max(axis=0).T
        pooled = xp.where(stored.usable.reshape(_row(first)), gaps, 0).max(axis=-1, keepdims=True)
        count = xp.maximum(stored.usable.sum(), SAMPLE).astype(first.dtype)
        pooled = pooled * xp.maximum(_ODDS ** (1 / count), _LEAST_FACTOR)
        is_random = stored.is_keyless.any() | (nudged is None)
        return xp.where(is_random, pooled, _BEYOND_NUDGE * gaps).T

    def looked_closer() -> Verdict:
        if not is_traced(agrees := holds(size := usual(), zeros)) and agrees:
            return Verdict(True, False)
        again = stored._replace(
            keys=xp.where(stored.is_keyless[:, None], ~stored.keys, stored.keys)
        )
        tries = [again] if nudged is None else _both_ways(again, nudged)
        with np.errstate(all="ignore"):
            spread = jax.tree.map(scatter, now, *map(evaluate, tries))
        return Verdict(agrees, ~holds(size, spread))

    if is_traced(agrees := holds(0, zeros)):
        return lax.cond(max_over_lanes(~agrees), looked_closer, lambda: Verdict(agrees, ~agrees))
    return Verdict(True, False) if agrees else looked_closer()


def _both_ways(stored: Stored, nudged: Callable[[Any, int], Any]) -> list[Stored]:
    return [stored._replace(points=nudged(stored.points, way)) for way in (1, -1)]


def _row(array: Any) -> tuple[int, ...]:
    """The shape in which a mask of its rows meets its transpose."""
    return (1,) * (array.ndim - 1) + (-1,)


def _gaps(first: Any, second: Any) -> Any:
    xp = array_module(first, second)
    gaps = xp.where(
        (first == second) | (xp.isnan(first) & xp.isnan(second)), 0, abs(first - second)
    )
    return xp.where(xp.isnan(gaps), np.inf, gaps)


def agree(now: Any, then: Any, usual: Any = 0, scatter: Any = 0) -> Any:
    """Where two evaluations differ by no more than rounding, and the function's own `scatter`."""
    xp = array_module(now, then, usual)
    if not jnp.issubdtype(now.dtype, jnp.floating):
        return now == then
    first = xp.asarray(xp.where(xp.isfinite(usual), xp.abs(usual), 0), now.dtype)
    least = xp.minimum(xp.abs(now), xp.abs(then))
    slack = float(jnp.finfo(now.dtype).eps) * (_ROUNDING * least + _CANCELLATION * first)
    with np.errstate(all="ignore"):
        near = (xp.abs(now - then) <= slack + scatter) & xp.isfinite(least)
    return near | (scatter == np.inf) | (now == then) | (xp.isnan(now) & xp.isnan(then))


def forgotten(state: State, stored: Stored, now: Score) -> State:
    """A state that searches on, and knows no values but those that its answers have `now`.

    Each slot of a front has as its `source` the row of `stored` that it holds.
    """
    blank, member = worst_like(scores(state)), best_member(state)
    score = take(now, 0)
    if (old := state.archive) is not None:
        slots, objectives = old.values.shape
        # Only the rows that are in use have been evaluated.
        rows = jnp.where(archive.in_use(old), jnp.arange(slots), archive.balanced(old))
        front = archive.empty(slots - 1, objectives, member, score := take(blank, 0))
        front = archive.add(front, old.members[rows], take(now, rows), jnp.array(True))
        source = rows.astype(jnp.int32)[jnp.maximum(front.source, 0)]
        state = replace(state, archive=replace(front, source=source))
    if (assessment := state.assessment) is not None:
        witness = Witness(stored.keys[0], score.value)
        state = replace(
            state, assessment=waiting(member, state.generation, assessment.draw, witness)
        )
    state = replace(
        state,
        values=blank.value,
        violations=blank.violation,
        age=jnp.zeros_like(state.age),
        kept_member=member,
        kept_score=score,
    )
    state = state.algorithm.restart(state)
    if (last := state.last_gain) is None:
        return state
    return replace(state, last_gain=patience.from_now(state, last.median is not None))

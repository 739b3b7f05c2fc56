"""For `patience`: how long it is since the run's last gain that was worth having.

Gains are measured from the last such one, so many small ones add up. A good start would hide the
gains of a population that is still catching up with it, so those count too.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rdide_jax._algorithms import noise
from rdide_jax._jax.pytree import pytree, select
from rdide_jax._numerics.ranking import Score, no_worse, ranks, worst_like
from rdide_jax._state.archive import hypervolume
from rdide_jax._state.state import State, best_of_run, scores

# Of the value's size, or of all that the run has gained, whichever is less. The first alone would
# be misled by a large constant in the objective, and the second by a huge first value.
_LEAST_GAIN = 1e-5


@pytree
class LastGain:
    member: Array
    score: Score
    first_value: Array  # the first finite one, since the violation last fell
    nfev: Array
    idle: Array  # evaluations from then until the best point was last judged
    median: Score | None = None  # after a start, the population's when that last gained


def from_now(state: State, has_start: bool) -> LastGain:
    """`has_start` says that the best point may be far better than the run could have found."""
    gain = _gain_at(state, *_best(state))
    watches = has_start and state.archive is None
    return replace(gain, median=worst_like(gain.score)) if watches else gain


def after(before: State, state: State) -> LastGain:
    """`state` is `before` with one more generation."""
    member, score, margin = _best(state)
    last, new = before.last_gain, _gain_at(state, member, score, margin)
    new = replace(new, median=last.median)
    old, value = last.score.value, new.score.value + margin / 2
    size = jnp.minimum(abs(old), last.first_value - old)
    gains = old - value > _LEAST_GAIN * size
    if state.archive is None:  # a value that nears 0 would gain for ever
        gains &= _are_apart(state, new.member, last.member)
    begins = (value < jnp.inf) & ~(old < jnp.inf)
    if last.score.violation is not None:
        same = new.score.violation == last.score.violation
        falls = new.score.violation < (1 - _LEAST_GAIN) * last.score.violation
        gains, begins = gains & same, falls | (begins & same)
    idle = state.nfev - last.nfev
    if before.assessment is not None:  # only its end can show a gain
        idle = jnp.where(noise.is_assessing(before) & ~noise.is_assessing(state), idle, last.idle)
    kept = select(gains, replace(new, first_value=last.first_value), replace(last, idle=idle))
    kept = select(begins, new, kept)
    return kept if kept.median is None else _with_catching_up(kept, state)


def _with_catching_up(last: LastGain, state: State) -> LastGain:
    """Count it as a gain if the median member comes nearer to the start's value, from above."""
    assert last.median is not None
    place = jnp.argmax(ranks(scores(state)) == len(state.values) // 2)
    median, start = scores(state).take(place), last.score._replace(value=last.first_value)
    lowered = jax.tree.map(
        lambda level, goal: jnp.where(level < jnp.inf, level - _LEAST_GAIN * (level - goal), level),
        last.median,
        start,
    )
    gains = ~no_worse(lowered, median) & ~no_worse(median, start)
    gains &= _are_apart(state, state.population[place], last.member)
    return select(gains, replace(last, median=median, nfev=state.nfev, idle=jnp.int32(0)), last)


def _are_apart(state: State, member: Array, other: Array) -> Array:
    """Say whether two members differ by more than the box's rounding."""
    return (abs(member - other) > float(np.finfo(member.dtype).eps) * state.space.unit).any()


def _gain_at(state: State, member: Array, score: Score, margin: Array) -> LastGain:
    level = score._replace(value=score.value + margin / 2)
    return LastGain(member, level, level.value, state.nfev, jnp.int32(0))


def _best(state: State) -> tuple[Array, Score, Array]:
    """The best member, a single value for it, and by how much noise may have lowered that."""
    member, score = best_of_run(state)
    if state.archive is not None:
        volume = hypervolume(state.archive)
        score = score._replace(value=jnp.where(volume > 0, -volume, jnp.inf))
    margin = noise.uncertainty(state)
    return member, score, jnp.zeros_like(score.value) if margin is None else margin

"""`extended` with several objectives: its searches reach the front, and `filling.py` fills it in.

`turns.py` shares the generations between them. Each epoch of a search has a scalarisation, which
makes one value of the objectives. It leads first to a balanced point, then to each end of the
front, and then to points at random. The epoch starts from the archive's best member for it.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from rdide_jax._base import random
from rdide_jax._base.lanes import when
from rdide_jax._base.pytree import pytree, select
from rdide_jax._base.random import Purpose
from rdide_jax._base.ranking import Score
from rdide_jax._compose.extended import Extended
from rdide_jax._compose.front import filling, turns
from rdide_jax._compose.front.filling import Filling
from rdide_jax._compose.schedule import Portfolio
from rdide_jax._core.archive import Archive, extent
from rdide_jax._core.interface import Algorithm, Needs
from rdide_jax._core.replicator import Replicators
from rdide_jax._core.state import State, Trials
from rdide_jax._domain.outcome import Outcome

# Set on `benchmarks.fronts`.
_SOFTNESS = 0.1  # of the front's extent, over which a scalarisation rounds its corners
_SUM_WEIGHT = 0.02  # so that no objective counts for nothing
_FAR = 1e3  # extents. At an end of the front, the other objectives have so much leeway
_RETURN = 3  # with equalities, one epoch in so many goes to an end

_SEARCHES = Extended()


@pytree
class Scalarisation:
    origin: Array  # in halves of the objectives' units, as is the next
    scale: Array
    number: Array  # of those before it

    def value(self, values: Array, has_equalities: Any) -> Array:
        """A smooth maximum, which unlike a weighted sum can reach the hollow parts of a front."""
        shares = (values / 2 - self.origin[None]) / self.scale[None]
        count = shares.shape[1]
        end = _end_of(self.number, count, has_equalities)
        spare = (end >= 0) & (jnp.arange(count, dtype=jnp.int32) != end)
        largest = jax.nn.logsumexp(
            jnp.where(spare[None], shares - _FAR, shares) / _SOFTNESS, axis=1
        )
        value = _SOFTNESS * largest + _SUM_WEIGHT * shares.sum(axis=1)
        return jnp.where(jnp.isfinite(values).all(axis=1), value, jnp.nan)


@pytree
class Scalarised:
    """All that `Tradeoffs` has learned, apart from the archive."""

    portfolio: Portfolio
    scalarisation: Scalarisation
    filling: Filling


class Tradeoffs(Algorithm):
    title, pauses = "extended()", True

    def first_state(self, blank: State, needs: Needs, x0: Array | None) -> State:
        state = _SEARCHES.first_state(blank, needs, x0)
        ones = jnp.ones(needs.objectives, blank.values.dtype)
        scalarisation = Scalarisation(ones, ones, jnp.int32(0))  # the first batch sets it
        scalarised = Scalarised(state.learned, scalarisation, filling.first_filling(blank.config))
        return replace(state, learned=scalarised)

    def prepare(self, state: State, running: Array) -> State:
        return _around(state, _SEARCHES.prepare(_inner(state), running))

    def is_prepared(self, state: State) -> Array:
        return _SEARCHES.is_prepared(_inner(state))

    def ask(self, state: State) -> Trials:
        trials = _SEARCHES.ask(_inner(state))
        parts = state.learned.filling, _archive(state), state.space, state.config, state.stream
        members = when(turns.fills(_inner(state)), partial(filling.propose, *parts), trials.members)
        return replace(trials, members=members)

    def tell(
        self, state: State, trials: Trials, outcome: Outcome, score: Score, running: Array
    ) -> State:
        old, before = state.learned, _inner(state)
        fills = running & turns.fills(before)
        searching = running & ~fills
        scalarisation = select(
            running & (state.generation == 0),
            _scalarisation(state, old.scalarisation.number),
            old.scalarisation,
        )
        score = score._replace(value=scalarisation.value(score.value, turns.has_equalities(state)))
        after = _SEARCHES.tell(
            before, trials, replace(outcome, value=score.value), score, searching
        )
        drawn = searching & (state.age == 0)
        after = replace(
            after, first_best=jnp.where(drawn, score.feasible_value.min(), state.first_best)
        )
        parts = old.filling, _archive(state), state.config, state.stream
        learned = when(fills, partial(filling.learn, *parts), old.filling)
        state = replace(after, learned=Scalarised(after.learned, scalarisation, learned))

        def with_next_epoch() -> State:
            return _with_next_scalarisation(_around(state, turns.handed_over(before, after)))

        ended = searching & (before.age > 0) & ((after.age == 0) | turns.is_overdue(before))
        return when(ended, with_next_epoch, state)

    def restarted(self, state: State) -> State:
        return _with_next_scalarisation(_around(state, _SEARCHES.restarted(_inner(state))))

    def can_converge(self, state: State) -> Array:
        return jnp.array(False)

    def relevant_needs(self, needs: Needs) -> Needs:
        return needs

    def replicators(self, state: State) -> Replicators:
        return Replicators(state.learned.filling.crossover)

    def epoch(self, state: State) -> Any:
        return _SEARCHES.epoch(_inner(state))

    def schedule(self, state: State) -> tuple[tuple[str, ...], Array]:
        return _SEARCHES.schedule(_inner(state))

    def fitted(self, state: State, needs: Needs) -> State:
        return _around(state, _SEARCHES.fitted(_inner(state), needs))

    def active_part(self, state: State) -> tuple[State, Callable[[State], State]]:
        part, rejoin = _SEARCHES.active_part(_inner(state))
        return _around(state, part), lambda new: _around(new, rejoin(_inner(new)))


def _inner(state: State) -> State:
    """As the searches see it."""
    return replace(state, learned=state.learned.portfolio)


def _around(state: State, inner: State) -> State:
    return replace(inner, learned=replace(state.learned, portfolio=inner.learned))


def _archive(state: State) -> Archive:
    assert state.archive is not None
    return state.archive


def _end_of(number: Array, count: int, has_equalities: Any) -> Array:
    """The objective whose end of the front a scalarisation leads to, or -1.

    Filling seldom gets past an end along an equality, so there the ends come again.
    """
    again = jnp.where(has_equalities & (number % _RETURN == 0), number // _RETURN % count, -1)
    return jnp.where(number <= count, number - 1, again)


def _scalarisation(state: State, number: Array) -> Scalarisation:
    """It is measured against the front, or where that has no extent, against the first points."""
    archive = _archive(state)
    (least, most), (first_least, first_most) = (
        extent(archive.values, archive.alive),
        archive.sample / 2,
    )
    wide = (most > least) & (state.generation > 0)
    scale = jnp.where(wide, most - least, first_most - first_least)
    scale = jnp.where(scale > 0, scale, 1)
    origin = jnp.nan_to_num(jnp.where(archive.alive.any(), least, first_least))
    weights = -jnp.log1p(
        -random.uniform(state.stream, Purpose.SCALARISATION, scale.shape, scale.dtype)
    )
    is_random = (number > 0) & (_end_of(number, scale.size, turns.has_equalities(state)) < 0)
    offset = jnp.where(is_random, weights / weights.sum(), 0)
    return Scalarisation(origin + offset * scale, scale, number)


def _with_next_scalarisation(state: State) -> State:
    archive, scalarised = _archive(state), state.learned
    scalarisation = _scalarisation(state, scalarised.scalarisation.number + 1)
    values = scalarisation.value(archive.values, turns.has_equalities(state))
    slot = jnp.argmin(jnp.where(archive.alive, values, jnp.inf))
    member, score = archive.members[slot], Score(values[slot], archive.violation)
    has_seen_record = jnp.zeros_like(scalarised.portfolio.has_seen_record)
    portfolio = replace(
        scalarised.portfolio, start=member, start_score=score, has_seen_record=has_seen_record
    )
    learned = replace(scalarised, portfolio=portfolio, scalarisation=scalarisation)
    return replace(state, learned=learned, kept_member=member, kept_score=score)

"""Several objectives, handled around an algorithm for one.

Two kinds of generation take turns. In one, the algorithm minimises a scalarisation, starting from
the archive's best member for it. In the other, `filling.py` spreads that gain along the front.
"""

import abc
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from rdide_jax._algorithms.fronts import filling
from rdide_jax._algorithms.fronts.filling import Filling
from rdide_jax._algorithms.interface import Algorithm, Needs, Phase
from rdide_jax._jax.lanes import when
from rdide_jax._jax.pytree import pytree, select
from rdide_jax._numerics import random
from rdide_jax._numerics.random import Purpose
from rdide_jax._numerics.ranking import Score
from rdide_jax._problem.outcome import Outcome
from rdide_jax._state.archive import extent
from rdide_jax._state.config import Config
from rdide_jax._state.state import State, Trials

# A scalarisation makes one value of several objectives, for one epoch.
#
# It leads first to the middle of the front, then to each end, and then mostly to points at random.


# Set on `benchmarks.fronts`.
_SOFTNESS = 0.1  # of the front's extent, over which a scalarisation rounds its corners
_SUM_WEIGHT = 0.02  # so that no objective counts for nothing
_FAR = 1e3  # extents. At an end of the front, the other objectives have so much leeway
_RETURN = 3  # one epoch in so many goes to an end


@pytree
class Scalarisation:
    origin: Array  # in halves of the objectives' units, as is the next
    scale: Array
    number: Array  # it counts the epochs. Up to 0, they lead to the middle

    def value(self, values: Array) -> Array:
        """A smooth maximum, which unlike a weighted sum can reach the hollow parts of a front."""
        shares = (values / 2 - self.origin[None]) / self.scale[None]
        count = shares.shape[1]
        end = _end_of(self.number, count)
        spare = (end >= 0) & (jnp.arange(count, dtype=jnp.int32) != end)
        largest = jax.nn.logsumexp(
            jnp.where(spare[None], shares - _FAR, shares) / _SOFTNESS, axis=1
        )
        value = _SOFTNESS * largest + _SUM_WEIGHT * shares.sum(axis=1)
        return jnp.where(jnp.isfinite(values).all(axis=1), value, jnp.nan)


def scalarisation_of(state: State, number: Array) -> Scalarisation:
    """Measure it against the front, or where that has no extent, against the first points."""
    archive = state.archive
    assert archive is not None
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
    is_random = (number > 0) & (_end_of(number, scale.size) < 0)
    offset = jnp.where(is_random, weights / weights.sum(), 0)
    return Scalarisation(origin + offset * scale, scale, number)


def _end_of(number: Array, count: int) -> Array:
    """The objective whose end of the front a scalarisation leads to, or a negative number.

    Filling seldom gets past an end, or into another basin, so the ends come again.
    """
    again = jnp.where(number % _RETURN == 0, number // _RETURN % count, -1)
    return jnp.where(number <= count, number - 1, again)


# The share of the generations that fill the front rises towards the first number. It is half of
# that after so many evaluations for each variable. Set on `benchmarks.fronts`.
_MOST_FILLING, _HALF_TIME = 0.6, 10
# Among whole numbers, a move of one or two variables gains as much as a search does.
_MOST_INTEGER_FILLING, _INTEGER_HALF_TIME = 0.9, 2
_GOLDEN = 0x9E3779B9  # over 2**32, its multiples spread evenly


@pytree
class Scalarised:
    """All that `Tradeoffs` has learned, apart from the archive."""

    scalarisation: Scalarisation
    filling: Filling


class Tradeoffs(Algorithm):
    """A mixin, which stands before an algorithm for one value in the bases of a class.

    That class says how the algorithm's epochs end and begin.
    """

    middle_epochs: ClassVar[int] = 1  # before the first that leads to an end of the front

    @abc.abstractmethod
    def is_over(self, before: State, after: State) -> Array:
        """Whether the generation that led from `before` to `after` was its epoch's last."""

    @abc.abstractmethod
    def next_epoch(self, before: State, after: State) -> State:
        """Begin it. The record in `after` is the best member for the new scalarisation."""

    def opening_batches(self, state: State) -> int:
        return 1

    def filling_terms(self, state: State) -> tuple[Any, Any]:
        return _MOST_FILLING, _HALF_TIME

    def filling_config(self, state: State) -> Config:
        return state.config

    def init(self, blank: State, needs: Needs, x0: Array | None) -> State:
        state = super().init(blank, needs, x0)  # type: ignore[safe-super]
        ones = jnp.ones(needs.objectives, blank.values.dtype)
        # The first batch sets its origin and scale.
        scalarisation = Scalarisation(ones, ones, jnp.int32(1 - self.middle_epochs))
        first = filling.first_filling(self.filling_config(blank))
        return replace(state, tradeoffs=Scalarised(scalarisation, first))

    def ask(self, state: State) -> Trials:
        assert state.archive is not None
        fills, config = self._fills(state), self.filling_config(state)
        trials = when(~fills, partial(super().ask, state), state.pending)  # type: ignore[safe-super]
        parts = state.tradeoffs.filling, state.archive, state.space, config, state.stream
        return replace(
            trials, members=when(fills, partial(filling.propose, *parts), trials.members)
        )

    def tell(
        self, state: State, trials: Trials, outcome: Outcome, score: Score, running: Array
    ) -> State:
        assert state.archive is not None
        old, before = state.tradeoffs, state
        fills = running & self._fills(state)
        searching = running & ~fills
        scalarisation = select(
            running & (state.generation == 0),
            scalarisation_of(state, old.scalarisation.number),
            old.scalarisation,
        )
        score = score._replace(value=scalarisation.value(score.value))
        after = super().tell(  # type: ignore[safe-super]
            before, trials, replace(outcome, value=score.value), score, searching
        )
        drawn = searching & (state.age == 0)
        after = replace(
            after, first_best=jnp.where(drawn, score.feasible_value.min(), state.first_best)
        )
        parts = old.filling, state.archive, self.filling_config(state), state.stream
        learned = when(fills, partial(filling.learn, *parts), old.filling)
        state = replace(after, tradeoffs=Scalarised(scalarisation, learned))

        def with_next_epoch() -> State:
            return self.next_epoch(before, _with_next_scalarisation(state))

        ended = searching & (before.age > 0) & self.is_over(before, after)
        return when(ended, with_next_epoch, state)

    def restart(self, state: State) -> State:
        return super().restart(_with_next_scalarisation(state))

    def phase(self, state: State) -> Phase:
        return super().phase(state)._replace(can_converge=False)

    def _fills(self, state: State) -> Array:
        """Say whether this generation fills. Its number decides, so the runs of a batch agree."""
        size, generation = len(state.values), state.generation
        spent = generation.astype(jnp.float32) * (size / state.layout.size)
        turn = (generation.astype(jnp.uint32) * jnp.uint32(_GOLDEN)).astype(jnp.float32) / 2.0**32
        is_open = generation > self.opening_batches(state)
        most, half_time = self.filling_terms(state)
        if state.space.integer is not None:
            share = state.space.integer.astype(jnp.float32).mean()
            most += share * (_MOST_INTEGER_FILLING - most)
            half_time += share * (_INTEGER_HALF_TIME - half_time)
        return is_open & (turn < most * spent / (spent + half_time))


def _with_next_scalarisation(state: State) -> State:
    archive, old = state.archive, state.tradeoffs
    assert archive is not None
    scalarisation = scalarisation_of(state, old.scalarisation.number + 1)
    values = scalarisation.value(archive.values)
    slot = jnp.argmin(jnp.where(archive.alive, values, jnp.inf))
    return replace(
        state,
        tradeoffs=replace(old, scalarisation=scalarisation),
        kept_member=archive.members[slot],
        kept_score=Score(values[slot], archive.violation),
    )

"""Several objectives, handled around an algorithm for one.

Two kinds of generation take turns. In one, the algorithm minimises a scalarisation, starting from
the archive's best member for it. In the other, `filling.py` spreads that gain along the front.
"""

import abc
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from rdide_jax._base.lanes import when
from rdide_jax._base.pytree import pytree, select
from rdide_jax._base.ranking import Score
from rdide_jax._compose.front import filling
from rdide_jax._compose.front.filling import Filling
from rdide_jax._compose.front.scalarisation import Scalarisation, scalarisation_of
from rdide_jax._core.config import Config
from rdide_jax._core.interface import Algorithm, Needs, Phase
from rdide_jax._core.state import State, Trials
from rdide_jax._domain.outcome import Outcome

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
        """It goes by the generation's number, so that the runs of a batch agree."""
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

"""Several objectives, handled around an algorithm for one.

Two kinds of generation take turns. In one, the algorithm minimises a scalarisation, starting from
the archive's best member for it. In the other, `filling.py` spreads that gain along the front.
"""

import abc
from collections.abc import Callable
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
from rdide_jax._core.interface import Algorithm, Needs
from rdide_jax._core.state import State, Trials
from rdide_jax._core.user_code import Shapes, Traced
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

    inner: Any  # what the algorithm within has learned
    scalarisation: Scalarisation
    filling: Filling


class Tradeoffs(Algorithm):
    """A subclass names the algorithm within, and says how its epochs end and begin.

    The methods for that get states as the algorithm within sees them.
    """

    inner: ClassVar[Algorithm]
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

    def first_state(self, blank: State, needs: Needs, x0: Array | None) -> State:
        state = self.inner.first_state(blank, needs, x0)
        ones = jnp.ones(needs.objectives, blank.values.dtype)
        # The first batch sets its origin and scale.
        scalarisation = Scalarisation(ones, ones, jnp.int32(1 - self.middle_epochs))
        first = filling.first_filling(self.filling_config(blank))
        return replace(state, learned=Scalarised(state.learned, scalarisation, first))

    def ask(self, state: State) -> Trials:
        assert state.archive is not None
        fills, config = self._fills(state), self.filling_config(state)
        trials = when(~fills, partial(self.inner.ask, _within(state)), state.pending)
        parts = state.learned.filling, state.archive, state.space, config, state.stream
        return replace(
            trials, members=when(fills, partial(filling.propose, *parts), trials.members)
        )

    def tell(
        self, state: State, trials: Trials, outcome: Outcome, score: Score, running: Array
    ) -> State:
        assert state.archive is not None
        old, before = state.learned, _within(state)
        fills = running & self._fills(state)
        searching = running & ~fills
        scalarisation = select(
            running & (state.generation == 0),
            scalarisation_of(state, old.scalarisation.number),
            old.scalarisation,
        )
        score = score._replace(value=scalarisation.value(score.value))
        after = self.inner.tell(
            before, trials, replace(outcome, value=score.value), score, searching
        )
        drawn = searching & (state.age == 0)
        after = replace(
            after, first_best=jnp.where(drawn, score.feasible_value.min(), state.first_best)
        )
        parts = old.filling, state.archive, self.filling_config(state), state.stream
        learned = when(fills, partial(filling.learn, *parts), old.filling)
        state = replace(after, learned=Scalarised(after.learned, scalarisation, learned))

        def with_next_epoch() -> State:
            moved = _with_next_scalarisation(state)
            return _around(moved, self.next_epoch(before, _within(moved)))

        ended = searching & (before.age > 0) & self.is_over(before, after)
        return when(ended, with_next_epoch, state)

    def restarted(self, state: State) -> State:
        state = _with_next_scalarisation(state)
        return _around(state, self.inner.restarted(_within(state)))

    def can_converge(self, state: State) -> Array:
        return jnp.array(False)

    def relevant_needs(self, needs: Needs) -> Needs:
        return needs

    def prepare(self, state: State, running: Array) -> State:
        return _around(state, self.inner.prepare(_within(state), running))

    def is_prepared(self, state: State) -> Array:
        return self.inner.is_prepared(_within(state))

    @property
    def has_user_code(self) -> bool:
        return self.inner.has_user_code

    def traced(self, functions: dict[str, Callable[..., Any]], shapes: Shapes) -> Traced:
        return self.inner.traced(functions, shapes)

    def check_state(self, state: State) -> None:
        self.inner.check_state(_within(state))

    def memory(self, state: State) -> Any:
        return self.inner.memory(_within(state))

    def epoch(self, state: State) -> Any:
        return self.inner.epoch(_within(state))

    def schedule(self, state: State) -> tuple[tuple[str, ...], Array | None]:
        return self.inner.schedule(_within(state))

    def fitted(self, state: State, needs: Needs) -> State:
        return _around(state, self.inner.fitted(_within(state), needs))

    def active_part(self, state: State) -> tuple[State, Callable[[State], State]]:
        part, rejoin = self.inner.active_part(_within(state))
        return _around(state, part), lambda new: _around(new, rejoin(_within(new)))

    def _fills(self, state: State) -> Array:
        """It goes by the generation's number, so that the runs of a batch agree."""
        size, generation = len(state.values), state.generation
        spent = generation.astype(jnp.float32) * (size / state.layout.size)
        turn = (generation.astype(jnp.uint32) * jnp.uint32(_GOLDEN)).astype(jnp.float32) / 2.0**32
        is_open = generation > self.opening_batches(_within(state))
        most, half_time = self.filling_terms(state)
        if state.space.integer is not None:
            share = state.space.integer.astype(jnp.float32).mean()
            most += share * (_MOST_INTEGER_FILLING - most)
            half_time += share * (_INTEGER_HALF_TIME - half_time)
        return is_open & (turn < most * spent / (spent + half_time))


def _within(state: State) -> State:
    """As the algorithm within sees it."""
    return replace(state, learned=state.learned.inner)


def _around(state: State, inner: State) -> State:
    return replace(inner, learned=replace(state.learned, inner=inner.learned))


def _with_next_scalarisation(state: State) -> State:
    archive, old = state.archive, state.learned
    assert archive is not None
    scalarisation = scalarisation_of(state, old.scalarisation.number + 1)
    values = scalarisation.value(archive.values)
    slot = jnp.argmin(jnp.where(archive.alive, values, jnp.inf))
    return replace(
        state,
        learned=replace(old, scalarisation=scalarisation),
        kept_member=archive.members[slot],
        kept_score=Score(values[slot], archive.violation),
    )

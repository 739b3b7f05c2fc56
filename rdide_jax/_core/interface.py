"""What an algorithm must offer. The loop and the runners know nothing else about it."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from rdide_jax._base.random import Purpose
from rdide_jax._base.ranking import Score
from rdide_jax._core import noise
from rdide_jax._core.config import Config
from rdide_jax._core.operators import uniform_points
from rdide_jax._core.replicator import Replicators
from rdide_jax._core.state import State, Trials
from rdide_jax._core.user_code import Shapes, Traced
from rdide_jax._domain.options import Options
from rdide_jax._domain.outcome import Outcome

_EVALUATIONS_PER_VARIABLE = 10_000


class Needs(NamedTuple):
    """What a state must be made for, apart from its variables."""

    limit_count: int = 0  # 0 without constraints
    noisy: bool = False
    residuals: bool = False
    objectives: int = 0  # 0 for one value
    front_size: int = 0


@dataclasses.dataclass(frozen=True)
class Algorithm(abc.ABC):
    """A `Solver`, extended to see the whole state. `first_state` is its `init`.

    A generation is `prepare`, `ask`, an evaluation and `tell`, which are pure functions.

    An algorithm owns the state's population, its best point, its `age`, and `learned`.
    Where a method is told that a run is not `running`, it must leave that run as it is, because
    the rest of its batch goes on. With several objectives, a score has a row of values for each
    point, and the state's archive has been offered the trials before `tell` is called.
    """

    title: ClassVar[str]  # for messages
    pauses: ClassVar[bool] = False  # whether a run can have to wait for `prepare`
    # It takes long over each point, repeats none while another is left, and has `ask_one`.
    is_model_based: ClassVar[bool] = False

    @abc.abstractmethod
    def first_state(self, blank: State, needs: Needs, x0: Array | None) -> State:
        """Fill in `learned`, and the notes in `pending`. `x0` holds members, as rows."""

    @abc.abstractmethod
    def ask(self, state: State) -> Trials:
        """The next points. The first are the state's own population."""

    @abc.abstractmethod
    def tell(
        self, state: State, trials: Trials, outcome: Outcome, score: Score, running: Array
    ) -> State:
        """Take in what the trials gave. `score` ranks them by the user's own rule."""

    def can_converge(self, state: State) -> Array:
        """Whether a population that has drawn together now means that the run has converged."""
        return state.age > 1

    def replicators(self, state: State) -> Replicators:
        """Those for a `History` to record. The state may be a batch."""
        return Replicators()

    @property
    def has_user_code(self) -> bool:
        """Whether it calls `config.functions`, and so has the next two methods."""
        return False

    def traced(self, functions: dict[str, Callable[..., Any]], shapes: Shapes) -> Traced:
        raise NotImplementedError

    def check_state(self, state: State) -> None:
        """Refuse functions that were given again, but do not fit what the state has learned."""
        return

    def memory(self, state: State) -> Any:
        """For `State.memory`."""
        return None

    def check(self, options: Options, config: Config, bounds: tuple[Any, ...]) -> None:
        """Refuse options that it cannot work with. The flat `bounds` are empty for a state."""
        return

    def default_budget(self, dimension: int) -> int:
        return _EVALUATIONS_PER_VARIABLE * dimension

    def ask_one(self, state: State, pending: Array, waiting: Array, place: Array) -> Array:
        """A member for row `place` of `pending`, whose `waiting` rows are being evaluated."""
        raise NotImplementedError

    def prepare(self, state: State, running: Array) -> State:
        """Work that is seldom due. An accelerator does it only once in several generations."""
        return state

    def is_prepared(self, state: State) -> Array:
        """Whether `ask` may be called without `prepare`."""
        return jnp.array(True)

    def restarted(self, state: State) -> State:
        """Drop what was learned from values. The state's own have been dropped already.

        A population that has drawn together could not follow, so all but one is drawn anew.
        """
        drawn = uniform_points(
            state.stream, Purpose.RESTART, len(state.values), state.space.window()
        )
        return dataclasses.replace(state, population=drawn.at[0].set(state.kept_member))

    def best(self, state: State) -> tuple[Array, Score]:
        """The member to report, and its score. The state may be a batch."""
        return state.kept_member, state.kept_score

    def estimate(self, before: State, after: State, best_trial: Array) -> Array:
        """For `noise.py`: its guess at the minimum, once `tell` has made `after` of `before`."""
        return best_trial

    def epoch(self, state: State) -> Any:
        """For `State.epoch`."""
        return None

    def schedule(self, state: State) -> tuple[tuple[str, ...], Array | None]:
        """For a `History`: its searches' names, and the index of the one that has the turn."""
        return (), None

    def relevant_needs(self, needs: Needs) -> Needs:
        """Those needs that make a difference to it. Runs that agree in them share a program."""
        return Needs(needs.limit_count, needs.noisy)

    def fitted(self, state: State, needs: Needs) -> State:
        """A state that also meets these needs. Its shapes may change."""
        is_new = needs.noisy and state.assessment is None
        return noise.with_assessment(state, estimates=self.is_model_based) if is_new else state

    def part_within(self, state: State, budget: int) -> tuple[State, Callable[[State], State]]:
        """Of a first state, only what so many evaluations can use, and how to put it back."""
        return state, lambda part: part

    def active_part(self, state: State) -> tuple[State, Callable[[State], State]]:
        """For the host: a state with only what the next generation uses, and how to put it back.

        What is left out is neither compiled nor passed to the device.
        """
        return state, lambda part: part

"""What an algorithm must offer. The loop and the runners know nothing else about it."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

from jax import Array

from rdide_jax._algorithms import noise
from rdide_jax._algorithms.operators import uniform_points
from rdide_jax._numerics.random import Purpose
from rdide_jax._numerics.ranking import Score
from rdide_jax._problem.options import Options
from rdide_jax._problem.outcome import Outcome
from rdide_jax._state.config import Config
from rdide_jax._state.replicator import Replicators
from rdide_jax._state.state import State, Trials


class Needs(NamedTuple):
    """What a state must be made for, apart from its variables."""

    limit_count: int = 0  # 0 without constraints
    noisy: bool = False
    residuals: bool = False
    objectives: int = 0  # 0 for one value
    front_size: int = 0


class Traits(NamedTuple):
    """What is known of an algorithm before any run."""

    title: str  # for messages
    pauses: bool = False  # a run can have to wait for `prepare`
    is_model_based: bool = False  # it takes long over each point, and takes them in any order
    reads_residuals: bool = False
    has_user_code: bool = False  # it calls `config.functions`
    budget: int | None = None  # by default, if that does not grow with the variables


class Phase(NamedTuple):
    """Where a run stands between two generations."""

    can_converge: Any  # a population that has drawn together now means that the run has converged
    is_prepared: Any = True  # `ask` may be called without `prepare`
    part: Any = 0  # the place in `parts` of the only one that the next generation uses
    parts: tuple[str, ...] = ("",)  # those that `State.parts` can name


class Report(NamedTuple):
    """What a user can read of the algorithm's memory."""

    replicators: Replicators = Replicators()
    schedule: tuple[str, ...] = ()  # its searches' names
    position: Array | None = None  # in the schedule, of the search that has the turn
    memory: Any = None  # of a `Solver`
    epoch: Callable[[], Any] = lambda: None


@dataclasses.dataclass(frozen=True)
class Algorithm(abc.ABC):
    """A `Solver`, extended to see the whole state.

    A generation is `prepare`, `ask`, an evaluation and `tell`, which are pure functions.
    An algorithm owns the state's population, its best point, its `age`, and `learned`.
    Where a method is told that a run is not `running`, it must leave that run as it is, because
    the rest of its batch goes on. With several objectives, a score has a row of values for each
    point, and the state's archive has been offered the trials before `tell` is called.
    """

    traits: ClassVar[Traits]

    @abc.abstractmethod
    def init(self, blank: State, needs: Needs, x0: Array | None) -> State:
        """Fill in `learned`, and the notes in `pending`. `x0` holds members, as rows."""

    def prepare(self, state: State, running: Array) -> State:
        """Do work that is seldom due. An accelerator does it only once in several generations."""
        return state

    @abc.abstractmethod
    def ask(self, state: State) -> Trials:
        """Propose the next points. The first are the state's own population."""

    @abc.abstractmethod
    def tell(
        self, state: State, trials: Trials, outcome: Outcome, score: Score, running: Array
    ) -> State:
        """Take in what the trials gave. `score` ranks them by the user's own rule."""

    def restart(self, state: State) -> State:
        """Drop what was learned from values. The state's own have been dropped already.

        A population that has drawn together could not follow, so all but one is drawn anew.
        """
        size, window = len(state.values), state.space.window()
        drawn = uniform_points(state.stream, Purpose.RESTART, size, window)
        return dataclasses.replace(state, population=drawn.at[0].set(state.kept_member))

    def resize(self, state: State, needs: Needs) -> State:
        """Make room for needs that `init` was not told of. The state's shapes may change."""
        is_new = needs.noisy and state.assessment is None
        return noise.with_assessment(state, self.traits.is_model_based) if is_new else state

    def check(self, options: Options, config: Config, bounds: tuple[Any, ...]) -> None:
        """Refuse options that it cannot work with. The flat `bounds` are empty for a state."""
        return

    def best(self, state: State) -> tuple[Array, Score]:
        """Give the member to report, and its score. The state may be a batch."""
        return state.kept_member, state.kept_score

    def estimate(self, before: State, after: State, best_trial: Array) -> Array:
        """Guess at the minimum under noise, once `tell` has made `after` of `before`."""
        return best_trial

    def phase(self, state: State) -> Phase:
        return Phase(can_converge=state.age > 1)

    def report(self, state: State) -> Report:
        """The state may be a batch."""
        return Report()

    def parts_within(self, state: State, budget: int) -> frozenset[str] | None:
        """Name the parts that so many evaluations can reach from a first state; None for all."""
        return None

"""The state of a run: a pytree of plain arrays whose shapes and dtypes never change."""

import dataclasses
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from rdide_jax._jax.pytree import PyTree, pytree, select, static
from rdide_jax._jax.settings import full_width
from rdide_jax._numerics.ranking import Score, best_index, no_worse
from rdide_jax._problem.cache import Cache
from rdide_jax._problem.layout import Layout
from rdide_jax._problem.space import Space
from rdide_jax._state import archive as archives
from rdide_jax._state.archive import Archive, Front
from rdide_jax._state.assessment import Assessment
from rdide_jax._state.config import Config
from rdide_jax._state.relaxation import Slack
from rdide_jax._state.replicator import Replicator
from rdide_jax._state.trial_table import TrialTable


@pytree
class Trials:
    """The members proposed for one generation, and what their maker noted to learn from them."""

    members: Array
    notes: PyTree


@pytree
class State:
    """Everything that a run needs to go on. Under `vmap`, each array gains leading axes.

    Attributes:
        population: (NP, D), flat. Integer variables are rounded only when evaluated, and
            log-scaled ones are held as logarithms. In `extended`, each row is the best point
            that this epoch has tried in that place of a batch.
        values: (NP,), the members' objective values; NaN until they are evaluated. With several
            objectives, they are the one number that the search now makes of those.
        violations: (NP,), their total constraint violations; None without constraints.
        generation: how many populations have been evaluated, the first included.
        nfev: how many points have been evaluated.
        config: the settings.
        aux: with `has_aux`, what `fn` returned beside its value at `best_x`. With several
            objectives it has an entry for each place on the front, in no fixed order.

    The other fields are internal.
    """

    population: Array
    values: Array
    violations: Array | None
    generation: Array
    nfev: Array
    config: Config
    learned: Any  # the algorithm's own
    age: Array  # generations since the population was drawn
    space: Space
    stream: Array
    kept_member: Array  # the best point; in `published`, the best that is not in the population
    kept_score: Score
    first_best: Array  # the best feasible value of the population as it was drawn
    slack: Slack | None  # None without constraints
    pending: Trials  # what `ask` handed out
    asked: Array
    fault: Array  # the Status of an input that proved bad at run time, else RUNNING
    layout: Layout = static()
    aux: PyTree = None
    archive: Archive | None = None  # None for one objective
    assessment: Assessment | None = None  # under noise, if the algorithm has asked for it
    last_gain: Any = None  # a `LastGain`, with `patience`
    trials: TrialTable | None = None  # with `record`. No algorithm sees it
    tradeoffs: Any = None  # with several objectives, what the algorithm does about them
    # Inside a compiled call, the only parts of the algorithm that it needs to trace.
    parts: frozenset[str] | None = static(default=None)

    @property
    def nit(self) -> Array:
        """How many generations have followed the first population."""
        return jnp.maximum(self.generation - 1, 0)

    @property
    def best_x(self) -> PyTree:
        """The best point so far, with the structure of the bounds."""
        return full_width(self.layout.python_floats, _best_x, self)

    @property
    def best_value(self) -> Array:
        """The objective's value at `best_x`."""
        return full_width(self.layout.python_floats, best_score, self).value

    @property
    def front(self) -> Front | None:
        """With several objectives, the best trade-offs so far."""
        if self.archive is None:
            return None
        return full_width(self.layout.python_floats, _front, replace(self, aux=None))

    @property
    def crossover(self) -> Replicator:
        """The replicator over Cr: `weights`, and the memories `tried` (CrT) and `won` (CrW).

        A `Solver` has none.
        """
        return self.algorithm.report(self).replicators.crossover

    @property
    def memory(self) -> PyTree:
        """That of a `Solver`. In a state from `load`, it is a list of the leaves."""
        return self.algorithm.report(self).memory

    @property
    def epoch(self) -> Any:
        """What `extended` is doing, and has learned of F; None in `published`."""
        return full_width(self.layout.python_floats, _epoch, replace(self, aux=None))

    @property
    def algorithm(self) -> Any:
        return self.config.algorithm


def scores(state: State) -> Score:
    return Score(state.values, state.violations)


def tolerance_of(state: State) -> Array | None:
    """The user's, for equalities; None without constraints."""
    return None if state.slack is None else state.slack.tolerance


def best_of_run(state: State) -> tuple[Array, Score]:
    """The member to report, and its score. The state may be a batch."""
    return state.algorithm.best(state) if state.archive is None else archives.best(state.archive)


def best_score(state: State) -> Score:
    return best_of_run(state)[1]


def best_member(state: State) -> Array:
    return best_of_run(state)[0]


def with_record(state: State, trials: Trials, score: Score, wanted: Array | bool = True) -> State:
    """Put the best trial aside, if it is no worse than the point that is kept there."""
    best = best_index(score)
    member, kept = select(
        wanted & no_worse(score.take(best), state.kept_score),
        (trials.members[best], score.take(best)),
        (state.kept_member, state.kept_score),
    )
    return replace(state, kept_member=member, kept_score=kept)


def _best_x(state: State) -> PyTree:
    return state.layout.unflatten(state.space.decode(best_member(state)))


def _epoch(state: State) -> Any:
    return state.algorithm.report(state).epoch()


def _front(state: State) -> Front:
    assert state.archive is not None
    front = archives.in_order(state.archive)
    points = jax.vmap(state.space.decode, front.size.ndim, front.size.ndim)(front.x)
    return replace(front, x=state.layout.unflatten(points))


# What only the host can hold: a cache of answers, and an aux and trials of any Python objects.


@pytree
class CachedState(State):
    """As the user gets it from a run with `cache=True`. No algorithm sees one."""

    cache: Cache = static(kw_only=True)


def cache_of(state: State) -> Cache | None:
    return state.cache if isinstance(state, CachedState) else None


def with_host_parts(
    state: State, aux: PyTree, cache: Cache | None, trials: TrialTable | None = None
) -> State:
    arrays = {field.name: getattr(state, field.name) for field in dataclasses.fields(State)}
    arrays |= {"aux": aux, "trials": trials}
    return State(**arrays) if cache is None else CachedState(**arrays, cache=cache)


def bare(state: State) -> State:
    return with_host_parts(state, None, None)

"""`extended`: epochs of different searches, of whose insides it knows nothing.

Each epoch opens with a batch drawn uniformly. `prepare` then begins its search, which proposes
and learns until it says that it is over.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rdide_jax._algorithm import estimate, operators
from rdide_jax._algorithm.epoch import Portfolio, hand_over, is_at, scheduled, searches_in_use
from rdide_jax._algorithm.relaxation import tighten
from rdide_jax._algorithm.searches.interface import Batch, Kind, Search, View
from rdide_jax._algorithm.state import State, Trials, scores
from rdide_jax._base.arithmetic import ordered_sum
from rdide_jax._base.lanes import when
from rdide_jax._base.pytree import PyTree, T, select
from rdide_jax._base.random import Purpose
from rdide_jax._base.ranking import Score, best_index, no_worse, total_violation
from rdide_jax._domain.outcome import Outcome
from rdide_jax._domain.space import unit_lengths

DRAWING = "drawing"  # the stage that opens an epoch. The others are named for their searches
_LEAP = 0.01  # of a half-width: a better point that is nearer is the same one, polished


def first_portfolio(
    state: State, limit_count: int, noisy: bool, residuals: bool, has_x0: bool
) -> State:
    """Give a state that has none, or one for another kind of problem, its searches."""
    kinds, dtype = scheduled(state.config), state.population.dtype
    portfolio = Portfolio(
        memories={},
        position=jnp.int32(0),
        fresh=jnp.array(False),
        spent=jnp.zeros(len(kinds), dtype),
        informed=jnp.full(len(kinds), not has_x0),
        start=state.kept_member,
        start_score=state.kept_score,
        sizes=jnp.ones(limit_count, state.values.dtype) if limit_count else None,
        violations=state.violations,
        assessment=estimate.first_assessment(state.kept_member, state.first_best, state.generation)
        if noisy
        else None,
        residuals=residuals,
    )
    view = _view(replace(state, learned=portfolio))
    usable = [kind for kind in kinds if kind.search.suits(view)] or kinds
    blanks = {kind.search.name: kind.search.blank(view) for kind in usable}
    portfolio = replace(
        portfolio,
        memories={name: memory for name, (memory, _) in blanks.items()},
        position=_opening(view, usable, has_x0),
    )
    pending = Trials(
        jnp.zeros_like(state.population), {name: notes for name, (_, notes) in blanks.items()}
    )
    return replace(
        state, learned=portfolio, pending=pending, asked=jnp.array(False), age=jnp.int32(0)
    )


def _opening(view: View, usable: list[Kind], has_x0: bool) -> Array:
    """The place in the schedule of the run's first search."""
    kinds, plain = scheduled(view.config), not (view.limit_count or view.residuals)
    # Choices are the mark of tuning, whose rough objectives waste a short run's probes.
    tunes = plain and view.categorical is not None
    openers = [kind for kind in usable if not (tunes and kind.probes)] or usable
    first = next((kind for kind in openers if has_x0 and kind.stays_near), openers[0])
    position = jnp.int32(kinds.index(first))
    if view.integer is None or has_x0 or not plain:
        return position
    counter = next((kind for kind in openers if kind.counts), first)
    return jnp.where(2 * view.integer.sum() > view.dimension, kinds.index(counter), position)


def estimates(state: State) -> bool:
    """Whether the best point is an estimate under noise."""
    return isinstance(state.learned, Portfolio) and state.learned.assessment is not None


def can_converge(state: State) -> Array:
    """Whether the spread of the population says that the run has converged."""
    portfolio, kinds = state.learned, scheduled(state.config)
    if not any(search.contracts for search in searches_in_use(portfolio, state.config)):
        return (state.age == 0) & (state.generation > 0)  # judge it as its search left it
    return is_at(portfolio.position, [kind.search.contracts for kind in kinds]) & (state.age > 1)


def stages(state: State) -> dict[str, Array]:
    """For each stage that a run can be in, whether it is."""
    searches = searches_in_use(state.learned, state.config)
    return {DRAWING: state.age == 0} | {
        search.name: _has_turn(state, search) & (state.age > 0) for search in searches
    }


def prepare(state: State, stage: str | None) -> State:
    portfolio = state.learned

    def begin(search: Search, memory: PyTree) -> PyTree:
        view = _view(state)
        drawn = Batch(state.population / view.unit[None], Score(state.values, portfolio.violations))
        news = ~portfolio.informed[portfolio.position]
        return search.begin(memory, view, drawn, news, _settings(state, search))

    memories = dict(portfolio.memories)
    for search in searches_in_use(portfolio, state.config):
        due, old = portfolio.fresh & _has_turn(state, search), memories[search.name]
        memories[search.name] = _during(stage, DRAWING, due, partial(begin, search), old)
    return replace(
        state, learned=replace(portfolio, memories=memories, fresh=jnp.zeros_like(portfolio.fresh))
    )


def propose(state: State, stage: str | None) -> Trials:
    portfolio, view, box = state.learned, _view(state), state.space.search_box

    def draw(_: Array) -> Array:
        points = operators.uniform_points(state.stream, Purpose.RESTART, view.size, box)
        return jnp.where(state.generation == 0, state.population, points)

    def ask(search: Search, old: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
        points, notes = search.propose(portfolio.memories[search.name], view)
        chex.assert_trees_all_equal_shapes_and_dtypes((points, notes), old)
        return operators.clamp(points * view.unit[None], box), notes

    members, notes = jax.tree.map(jnp.zeros_like, (state.pending.members, state.pending.notes))
    members = _during(stage, DRAWING, state.age == 0, draw, members)
    for search in searches_in_use(portfolio, state.config):
        old = members, notes[search.name]
        members, notes[search.name] = _during(
            stage, search.name, _is_searching(state, search), partial(ask, search), old
        )
    if portfolio.assessment is not None:
        members = jnp.where(_is_assessing(state), portfolio.assessment.candidate[None], members)
    return Trials(members, notes)


def learn(
    state: State, trials: Trials, outcome: Outcome, score: Score, running: Array, stage: str | None
) -> State:
    """The searches' memories change only if it is `running`."""
    after = _learn_to_search(state, trials, outcome, score, running, stage)
    if not estimates(state):
        return after
    assessment, mean, reported = estimate.assess(
        state.learned.assessment, score, state.generation, state.kept_score
    )
    member, kept = select(
        reported, (assessment.candidate, mean), (state.kept_member, state.kept_score)
    )
    assessed = replace(
        state,
        learned=replace(state.learned, assessment=assessment),
        kept_member=member,
        kept_score=kept,
    )
    after = _with_candidate(after, state, trials, score)
    return select(_is_assessing(state), with_memories_of(after, assessed), after)


def with_memories_of(source: State, state: State) -> State:
    """So that a select between the two need not write every search's memory again."""
    return replace(state, learned=replace(state.learned, memories=source.learned.memories))


def _learn_to_search(
    state: State, trials: Trials, outcome: Outcome, score: Score, running: Array, stage: str | None
) -> State:
    drawn = state.age == 0 if stage is None else jnp.array(stage == DRAWING)
    state, batch = _as_searches_see_it(state, trials, outcome, score)
    portfolio, view = state.learned, _view(state)

    def tell(search: Search, old: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
        return search.learn(old[0], view, batch, trials.notes[search.name])

    memories, over = dict(portfolio.memories), jnp.array(False)
    for search in searches_in_use(portfolio, state.config):
        old = memories[search.name], over
        memories[search.name], over = _during(
            stage, search.name, running & _is_searching(state, search), partial(tell, search), old
        )

    # Under noise, a survivor would only be a lucky draw.
    won = drawn | estimates(state) | no_worse(score, scores(state))
    survivors, best = select(won, score, scores(state)), best_index(score)
    is_record = (
        state.generation == 0 if estimates(state) else no_worse(score.take(best), state.kept_score)
    )
    member, kept = select(
        is_record, (trials.members[best], score.take(best)), (state.kept_member, state.kept_score)
    )
    state = replace(
        state,
        population=jnp.where(won[:, None], trials.members, state.population),
        values=survivors.value,
        violations=survivors.violation,
        kept_member=member,
        kept_score=kept,
        age=state.age + 1,
    )
    portfolio = replace(portfolio, memories={}, fresh=drawn)
    if stage != DRAWING:
        portfolio = when(over, partial(_end_epoch, state), portfolio, branch=stage is None)
    return replace(
        state, learned=replace(portfolio, memories=memories), age=jnp.where(over, 0, state.age)
    )


def _end_epoch(state: State, portfolio: Portfolio) -> Portfolio:
    lower, upper = state.space.search_box
    improved = ~no_worse(portfolio.start_score, state.kept_score)
    moved = (
        jnp.abs(state.kept_member / 2 - portfolio.start / 2) > _LEAP / 2 * (upper / 2 - lower / 2)
    ).any()
    spent = state.age.astype(portfolio.spent.dtype) * len(state.values)
    usable = np.array(
        [kind.search.name in state.learned.memories for kind in scheduled(state.config)]
    )
    discrete = state.space.integer is not None
    portfolio = hand_over(
        portfolio, state.config, usable, spent, improved, improved & moved, discrete
    )
    return replace(portfolio, start=state.kept_member, start_score=state.kept_score)


def _as_searches_see_it(
    state: State, trials: Trials, outcome: Outcome, score: Score
) -> tuple[State, Batch]:
    """Free of units, and with each constraint divided by its size in the run's first batch."""
    points = trials.members / unit_lengths(state.space.search_box)[None]
    if state.slack is None or (limits := outcome.limits(state.slack.tolerance)) is None:
        return state, Batch(points, score, None, outcome.residuals)
    room = len(state.learned.sizes)
    if limits.shape[1] > room:  # a state cannot grow inside the user's loop
        limits = jnp.concatenate(
            [limits[:, : room - 1], limits[:, room - 1 :].max(axis=1, keepdims=True)], axis=1
        )
    sizes = ordered_sum(jnp.where(jnp.isfinite(limits), jnp.abs(limits), 0) / len(limits))
    sizes = jnp.pad(jnp.where(sizes > 0, sizes, 1), (0, room - len(sizes)), constant_values=1)
    sizes = jnp.where(state.generation == 0, sizes, state.learned.sizes)
    limits = limits / sizes[None, : limits.shape[1]]
    violation = total_violation(limits)
    state = replace(state, learned=replace(state.learned, sizes=sizes, violations=violation))
    if outcome.equalities is not None and state.slack is not None:
        state = replace(
            state, slack=tighten(state.slack, violation, state.age == 0, state.layout.size)
        )
    return state, Batch(points, Score(score.value, violation), limits, outcome.residuals)


def _with_candidate(state: State, before: State, trials: Trials, score: Score) -> State:
    """Note the point to assess next: the search's estimate, or for want of one its best trial."""
    portfolio, view = state.learned, _view(state)
    candidate = trials.members[best_index(score)]
    for search in searches_in_use(portfolio, state.config):
        if search.estimate is not None:
            point = search.estimate(portfolio.memories[search.name], view) * view.unit
            point = operators.clamp(point[None], state.space.search_box)[0]
            candidate = jnp.where(_is_searching(before, search), point, candidate)
    # An epoch's last estimate is its best, so it is assessed at once.
    due = jnp.where(state.age == 0, before.generation + 1, portfolio.assessment.due)
    same_epoch = portfolio.assessment.same_epoch & ((before.age > 0) | (before.generation == 0))
    assessment = replace(portfolio.assessment, candidate=candidate, due=due, same_epoch=same_epoch)
    return replace(state, learned=replace(portfolio, assessment=assessment))


def _view(state: State) -> View:
    portfolio, (lower, upper) = state.learned, state.space.search_box
    unit = unit_lengths((lower, upper))
    return View(
        box=(lower / unit, upper / unit),
        stream=state.stream,
        age=state.age,
        opening=state.generation <= 1,
        record=state.kept_member / unit,
        record_score=_feasible_or_not(state.kept_score),
        first_best=state.first_best,
        allowance=None if state.slack is None else state.slack.allowance,
        config=state.config,
        space=state.space,
        unit=unit,
        size=len(state.values),
        limit_count=0 if portfolio.sizes is None else len(portfolio.sizes),
        noisy=portfolio.assessment is not None,
        residuals=portfolio.residuals,
    )


def _feasible_or_not(score: Score) -> Score:
    """The user's measure of violation is not the searches', so they learn only if there is any."""
    if score.violation is None:
        return score
    return Score(score.value, jnp.where(score.violation > 0, jnp.inf, score.violation))


def _during(stage: str | None, own: str, wanted: Array, update: Callable[[T], T], value: T) -> T:
    """`update(value)` in its `own` stage. If the stage is not known, where it is `wanted`."""
    if stage is None:
        return when(wanted, update, value)
    return when(wanted, update, value, branch=False) if stage == own else value


def _has_turn(state: State, search: Search) -> Array:
    return is_at(
        state.learned.position, [kind.search is search for kind in scheduled(state.config)]
    )


def _is_searching(state: State, search: Search) -> Array:
    searching = _has_turn(state, search) & (state.age > 0)
    return searching & ~_is_assessing(state) if estimates(state) else searching


def _is_assessing(state: State) -> Array:
    return estimate.is_due(state.learned.assessment, state.generation)


def _settings(state: State, search: Search) -> Any:
    """The running epoch's settings, as arrays. Other searches' places repeat this one's."""
    kinds = scheduled(state.config)
    own = next(kind.settings for kind in kinds if kind.search is search)

    def pick(*column: Any) -> Array:
        dtype = bool if all(isinstance(entry, bool) for entry in column) else state.population.dtype
        return operators.look_up(jnp.array(column, dtype), state.learned.position)

    return jax.tree.map(pick, *(kind.settings if kind.search is search else own for kind in kinds))

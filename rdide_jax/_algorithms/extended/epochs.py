"""Running the searches of `extended`, of whose insides this module knows nothing.

Each epoch opens with a batch that is drawn uniformly. Its search then begins from that batch, and
proposes and learns until it says that it is over. In a batch of runs, each is in its own search.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from rdide_jax._algorithms import operators
from rdide_jax._algorithms.extended import plateau, roughness, step_sizes
from rdide_jax._algorithms.extended.kinds import (
    Landscape,
    every_finding,
    first_draws,
    is_default,
    style_of,
)
from rdide_jax._algorithms.extended.schedule import (
    Portfolio,
    contracting_places,
    hand_over,
    is_at,
    kinds_within,
    opening,
    scheduled,
    usable_places,
)
from rdide_jax._algorithms.interface import Needs
from rdide_jax._algorithms.searches import integers
from rdide_jax._algorithms.searches.ending import is_spent, note_period
from rdide_jax._algorithms.searches.interface import BASIN_RADIUS, Batch, Search, View
from rdide_jax._jax.lanes import when
from rdide_jax._jax.pytree import PyTree, select
from rdide_jax._numerics.random import Purpose
from rdide_jax._numerics.ranking import Score, best_index, no_worse
from rdide_jax._state.relaxation import has_equalities
from rdide_jax._state.state import State, Trials, scores, with_record

# With a step size, the window of the restarts widens by its first width whenever the run has spent
# so many evaluations for each variable.
_WIDENING_TIME = 300
DRAWING = "drawing"  # the part that opens an epoch. Each search is another
_BESIDE = 1e-5  # half-widths


def first_state(
    state: State, needs: Needs, x0: Array | None, names: frozenset[str] | None = None
) -> State:
    """Give a state blank searches: those with these `names`, or else those that suit it."""
    kinds, dtype = scheduled(state.config), state.population.dtype
    portfolio = Portfolio(
        memories={},
        position=jnp.int32(0),
        fresh=jnp.array(False),
        spent=jnp.zeros(len(kinds), dtype),
        has_seen_record=jnp.full(len(kinds), x0 is None),
        start=state.kept_member if state.space.spread is None else state.space.spread.origin,
        start_score=state.kept_score,
        sizes=jnp.ones(needs.limit_count, state.values.dtype) if needs.limit_count else None,
        violations=state.violations,
        residuals=needs.residuals,
        roughness=jnp.array(0 if needs.noisy else roughness.UNKNOWN, state.values.dtype),
        contracted=jnp.array(False),
        last_span=jnp.array(jnp.inf, state.values.dtype),
        starts=x0,
        log_weights=jnp.zeros(len(kinds), dtype),
        correction=None,
    )
    state = replace(state, learned=portfolio)
    view, landscape = view_of(state), landscape_of(state)
    is_named = not is_default(state.config)
    suited = [
        kind
        for kind in kinds
        if kind.suits(landscape) and (is_named or kind.suits_by_default(landscape))
    ]
    if names is not None:
        suited = [kind for kind in kinds if kind.search.name in names]
    searches = dict.fromkeys(kind.search for kind in suited or kinds)
    blanks = {search.name: search.blank(styled(view, state, search)) for search in searches}
    portfolio = replace(
        portfolio,
        memories={name: blanks[name][0] for name in blanks},
        correction=step_sizes.first_correction(landscape, portfolio.start),
    )
    position = opening(portfolio, state.config, landscape._replace(starts=_given(portfolio)))
    return replace(
        state,
        learned=replace(portfolio, position=position),
        pending=Trials(
            jnp.zeros_like(state.population), {name: blanks[name][1] for name in blanks}
        ),
        asked=jnp.array(False),
        age=jnp.int32(0),
    )


def restarted(state: State) -> State:
    """A state whose searches start again, as from an `x0` at its best point."""
    old = state.learned
    portfolio = replace(
        old,
        position=opening(old, state.config, landscape_of(state)._replace(starts=1)),
        fresh=jnp.array(False),
        contracted=jnp.array(False),
        log_weights=jnp.zeros_like(old.log_weights),
        spent=jnp.zeros_like(old.spent),
        has_seen_record=jnp.zeros_like(old.has_seen_record),
        start=state.kept_member,
        start_score=state.kept_score,
    )
    return replace(state, learned=portfolio)


def begin(state: State, running: Array) -> State:
    """Start the search whose drawn batch has just come in."""
    portfolio, view = state.learned, view_of(state)
    if state.space.spread is not None:
        # Under noise, no draw is the run's best until it is assessed.
        has_left = plateau.was_met(state, opening_batches(state) + 1)
        view = replace(view, record=jnp.where(has_left, portfolio.start / view.unit, view.record))

    def begun(search: Search) -> PyTree:
        scores = Score(state.values, portfolio.violations)
        if not _is_noisy(state):
            mixed = view.opening & (opening_batches(state) > 1)
            scores = select(mixed, scores, roughness.without_line(scores, view))
        drawn = Batch(state.population / view.unit[None], scores)
        is_new_record = ~portfolio.has_seen_record[portfolio.position]
        own = styled(view, state, search)
        own = _beside_known(state, own) if search.evaluates_its_start else own
        return search.init(
            portfolio.memories[search.name], own, drawn, is_new_record, _settings(state, search)
        )

    def all_begun() -> dict[str, PyTree]:
        memories = dict(portfolio.memories)
        for search in _searches(state):
            own = due & _has_turn(state, search)
            memories[search.name] = when(own, partial(begun, search), memories[search.name])
        return memories

    due = running & portfolio.fresh
    memories = when(due, all_begun, portfolio.memories)
    return replace(
        state, learned=replace(portfolio, memories=memories, fresh=portfolio.fresh & ~due)
    )


def propose(state: State) -> Trials:
    view, box = view_of(state), state.space.search_box

    def drawn() -> Array:
        window = view.window[0] * view.unit, view.window[1] * view.unit
        window = plateau.window(state, opening_batches(state), window)
        points = operators.uniform_points(state.stream, Purpose.RESTART, view.size, window)
        points = jnp.where(state.generation == 0, state.population, points)
        if not _is_noisy(state):
            points = operators.clamp(
                roughness.with_line(points / view.unit[None], view) * view.unit[None], box
            )
        if (correction := state.learned.correction) is not None:
            points = jnp.where(correction.rounds > 0, step_sizes.probes(state), points)
        if (starts := state.learned.starts) is None:
            return points
        places = state.generation * view.size + jnp.arange(view.size, dtype=jnp.int32)
        given = operators.rows(starts, jnp.minimum(places, len(starts) - 1))
        return jnp.where((places < len(starts))[:, None], given, points)

    def proposed(search: Search) -> tuple[Array, PyTree]:
        points, notes = search.ask(state.learned.memories[search.name], styled(view, state, search))
        return operators.clamp(points * view.unit[None], box), notes

    members, notes = jax.tree.map(jnp.zeros_like, (state.pending.members, state.pending.notes))
    for search in _searches(state):
        members, notes[search.name] = when(
            _is_searching(state, search),
            partial(proposed, search),
            (members, notes[search.name]),
        )
    if _is_traced(state, DRAWING):
        members = when(state.age == 0, drawn, members)
    return Trials(members, notes)


def with_survivors(state: State, trials: Trials, score: Score, running: Array) -> State:
    """Keep the run's best point, and for each place in a batch, the best of this epoch."""
    opens = state.generation < opening_batches(state)
    is_first = (state.age == 0) & ~opens  # before the opening, no member has a value to beat
    is_noisy = _is_noisy(state)  # then a survivor, or a record, would only be a lucky draw
    won = running & (is_noisy | is_first | no_worse(score, scores(state)))
    survivors = select(won, score, scores(state))
    return replace(
        state if is_noisy else with_record(state, trials, score, running),
        population=jnp.where(won[:, None], trials.members, state.population),
        values=survivors.value,
        violations=survivors.violation,
    )


def learn(state: State, trials: Trials, batch: Batch, running: Array) -> State:
    """Teach the running search, and hand over to the next if it is over."""
    portfolio, view = state.learned, view_of(state)

    def told(search: Search) -> tuple[PyTree, Array]:
        memory, own = portfolio.memories[search.name], styled(view, state, search)
        memory, over = search.tell(memory, own, batch, trials.notes[search.name])
        if _is_noisy(state) and search.estimate:
            # Values that agree are a sign that luck cannot give.
            over = is_spent(batch.scores, view)
        return memory, over

    memories, over = dict(portfolio.memories), jnp.array(False)
    for search in _searches(state):
        has_turn, old = running & _is_searching(state, search), (memories[search.name], over)
        memories[search.name], over = when(has_turn, partial(told, search), old)
    portfolio, searching = replace(portfolio, memories=memories), running & (state.age > 0)
    if any(search.contracts for search in _searches(state)) and _may_stagnate(state):
        watched = searching & is_at(portfolio.position, contracting_places(state.config))
        span, stagnates = note_period(
            portfolio.last_span, batch.scores, view, portfolio.spent.sum()
        )
        portfolio = replace(portfolio, last_span=jnp.where(watched, span, portfolio.last_span))
        over |= watched & stagnates
    state = replace(state, learned=portfolio)
    state = replace(state, age=state.age + searching.astype(jnp.int32))
    if _is_traced(state, DRAWING):
        state = _after_drawing(state, view, batch, running & ~searching)
    return when(over, partial(_with_next_epoch, state, view), state) if _searches(state) else state


def _after_drawing(state: State, view: View, batch: Batch, drawn: Array) -> State:
    """Take in a batch that no search proposed: uniform points, or probes of the step size."""
    if (correction := state.learned.correction) is not None:
        probed = drawn & (correction.rounds > 0)
        correction = when(
            probed, partial(step_sizes.after_probes, state, batch.scores.value), correction
        )
        state = replace(state, learned=replace(state.learned, correction=correction))
        drawn &= ~probed
    return when(drawn, partial(_after_draw, state, view, batch), state)


def can_converge(state: State) -> Array:
    contracts = contracting_places(state.config)
    if not usable_places(state.learned, state.config)[contracts].any():
        return (state.age == 0) & (state.generation > 0)  # judge it as its search left it
    just_ended = state.learned.contracted & (state.age == 0)  # the population is still its own
    return just_ended | (is_at(state.learned.position, contracts) & (state.age > 1))


def estimate(state: State, otherwise: Array) -> Array:
    """The running search's best guess at the minimum, if it makes one."""
    view = view_of(state)
    for search in _searches(state):
        if search.estimate is not None:
            point = search.estimate(state.learned.memories[search.name], view) * view.unit
            point = operators.clamp(point[None], state.space.search_box)[0]
            otherwise = jnp.where(_is_searching(state, search), point, otherwise)
    return otherwise


def searches_within(state: State, budget: int) -> set[str]:
    """The names of those that may get a turn, in a run of this budget from this first state."""
    known = landscape_of(state)._replace(starts=_given(state.learned))
    budget += len(state.values)  # a batch with `x0_values` is charged to a search, but not counted
    return {
        kind.search.name
        for landscape in every_finding(known)
        for kind in kinds_within(state.learned, state.config, landscape, budget)
    }


def view_of(state: State) -> View:
    portfolio, (lower, upper) = state.learned, state.space.search_box
    unit, spent = state.space.unit, portfolio.spent.sum()
    widening = 1 + spent / (_WIDENING_TIME * unit.size)
    if portfolio.correction is not None:
        widening *= portfolio.correction.factors
    window = state.space.window(widening, portfolio.start)
    is_opening = state.generation <= opening_batches(state)
    return View(
        box=(lower / unit, upper / unit),
        window=(window[0] / unit, window[1] / unit),
        stream=state.stream,
        age=state.age,
        opening=is_opening,
        at_origin=is_opening & _is_noisy(state),  # the best of the first batch is only a lucky one
        record=state.kept_member / unit,
        record_score=_feasible_or_not(state.kept_score),
        earlier_best=portfolio.start_score.feasible_value,
        first_best=state.first_best,
        roughness=jnp.maximum(portfolio.roughness, 0),
        allowance=None if state.slack is None else state.slack.allowance,
        config=state.config,
        space=state.space,
        unit=unit,
        size=len(state.values),
        limit_count=0 if portfolio.sizes is None else len(portfolio.sizes),
    )


def landscape_of(state: State) -> Landscape:
    portfolio, space, dimension = state.learned, state.space, state.layout.size
    schedule = state.config.extension.schedule if state.config.extension else ()
    return Landscape(
        dimension=dimension,
        batch_size=len(state.values),
        residuals=portfolio.residuals,
        constraints=portfolio.sizes is not None,
        integers=space.integer is not None,
        noisy=_is_noisy(state),
        step_size=space.spread is not None,
        choices=space.categorical is not None,
        hops="hopping" in schedule,
        mostly_integers=space.integer is not None and 2 * space.integer.sum() > dimension,
        equalities=has_equalities(state.slack),
        roughness=jnp.maximum(portfolio.roughness, 0),
    )


def opening_batches(state: State) -> int:
    """The run's first epoch draws until all of `x0` is in, with a line that measures roughness."""
    count = _given(state.learned)
    if not _is_noisy(state):
        count = (count or first_draws(landscape_of(state))) + roughness.LINE
    return max(-(-count // len(state.values)), 1)


def styled(view: View, state: State, search: Search) -> View:
    return replace(view, style=style_of(search, landscape_of(state)))


def _is_noisy(state: State) -> bool:
    return state.assessment is not None


def _given(portfolio: Portfolio) -> int:
    return 0 if portfolio.starts is None else len(portfolio.starts)


def _beside_known(state: State, view: View) -> View:
    """Start beside a best point that came with `x0_values`, so as not to pay for it again."""
    if (starts := state.learned.starts) is None:
        return view
    unpaid = state.nfev // view.size < state.generation
    moves = unpaid & (starts == state.kept_member[None]).all(axis=1).any()
    step = jnp.where(view.record > view.window[0] + view.half, -_BESIDE, _BESIDE)
    beside = view.record + step.astype(view.half.dtype) * view.half
    beside = integers.where_whole(view, view.record, beside)
    return replace(view, record=jnp.where(moves, beside, view.record))


def _after_draw(state: State, view: View, batch: Batch) -> State:
    """Measure the roughness, and choose the run's first search by it."""
    portfolio = state.learned
    left = opening_batches(state) - 1 - state.generation
    if not _is_noisy(state):
        level = jnp.where(
            left > 0, portfolio.roughness, roughness.updated(portfolio.roughness, batch, view)
        )
        landscape = landscape_of(state)._replace(starts=_given(portfolio), roughness=level)
        position = jnp.where(
            left == 0, opening(portfolio, state.config, landscape), portfolio.position
        )
        portfolio = replace(portfolio, roughness=level, position=position)
    begins = left <= 0
    if state.space.spread is not None:
        begins &= ~plateau.is_flat(state)
        best = batch.points[best_index(batch.scores)] * view.unit
        has_left = begins & plateau.was_met(state, opening_batches(state))
        portfolio = replace(portfolio, start=jnp.where(has_left, best, portfolio.start))
    return replace(state, learned=replace(portfolio, fresh=begins), age=begins.astype(jnp.int32))


def _with_next_epoch(state: State, view: View) -> State:
    portfolio = state.learned
    improved = ~no_worse(portfolio.start_score, state.kept_score)
    moved = (jnp.abs(view.record - portfolio.start / view.unit) > BASIN_RADIUS * view.half).any()
    spent = state.age.astype(portfolio.spent.dtype) * view.size
    portfolio = hand_over(
        portfolio, state.config, landscape_of(state), spent, improved, improved & moved
    )
    portfolio = replace(
        portfolio,
        start=state.kept_member,
        start_score=state.kept_score,
        correction=step_sizes.due(portfolio.correction),
    )
    return replace(state, learned=portfolio, age=jnp.int32(0))


def _feasible_or_not(score: Score) -> Score:
    """The user's measure of violation is not the searches', so they learn only if there is any."""
    if score.violation is None:
        return score
    return Score(score.value, jnp.where(score.violation > 0, jnp.inf, score.violation))


def _searches(state: State) -> list[Search]:
    found = dict.fromkeys(kind.search for kind in scheduled(state.config))
    return [
        search
        for search in found
        if search.name in state.learned.memories and _is_traced(state, search.name)
    ]


def _is_traced(state: State, part: str) -> bool:
    return state.parts is None or part in state.parts


def _may_stagnate(state: State) -> bool:
    """Whether values can show that, and a search takes up the point where an epoch is cut short."""
    finishes = [kind.finishes for kind in scheduled(state.config)]
    return not _is_noisy(state) and any(usable_places(state.learned, state.config)[finishes])


def _has_turn(state: State, search: Search) -> Array:
    places = [kind.search is search for kind in scheduled(state.config)]
    return is_at(state.learned.position, places)


def _is_searching(state: State, search: Search) -> Array:
    return _has_turn(state, search) & (state.age > 0)


def _settings(state: State, search: Search) -> Any:
    """The running epoch's settings, as arrays. Other searches' places repeat this one's."""
    kinds = scheduled(state.config)
    own = next(kind.settings for kind in kinds if kind.search is search)

    def pick(*column: Any) -> Array:
        dtype = bool if all(isinstance(entry, bool) for entry in column) else state.population.dtype
        return operators.rows(jnp.array(column, dtype), state.learned.position)

    return jax.tree.map(pick, *(kind.settings if kind.search is search else own for kind in kinds))

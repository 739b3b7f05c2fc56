"""`costly`: a model of all that was seen chooses each point. Its parts are in `surrogate/`.

The state holds only observations. The model is fitted anew whenever points are wanted, so they
may arrive in any order and any number.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from rdide_jax._algorithms.costly import choice, cube, model
from rdide_jax._algorithms.costly.observations import CAPACITY, Observations, nothing_seen, remember
from rdide_jax._algorithms.interface import Algorithm, Needs, Phase, Report, Traits
from rdide_jax._algorithms.operators import clamp
from rdide_jax._jax.pytree import is_among, pytree, select
from rdide_jax._numerics import random
from rdide_jax._numerics.ranking import Score, best_index
from rdide_jax._problem.layout import has_infinite
from rdide_jax._problem.options import Options
from rdide_jax._problem.outcome import Outcome
from rdide_jax._problem.ranges import read_count
from rdide_jax._state import replicator
from rdide_jax._state.config import CROSSOVER_RATES, FLOOR, SCALE_FACTOR, Config
from rdide_jax._state.replicator import Replicators
from rdide_jax._state.state import State, Trials, tolerance_of, with_record

MOST_VARIABLES = 50


def costly(population_size: int = 1) -> Config:
    """The configuration for tens to a few hundred evaluations. It may improve by release.

    It fits a Gaussian process to what it has seen, and evaluates next where the expected
    improvement is greatest. Differential evolution finds that point. This takes some hundredths
    of a second, so it pays when an evaluation takes longer. It needs a box, and takes up to 50
    variables. Its default budget is 200 evaluations.

    Args:
        population_size: how many points to evaluate at a time. They all differ.

    >>> wave = lambda x: jnp.sin(3 * x[0]) + (x[0] - 0.5) ** 2 + (x[1] - 1) ** 2
    >>> result = rdide_jax.run(wave, [-3, -3], 3, key=0, config=rdide_jax.costly(), target=-0.14)
    >>> bool(result.success), bool(result.nfev < 50)
    (True, True)
    """
    return Config(
        crossover_rates=CROSSOVER_RATES.read([0.2, 0.5, 0.9], ndim=1),
        scale_factors=SCALE_FACTOR.read([0.6], ndim=1),
        floor=FLOOR.read(0.1),
        population_size=read_count("population_size", population_size, 1),
        memory_length=4,
        algorithm=Costly(),
    )


@pytree
class Study:
    """All that `costly` has learned."""

    seen: Observations
    starts: Array | None  # the points of `x0`, which are evaluated before all others
    started: Array | None


class Costly(Algorithm):
    traits = Traits("costly()", is_model_based=True, budget=CAPACITY)

    def check(self, options: Options, config: Config, bounds: tuple[Any, ...]) -> None:
        if options.step_size is not None or has_infinite(bounds):
            raise ValueError(
                "config=costly() models a whole box, so lower and upper must be finite, and it "
                "takes no step_size. Otherwise use extended()."
            )
        if options.tolerance is not None:
            raise ValueError(
                "config=costly() has no population that could converge, so it takes no tolerance. "
                "Use max_evaluations, target or a callback."
            )
        if bounds and len(bounds[0]) > MOST_VARIABLES:
            raise ValueError(
                f"config=costly() takes up to {MOST_VARIABLES} variables, but lower and upper hold "
                f"{len(bounds[0])}. Use extended()."
            )

    def init(self, blank: State, needs: Needs, x0: Array | None) -> State:
        dtype = blank.values.dtype
        started = None if x0 is None else jnp.zeros(len(x0), bool)
        study = Study(nothing_seen(blank.space, needs, dtype), x0, started)
        return self.resize(replace(blank, learned=study), needs)

    def ask(self, state: State) -> Trials:
        size, fitted = len(state.values), _model(state, len(state.values))

        def add(place: Array, members: Array) -> Array:
            waiting = jnp.arange(size, dtype=jnp.int32) < place
            return members.at[place].set(_next(state, fitted, members, waiting, place))

        return Trials(lax.fori_loop(jnp.int32(0), jnp.int32(size), add, state.population), None)

    def tell(
        self, state: State, trials: Trials, outcome: Outcome, score: Score, running: Array
    ) -> State:
        """The population is the latest points. There may be any number of trials."""
        study, members, size = state.learned, trials.members, len(state.values)
        tolerance, every = tolerance_of(state), jnp.ones(len(members), bool)
        seen = remember(study.seen, state.space, members, outcome, tolerance, every)
        started = None if study.starts is None else study.started | is_among(study.starts, members)

        if state.archive is not None:  # it keeps the best points, so any one value will do here
            score = score._replace(value=score.value[:, 0])

        def latest(old: Array | None, new: Any) -> Any:
            return None if old is None else jnp.concatenate([old, new])[-size:]

        after = replace(
            state,
            population=latest(state.population, members),
            values=latest(state.values, score.value),
            violations=latest(state.violations, score.violation),
            learned=replace(study, seen=seen, started=started),
            age=state.age + 1,
        )
        return select(running, with_record(after, trials, score), state)

    def estimate(self, before: State, after: State, best_trial: Array) -> Array:
        """Pick, of the points that it has seen, the one that the model is surest of."""
        fitted, seen = _model(after, 0), after.learned.seen
        means, deviations = (part[:, 0] for part in fitted.predict(fitted.gaps(fitted.points)))
        # A point that was tried once, and was lucky, is not yet believed.
        bounds = jnp.where(fitted.known, means + deviations, jnp.nan)
        violations = (
            None if seen.violations is None else jnp.nan_to_num(seen.violations, nan=jnp.inf)
        )
        best = best_index(Score(bounds, violations))
        member = cube.members_at(after.space, seen.points[best][None])[0]
        return jnp.where(fitted.known.any(), member, best_trial)

    def restart(self, state: State) -> State:
        blank = self.init(state, _needs_of(state), None)
        return replace(state, learned=replace(state.learned, seen=blank.learned.seen))

    def phase(self, state: State) -> Phase:
        return Phase(can_converge=False)

    def report(self, state: State) -> Report:
        """Each choice of a point learns its own, which is not kept."""
        config = state.config
        return Report(Replicators(replicator.unused(config.crossover_rates, config.memory_length)))

    def resize(self, state: State, needs: Needs) -> State:
        if needs.noisy:  # a point may then be tried again
            seen = replace(state.learned.seen, taken=None)
            state = replace(state, learned=replace(state.learned, seen=seen))
        return super().resize(state, needs)


def ask_one(state: State, pending: Array, waiting: Array, place: Array) -> Array:
    """Choose a member for row `place` of `pending`, whose `waiting` rows are being evaluated."""
    return _next(state, _model(state, len(pending)), pending, waiting, place)


def with_results(state: State, points: Array, outcome: Outcome, known: Array) -> State:
    """Remember the `known` rows of `points` and `outcome`, for a caller that keeps them itself."""
    space = state.space
    members = clamp(space.encode(points), space.search_box)
    seen = remember(state.learned.seen, space, members, outcome, tolerance_of(state), known)
    return replace(state, learned=replace(state.learned, seen=seen))


def screening(
    state: State, pending: Array, waiting: Array, place: Array, judged: Any = 0
) -> tuple[choice.Acquisition, choice.Candidates]:
    """`ask_one`, for the host to finish. It judges the first `judged` constraints itself."""
    fitted = _model(state, len(pending))
    if (has_limit := fitted.has_limit) is not None:
        columns = jnp.arange(len(has_limit), dtype=jnp.int32)
        # The last column may stand for several.
        fitted = fitted._replace(
            has_limit=has_limit & (columns >= jnp.minimum(judged, columns[-1]))
        )
    acquisition = replace(_acquisition(state, fitted, pending, waiting), is_screened=True)
    return acquisition, acquisition.first(_stream(state, place))


def or_next_start(state: State, member: Array, pending: Array, waiting: Array) -> Array:
    """The points of `x0` come before any other."""
    if (study := state.learned).starts is None:
        return member
    done = study.started | is_among(study.starts, jnp.where(waiting[:, None], pending, jnp.nan))
    return jnp.where(done.all(), member, study.starts[jnp.argmin(done)])


def _needs_of(state: State) -> Needs:
    seen = state.learned.seen
    return Needs(
        limit_count=0 if seen.limits is None else seen.limits.shape[1],
        noisy=state.assessment is not None,
        objectives=seen.values.shape[1],
    )


def _model(state: State, room: int) -> model.Model:
    is_noisy = state.assessment is not None
    return model.fit(state.learned.seen, room, state.space.categorical, is_noisy)


def _next(state: State, fitted: model.Model, pending: Array, waiting: Array, place: Array) -> Array:
    member = choice.choose(_acquisition(state, fitted, pending, waiting), _stream(state, place))
    return or_next_start(state, member, pending, waiting)


def _acquisition(state: State, fitted: model.Model, *pending: Array) -> choice.Acquisition:
    return choice.acquisition_of(fitted, state.learned.seen, state.space, state.config, *pending)


def _stream(state: State, place: Array) -> Array:
    return random.next_stream(state.stream.at[0].add(place.astype(jnp.uint32) + 1))

"""The next point: differential evolution looks for the one that the model finds most promising."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from rdide_jax._algorithms import operators
from rdide_jax._algorithms.costly import cube
from rdide_jax._algorithms.costly.model import Model, Prediction, prediction
from rdide_jax._algorithms.costly.observations import Observations, with_marks
from rdide_jax._jax.pytree import pytree, select, static
from rdide_jax._numerics import random
from rdide_jax._numerics.random import Purpose
from rdide_jax._numerics.ranking import Score, best_index, no_worse, worst_like
from rdide_jax._problem.space import Box, Space
from rdide_jax._state import replicator
from rdide_jax._state.config import Config
from rdide_jax._state.replicator import Replicator

# Set on `benchmarks.tuning`.
OPENING = 6  # points before the model has a say: the centre, and uniform ones
_MEMBERS = 32
_DRAWS, GENERATIONS = 10, 40  # the first so many generations are drawn at random
_LEADERS = 8  # half of those draws lie around so many of the best points
_NEAREST, _FARTHEST = 1e-3, 0.5  # from them
_ENTRANTS = 4
_PACE = 0.15  # of the replicator
_LOCAL_FROM = 30  # from so many points on, every other one stays among the leaders
# The other points take the model's deviations to be so many times larger. Points chosen for
# their values are no fair sample, so a fitted model is too sure of what it has not seen.
_EXPLORATION = 2.0
# What counts against a point, from the least: it is outside the region, the host has refused it,
# or it has been tried. A float's logarithm fits in between.
_OUTSIDE, _REFUSED, _TAKEN = 1, 1000, 2000


class Candidates(NamedTuple):
    """The population that looks for the next point, in the cube."""

    shares: Array
    scores: Score
    rates: Replicator
    stream: Array
    age: Array  # the generations before these trials
    trials: Array


@pytree
class Acquisition:
    """How good each point would be as the next one, and the search for the best."""

    prediction: Prediction
    space: Space
    config: Config
    taken: Array | None
    number: Array  # of the points before this one
    leaders: Array
    box: Box
    exploration: Array
    is_screened: bool = static(default=False)  # the host rules out some points
    fixed: Array | None = None  # the shares of variables that are not free; NaN for the others

    @property
    def opening(self) -> Array:
        return (self.number < OPENING) | ~self.prediction.model.known.any()

    def first(self, stream: Array) -> Candidates:
        """Begin with no trials. With screening, a first `selected` passes over them."""
        dtype, config = self.space.lower.dtype, self.config
        blank = jnp.zeros(_MEMBERS, self.exploration.dtype)
        shares = jnp.zeros((_MEMBERS, self.space.lower.size), dtype)
        return Candidates(
            shares,
            worst_like(Score(blank, blank if self.is_screened or self.taken is not None else None)),
            replicator.uniform_replicator(config.crossover_rates.size, config.memory_length, dtype),
            stream,
            jnp.int32(-1 if self.is_screened else 0),
            shares,
        )

    def with_trials(self, old: Candidates) -> Candidates:
        evolved = _trials(old.stream, old.shares, old.scores, _choices(old), self.config, self.box)
        trials = jnp.where(self._evolves(old), evolved, self._drawn(old.age, old.stream))
        if self.fixed is not None:
            trials = jnp.where(jnp.isnan(self.fixed)[None], trials, self.fixed[None])
        return old._replace(trials=trials)

    def selected(self, old: Candidates, violations: Array | None = None) -> Candidates:
        found, count = self._score(old.trials, violations), old.age
        won = ~no_worse(old.scores, found) | (count == 0)
        rates = replicator.learn(
            old.rates, _choices(old), won, count - _DRAWS, 1, self.config.floor, _PACE
        )
        return old._replace(
            shares=jnp.where(won[:, None], old.trials, old.shares),
            scores=select(won, found, old.scores),
            rates=select(self._evolves(old), rates, old.rates),
            stream=random.next_stream(old.stream),
            age=count + 1,
        )

    def best(self, candidates: Candidates) -> tuple[Array, Array]:
        """Whether it is allowed and new, and its member."""
        place, flaws = best_index(candidates.scores), candidates.scores.violation
        is_allowed = jnp.array(True) if flaws is None else flaws[place] <= _OUTSIDE
        return is_allowed, self.members(candidates.shares[place][None])[0]

    def members(self, shares: Array) -> Array:
        return cube.members_at(self.space, shares)

    def _evolves(self, candidates: Candidates) -> Array:
        """At the opening, only to find a point that is allowed."""
        return (candidates.age >= _DRAWS) & (self.is_screened or ~self.opening)

    def _score(self, shares: Array, violations: Array | None) -> Score:
        members, dtype = self.members(shares), self.exploration.dtype
        places = cube.shares_of(self.space, members).astype(dtype)
        order = jnp.arange(_MEMBERS, dtype=dtype)  # so that the first free draw wins
        value = jnp.where(self.opening, order, -self.prediction.log_gain(places, self.exploration))
        if self.taken is None and violations is None:
            return Score(value, None)
        outside = (operators.clamp(shares, self.box) != shares).any(axis=1)
        flaw = jnp.where(outside, _OUTSIDE, 0).astype(dtype)
        if violations is not None:  # by their logarithm, since their size is the user's
            sizes = jnp.log(jnp.nan_to_num(violations.astype(dtype), nan=jnp.finfo(dtype).max))
            flaw = jnp.where(violations <= 0, flaw, jnp.maximum(_REFUSED + sizes, 2 * _OUTSIDE))
        if self.taken is not None:
            flaw = jnp.where(self.taken[cube.places_of(self.space, members)], _TAKEN, flaw)
        return Score(value, flaw)

    def _drawn(self, generation: Array, stream: Array) -> Array:
        space, taken, number = self.space, self.taken, self.number
        # Points near the leaders would draw a screened opening to the part that it has seen.
        shares = _draws(stream, self.leaders, self.box, self.is_screened and self.opening)
        is_early = (number < OPENING) & (taken is not None or number == 0)
        shares = shares.at[0].set(jnp.where(is_early & (generation == 0), 0.5, shares[0]))
        if taken is None:
            return shares
        # In case every point of the region is taken, or nearly every point of the space.
        shares = shares.at[-2].set(
            random.uniform(stream, Purpose.RESTART, shares[0].shape, shares.dtype)
        )
        if space.integer is None:
            return shares
        return shares.at[-1].set(cube.shares_of(space, cube.first_free(space, taken)[None])[0])


def acquisition_of(
    model: Model, seen: Observations, space: Space, config: Config, pending: Array, waiting: Array
) -> Acquisition:
    """The rows of `pending` that are `waiting` are being evaluated."""
    number = seen.count + waiting.sum(dtype=jnp.int32)
    leaders = seen.points[jnp.lexsort((-seen.numbers, seen.lags))[:_LEADERS]]
    local = (number >= _LOCAL_FROM) & (number % 2 == 1) & (seen.values.shape[1] == 1)
    return Acquisition(
        prediction(model, cube.shares_of(space, pending), waiting),
        space,
        config,
        with_marks(seen.taken, space, pending, waiting),
        number,
        leaders,
        _region(leaders, space, local),
        jnp.where(local, 1, _EXPLORATION).astype(model.points.dtype),
    )


def choose(acquisition: Acquisition, stream: Array) -> Array:
    """The most promising member."""

    def generation(_: Array, candidates: Candidates) -> Candidates:
        return acquisition.selected(acquisition.with_trials(candidates))

    ends = jnp.int32(0), jnp.int32(GENERATIONS)
    return acquisition.best(lax.fori_loop(*ends, generation, acquisition.first(stream)))[1]


def _choices(candidates: Candidates) -> Array:
    return replicator.choose(candidates.rates, candidates.stream, Purpose.CROSSOVER_RATE, _MEMBERS)


def _region(leaders: Array, space: Space, local: Array) -> Box:
    """The whole cube, or the part around the best point that reaches as far as the leaders do."""
    reach = jnp.abs(leaders - leaders[:1]).max(axis=0)
    reach = jnp.maximum(reach, reach.mean() / 2)
    if space.integer is not None:  # their neighbours are always within reach
        reach = jnp.maximum(reach, jnp.where(space.integer, 1 / (space.upper - space.lower + 1), 0))
    if space.categorical is not None:
        reach = jnp.where(space.categorical, 1, reach)
    reach = jnp.where(local, reach, 1)
    return jnp.maximum(leaders[0] - reach, 0), jnp.minimum(leaders[0] + reach, 1)


def _draws(stream: Array, leaders: Array, box: Box, all_uniform: Any) -> Array:
    """Uniform points, and then leaders of which some variables are moved, by little or by much."""
    half, dtype = _MEMBERS // 2, leaders.dtype
    uniform = operators.uniform_points(stream, Purpose.POPULATION, _MEMBERS, box)
    share = random.uniform(stream, Purpose.FIRST_WIDTH, (half, 1), dtype)
    widths = _NEAREST * (_FARTHEST / _NEAREST) ** jnp.sqrt(share) * (box[1] - box[0])[None]
    centres = jnp.tile(leaders, (half // _LEADERS, 1))
    near = centres + widths * random.bell(stream, Purpose.GAUSSIAN, centres.shape, dtype)
    redrawn = random.coins(stream, Purpose.CHOICE, near.shape, jnp.array(0.5 / near.shape[1]))
    near = jnp.where(redrawn | all_uniform, uniform[half:], operators.clamp(near, box))
    return jnp.concatenate([uniform[:half], near])


def _trials(
    stream: Array, shares: Array, scores: Score, choices: Array, config: Config, box: Box
) -> Array:
    winners = operators.tournament_winners(stream, scores, _MEMBERS, _ENTRANTS)
    donors = operators.distinct_donors(stream, _MEMBERS, 2)
    mutants = operators.current_to_winner_1(
        shares, shares, winners, donors, config.scale_factors[0]
    )
    rate = operators.look_up(config.crossover_rates, choices)[:, None]
    crossed = operators.binomial_mask(stream, rate, shares.shape)
    return jnp.where(crossed, operators.clamp(mutants, box), shares)  # the best is often on a bound

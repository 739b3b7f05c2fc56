"""The next point: differential evolution looks for the one that the model finds most promising."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from rdide_jax._algorithm import operators, replicator
from rdide_jax._algorithm.config import Config
from rdide_jax._algorithm.surrogate import cube
from rdide_jax._algorithm.surrogate.model import Model, outlook
from rdide_jax._algorithm.surrogate.observations import Observations, with_marks
from rdide_jax._base import random
from rdide_jax._base.pytree import select
from rdide_jax._base.random import Purpose
from rdide_jax._base.ranking import Score, best_index, no_worse, worst_like
from rdide_jax._domain.space import Box, Space

# Set on `benchmarks.tuning`.
OPENING = 6  # points before the model has a say: the centre, and uniform ones
_MEMBERS = 32
_DRAWS, _GENERATIONS = 10, 40  # the first so many generations are drawn at random
_LEADERS = 8  # half of those draws lie around so many of the best points
_NEAREST, _FARTHEST = 1e-3, 0.5  # from them
_ENTRANTS = 4
_PACE = 0.15  # of the replicator
_LOCAL_FROM = 30  # from so many points on, every other one stays among the leaders
# The other points take the model's doubt to be so many times larger. Points that were chosen for
# their values are no fair sample, so a fitted model is too sure of what it has not seen.
_BOLDNESS = 2.0


def choose(
    model: Model,
    seen: Observations,
    space: Space,
    config: Config,
    stream: Array,
    pending: Array,
    waiting: Array,
) -> Array:
    """One member. The rows of `pending` that are `waiting` are being evaluated."""
    promise = outlook(model, cube.shares_of(space, pending), waiting).promise
    taken = with_marks(seen.taken, space, pending, waiting)
    number = seen.count + waiting.sum(dtype=jnp.int32)
    opening = (number < OPENING) | ~model.known.any()
    leaders = seen.points[jnp.lexsort((-seen.numbers, seen.lags))[:_LEADERS]]
    local = (number >= _LOCAL_FROM) & (number % 2 == 1) & (seen.values.shape[1] == 1)
    box = _region(leaders, space, local)
    boldness = jnp.where(local, 1, _BOLDNESS).astype(model.points.dtype)

    def score(shares: Array) -> Score:
        members = cube.members_at(space, shares)
        value = -promise(cube.shares_of(space, members).astype(boldness.dtype), boldness)
        order = jnp.arange(_MEMBERS, dtype=value.dtype)  # so that the first free draw wins
        value = jnp.where(opening, order, value)
        if taken is None:
            return Score(value, None)
        outside = (operators.clamp(shares, box) != shares).any(axis=1)
        flaw = jnp.where(taken[cube.places_of(space, members)], 2, jnp.where(outside, 1, 0))
        return Score(value, flaw.astype(value.dtype))

    def drawn(generation: Array, stream: Array) -> Array:
        shares = _draws(stream, leaders, box, space)
        is_early = (number < OPENING) & (taken is not None or number == 0)
        shares = shares.at[0].set(jnp.where(is_early & (generation == 0), 0.5, shares[0]))
        if taken is None:
            return shares
        # In case every point of the region is taken, or nearly every point of the space.
        shares = shares.at[-2].set(
            random.uniform(stream, Purpose.RESTART, box[0].shape, shares.dtype)
        )
        if space.integer is None:
            return shares
        return shares.at[-1].set(cube.shares_of(space, cube.first_free(space, taken)[None])[0])

    def generation(count: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        shares, scores, rates, stream = carry
        evolving = (count >= _DRAWS) & ~opening
        choices = replicator.choose(rates, stream, Purpose.CROSSOVER_RATE, _MEMBERS)
        trials = _trials(stream, shares, scores, choices, config, box)
        trials = jnp.where(evolving, trials, drawn(count, stream))
        found = score(trials)
        won = ~no_worse(scores, found) | (count == 0)
        learned = replicator.learn(rates, choices, won, count - _DRAWS, 1, config.floor, _PACE)
        shares, scores = jnp.where(won[:, None], trials, shares), select(won, found, scores)
        return shares, scores, select(evolving, learned, rates), random.next_stream(stream)

    blank = jnp.zeros(_MEMBERS, model.points.dtype)
    first = (
        jnp.zeros((_MEMBERS, space.lower.size), space.lower.dtype),
        worst_like(Score(blank, None if taken is None else blank)),
        replicator.uniform_replicator(
            config.crossover_rates.size, config.memory_length, space.lower.dtype
        ),
        stream,
    )
    shares, scores, *_ = lax.fori_loop(jnp.int32(0), jnp.int32(_GENERATIONS), generation, first)
    return cube.members_at(space, shares[best_index(scores)][None])[0]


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


def _draws(stream: Array, leaders: Array, box: Box, space: Space) -> Array:
    """Uniform points, and then leaders of which some variables are moved, by little or by much."""
    half, dtype = _MEMBERS // 2, leaders.dtype
    uniform = operators.uniform_points(stream, Purpose.POPULATION, _MEMBERS, box)
    share = random.uniform(stream, Purpose.FIRST_WIDTH, (half, 1), dtype)
    widths = _NEAREST * (_FARTHEST / _NEAREST) ** jnp.sqrt(share) * (box[1] - box[0])[None]
    centres = jnp.tile(leaders, (half // _LEADERS, 1))
    near = centres + widths * random.bell(stream, Purpose.GAUSSIAN, centres.shape, dtype)
    redrawn = random.coins(stream, Purpose.CHOICE, near.shape, jnp.array(0.5 / near.shape[1]))
    near = jnp.where(redrawn, uniform[half:], operators.clamp(near, box))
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

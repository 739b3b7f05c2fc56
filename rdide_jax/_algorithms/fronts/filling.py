"""Differential evolution on the front itself, which fills its gaps and spreads every gain along it.

One replicator chooses Cr, and another the kind of move. A trial pays if it joins the front.
"""

import jax.numpy as jnp
from jax import Array

from rdide_jax._algorithms import operators
from rdide_jax._jax.arithmetic import ordered_sum
from rdide_jax._jax.pytree import is_among, pytree
from rdide_jax._numerics import random
from rdide_jax._numerics.random import Purpose
from rdide_jax._problem.space import Space
from rdide_jax._state import replicator
from rdide_jax._state.archive import Archive, shares, volumes
from rdide_jax._state.config import Config
from rdide_jax._state.replicator import Replicator

# A mutant is its parent plus F times the difference of two members; a point on the line through
# its parent and a near member; another member; or its parent, nudged at random in one or two
# variables, or in as many as Cr says.
_DIFFERENCE, _NEAR, _OTHER, _PERTURB_ONE, _PERTURB_ALL = _MOVES = range(5)
# Set on `benchmarks.fronts`.
_LEAST_SCALE = 0.2  # F is uniform from here to 1
_BEYOND = 0.5  # how far the line goes past the parent, as a share of its way to the near member
_NEIGHBOURS = 6  # the near member is the nearest of so many
_SMALLEST_NUDGE = 1e-3  # of a half-width
_MORE_PERTURBED = 0.3  # how many variables are nudged on average, beside the first
_FLOOR = 0.12  # of the moves' weights. Only nudges and other members lead out of a trap, and seldom
_RATE_SHARE = 0.5  # of the replicators, as a share of `learning_rate`


@pytree
class Filling:
    crossover: Replicator
    moves: Replicator
    rounds: Array


def first_filling(config: Config) -> Filling:
    rates, length = config.crossover_rates, config.memory_length
    crossover, moves = (
        replicator.uniform_replicator(count, length, rates.dtype)
        for count in (rates.size, len(_MOVES))
    )
    return Filling(crossover, moves, jnp.int32(0))


def propose(
    filling: Filling, archive: Archive, space: Space, config: Config, stream: Array
) -> Array:
    size, dtype, window = config.population_size, archive.members.dtype, space.window()
    rates, moves = _choices(filling, stream, size)
    parents, near, plus, minus = (
        operators.rows(archive.members, slots) for slots in _donor_slots(archive, stream, size)
    )
    exponent = random.uniform(stream, Purpose.SCALE_OFFSET, (size, 1), dtype)
    nudge = random.bell(stream, Purpose.GAUSSIAN, parents.shape, dtype)
    nudge *= (window[1] / 2 - window[0] / 2)[None]
    mutants = {
        _DIFFERENCE: parents + (_LEAST_SCALE + (1 - _LEAST_SCALE) * exponent) * (plus - minus),
        _NEAR: parents + ((1 + _BEYOND) * exponent - _BEYOND) * (near - parents),
        _OTHER: plus,
        _PERTURB_ONE: parents + nudge * _SMALLEST_NUDGE ** (exponent**2),
        _PERTURB_ALL: parents + nudge * _SMALLEST_NUDGE**exponent / 2,
    }
    nudged = (moves == _PERTURB_ONE)[:, None]
    chosen = jnp.select([moves[:, None] == move for move in mutants], list(mutants.values()))
    if space.categorical is not None:
        drawn = operators.uniform_points(stream, Purpose.CHOICE_REDRAW, size, window)
        chosen = jnp.where(space.categorical[None], jnp.where(nudged, drawn, near), chosen)
    rate = operators.look_up(config.crossover_rates, rates)[:, None]
    rate = jnp.where(nudged, _MORE_PERTURBED / space.lower.size, rate)
    crossed = operators.binomial_mask(stream, rate, parents.shape)
    trials = jnp.where(crossed, operators.clamp(chosen, space.search_box), parents)
    return trials if space.integer is None else _without_repeats(trials, archive, space, stream)


def learn(filling: Filling, archive: Archive, config: Config, stream: Array) -> Filling:
    """`archive` has been offered the trials. Each that it took pays by the volume of its box."""
    size, rounds = config.population_size, filling.rounds
    assert config.extension is not None
    rates, moves = _choices(filling, stream, size)
    took = archive.alive[None] & (
        archive.source[None] == jnp.arange(size, dtype=jnp.int32)[:, None]
    )
    gains = jnp.sqrt(jnp.where(took, volumes(archive)[None], 0).max(axis=1))
    total = ordered_sum(gains)
    gains, learning_rate = (
        gains / jnp.where(total > 0, total, 1),
        _RATE_SHARE * config.extension.learning_rate,
    )
    rates = jnp.where(moves == _PERTURB_ONE, config.crossover_rates.size, rates)  # it uses none
    return Filling(
        replicator.learn(filling.crossover, rates, gains, rounds, 1, config.floor, learning_rate),
        replicator.learn(filling.moves, moves, gains, rounds, 1, _FLOOR, learning_rate),
        rounds + 1,
    )


def _without_repeats(trials: Array, archive: Archive, space: Space, stream: Array) -> Array:
    """A trial that rounds to a member would be wasted, so one variable moves to the next cell."""
    assert space.integer is not None
    old, known = space.decode(trials), space.decode(archive.members)
    repeats = is_among(old, known)[:, None]
    draws = random.uniform(stream, Purpose.AXIS, trials.shape, trials.dtype) - 0.5
    sizes = jnp.where(space.integer[None], jnp.abs(draws), -1)
    up = (old <= space.lower[None]) | ((draws > 0) & (old < space.upper[None]))
    moved = operators.clamp(space.encode(jnp.where(up, old + 1, old - 1)), space.search_box)
    return jnp.where(repeats & (sizes == sizes.max(axis=1, keepdims=True)), moved, trials)


def _choices(filling: Filling, stream: Array, size: int) -> tuple[Array, Array]:
    return (
        replicator.choose(filling.crossover, stream, Purpose.CROSSOVER_RATE, size),
        replicator.choose(filling.moves, stream, Purpose.SCALE_FACTOR, size),
    )


def _donor_slots(archive: Archive, stream: Array, size: int) -> tuple[Array, ...]:
    """Slots: of the parents, which favour large boxes; of a member near each; of two donors."""
    living = jnp.nonzero(archive.alive, size=len(archive.alive))[0]
    count = archive.alive.sum(dtype=jnp.int32)
    slots = living[random.below(stream, Purpose.TOURNAMENT, (4 + _NEIGHBOURS, size), count)]
    sizes, others = volumes(archive), slots[4:]
    parents = jnp.where(sizes[slots[0]] >= sizes[slots[1]], slots[0], slots[1])
    places = shares(archive)
    gaps = ordered_sum(jnp.abs(places[others] - places[parents][None]), axis=2)
    nearest = jnp.argmin(jnp.where(others == parents[None], jnp.inf, gaps), axis=0)
    return parents, jnp.take_along_axis(others, nearest[None], axis=0)[0], slots[2], slots[3]

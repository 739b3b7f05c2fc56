"""How `extended` proposes trials and learns from them."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from rdide_jax._algorithm import gaussian as _gaussian
from rdide_jax._algorithm import operators
from rdide_jax._algorithm import replicator as _replicator
from rdide_jax._algorithm.config import Extension
from rdide_jax._algorithm.epochs import current_kind, restart, review
from rdide_jax._algorithm.state import Epoch, State, Trials, scores
from rdide_jax._base import random
from rdide_jax._base.arithmetic import ordered_sum
from rdide_jax._base.lanes import apart, when
from rdide_jax._base.pytree import select
from rdide_jax._base.random import Purpose
from rdide_jax._base.ranking import Score, best_of, ranks

_JITTER = 0.1  # added to F, either way
_WARM_UP = 2  # generations before the replicators move


def propose(state: State) -> tuple[Trials, State]:
    state = when(_parts(state)[0].over, restart, state)
    epoch, extension = _parts(state)
    gaussian, begun = jnp.asarray(current_kind(epoch, extension).gaussian), state.age > 0
    blank = jax.tree.map(jnp.zeros_like, state.pending)
    trials = replace(blank, members=state.population)
    trials = when(begun & ~gaussian, lambda old: _differential_trials(state, old), trials)
    return _gaussian_trials(state, trials, begun & gaussian), state


def learn(before: State, after: State, trials: Trials, trial_scores: Score, won: Array) -> State:
    """`after` has the survivors of `before` and its trials."""
    epoch, extension = _parts(before)
    kind, begun = current_kind(epoch, extension), before.age > 0
    gaussian = jnp.asarray(kind.gaussian)

    def learn_rates(_: object) -> tuple[_replicator.Replicator, _replicator.Replicator]:
        payoffs = _shares_of_gain(scores(before), scores(after))
        # Long steps succeed less often, so F's payoff is weighted by F.
        scale = _scale_factors(before, trials.scale_choices).astype(payoffs.dtype)
        settings = before.age - 1, _WARM_UP, before.config.floor, extension.learning_rate
        return (
            _replicator.learn(before.crossover, trials.crossover_choices, payoffs, *settings),
            _replicator.learn(epoch.scale, trials.scale_choices, payoffs * scale, *settings),
        )

    def learn_shape(old: tuple[_gaussian.Gaussian, Score]) -> tuple[_gaussian.Gaussian, Score]:
        places = ranks(trial_scores)
        shape = _gaussian.learn(old[0], before.stream, trials.steps, places, jnp.asarray(kind.pace))
        # A first population has no steps. Replacing that one update is cheaper than guarding all.
        shape = when(gaussian & ~begun, lambda _: _first_gaussian(before, places), shape)
        # One lucky sample says little about the distribution, so progress is the median's.
        return shape, trial_scores.take(jnp.argmax(places == len(places) // 2))

    crossover, scale = when(begun & ~gaussian, learn_rates, (before.crossover, epoch.scale))
    shape, level = when(gaussian, learn_shape, (epoch.gaussian, best_of(scores(after))))
    displaced = jnp.where((won & ~gaussian)[:, None], before.population, epoch.archive)
    epoch = replace(epoch, scale=scale, gaussian=shape, archive=displaced)
    watched = select(gaussian, trial_scores, scores(after))
    return replace(
        after, crossover=crossover, epoch=review(after, epoch, extension, watched, level)
    )


def _parts(state: State) -> tuple[Epoch, Extension]:
    assert state.epoch is not None and state.config.extension is not None
    return state.epoch, state.config.extension


def _differential_trials(state: State, trials: Trials) -> Trials:
    (epoch, extension), stream, population = _parts(state), state.stream, state.population
    size = len(population)

    def draw() -> tuple[Array, Array, Array, Array, list[Array]]:
        crossover = _replicator.choose(state.crossover, stream, Purpose.CROSSOVER_RATE, size)
        scale = _replicator.choose(epoch.scale, stream, Purpose.SCALE_FACTOR, size)
        winners = operators.tournament_winners(stream, scores(state))
        donors = operators.distinct_donors(stream, size, 2)
        return crossover, scale, _scale_factors(state, scale), winners, donors

    crossover_choices, scale_choices, scale, winners, donors = apart(state.age > 0, draw)
    archived = random.coins(stream, Purpose.ARCHIVE, (size,), extension.archive_share)
    mutants = operators.current_to_winner_1(
        population, winners, donors, epoch.archive, archived, scale[:, None]
    )
    mutants = operators.halfway_to_bounds(mutants, population, state.space.search_box)
    rate = operators.look_up(state.config.crossover_rates, crossover_choices)[:, None]
    members = jnp.where(
        operators.binomial_mask(stream, rate, population.shape), mutants, population
    )
    return replace(
        trials, members=members, crossover_choices=crossover_choices, scale_choices=scale_choices
    )


def _scale_factors(state: State, choices: Array) -> Array:
    jitter = random.uniform(
        state.stream, Purpose.SCALE_OFFSET, choices.shape, state.population.dtype
    )
    scale = operators.look_up(state.config.scale_factors, choices) + _JITTER * (2 * jitter - 1)
    return jnp.abs(scale)


def _gaussian_trials(state: State, trials: Trials, wanted: Array) -> Trials:
    gaussian, size, box = _parts(state)[0].gaussian, len(state.values), state.space.search_box
    # Two conditionals: within one, XLA would compute the steps again for each mirrored point.
    steps = when(wanted, lambda _: _gaussian.draw_steps(gaussian, state.stream, size), trials.steps)
    members = when(
        wanted, lambda _: _gaussian.mirrored_points(gaussian, steps, size, box), trials.members
    )
    return replace(trials, members=members, steps=steps)


def _first_gaussian(state: State, places: Array) -> _gaussian.Gaussian:
    kind = current_kind(*_parts(state))
    share = random.uniform(state.stream, Purpose.SCALE_OFFSET, (), state.population.dtype)
    width = kind.narrowest * (kind.widest / kind.narrowest) ** share
    return _gaussian.begin(
        state.population, places, jnp.asarray(kind.from_best), width, state.space.search_box
    )


def _shares_of_gain(before: Score, after: Score) -> Array:
    """Each member's share of the generation's gain in value, plus that of the gain in violation."""
    shares = _shares(before.feasible_value, after.feasible_value)
    if before.violation is None or after.violation is None:
        return shares
    return shares + _shares(before.violation, after.violation)


def _shares(before: Array, after: Array) -> Array:
    gain = before - after
    gain = jnp.where(jnp.isfinite(gain), gain, 0)
    total = ordered_sum(gain)
    return gain / jnp.where(total > 0, total, 1)

"""The replicator, against numbers worked out by hand."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import rdide_jax
from rdide_jax._numerics.random import Purpose
from rdide_jax._state import replicator as _replicator
from rdide_jax._state.replicator import Replicator


def evolved(weights, tried, won, relative_rate=None):
    """By the step of `extended`, or without a `relative_rate` by that of `published`."""
    replicator = Replicator(*(jnp.array(part, float) for part in (weights, [tried], [won])))
    if relative_rate is not None:
        return _replicator.evolve(replicator, 0.1, relative_rate).weights
    # A generation past the warm-up, whose trials count under no rate, in a row that was empty.
    size, rates = 4, np.linspace(0, 1, len(weights))
    config = rdide_jax.published(size, crossover_rates=rates, floor=0.1, memory_length=2)
    memories = (jnp.pad(part, ((1, 0), (0, 0))) for part in (replicator.tried, replicator.won))
    _, state = rdide_jax.ask(rdide_jax.init([0], [1], key=0, config=config))
    learned = state.learned._replace(crossover=Replicator(replicator.weights, *memories))
    state = replace(state, learned=learned, age=jnp.int32(3))
    return rdide_jax.tell(state, np.zeros(size)).crossover.weights


def test_update():
    # Success is 0.1 to 0.5, with mean 0.3; so weight k changes by (0.1 k - 0.3) * 0.2.
    assert_allclose(
        evolved([0.2] * 5, [10] * 5, [1, 2, 3, 4, 5]), [0.16, 0.18, 0.2, 0.22, 0.24], 1e-6
    )


def test_floor_stops_a_fall_but_not_a_rise():
    # Mean success: 0 * 0.05 + 1 * 0.05 + 0 * 0.1 + 0.5 * 0.8 = 0.45.
    weights = evolved([0.05, 0.05, 0.1, 0.8], [10] * 4, [0, 10, 0, 5])
    assert_allclose(weights, [0.05, 0.0775, 0.055, 0.84], 1e-6)
    assert weights.sum() > 1.02  # stored as the rule leaves them


def test_an_untried_option_keeps_its_weight():
    assert_allclose(evolved([0.2, 0.4, 0.4], [0, 10, 10], [0, 5, 0]), [0.2, 0.52, 0.32], 1e-6)


def test_a_weight_cannot_overshoot_zero():
    # The rule alone would give 0.1 - 1.2 * 0.1. A weight of 0 could never rise again.
    assert 0 < evolved([0.1, 1.2], [10, 10], [0, 10])[0] < 1e-6


def test_relative_step():
    # Payoffs of 0.5 and 1.5 times the mean, however small they are.
    weights = evolved([0.5, 0.5], [10, 10], [0.001, 0.003], relative_rate=0.2)
    assert_allclose(weights, [0.45, 0.55], 1e-6)
    assert_array_equal(evolved([0.5, 0.5], [10, 10], [0, 0], relative_rate=0.2), [0.5, 0.5])


def test_ring_memories_and_warm_up():
    replicator = _replicator.uniform_replicator(2, 2, jnp.float32)
    rounds = [([0, 0, 1], [1, 0, 1]), ([0, 1, 1], [1, 0, 0]), ([1, 1, 1], [1, 1, 0])]
    for index, (choices, wins) in enumerate(rounds):
        assert_array_equal(replicator.weights, [0.5, 0.5])
        choices, wins = jnp.array(choices, jnp.uint32), jnp.array(wins, bool)
        replicator = _replicator.learn(replicator, choices, wins, jnp.int32(index), 2, 0.1, 0.7)
    assert_array_equal(replicator.tried, [[0, 3], [1, 2]])
    assert_array_equal(replicator.won, [[0, 2], [1, 0]])
    # Success is 1/1 and 2/5, with mean 0.7, which the relative rate cancels.
    assert_allclose(replicator.weights, [0.65, 0.35], 1e-6)


def test_choices_follow_unnormalised_weights():
    weights = np.array([0.1, 0.0, 0.7, 0.4], np.float32)
    replicator = Replicator(jnp.array(weights), None, None)
    stream = jnp.array([1, 2], jnp.uint32)
    counts = np.bincount(_replicator.choose(replicator, stream, Purpose.CROSSOVER_RATE, 60_000))
    assert counts[1] == 0
    assert stats.chisquare(counts[[0, 2, 3]], [5000, 35_000, 20_000]).pvalue > 1e-4
    assert_allclose(replicator.probabilities, weights / 1.2, 1e-6)

"""The published algorithm as a whole, against a plain reading of it."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rdide_jax
from rdide_jax._cli.experiment import SUCCESS_THRESHOLD, as_in_the_paper, draw_experiment
from rdide_jax._cli.paper.tables import read_data

pytestmark = pytest.mark.any_device


def test_every_generation_follows_the_paper(x64):
    """NumPy replays selection, the memories and the replicator from what `ask` hands out."""
    size, length = 12, 5
    config = rdide_jax.published(size, memory_length=length)
    values_of = lambda points: np.floor((np.cumsum(points, axis=1) ** 2).sum(axis=1) * 100)
    points, state = rdide_jax.ask(rdide_jax.init([-1] * 4, [1] * 4, key=0, config=config))
    population, values = np.array(points), values_of(np.array(points))
    state = rdide_jax.tell(state, values)
    weights, tried, won = np.full(5, 0.2), np.zeros((length, 5)), np.zeros((length, 5))
    ties = floored = 0
    for generation in range(1, 80):
        trials, state = rdide_jax.ask(state)
        trials, choices = np.array(trials), np.array(state.pending.notes.crossover)
        wins = values_of(trials) <= values
        ties += (values_of(trials) == values).sum()
        population[wins], values[wins] = trials[wins], values_of(trials)[wins]
        tried[(generation - 1) % length] = np.bincount(choices, minlength=5)
        won[(generation - 1) % length] = np.bincount(choices, wins, minlength=5)
        if generation > length:
            success = won.sum(axis=0) / np.maximum(tried.sum(axis=0), 1)
            change = (success - success @ weights) * weights
            held = (weights < 0.1) & (change < 0)
            floored += held.sum()
            weights = np.where(held | (tried.sum(axis=0) == 0), weights, weights + change)
        state = rdide_jax.tell(state, values_of(trials))
        assert_array_equal(state.population, population)
        assert_array_equal(state.crossover.tried, tried)
        assert_array_equal(state.crossover.won, won)
        assert_allclose(state.crossover.weights, weights, rtol=1e-12)
    assert ties > 0 and floored > 0


def test_a_trial_mixes_its_parent_with_one_mutant(x64):
    x0 = np.random.default_rng(0).uniform(-1, 1, (5, 40))
    config = rdide_jax.published(5, scale_factor=0.6)
    first, state = rdide_jax.ask(rdide_jax.init([-9] * 40, 9, key=0, config=config, x0=x0))
    assert_array_equal(first, x0)
    trials = np.array(rdide_jax.ask(rdide_jax.tell(state, np.zeros(5)))[0])
    for member, trial in enumerate(trials):
        crossed = trial != x0[member]
        donors = itertools.permutations(np.delete(x0, member, axis=0), 3)
        assert (
            sum(np.allclose(trial[crossed], (a + 0.6 * (b - c))[crossed]) for a, b, c in donors)
            == 1
        )


@pytest.mark.parametrize("dimension", [10, 30])
def test_agrees_with_the_independent_reading(dimension, x64, optimised):
    expected = {
        row["function"]: float(row["mean_evaluations"])
        for row in read_data("independent_reading.csv").values()
        if int(row["dimension"]) == dimension and float(row["success_rate"]) == 1
    }
    problems, keys = draw_experiment(list(expected), dimension, runs=50, seed=0)
    result = rdide_jax.run_many(
        list(map(as_in_the_paper, problems)), keys, target=SUCCESS_THRESHOLD
    )
    assert len(expected) == 7
    for name, solved, nfev in zip(expected, result.success, result.nfev, strict=True):
        assert solved.mean() >= 0.92, name
        assert nfev[solved].mean() == pytest.approx(expected[name], rel=0.1), name


def test_the_leading_rate_depends_on_the_problem():
    problems, keys = draw_experiment(["F1", "F2"], 10, runs=50, seed=0)
    history = rdide_jax.run_many(problems, keys, max_evaluations=10_050, history=True).history
    shares = history.crossover_probabilities.mean(axis=1)
    assert_allclose(shares[:, :21], 0.2, rtol=1e-5)
    assert_allclose(history.crossover_rates[0, 0][shares[:, 200].argmax(axis=-1)], [0.1, 0.9])


def test_default_memory_length():
    lengths = [
        rdide_jax.published(size, floor=f).memory_length for size, f in [(50, 0.05), (101, 0.1)]
    ]
    assert lengths == [40, 10]
    with pytest.raises(ValueError, match="memory_length"):
        jax.vmap(lambda floor: rdide_jax.published(floor=floor))(np.ones(2))

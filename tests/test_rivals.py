"""Each rival's adaptation rule, on worked numbers."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.paper import peers, rivals, runner, tables
from benchmarks.paper.rivals import ADE, JDE, RIVALS, SDE, Generation, SaDE
from rdide_jax._cli.experiment import draw_experiment

STREAM = jnp.array([1, 2], jnp.uint32)


def generation(population, index=0):
    population = jnp.array(population, float)
    return Generation(jnp.int32(index), STREAM, population, population[:, 0])


def test_jde():
    uniforms = jnp.array([[0.05, 0.5], [0.25, 0.25], [0.2, 0.09], [0.7, 0.7]])
    memory = JDE().start(generation([[0], [0]]))
    varied = JDE.vary(*memory, uniforms)
    assert_allclose(varied, [[0.325, 0.5], [0.9, 0.7]], 1e-6)
    kept = JDE().adapt(memory, None, varied, jnp.array([True, False]), None)
    assert_allclose(kept, [[0.325, 0.5], [0.9, 0.9]], 1e-6)


def test_sde():
    donors = [jnp.array(row) for row in ([0, 2, 0], [2, 2, 0], [1, 0, 2])]
    bred = SDE.breed(jnp.array([0.2, 0.5, 0.9]), donors, jnp.array([0.5, 0.5, 1.0]))
    assert_allclose(bred, [0.4, 0.25, 0.5], 1e-6)  # 0.4; 1.25 and -0.5, brought into [0, 1)


def test_ade():
    # With NP = 4, F = 1 and Cr = 0.5, a generation multiplies the variance by 1.8125.
    scale, rate = ADE.solve(jnp.array(1.0), jnp.array(0.5), jnp.array([1.8125, 0.5, 99]), 4)
    assert_allclose(scale, [1, 0.5, 2], 1e-6)
    assert_allclose(rate, [0.5, 0.01, 1], 1e-6)
    survivors, memory = jnp.array([[-1.0], [1], [-1], [1]]), (jnp.array([1.0]), jnp.array([0.5]))
    # The variance fell by 4: F^2 = (12 + 0.75) / 4, or Cr = sqrt(9 + 12) - 3, held at 1.
    for index, expected in enumerate([[[3.1875**0.5], [0.5]], [[1], [1]]]):
        now = generation(2 * survivors, index)
        assert_allclose(ADE().adapt(memory, now, None, jnp.ones(4), survivors), expected, 1e-6)


def test_sade():
    sade, strategies = SaDE(learning_period=2), jnp.array([0, 0, 1, 2])
    memory = sade.start(generation(np.zeros((4, 1))))
    rounds = [
        ([0.1, 0.2, 0.9, 0.7], [1, 1, 1, 0], [0.25] * 4, [0.5] * 4),
        ([0.8, 0.3, 0.6, 0.7], [1, 0, 0, 0], [0.76, 0.51, 0.01, 0.01], [0.2, 0.9, 0.5, 0.5]),
        # The first round has left the memory.
        ([0.1, 0.1, 0.1, 0.4], [0, 0, 0, 1], [0.26, 0.01, 0.51, 0.01], [0.8, 0.9, 0.4, 0.5]),
    ]
    for index, (rates, wins, odds, medians) in enumerate(rounds):
        now, notes = generation(np.zeros((4, 1)), index), (strategies, jnp.array(rates))
        memory = sade.adapt(memory, now, notes, jnp.array(wins, bool), None)
        assert_allclose(memory.probabilities, np.divide(odds, sum(odds)), 1e-5)
        assert_allclose(memory.median_rates, medians, atol=0.003)


@pytest.mark.parametrize("differences", [1, 2])
def test_rand_to_best(differences):
    x = 10.0 ** np.arange(5)
    mutants = np.asarray(rivals.rand_to_best(generation(x[:, None]), 0.5, differences))[:, 0]
    for i, mutant in enumerate(mutants):
        draws = itertools.permutations(np.delete(x, i), 2 * differences)
        assert mutant in {x[i] + 0.5 * (1 - x[i] + sum(d[::2]) - sum(d[1::2])) for d in draws}


@pytest.mark.parametrize("name", RIVALS)
def test_on_the_sphere_each_costs_what_is_published(name, x64):
    (runs,) = runner.measure(name, *draw_experiment(["F1"], 10, runs=8, seed=0), 60_000)
    ours, printed = tables.summary(runs), tables.read_data("published_results.csv")[10, "F1", name]
    assert ours["success_rate"] == 1
    # The paper prints no cost for these three, so they are held to ours in docs/paper-tables.md.
    cost = printed["mean_evaluations"] or {"ADE": 8831, "SDE": 8031, "jDE": 9445}[name]
    assert ours["mean_evaluations"] == pytest.approx(int(cost), rel=0.1)


@pytest.mark.parametrize("name", ["CDE-1", "CDE-3", "CDE-4"])
def test_classic_settings_agree_with_scipy(name, x64):
    (runs,) = runner.measure(name, *draw_experiment(["F1"], 5, runs=8, seed=0), 20_000)
    sphere, upper = lambda points: ((points - 30) ** 2).sum(axis=1), np.full(5, 100.0)
    theirs = [peers.run_scipy(RIVALS[name], sphere, upper, 20_000, seed)[1] for seed in range(8)]
    assert np.mean(runs["evaluations"]) == pytest.approx(np.mean(theirs), rel=0.1)

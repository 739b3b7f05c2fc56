"""The rivals: their rules on worked numbers, and their runs beside published figures and peers."""

import ast
import itertools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from evosax import algorithms
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import rdide_jax
from benchmarks.classic import run_scipy
from rdide_jax import rivals
from rdide_jax._cli.configs import OF_THE_PAPER
from rdide_jax._cli.experiment import draw_experiment
from rdide_jax._cli.paper.tables import read_data
from rdide_jax.rivals import _ade, _common, _jade, _jde, _pbest, _sade, _sde, _shade
from rdide_jax.rivals._common import Population
from tests.support import sphere

KEY = jax.random.key(0)


def population(points, values=None):
    points = jnp.array(points, float)
    values = points[:, 0] if values is None else jnp.array(values, float)
    return Population(points, values, jnp.zeros_like(values))


def test_they_use_only_public_names():
    for path in Path(rivals.__file__).parent.glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module == "rdide_jax":
                assert {alias.name for alias in node.names} <= set(rdide_jax.__all__), path
            elif isinstance(node, ast.ImportFrom) and node.module.startswith("rdide_jax"):
                assert node.module.startswith("rdide_jax.rivals"), path


def test_donors_are_distinct_and_uniform():
    draws = jax.random.uniform(KEY, (3000, 2, 4))
    found = np.stack(jax.vmap(lambda own: _common.donors(own, [4, 6]))(draws), axis=-1)
    for member in range(4):
        pairs, counts = np.unique(found[:, member], axis=0, return_counts=True)
        allowed = [p for p in itertools.product(range(4), range(6)) if len({member, *p}) == 3]
        assert list(map(tuple, pairs)) == allowed and stats.chisquare(counts).pvalue > 1e-3


def test_jde():
    draws = jnp.array([[0.05, 0.5], [0.2, 0.09], [0.25, 0.25], [0.7, 0.7]])
    own = _jde.start(KEY, population([[0], [0]]))[0]
    varied = _jde.varied(own, draws)
    assert_allclose(varied, [[0.325, 0.5], [0.9, 0.7]], 1e-6)
    kept = _jde.adapt((own, varied), None, None, jnp.array([True, False]))[0]
    assert_allclose(kept, [[0.325, 0.5], [0.9, 0.9]], 1e-6)


def test_sde():
    donors = [jnp.array(row) for row in ([0, 2, 0], [2, 2, 0], [1, 0, 2])]
    bred = _sde.bred(jnp.array([0.2, 0.5, 0.9]), donors, jnp.array([0.5, 0.5, 1.0]))
    assert_allclose(bred, [0.4, 0.25, 0.5], 1e-6)  # 0.4; 1.25 and -0.5, brought into [0, 1)


def test_ade():
    # With NP = 4, F = 1 and Cr = 0.5, a generation multiplies the variance by 1.8125.
    scale, rate = _ade.solved(jnp.array(1.0), jnp.array(0.5), jnp.array([1.8125, 0.5, 99]), 4)
    assert_allclose(scale, [1, 0.5, 2], 1e-6)
    assert_allclose(rate, [0.5, 0.01, 1], 1e-6)
    points = np.array([[-1.0], [1], [-1], [1]])
    # The variance fell by 4: F^2 = (12 + 0.75) / 4, or Cr = sqrt(9 + 12) - 3, held at 1.
    for turn, expected in [(True, [[3.1875**0.5], [0.5]]), (False, [[1], [1]])]:
        settings = jnp.array([1.0]), jnp.array([0.5]), jnp.array(turn)
        *found, next_turn = _ade.adapt(settings, *map(population, (2 * points, points)), points)
        assert_allclose(found, expected, 1e-6)
        assert next_turn != turn


def test_sade():
    settings = _sade.start(KEY, population(np.zeros((4, 1))), period=2)
    rounds = [
        ([0.1, 0.2, 0.9, 0.7], [1, 1, 1, 0], [0.25] * 4, [0.5] * 4),
        ([0.8, 0.3, 0.6, 0.7], [1, 0, 0, 0], [0.76, 0.51, 0.01, 0.01], [0.2, 0.9, 0.5, 0.5]),
        # The first round has left the memory.
        ([0.1, 0.1, 0.1, 0.4], [0, 0, 0, 1], [0.26, 0.01, 0.51, 0.01], [0.8, 0.9, 0.4, 0.5]),
    ]
    for rates, wins, odds, medians in rounds:
        cells = jnp.array(200 * np.add([0, 0, 1, 2], rates) + 0.5, jnp.int32)
        settings = _sade.adapt(settings._replace(cells=cells), None, None, jnp.array(wins, bool))
        assert_allclose(settings.probabilities, np.divide(odds, sum(odds)), 1e-5)
        assert_allclose(settings.median_rates, medians, atol=0.003)


@pytest.mark.parametrize(
    ("renewed", "expected"),
    [
        (_jade.renewed, [0.45 + 0.1 * 0.68 / 1.0, 0.45 + 0.1 * 0.6]),
        (_shade.renewed, [(0.04 + 3 * 0.64) / (0.2 + 3 * 0.8), (0.3 + 3 * 0.9) / 4]),
        (_shade.renewed_by_lehmer, [(0.04 + 3 * 0.64) / 2.6, (0.09 + 3 * 0.81) / 3]),
    ],
)
def test_a_selection_renews_the_means_and_the_archive(renewed, expected):
    """Two trials gain 1 and 3, one ties, and one loses."""
    rules, box = _pbest.Rules(2, (0.5, 0.5), 1, renewed), (jnp.zeros(1), jnp.full(1, 9.0))
    memory = _pbest.first_memory(rules, box, population([[1], [2], [3], [4]]))
    memory = memory._replace(tried=jnp.array([[0.5, 0.2, 0.5, 0.8], [0.1, 0.3, 0.1, 0.9]]))
    memory = _pbest.selected(rules, KEY, memory, population([[5], [6], [7], [8]], [1, 1, 9, 1]))
    assert_allclose(memory.means, np.transpose([expected, [0.5, 0.5]]), 1e-6)
    assert memory.turn == 1 and memory.archive[: memory.archived, 0].tolist() == [2, 4]
    assert memory.population.points[:, 0].tolist() == [5, 6, 8, 3]


def test_f_is_a_positive_cauchy_draw_and_cr_a_normal_one():
    rules, box = _pbest.Rules(1, (0.1, 0.1), 1, None), (jnp.zeros(1), jnp.ones(1))
    memory = _pbest.first_memory(rules, box, population(np.zeros((4000, 1))))
    memory = memory._replace(means=jnp.array([[0.1], [0.6]]))
    scale, rate = np.asarray(jax.jit(lambda: _pbest.trials(rules, KEY, memory)[1].tried)())
    draws = stats.cauchy(0.1, 0.1).rvs(8000, random_state=0)
    assert stats.ks_2samp(scale, np.minimum(draws[draws > 0], 1)).pvalue > 1e-3
    assert stats.kstest(rate, stats.norm(0.6, 0.1).cdf).pvalue > 1e-3


def test_lshade_shrinks_with_its_budget_and_every_evaluation_is_a_new_trial():
    seen, sizes = [], {}

    def watch(result):
        sizes[int(result.nfev)] = int(result.state.memory[0].size)

    fn = lambda x: seen.append(tuple(x)) or np.sum(np.sin(5 * x) + x**2)
    config = rivals.lshade(1200)
    rdide_jax.run_python(fn, [-3] * 4, 3, 0, config=config, max_evaluations=1200, callback=watch)
    assert len(set(seen[:800])) == 800 and len(seen) == 1200
    for spent, size in sizes.items():  # it was set at most a generation ago, and is rounded
        assert -2 <= size - (72 - 68 * spent / 1200) <= 2 + 72 * 68 / 1200
    assert sizes[68] == 72 and sizes[1200] == 4


@pytest.mark.parametrize("name", list(OF_THE_PAPER)[:9])
def test_on_the_sphere_each_costs_what_is_published(name, x64):
    problems, keys = draw_experiment(["F1"], 10, runs=8, seed=0)
    result = rdide_jax.run_many(problems, keys, config=OF_THE_PAPER[name](), target=1e-5)
    printed = read_data("published_results.csv")["10-D F1", name]
    # The paper prints no cost for these three, so they are held to a separate program of ours.
    cost = printed["mean_evaluations"] or {"ADE": 8831, "SDE": 8031, "jDE": 9445}[name]
    assert result.success.all() and result.nfev.mean() == pytest.approx(int(cost), rel=0.1)


@pytest.mark.parametrize("name", ["CDE-1", "CDE-3", "CDE-4"])
def test_classic_settings_agree_with_scipy(name, x64):
    config, (problems, keys) = OF_THE_PAPER[name](), draw_experiment(["F1"], 5, runs=8, seed=0)
    ours = rdide_jax.run_many(problems, keys, config=config, target=1e-5).nfev
    values, upper = lambda points: ((points - 30) ** 2).sum(axis=1), np.full(5, 100.0)
    theirs = [run_scipy(config, values, upper, 20_000, seed)[1] for seed in range(8)]
    assert ours.mean() == pytest.approx(np.mean(theirs), rel=0.1)


@pytest.mark.parametrize(
    "config",
    [
        rivals.jde(20),
        rivals.jade(20),
        rivals.lshade(4000),
        rivals.from_evosax(algorithms.CMA_ES, 12),
        rivals.from_evosax(algorithms.DifferentialEvolution, 24),
    ],
    ids=["jde", "jade", "lshade", "a distribution", "a population"],
)
def test_they_keep_to_constraints_beside_nan_in_a_box_of_any_scale(config):
    def solve(seed):
        scale = jnp.array([1e-3, 1e3])
        fn = lambda x: jnp.where(x[1] > 4e3, jnp.nan, jnp.sum((x / scale) ** 2))
        options = {"constraints": lambda x: 1 - x[0] / scale[0], "max_evaluations": 4000}
        return rdide_jax.run(fn, -5 * scale, 5 * scale, seed, config=config, **options).fun

    assert_allclose(jax.vmap(solve)(jnp.arange(3)), 1, atol=5e-3)


def test_evosax_cma_es_finds_a_minimum_on_the_bounds():
    weights, centre = 10 ** jnp.linspace(0, 1, 10), jnp.array([6.0, 1] * 5)
    options = {"config": rivals.from_evosax(algorithms.CMA_ES, 20), "max_evaluations": 6000}
    fn = lambda x: jnp.sum(weights * (x - centre) ** 2)
    found = jax.vmap(lambda seed: rdide_jax.run(fn, [-5] * 10, 5, seed, **options).x)(jnp.arange(4))
    assert_allclose(found, [[5, 1] * 5] * 4, atol=0.01)


@pytest.mark.parametrize("name", ["RandomSearch", "SV_Open_ES", "PSO"])
def test_evosax_algorithms_of_other_forms(name):
    config = rivals.from_evosax(getattr(algorithms, name), 8)
    result = rdide_jax.run(sphere, [-1, -1], 3, 0, config=config, history=100)
    assert result.fun < 0.02 and result.fun <= result.history.fun[0]


def test_evosax_gets_its_parameters_and_the_scale_of_a_step_size():
    config = rivals.from_evosax(algorithms.SimpleES, 400, params={"std_init": 0.1})
    for box, options, deviation in [
        (([0], 50), {}, 1),
        ((None, None), {"x0": [7.0], "step_size": 2}, 0.1 * 2 * 12**0.5 / 3),
    ]:
        state = rdide_jax.init(*box, 0, config=config, **options)
        points = rdide_jax.ask(rdide_jax.step(lambda x: abs(x[0] - 8), state))[0]
        assert_allclose([points.mean(), points.std()], [8, deviation], 0.1)


def test_classic_is_differential_and_can_be_mapped_over():
    def solve(config):
        return rdide_jax.run(sphere, [-1] * 3, 1, 0, config=config, max_evaluations=500).x

    found = jax.vmap(lambda f: solve(rivals.classic(scale_factor=f)))(jnp.array([0.4, 0.8]))
    assert_array_equal(
        found[1], solve(rdide_jax.published(scale_factor=0.8, crossover_rates=[0.9]))
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: rivals.sade(5), "population_size must be a whole number of at least 6"),
        (lambda: rivals.jade(20.5), "population_size must be a whole number"),
        (lambda: rivals.shade(memory_length=0), "memory_length must be"),
        (lambda: rivals.lshade(None), "max_evaluations must be the run's budget"),
        (lambda: rivals.from_evosax("CMA_ES", 8), "cls must be a class from evosax"),
        (lambda: rivals.from_evosax(algorithms.SV_CMA_ES, 9), "multiple of num_populations"),
    ],
)
def test_bad_settings(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_lshade_begins_about_a_step_from_x0():
    options = {"x0": np.full(5, 100.0), "step_size": 0.1, "max_evaluations": 88, "record": True}
    config = rivals.lshade(10_000)
    offsets = rdide_jax.run(jnp.sum, None, None, 0, config=config, **options).trials.x - 100
    assert 0.05 < offsets.std() < 0.2 and abs(offsets).max() < 0.4

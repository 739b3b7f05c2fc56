"""RDIDE with other parts, each against a plain reading of it."""

import itertools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rdide_jax
from rdide_jax import differential
from tests.solvers import towards_the_mean
from tests.support import BOX, assert_identical, farthest, sphere

X0 = np.random.default_rng(0).uniform(-1, 1, (6, 4))
VALUES = np.array([3.0, 5, 0, 4, 1, np.nan])
F = 0.6
# Of the member, the best, the second best and the donors.
FORMULAS = {
    "rand/1": lambda x, best, _, r: [r[0] + F * (r[1] - r[2])],
    "rand/2": lambda x, best, _, r: [r[0] + F * (r[1] - r[2] + r[3] - r[4])],
    "best/1": lambda x, best, _, r: [best + F * (r[0] - r[1])],
    "best/2": lambda x, best, _, r: [best + F * (r[0] - r[1] + r[2] - r[3])],
    "rand-to-best/1": lambda x, best, _, r: [r[0] + F * (best - r[0] + r[1] - r[2])],
    "current-to-rand/1": lambda x, best, _, r: [x + F * (r[0] - x + r[1] - r[2])],
    "current-to-best/2": lambda x, best, _, r: [x + F * (best - x + r[0] - r[1] + r[2] - r[3])],
    "current-to-pbest/1": lambda x, best, second, r: [
        x + F * (elite - x + r[0] - r[1]) for elite in (best, second)
    ],
}


def first_trials(config, seeds=1, bound=9, **options):
    """For each seed, those that follow `X0` with its `VALUES`, and what they have drawn."""

    def ask(seed):
        given = {"x0": X0, "x0_values": VALUES} | options
        trials, state = rdide_jax.ask(
            rdide_jax.init([-bound] * 4, bound, seed, config=config, **given)
        )
        return trials, state.pending.notes

    return jax.device_get(jax.jit(jax.vmap(ask))(jnp.arange(seeds)))


def test_the_defaults_are_the_published_algorithm():
    states = [
        rdide_jax.init(*BOX, 0, config=make()) for make in (differential, rdide_jax.published)
    ]
    assert_identical(*states)  # with the algorithm, which is a part of their structure


def test_each_trial_follows_the_mutation_that_it_drew():
    config = differential(6, mutations=list(FORMULAS), scale_factors=[F], crossover_rates=[1])
    trials, drawn = first_trials(config, seeds=12)
    elites = set()
    for (seed, member), choice in np.ndenumerate(drawn.mutation):
        donors = np.moveaxis(list(itertools.permutations(np.delete(X0, member, axis=0))), 1, 0)
        mutants = list(FORMULAS.values())[choice](X0[member], X0[2], X0[4], donors)
        found = np.isclose(mutants, trials[seed, member], atol=1e-5).all(axis=2).any(axis=1)
        assert found.any(), list(FORMULAS)[choice]
        elites |= {found.argmax()} if len(mutants) > 1 else set()
    assert set(drawn.mutation.ravel()) == set(range(len(FORMULAS))) and elites == {0, 1}


def test_an_option_may_be_listed_twice():
    once, twice = (first_trials(differential(6, mutations=["best/1"] * n)) for n in (1, 2))
    assert_allclose(twice[0], once[0], rtol=1e-6)
    assert set(twice[1].mutation[0]) == {0, 1}


def test_a_function_gets_the_scores_and_each_members_scale_factor():
    def mutation(key, population, scores, scale):
        return jnp.c_[scale, jnp.minimum(scores.value, 8), scores.violation, population[:, 0]]

    config = differential(6, mutations=mutation, scale_factors=[0.25, 2], crossover_rates=[1])
    (trials,), drawn = first_trials(config)
    scales = np.array([0.25, 2])[drawn.scale[0]]
    assert_allclose(trials, np.c_[scales, [3, 5, 0, 4, 1, 8], [0] * 6, X0[:, 0]], rtol=1e-6)
    assert len(set(scales)) == 2


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        ("clip", [1, -1, 1]),
        ("reflect", [0.75, -0.5, -0.75]),
        ("wrap", [-0.75, 0.5, 0.75]),
        ("midpoint", (X0[:, :3] + np.array([[1, -1, 1]])) / 2),
    ],
)
def test_rules_for_leaving_the_box(rule, expected):
    wild = lambda key, population, *_: jnp.tile(jnp.array([1.25, -1.5, 2.75, jnp.nan]), (6, 1))
    config = differential(6, mutations=[wild], crossover_rates=[1, 1], out_of_bounds=rule)
    (trials,), _ = first_trials(config, bound=1)
    assert_allclose(trials[:, :3], np.broadcast_to(expected, (6, 3)), rtol=1e-6)
    assert (abs(trials[:, 3]) <= 1).all()


def test_exponential_crossover_takes_one_stretch_of_geometric_length():
    config = differential(6, crossover="exponential", crossover_rates=[0, 0.6, 1])
    trials, drawn = first_trials(config, seeds=2000)
    crossed = trials != X0.astype(np.float32)
    starts, lengths = crossed & ~np.roll(crossed, 1, axis=2), crossed.sum(axis=2)
    assert_array_equal(starts.sum(axis=2), lengths < 4)
    assert_allclose(starts.sum(axis=(0, 1)) / starts.sum(), 0.25, atol=0.02)
    assert (lengths[drawn.crossover == 0] == 1).all() and (lengths[drawn.crossover == 2] == 4).all()
    at_least = [(lengths[drawn.crossover == 1] > count).mean() for count in range(4)]
    assert_allclose(at_least, 0.6 ** np.arange(4), atol=0.03)


def test_a_choice_comes_from_the_base_of_its_mutation():
    x0 = np.zeros((6, 4))
    x0[2] = 3
    config = differential(6, mutations="best/1", scale_factors=[0], crossover_rates=[1])
    trials, _ = first_trials(config, seeds=50, x0=x0, categorical=True)
    assert 0.95 < (trials == 3).mean() < 1


def test_three_replicators_learn_from_the_size_of_the_gain(x64):
    """NumPy replays them from what `ask` hands out."""
    lists = {"mutations": ["rand/1", towards_the_mean, "best/1"], "scale_factors": [0.4, 0.9]}
    config = differential(12, **lists, payoff="gain", memory_length=3)
    values_of = lambda points: 1e9 * (np.cumsum(points, axis=1) ** 2).sum(axis=1)
    points, state = rdide_jax.ask(rdide_jax.init([-1] * 4, 1, key=0, config=config))
    values = values_of(np.array(points))
    state, rounds = rdide_jax.tell(state, values), []
    weights = [np.full(count, 1 / count) for count in (5, 2, 3)]
    for generation in range(1, 25):
        trials, state = rdide_jax.ask(state)
        new = values_of(np.array(trials))
        gains = np.maximum(values - new, 0)
        payoffs = np.round(256 * gains / (gains.sum() or 1) * (new <= values).sum()) / 256
        rounds = [*rounds, (np.array(state.pending.notes), payoffs)][-3:]
        choices, paid = (np.hstack(part) for part in zip(*rounds, strict=True))
        for own, drawn in zip(weights, choices * (generation > 3), strict=True):
            tried, won = (np.bincount(drawn, part, len(own)) for part in (None, paid))
            success = np.minimum(won / np.maximum(tried, 1), 1)
            change = (success - success @ own) * own * (generation > 3)
            own += np.where((tried == 0) | ((own < 0.1) & (change < 0)), 0, change)
        state, values = rdide_jax.tell(state, new), np.minimum(values, new)
        for learned, expected in zip(state.learned, weights, strict=True):
            assert_allclose(learned.weights, expected, rtol=1e-12)
    assert all(np.ptp(own) > 0.1 for own in weights)


def test_the_history_shows_which_options_pay(tmp_path):
    useless = lambda key, population, *_: population + 9
    config = differential(
        20, mutations=[useless, "rand/1", towards_the_mean], scale_factors=[0.5, 2]
    )
    options = {"config": config, "max_evaluations": 2400, "history": True, "checkpoint": tmp_path}
    history = rdide_jax.run(sphere, *BOX, 0, **options).history
    assert history.mutations == ("mutations[0]", "rand/1", "towards_the_mean")
    assert_allclose(history.mutation_probabilities[0], 1 / 3)
    assert history.mutation_probabilities[-1, 0] < 0.12 > history.scale_probabilities[-1, 1]
    assert_identical(rdide_jax.run(sphere, *BOX, 0, **options).history, history)
    with pytest.raises(ValueError, match="differs in config"):
        other = replace(config.algorithm, crossover="exponential")
        rdide_jax.run(sphere, *BOX, 0, **options | {"config": replace(config, algorithm=other)})
    with pytest.raises(ValueError, match="Pass the same config again"):
        rdide_jax.ask(rdide_jax.load(tmp_path))

    panels = rdide_jax.plot_crossover_rates(history).axes
    names = [[text.get_text() for text in panel.get_legend().texts] for panel in panels]
    assert names[:2] == [list(history.mutations), ["F = 0.5", "F = 2"]] and len(names[2]) == 5
    assert_array_equal(panels[0].lines[1].get_ydata(), history.mutation_probabilities[:, 1])


def test_settings_can_be_mapped_over(ways):
    def solve(scale, pull):
        own = lambda key, population, scores, scale: population + pull * (0.25 - population)
        config = differential(8, mutations=["best/1", own], scale_factors=[scale, scale / 2])
        return rdide_jax.run(farthest, *BOX, 0, config=config, max_evaluations=160)

    results = jax.vmap(solve)(jnp.array([0.5, 0.5, 0, 3]), jnp.array([1.0, 0, 0, 0]))
    assert results.fun[0] < 1e-6 < results.fun[1] < results.fun[2]
    assert results.status[3] == rdide_jax.Status.INVALID_SETTING and ways() == ["kernel"]


def test_several_scale_factors_in_a_replaced_config_are_all_used():
    replaced = replace(rdide_jax.published(), scale_factors=[0.5, 0.9])
    configs = replaced, differential(scale_factors=[0.5, 0.9])
    assert_identical(*(rdide_jax.init(*BOX, 0, config=config) for config in configs))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mutations": ["rand/3"]}, "'rand/3'.* one of rand/1"),
        ({"mutations": []}, "mutations must be a list"),
        ({"mutations": ["rand/2"], "population_size": 5}, "'rand/2'; the minimum is 6"),
        ({"mutations": [lambda key, x, *_: x[0]]}, r"mutation mutations\[0\] .* shape \(50, 3\)"),
        ({"scale_factors": [0.5, 3]}, "scale_factors=.* out of range"),
        ({"crossover": "uniform"}, "crossover must be one of binomial, exponential"),
        ({"out_of_bounds": None}, "out_of_bounds must be one of"),
        ({"payoff": "size"}, "payoff must be one of wins, gain"),
        ({"out_of_bounds": "wrap"}, "wrap.* must be finite"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rdide_jax.init(None, None, 0, config=differential(**options), x0=np.zeros(3), step_size=1)


def test_a_setting_without_effect_is_not_silent():
    with pytest.warns(UserWarning, match="payoff and floor has no effect"):
        differential(crossover_rates=[0.9], payoff="gain", floor=0.2)

"""Budgets, sizes and history."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rdide_jax
from rdide_jax import Status
from tests.support import assert_identical, sphere

pytestmark = pytest.mark.any_device

BOX = [-1] * 3, [1] * 3


def peak_bytes(size=50, dimension=10, make_config=rdide_jax.published, **options):
    """The compiler does not see into a callback, so a test of this needs `no_callbacks`."""

    def run(seed):
        result = rdide_jax.run(
            sphere, -np.ones(dimension), 1, seed, config=make_config(size), **options
        )
        return result.fun, result.history

    memory = jax.jit(run).lower(0).compile().memory_analysis()
    return memory.temp_size_in_bytes + memory.output_size_in_bytes


def test_the_default_budget_and_whole_generations():
    counts = [rdide_jax.run(sphere, *BOX, 0, max_evaluations=n) for n in (None, 1234, 1e3, 50)]
    assert [(r.nfev, r.nit) for r in counts] == [(30_000, 599), (1200, 23), (1000, 19), (50, 0)]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_evaluations": 49}, "minimum is 50"),
        ({"max_evaluations": np.nan}, "minimum is 50"),
        ({"max_evaluations": 2**31}, "limit is 2147483647"),
        ({"max_evaluations": 10**30}, "limit is 2147483647"),
        ({"max_evaluations": np.inf}, "limit is 2147483647"),
        ({"target": np.nan}, "target=nan"),
        ({"tolerance": -1}, "tolerance=-1"),
        ({"history": -2}, "history=-2"),
        ({"config": rdide_jax.extended}, "config must be"),
        ({"polish": "yes"}, "polish must be"),
        ({"devices": 2}, "devices must be"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rdide_jax.run(sphere, *BOX, key=0, **options)


@pytest.mark.parametrize("make_config", [rdide_jax.published, rdide_jax.extended])
@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"population_size": 3}, "minimum is 4"),
        ({"population_size": 0}, "minimum is 4"),
        ({"population_size": 50.5}, "plain integer"),
        ({"crossover_rates": [0.5, 1.5]}, "crossover_rates.*from 0 to 1"),
        ({"crossover_rates": []}, "non-empty"),
        ({"memory_length": 0}, "minimum is 1"),
    ],
)
def test_bad_settings(make_config, settings, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make_config(**settings)


def test_the_count_never_wraps():
    limit = 2**31 - 1
    state = rdide_jax.step(sphere, rdide_jax.init(*BOX, key=0))
    state = replace(state, nfev=jnp.int32(limit - 120))
    result = rdide_jax.resume(sphere, state, max_evaluations=limit)
    assert result.nfev == rdide_jax.step(sphere, result.state).nfev == limit - 20


def test_a_traced_budget_past_the_limit_is_refused(x64):
    run = jax.vmap(lambda budget: rdide_jax.run(sphere, *BOX, key=0, max_evaluations=budget).status)
    assert run(jnp.array([2**32 + 100, 100])).tolist() == [Status.INVALID_BUDGET, 1]


@pytest.mark.parametrize("make_config", [rdide_jax.published, rdide_jax.extended])
@pytest.mark.parametrize(("size", "dimension"), [(4, 3), (101, 3), (10_000, 3), (20, 10_000)])
def test_sizes(make_config, size, dimension):
    settings = {"config": make_config(size), "max_evaluations": 150 * size, "history": True}
    result = rdide_jax.run(sphere, -np.ones(dimension), 1, key=0, **settings)
    assert result.nfev == 150 * size and result.state.population.shape == (size, dimension)
    # Random search gains 2% in 10,000-D, and leaves a hundredth or so in 3-D.
    assert result.fun < (1e-5 if dimension == 3 else 0.75) * result.history.fun[0]
    # Nothing grows with NP squared or D squared. The differential search holds 12 + 6 ln D
    # members however small the batch is, and the coordinate search four batches.
    most = max(size * dimension, 1250) * (1 if result.state.epoch is None else 6)
    assert max(leaf.size for leaf in jax.tree.leaves(result.state)) <= most


@pytest.mark.cpu_only
def test_memory_is_proportional_to_the_population(optimised, no_callbacks):
    assert peak_bytes(5000, 1000, rdide_jax.extended) < 12 * 4 * 5000 * 1000


def test_memory_grows_with_the_budget_only_for_history(no_callbacks):
    assert peak_bytes(max_evaluations=10**4) == peak_bytes(max_evaluations=10**9)
    assert peak_bytes(max_evaluations=50 * 10**6, history=True) < 2.1 * 32 * 10**6


def test_history_matches_the_steps(config):
    settings = {"config": config, "max_evaluations": 2000, "target": 1e-4}
    result = rdide_jax.run(sphere, *BOX, key=0, history=True, **settings)
    history, state = jax.device_get(result.history), rdide_jax.init(*BOX, key=0, config=config)
    assert history.fun.shape == (100,) and 0 < result.nit < 99
    for row in range(100):
        if row <= result.nit:
            state = rdide_jax.step(sphere, state)
        assert (history.nit[row], history.nfev[row]) == (state.nit, state.nfev)
        assert history.fun[row] == state.best_value
        np.testing.assert_allclose(
            history.crossover_probabilities[row], state.crossover.probabilities
        )
    thinned = rdide_jax.run(sphere, *BOX, key=0, history=7, **settings).history
    assert_identical(thinned.fun, np.append(history.fun[6::7], history.fun[-1]))


def test_history_needs_a_concrete_budget():
    run = lambda budget: rdide_jax.run(sphere, *BOX, key=0, max_evaluations=budget, history=True)
    with pytest.raises(TypeError, match="max_evaluations must be a plain number"):
        jax.jit(run)(1000)


def test_extended_refuses_more_than_its_million_variables():
    with pytest.raises(ValueError, match=r"up to 1,000,000 variables, but .* 1,000,001"):
        rdide_jax.run(jnp.sum, np.zeros(10**6 + 1), 1, 0, config=rdide_jax.extended())

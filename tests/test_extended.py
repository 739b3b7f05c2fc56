import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import rdide_jax
from benchmarks.quality import ours
from benchmarks.quality.meter import TARGETS, Meter
from rdide_jax._algorithm import extended
from rdide_jax._algorithm import gaussian as _gaussian
from rdide_jax._base.ranking import Score
from rdide_jax._cli.experiment import SUCCESS_THRESHOLD, draw_experiment
from tests.support import assert_identical, sphere


def test_default_population():
    sizes = [rdide_jax.extended().size_for(dimension) for dimension in (1, 2, 10, 30, 1000)]
    assert sizes == [12, 24, 50, 68, 124]
    with pytest.raises(ValueError, match="schedule must be a list of differential"):
        rdide_jax.extended(schedule=["quick"])


def test_payoffs_are_shares_of_the_gain():
    before, after = jnp.array([[5, 5, 5, jnp.inf, jnp.nan], [4, 2, 5, 0, 0]])
    shares = extended._shares_of_gain(Score(before, None), Score(after, None))
    assert_allclose(shares, [0.25, 0.75, 0, 0, 0])


def test_the_gaussian_update_against_plain_matrix_algebra(x64):
    size, dimension, rng = 8, 3, np.random.default_rng(0)
    mean, factor, path = 0.1 * rng.random(3), 0.05 * rng.random((3, 3)), rng.normal(size=3)
    gaussian = _gaussian.Gaussian(*map(jnp.array, (mean, factor, path)))
    stream, ranks = jnp.array([1, 2], jnp.uint32), rng.permutation(size)
    steps = _gaussian.draw_steps(gaussian, stream, size)
    points = _gaussian.mirrored_points(gaussian, steps, size, (-jnp.ones(3), jnp.ones(3)))
    learned = _gaussian.learn(gaussian, stream, steps, jnp.array(ranks), 1.0)

    z = ((points - mean[None]) @ np.linalg.inv(factor))[np.argsort(ranks)]
    z, rates = np.asarray(z), _gaussian._rates(size, dimension)
    assert_allclose(rates.elite, [0.5299, 0.2857, 0.1429, 0.0415, 0, 0, 0, 0], atol=1e-4)
    assert_allclose(z.sum(axis=0), 0, atol=1e-9)  # mirrored
    gain = np.sqrt(rates.path * (2 - rates.path) / np.sum(rates.elite**2))
    new_path = (1 - rates.path) * path + gain * rates.elite @ z
    change = rates.rank_one * (np.outer(path, path) - np.eye(3)) + z.T * rates.contrast @ z
    growth = np.exp(rates.width * (np.linalg.norm(new_path) / 1.5969 - 1))
    assert_allclose(learned.mean, mean + rates.elite @ z @ factor)
    assert_allclose(learned.path, new_path)
    assert_allclose(learned.factor, growth * (np.eye(3) + change / 2) @ factor, rtol=1e-4)


def test_restarts_keep_the_best_and_ignore_scale_and_offset(x64):
    def trace(scale, offset):
        fn = lambda x: scale * (jnp.sum(x**2 - jnp.cos(9 * x)) + offset)

        def advance(state, _):
            state = rdide_jax.step(fn, state)
            return state, (state.epoch.position, state.best_value / scale - offset)

        state = rdide_jax.init([-3] * 4, 3, key=0, config=rdide_jax.extended())
        return jax.lax.scan(advance, state, length=1500)[1]

    positions, best = jax.vmap(trace)(
        jnp.array([1, 2.0**-200, 2.0**200, 1]), jnp.array([0, 0, 0, 1e4])
    )
    assert_identical(positions[1:3], jnp.stack([positions[0]] * 2))
    restarts = (np.diff(positions) != 0).sum(axis=1)
    assert restarts[0] >= 6 and restarts[3] == pytest.approx(restarts[0], rel=0.5)
    assert (np.diff(best) <= 0).all()
    assert_allclose(best[:, -1], -4, atol=1e-9)


def test_the_replicators_learn_what_the_problem_needs():
    problems, keys = draw_experiment(["F9", "F2"], 10, runs=20, seed=0)
    config = rdide_jax.extended(schedule=["differential"])
    state = rdide_jax.run_many(
        problems, keys, config=config, max_evaluations=5000, keep_state=True
    ).state
    separable, coupled = np.asarray(state.crossover.probabilities).mean(axis=1)
    assert separable[:2].sum() > 0.6 and coupled[3:].sum() > 0.6
    assert np.ptp(np.asarray(state.epoch.scale.probabilities)[1].mean(axis=0)) > 0.2


def test_it_solves_what_the_published_algorithm_cannot(x64):
    problems, keys = draw_experiment(["F3", "F4", "F8"], 30, runs=8, seed=0)
    result = rdide_jax.run_many(
        problems, keys, config=rdide_jax.extended(), target=SUCCESS_THRESHOLD
    )
    assert (result.success.sum(axis=1) >= 7).all()


def test_ill_conditioned_and_separable_bbob_functions(x64):
    meters = [Meter(function, 200, 5, budget=50_000) for function in (3, 5, 10, 12, 14)]
    ours.solve(rdide_jax.extended(), meters)
    assert [len(meter.hits) for meter in meters] == [len(TARGETS)] * 5


def test_a_thousand_variables():
    result = rdide_jax.run(sphere, [-5] * 1000, 5, key=0, config=rdide_jax.extended(), target=1e-3)
    assert result.success and result.nfev < 300_000


def test_it_builds_on_x0():
    def needle(x):
        return jnp.minimum(10 * jnp.linalg.norm(x - 0.8), 3 + jnp.linalg.norm(x + 0.5))

    settings = {"config": rdide_jax.extended(), "x0": [0.75] * 10, "max_evaluations": 5000}
    assert rdide_jax.run(needle, [-1] * 10, 1, key=0, **settings).fun < 0.01

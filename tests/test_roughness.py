"""Objectives with a solver's jitter, few digits or steps."""

import zlib
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rdide_jax
from rdide_jax._algorithms import local_model
from rdide_jax._algorithms.searches import differences
from tests.support import rosenbrock

TIMES = np.linspace(0, 5, 40)


def decays(b):
    return b[0] * np.exp(-b[1] * TIMES) + b[2] * np.exp(-b[3] * TIMES)


def jittered(b):
    return decays(b) * (1 + 1e-6 * np.random.default_rng(zlib.crc32(b.tobytes())).normal(size=40))


def after_the_first_batch(functions):
    """For each function, the roughness and the first search of 15 runs."""
    fn = lambda x, which: jax.lax.switch(
        which, [lambda x, f=f: f(x).astype(x.dtype) for f in functions], x
    )

    def one(seed, which):
        config = rdide_jax.extended(12, schedule=["quasi-newton", "fast"])
        state = rdide_jax.step(fn, rdide_jax.init([-2] * 5, 2, seed, config=config), (which,))
        return state.learned.roughness, state.epoch.position

    batch = jax.jit(jax.vmap(one, (0, None)))
    return [jax.device_get(batch(jnp.arange(15), which)) for which in range(len(functions))]


def test_the_measure_finds_the_noise_and_chooses_the_first_search(x64):
    bowl = lambda x: jnp.sum((x - 0.5) ** 2)  # its values vary by about 3
    hiss = lambda x: jnp.sin(1e13 * jnp.sum(x * jnp.arange(1.0, 6.0)) ** 2)
    cases = [
        (lambda x: 1e9 + 1e3 * rosenbrock(x), 0, 0),
        (lambda x: jnp.sum(x**2 - jnp.cos(20 * x)), 0, 0),
        (lambda x: bowl(x) + 3e-6 * hiss(x), 1e-6, 0),
        (lambda x: 1e20 * (bowl(x) + 0.03 * hiss(x)), 1e-2, 1),
        (lambda x: bowl(x).astype(jnp.float32), 1e-7, 0),
        (lambda x: jnp.round(bowl(x)), 1e-2, 1),
    ]
    found = after_the_first_batch([fn for fn, _, _ in cases])
    for (_, expected, opener), (levels, positions) in zip(cases, found, strict=True):
        assert expected / 5 <= np.median(levels) <= 5 * expected and (expected or not levels.any())
        assert (positions == opener).sum() >= 13


@pytest.mark.parametrize("model", [jittered, lambda b: decays(b).astype(np.float32)])
def test_a_rough_model_is_fitted(model):
    observed = decays([3, 0.4, 1.2, 2.5])
    options = {"config": rdide_jax.extended(), "max_evaluations": 4000, "target": 1e-6}
    for seed in range(8):
        fit = rdide_jax.run_python(
            lambda b: model(b) - observed, [0] * 4, 10, seed, residuals=True, **options
        )
        assert fit.success


def test_a_rough_fit_in_a_box_far_wider_than_its_parameters():
    """Probes that suited the box would be as long as the rates themselves."""
    observed = decays([3, 0.4, 1.2, 2.5])
    options = {"config": rdide_jax.extended(), "max_evaluations": 4000, "target": 1e-8}
    fn, upper = lambda b: jittered(b) - observed, [10, 1000, 10, 1000]
    fits = [rdide_jax.run_python(fn, 0, upper, s, residuals=True, **options) for s in range(8)]
    assert sum(bool(fit.success) for fit in fits) >= 6


def test_probes_along_a_valley_give_the_jacobian_and_stay_in_the_box(x64):
    slopes = jnp.array([[1, 1, 1, 0], [1, 1.01, 1, 0], [0, 0, 0.01, 1]])  # two are nearly alike
    point, box = jnp.array([0.5, 0.5, 1 - 1e-9]), (jnp.zeros(3), jnp.ones(3))
    model = replace(
        local_model.blank(point, jnp.array(1e-6), 0),
        scale=jnp.array(1.0),
        inverse=jnp.linalg.inv(2 * slopes @ slopes.T),
    )
    zero, noise, no = jnp.array(0.0), jnp.array(1e-6), jnp.array(False)
    stencil = differences.stencil(point, model, zero, no, zero + 1, noise, box, box[1] / 2, True)
    probes = differences.probes(stencil, jnp.arange(7))
    assert ((probes >= 0) & (probes <= 1)).all()
    way = probes[1] - point
    assert abs(way[0] + way[1]) < 0.02 * abs(way[0]) and abs(way[0]) > 5 * 0.5 * 1e-3 / 4
    found = differences.derivatives(stencil, probes[:4] @ slopes, 4)[0]
    np.testing.assert_allclose(found, slopes, atol=1e-9)


def test_a_model_that_has_died_out_is_not_rough(x64):
    """Over most of the box, the peak lies so far from the data that no residual feels it."""

    def level(seed):
        state = rdide_jax.init([1, 0], [2, 5000], seed, config=rdide_jax.extended(), residuals=True)
        b, state = rdide_jax.ask(state)
        misfit = b[:, :1] * jnp.exp(-((TIMES[None] - b[:, 1:]) ** 2)) - 0.3
        return rdide_jax.tell(state, misfit, residuals=True).learned.roughness

    assert (jax.jit(jax.vmap(level))(jnp.arange(15)) <= 0).all()


def test_a_lone_inf_among_residuals_ranks_worst():
    fn = lambda b: np.inf if b[0] > 4 else decays(b) - decays([3, 0.4, 1.2, 2.5])
    options = {"config": rdide_jax.extended(), "residuals": True, "target": 1e-12}
    assert rdide_jax.run_python(fn, [0] * 4, 10, 0, **options).success


def test_many_starts_are_all_evaluated_and_do_not_set_the_batch():
    starts, seen = np.random.default_rng(0).uniform(-5, 5, (200, 10)), []
    fn = lambda x: seen.append(x) or np.sum((x - 1) ** 2)
    options = {"config": rdide_jax.extended(), "x0": starts, "target": 1e-8}
    result = rdide_jax.run_python(fn, [-5] * 10, 5, 0, **options)
    assert result.success and result.nfev <= 270 and result.state.config.population_size == 12
    np.testing.assert_array_equal(seen[:200], starts)
    with pytest.raises(ValueError, match="too few for the 200 points of x0; the minimum is 204"):
        rdide_jax.run_python(fn, [-5] * 10, 5, 0, max_evaluations=200, **options)


def test_quasi_newton_steps_try_the_neighbours_of_whole_numbers():
    """One epoch must walk two integers and a choice to their places, far from where they start."""
    costs = jnp.array([3.0, 2.0, 4.0, 0.0, 1.0])
    fn = lambda x: (x[0] - 0.3) ** 2 + (x[1] - 9) ** 2 + (x[2] + 4) ** 2 + costs[x[3].astype(int)]
    options = {"integer": [False, True, True, False], "categorical": [False] * 3 + [True]}
    options |= {"config": rdide_jax.extended(schedule=["quasi-newton"]), "x0": [0, 3, 0, 1]}
    result = rdide_jax.run(
        fn, [-1, -99, -99, 0], [1, 99, 99, 4], 0, target=1e-6, max_evaluations=400, **options
    )
    assert result.success

"""Standard errors of a fit, against SciPy's `curve_fit`."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit

import rdide_jax

TIMES = np.linspace(0, 4, 40)


def errors(x, observed):
    return x[0] * jnp.exp(-x[1] * TIMES.astype(x.dtype)) + x[2] - observed


def fitted(seed):
    model = lambda times, height, rate, level: height * np.exp(-rate * times) + level
    observed = model(TIMES, 2, 0.7, 1) + 0.05 * np.random.default_rng(seed).normal(size=40)
    return *curve_fit(model, TIMES, observed, [2, 0.7, 1], xtol=1e-12, ftol=1e-12), observed


@pytest.mark.parametrize(("dtype", "rtol"), [("float32", 1e-3), ("float64", 1e-5)])
def test_a_batch_of_fits_whose_parameters_are_24_orders_apart(dtype, rtol):
    points, expected, observed = map(np.array, zip(*map(fitted, range(3)), strict=True))
    units = np.array([1e12, 1e-12, 1])
    fn = lambda x, observed: errors(x / units.astype(dtype), observed)
    with jax.enable_x64(dtype == "float64"):
        batch = jax.jit(jax.vmap(lambda x, own: rdide_jax.covariance(fn, x, (own,))))
        found = batch(points * units, observed)
    assert found.dtype == dtype
    assert_allclose(found, expected * np.outer(units, units), rtol=rtol)


def test_pytrees_and_a_rule_for_reverse_mode_alone():
    point, expected, observed = fitted(0)
    same = jax.custom_vjp(lambda x: x)
    same.defvjp(lambda x: (x, None), lambda _, cotangent: (cotangent,))

    def fn(x):
        found = errors(same(jnp.append(x["decay"], x["base"])), observed)
        return {"early": found[:10].reshape(2, 5), "late": found[10:]}

    found = rdide_jax.covariance(fn, {"decay": point[:2].tolist(), "base": point[2]})
    assert_allclose(found, expected[np.ix_([2, 0, 1], [2, 0, 1])], rtol=1e-3)


@pytest.mark.parametrize("noise", [0, 1])
def test_what_the_data_do_not_determine_is_infinite(noise):
    (height, rate, level), expected, observed = fitted(0)
    fn = lambda x, observed: errors(jnp.stack([x[0] * x[1], x[2], x[3]]), observed)
    x = jnp.array([height * 1e5, 1e-5, rate, level, 3.0])  # the last has no effect
    found = np.asarray(rdide_jax.covariance(fn, x, (observed if noise else fn(x, 0.0),)))
    assert (found[[0, 1, 4]] == np.inf).all() and (found[:, [0, 1, 4]] == np.inf).all()
    assert_allclose(found[2:4, 2:4], noise * expected[1:, 1:] * 37 / 35, rtol=1e-3, atol=1e-12)


def test_too_few_residuals_failures_and_bad_input():
    assert (rdide_jax.covariance(lambda x: x - 1, [1.0, 2.0]) == np.inf).all()
    assert jnp.isnan(rdide_jax.covariance(lambda x: jnp.sqrt(jnp.tile(x, 3)), [-1.0, 2.0])).all()
    with pytest.raises(ValueError, match="not their sum"):
        rdide_jax.covariance(jnp.sum, [1.0, 2.0])
    with pytest.raises(TypeError, match=r"args=\(data,\)"):
        rdide_jax.covariance(errors, [1.0, 2.0, 3.0], TIMES)


DOSES = np.r_[0, np.geomspace(0.1, 10, 11)]
AT_ZERO = {
    "Hill": lambda dose, top, half, slope: top * dose**slope / (half**slope + dose**slope),
    "ratio": lambda dose, top, half, slope: top / (1 + (dose / half) ** slope),
    "stretched": lambda t, top, time, power: top * np.e ** -((t / time) ** power),
}


@pytest.mark.parametrize("name", AT_ZERO)
def test_a_dose_of_0(name):
    model, noise = AT_ZERO[name], 0.02 * np.random.default_rng(0).normal(size=12)
    observed = model(DOSES, 2, 1.5, 0.7) + noise
    point, expected = curve_fit(model, DOSES, observed, [2, 1.5, 0.7])
    fn = lambda x, observed: model(jnp.float32(DOSES), *x) - observed
    covariance = lambda x: rdide_jax.covariance(fn, x, (observed,))
    for found in (covariance(point), jax.jit(jax.vmap(covariance))(point[None])[0]):
        assert_allclose(found, expected, rtol=2e-3)


def _decay(times, height, rate, level):
    return height * np.exp(-rate * times) + level


@pytest.mark.parametrize("absolute_sigma", [False, True])
def test_gaps_are_no_data(absolute_sigma):
    observed, is_there = fitted(0)[2], np.arange(40) % 5 == 0
    data = TIMES[is_there], observed[is_there]
    point, expected = curve_fit(_decay, *data, [2, 0.7, 1], absolute_sigma=absolute_sigma)
    fn = lambda x, observed: jnp.where(jnp.isnan(observed), 0, errors(x, observed))
    args = (np.where(is_there, observed, np.nan),)
    found = rdide_jax.covariance(fn, point, args, absolute_sigma=absolute_sigma)
    assert_allclose(found, expected, rtol=1e-3)


def test_a_result_tells_its_fixed_variables_and_its_aux():
    observed = fitted(0)[2]
    expected = curve_fit(lambda t, a, b: _decay(t, a, b, 1), TIMES, observed, [2, 0.7])[1]
    fn = lambda x, observed: (errors(x, observed), {"model": 100 * x})

    def fit(seed):
        options = {"args": (observed,), "residuals": True, "has_aux": True, "max_evaluations": 5000}
        result = rdide_jax.run(fn, [0, 0, 1], [5, 5, 1], seed, **options)
        return result, rdide_jax.covariance(fn, result, (observed,))

    results, found = jax.vmap(fit)(jnp.arange(2))
    assert_allclose(found, [np.pad(expected, (0, 1))] * 2, rtol=5e-3)
    with pytest.raises(ValueError, match="batch of runs"):
        rdide_jax.covariance(fn, results, (observed,))
    with pytest.raises(ValueError, match="keep_state=True"):
        rdide_jax.covariance(fn, replace(results, state=None), (observed,))

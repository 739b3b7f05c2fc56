"""`residuals=True`."""

from functools import partial

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import rdide_jax
from benchmarks import many_fits
from rdide_jax._jax.jaxprs import inner_jaxprs

SMOOTH = rdide_jax.extended(schedule=["quasi-newton"])
TIMES = np.linspace(0, 5, 40)
OBSERVED = 3 * np.exp(-0.4 * TIMES) + 200 * np.exp(-3 * TIMES) + 0.1 * np.sin(40 * TIMES)
UPPER = [30, 1, 2000, 30]


def misfit(b, xp=jnp):
    return b[0] * xp.exp(-b[1] * TIMES) + b[2] * xp.exp(-b[3] * TIMES) - OBSERVED


def in_a_pytree_with_nan(b, xp):
    found = misfit(b, xp)
    return {"early": found[:30].reshape(5, 6), "late": xp.where(b[0] > 20, xp.nan, found[30:])}


@pytest.mark.parametrize(("run", "xp"), [(rdide_jax.run, jnp), (rdide_jax.run_python, np)])
def test_two_decays_against_least_squares(run, xp, x64):
    expected = optimize.least_squares(misfit, [3, 0.4, 200, 3], args=(np,), xtol=1e-14)
    fn = lambda b: in_a_pytree_with_nan(b, xp)
    result = run(fn, 0, UPPER, key=0, config=SMOOTH, residuals=True, max_evaluations=600)
    assert result.fun == pytest.approx(2 * expected.cost, rel=1e-8)
    assert_allclose(result.x, expected.x, rtol=1e-4)


def test_a_fit_turns_away_from_where_it_has_no_values(x64):
    """With shorter steps in place of that, only a third of the seeds are done so soon."""
    least = 2 * optimize.least_squares(misfit, [3, 0.4, 200, 3], args=(np,), xtol=1e-14).cost
    fn, options = lambda b: in_a_pytree_with_nan(b, jnp), {"config": SMOOTH, "residuals": True}
    solve = lambda seed: rdide_jax.run(fn, 0, UPPER, key=seed, max_evaluations=600, **options)
    assert sum(float(solve(seed).fun) < least * (1 + 1e-8) for seed in range(200, 240)) >= 36


def test_a_fit_follows_a_curved_valley(x64):
    """Without its step back into the valley, Gauss-Newton needs several times as many."""
    valley = lambda b: jnp.array([1e3 * (b[1] - b[0] ** 2), 1 - b[0]])
    options = {"config": SMOOTH, "residuals": True, "target": 1e-12, "max_evaluations": 3000}
    solve = lambda seed: rdide_jax.run(valley, [-2, -2], 2, key=seed, **options)
    result = jax.vmap(solve)(jnp.arange(9))
    assert result.success.all() and np.median(result.nfev) < 1000


def test_a_restart_keeps_the_terms_that_are_right(x64):
    """Each term has four minima, so one uniform start in thousands finds the best of them all."""
    terms = lambda b: jnp.stack([jnp.sin(4 * jnp.pi * (b - 0.4)), 0.3 * (b - 0.4)])
    options = {"config": SMOOTH, "residuals": True, "target": 1e-10, "max_evaluations": 20_000}
    solve = lambda seed: rdide_jax.run(terms, [0] * 7, 1, key=seed, **options)
    assert jax.vmap(solve)(jnp.arange(9)).success.sum() >= 7


def test_the_polish_takes_gauss_newton_steps(x64):
    linear = lambda b: jnp.asarray(np.vander(TIMES, 6)) @ (b - 0.25)
    options = {"residuals": True, "polish": True, "max_evaluations": 200, "target": 1e-16}
    result = rdide_jax.run(linear, [-1] * 6, 1, key=0, **options)
    assert result.success and result.njev <= 16  # its condition number is 1e9


def test_memory_follows_the_batch_times_the_residuals():
    fn = lambda b, times: b[0] * jnp.sin(b[1] * times) - times
    run = lambda times: rdide_jax.run(
        fn, [0] * 5, 1, key=0, args=(times,), config=SMOOTH, residuals=True, polish=True
    )
    traced = jax.make_jaxpr(run)(jnp.zeros(100_000))

    def largest(jaxpr):
        own = (part.aval.size for line in jaxpr.eqns for part in line.outvars)
        inner = (part for line in jaxpr.eqns for part in inner_jaxprs(line))
        return max([0, *own, *map(largest, inner)])

    assert 100_000 < largest(traced.jaxpr) <= 6 * 100_000
    assert max(part.size for part in traced.out_avals) < 1000  # the state holds none


def test_a_small_budget_goes_to_finding_the_right_minimum():
    model = many_fits.MODELS["two sinusoids"]
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        data, at_the_truth = many_fits.series(model, 100, seed=500)
    fit = partial(many_fits.RECIPES["extended"], model, 3000)
    solved = jax.jit(jax.vmap(fit))(jnp.arange(100), data) <= at_the_truth
    assert solved.mean() > 0.85  # with every descent taken to its last digits, it is about half

"""`extended` under noise: a good answer, and an honest value."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rdide_jax

WEIGHTS = np.logspace(0, 4, 10, dtype=np.float32)


def truth(x, proportional):
    return jnp.sum(jnp.where(proportional, WEIGHTS, 1) * (x - 1) ** 2)


def observe(x, key, proportional):
    value, draw = truth(x, proportional), jax.random.normal(key)
    return jnp.where(proportional, value * (1 + 0.8 * draw), value + draw)


def solve(seed, proportional, target):
    options = {"config": rdide_jax.extended(), "noisy": True, "target": target}
    result = rdide_jax.run(observe, [-5] * 10, 5, seed, args=(proportional,), **options)
    return truth(result.x, proportional), result.fun, result.success, result.nfev


def test_the_answer_is_good_and_its_value_owes_nothing_to_luck(optimised):
    many = jax.jit(jax.vmap(solve, (0, None, None)))
    seeds = jnp.arange(16)
    true, reported, success, nfev = many(seeds, False, -0.01)  # only luck could reach that
    assert np.median(true) < 0.01 and not success.any() and (nfev <= 100_000).all()
    errors = np.asarray(reported - true)
    assert abs(errors.mean()) < 3 * errors.std() / 4 and errors.std() < 0.1

    true, _, success, _ = many(seeds, False, 1.0)
    assert success.all() and (true <= 1).all()
    assert np.median(many(seeds, True, -np.inf)[0]) < 2


def test_the_value_is_the_mean_of_evaluations_at_the_answer():
    seen = []

    def fn(x, key):
        seen.append((x[0], x[0] ** 2 + np.random.default_rng(key).normal()))
        return seen[-1][1]

    options = {"config": rdide_jax.extended(schedule=["fast"]), "max_evaluations": 3000}
    result = rdide_jax.run_python(fn, [-5], [5], key=0, noisy=True, **options)
    there = [value for x, value in seen if x == result.x[0]]
    assert result.nfev == len(seen) <= 3000 and len(there) >= 12
    assert result.fun == pytest.approx(np.mean(there))

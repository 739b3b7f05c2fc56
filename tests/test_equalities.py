"""Equalities, and constraints that are active at the minimum."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import rdide_jax
from rdide_jax import Status
from tests.support import BRIEF, PUBLISHED

SMOOTH = rdide_jax.extended(schedule=["quasi-newton"])
on_the_sphere = lambda x: jnp.sum(x**2) - 1


@pytest.mark.parametrize(
    ("config", "budget", "least"),
    [(rdide_jax.published(), 60_000, 13), (rdide_jax.extended(), 1200, 16)],
    ids=["published", "extended"],
)
def test_the_least_sum_on_a_sphere(config, budget, least):
    options = {"config": config, "equalities": on_the_sphere, "max_evaluations": budget}
    result = jax.vmap(lambda seed: rdide_jax.run(jnp.sum, [-2] * 6, 2, seed, **options))(
        jnp.arange(16)
    )
    misses = abs(np.sum(np.float64(result.x) ** 2, axis=1) - 1)
    assert (misses[result.success] <= 1.005e-4).all()  # float32 rounds the user's own sum
    assert (result.success & (result.fun < 1e-3 - np.sqrt(6))).sum() >= least


@pytest.mark.parametrize("config", [rdide_jax.published(), SMOOTH], ids=["published", "extended"])
def test_the_nearest_matrix_whose_rows_sum_to_one(config):
    given = np.random.default_rng(0).uniform(0, 0.6, (3, 4)).astype(np.float32)
    result = rdide_jax.run(
        lambda x: jnp.sum((x - given) ** 2),
        -np.ones((3, 4)),
        1,
        key=0,
        config=config,
        equalities=lambda x: x.sum(axis=1) - 1,
    )
    assert result.success
    assert_allclose(result.x, given - (given.sum(axis=1, keepdims=True) - 1) / 4, atol=0.01)


def test_curved_equalities_with_a_false_minimum_get_many_starts(x64):
    """g21 of CEC 2006 (Liang et al. 2006). With the share that inequalities get, 1 in 6 succeed."""

    def equalities(x):
        _, a, b, c, d, e, f = x
        return [
            (c - 300) * (b - 25 * (d - e)),
            (100 - c) * (a + 25 * f - 155.365),
            jnp.log(900 - c) - d,
            jnp.log(300 + c) - e,
            jnp.log(700 - 2 * c) - f,
        ]

    box = [0, 0, 0, 100, 6.3, 5.9, 4.5], [1000, 40, 40, 300, 6.7, 6.4, 6.25]
    options = {"constraints": lambda x: 35 * (x[1] ** 0.6 + x[2] ** 0.6) - x[0]}
    options |= {"equalities": equalities, "target": 193.7246, "max_evaluations": 5000}
    solve = lambda seed: rdide_jax.run(
        lambda x: x[0], *box, seed, config=rdide_jax.extended(), **options
    )
    assert jax.vmap(solve)(jnp.arange(48)).success.sum() >= 15


def test_many_active_constraints_of_any_size_take_few_evaluations(x64):
    """Ten convex constraints meet at the minimum, which is 0 at all ones."""
    sizes = np.logspace(-8, 8, 10)
    limits = lambda x: sizes * ((x**2 + jnp.roll(x, 1) ** 2 / 2) - 1.5)
    options = {"config": SMOOTH, "constraints": limits, "max_evaluations": 1000, "target": 1e-8}
    solve = lambda seed: rdide_jax.run(lambda x: jnp.sum(1 - x), [-5] * 10, 5, seed, **options)
    assert jax.vmap(solve)(jnp.arange(4)).success.all()


@pytest.mark.parametrize("config", [PUBLISHED, BRIEF], ids=["published", "extended"])
def test_only_the_users_rule_makes_a_result_feasible(config):
    def solve(tolerance):
        return rdide_jax.run(
            jnp.sum,
            [0, 0],
            1,
            key=0,
            config=config,
            equalities=lambda x: 0.01 + (x[0] - 0.5) ** 2,
            equality_tolerance=tolerance,
        )

    result = jax.vmap(solve)(jnp.array([1e-4, 0.02]))
    assert result.status[0] == Status.INFEASIBLE.value and result.success.tolist() == [False, True]
    assert_allclose(result.violation, [0.01 - 1e-4, 0], atol=1e-6)
    assert_allclose(result.x[1], [0.4, 0], atol=1e-3)


def test_equalities_through_tell():
    def advance(state, _):
        x, state = rdide_jax.ask(state)
        return rdide_jax.tell(state, x.sum(axis=1), equalities=jax.vmap(on_the_sphere)(x)), None

    state = rdide_jax.init([-2] * 2, 2, key=0, config=SMOOTH, constrained=True)
    assert_allclose(jax.lax.scan(advance, state, length=60)[0].best_x, -(0.5**0.5), atol=2e-3)

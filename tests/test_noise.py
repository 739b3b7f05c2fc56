"""Runs under noise: a good answer, and an honest value."""

from concurrent.futures import ThreadPoolExecutor
from itertools import combinations

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rdide_jax
from tests.solvers import hill_climber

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


@pytest.mark.parametrize("size", [1, 8])
def test_a_solvers_value_owes_nothing_to_luck(size):
    def solve(seed):
        options = {"config": hill_climber(size), "target": -1, "max_evaluations": 2000}
        result = rdide_jax.run(observe, [-5] * 10, 5, seed, args=(False,), noisy=True, **options)
        return result.fun - truth(result.x, False), result.success

    errors, success = jax.vmap(solve)(jnp.arange(100))
    assert abs(errors.mean()) < 3 * errors.std() / 10 and errors.std() < 0.5
    assert not success.any()


def test_a_solver_waits_while_its_best_draw_is_assessed():
    rows = jnp.array([[1.0], [2.0], [3.0], [4.0]])
    solver = rdide_jax.Solver(
        lambda *_: 0.0, lambda key, told: (rows + told, told), lambda key, told, *_: told + 1, 4
    )
    state = rdide_jax.init([0], [99], 0, config=solver, x0=[[50], [60], [70], [80]], noisy=True)
    batches = []
    for _ in range(12):
        x, state = rdide_jax.ask(state)
        batches.append(x[:, 0].tolist())
        state = rdide_jax.tell(state, x[:, 0] + jnp.array([-0.25, 0, 0, 0.75]))
    own = [[told + 1, told + 2, told + 3, told + 4] for told in range(8)]
    # The best draw of seven batches must beat the first answer, and is then evaluated afresh.
    assert batches == [[50, 60, 70, 80], [50] * 4, *own[:7], [1] * 4, [1] * 4, own[7]]
    assert (state.best_x[0], state.best_value, state.memory) == (1, 1.125, 8)


def test_a_solver_can_be_resumed_with_noise():
    start = {"config": hill_climber(), "max_evaluations": 80}
    first = rdide_jax.run(truth, [-5] * 10, 5, 0, args=(False,), **start)
    higher = lambda x, key: truth(x, False) + 100
    result = rdide_jax.resume(higher, first.state, noisy=True, max_evaluations=88)
    assert (result.x == first.x).all() and result.fun == pytest.approx(first.fun + 100)


def _multiplied(x, key):
    return jnp.sum((x - 1) ** 2) * (1 + 0.5 * jax.random.normal(key))


CONFIGS = {
    "default": (None, 20_000, 40),
    "published": (rdide_jax.published(), 20_000, 40),
    "differential": (rdide_jax.differential(10, mutations=["best/1"]), 3000, 40),
    "rival": (rdide_jax.rivals.jde(), 20_000, 40),
    "costly": (rdide_jax.costly(), 40, 24),
}


@pytest.mark.parametrize("name", CONFIGS)
def test_fresh_evaluations_bear_out_the_value_and_the_success(name, optimised):
    config, budget, runs = CONFIGS[name]
    options = {"config": config, "noisy": True, "target": 0.01, "max_evaluations": budget}
    run = lambda seed: rdide_jax.run(_multiplied, [-5] * 10, 5, seed, **options)
    result = jax.vmap(run)(jnp.arange(runs))
    true = np.sum((np.asarray(result.x) - 1) ** 2, axis=1)
    errors = np.asarray(result.fun) / true - 1
    assert abs(errors.mean()) < 3 * errors.std() / runs**0.5 and errors.std() < 0.35
    assert (true[np.asarray(result.success)] <= 0.01).all()
    assert name != "default" or (result.state.epoch is not None and result.success.mean() > 0.8)


def test_a_budget_must_leave_room_for_fresh_evaluations():
    for config, least in [(rdide_jax.published(), 100), (rdide_jax.costly(), 10)]:
        options = {"config": config, "noisy": True, "max_evaluations": least - 1}
        with pytest.raises(ValueError, match=f"evaluated afresh; the minimum is {least}"):
            rdide_jax.run(_multiplied, [-5] * 3, 5, 0, **options)


def test_a_step_that_init_was_not_told_about_reports_no_lucky_draw():
    state = rdide_jax.init([-5] * 10, 5, 0)
    for _ in range(2):
        state = rdide_jax.step(_multiplied, state, noisy=True)
    assert abs(state.best_value / jnp.sum((state.best_x - 1) ** 2) - 1) < 0.25


@pytest.mark.parametrize("options", [{}, {"skip_infeasible": True, "constraints": lambda x: x - 9}])
def test_calls_that_overlap_give_a_mean_of_fresh_ones(options):
    def fn(x, key):
        return x[0] ** 2 + np.random.default_rng(key).normal()

    options |= {"config": rdide_jax.costly(3), "max_evaluations": 20, "record": True}
    with ThreadPoolExecutor(3) as pool:
        result = rdide_jax.run_python(fn, [-5], [5], 0, noisy=True, workers=pool, **options)
    draws = result.trials.fun[result.trials.x[:, 0] == result.x[0]]
    assert any(result.fun == pytest.approx(np.mean(own)) for own in combinations(draws, 4))

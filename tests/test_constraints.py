"""Integers and constraints."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import rdide_jax
from benchmarks.designs import relative_errors
from rdide_jax import Status
from tests.support import Spy, sphere, two_setups


def test_only_whole_numbers_are_evaluated(setup):
    spy = Spy(lambda x: sphere(x - jnp.array([1.0, 2, 0])))
    box = [-0.5, -3.2, -1], [1.5, 3.9, 1]
    result = setup.run(
        spy,
        *box,
        setup.whole_config,
        integer=[True, True, False],
        max_evaluations=4000,
        polish=True,
    )
    assert set(spy.seen[:, 0]) == {0, 1} and set(spy.seen[:, 1]) == set(range(-3, 4))
    np.testing.assert_allclose(result.x, [1, 2, 0.25], atol=1e-3)


def test_whole_numbers_are_equally_likely_at_the_start():
    config = rdide_jax.published(6000)
    state = rdide_jax.init([-0.5, 0], [1.5, 3], key=0, integer=True, config=config)
    points = np.asarray(rdide_jax.ask(state)[0])
    assert not np.signbit(points).any()
    for column, count in zip(points.T, (2, 4), strict=True):
        assert stats.chisquare(np.bincount(column.astype(int), minlength=count)).pvalue > 1e-4


@pytest.mark.parametrize(
    ("integer", "message"),
    [([False, True], r"x\[1\].*no whole number"), ([0, 1], "booleans"), ([True], r"shape \(1,\)")],
)
def test_bad_integers(integer, message):
    with pytest.raises((ValueError, TypeError), match=message):
        rdide_jax.run(sphere, [0, 0.2], [1, 0.8], key=0, integer=integer)


@two_setups
def test_inside_the_unit_circle(setup):
    circle = lambda x: x @ x - 1
    result = setup.run(jnp.sum, [-2, -2], [2, 2], constraints=circle, polish=True)
    assert result.success and result.violation == 0 and circle(result.x) <= 2e-7
    assert result.fun == pytest.approx(-np.sqrt(2), abs=1e-4)


def test_feasibility_rules(config):
    _, state = rdide_jax.ask(rdide_jax.init([0], [1], key=0, config=config, constrained=True))
    state = rdide_jax.tell(state, [0, 0, 9, 5] * 5, [[1, -9], [1, 2], [0, 0], [-1, -1]] * 5)
    limits = [[0, 0], [2, 0], [0.1, 0], [np.nan, 0]] * 5
    state = rdide_jax.tell(rdide_jax.ask(state)[1], [7, 8, 0, 0] * 5, limits)
    assert state.values[:4].tolist() == [7, 8, 9, 5] and state.best_value == 5
    assert state.violations[:4].tolist() == [0, 2, 0, 0]


@two_setups
def test_constraints_that_nothing_meets(setup):
    def run(gap):
        limits = lambda x, gap: jnp.array([sphere(x) + gap, -1])
        settings = {"config": setup.config, "constraints": limits, "target": 9, "args": (gap,)}
        settings |= {"max_evaluations": 6000}
        return rdide_jax.run(lambda x, gap: x[0], [-1, -1], [1, 1], key=0, **settings)

    result = jax.vmap(run)(jnp.array([0.5, jnp.nan, -0.5]))
    assert result.status.tolist() == [Status.INFEASIBLE, Status.INFEASIBLE, Status.TARGET_REACHED]
    assert result.success.tolist() == [False, False, True]
    np.testing.assert_allclose(result.violation, [0.5, np.inf, 0], atol=1e-6)
    np.testing.assert_allclose(result.x[0], 0.25, atol=1e-3)


@pytest.mark.parametrize("constraints", [lambda x: x[0] > 0, lambda x: None, [sphere, sphere]])
@pytest.mark.parametrize("run", [rdide_jax.run, rdide_jax.run_python])
def test_bad_constraints(run, constraints):
    with pytest.raises(TypeError, match="constraints must"):
        run(np.sum, [0], [1], key=0, constraints=constraints)


def test_a_state_remembers_whether_it_is_constrained():
    with pytest.raises(ValueError, match="constrained=True"):
        rdide_jax.step(sphere, rdide_jax.init([0], [1], key=0), constraints=sphere)
    with pytest.raises(ValueError, match="pass its constraints again"):
        rdide_jax.resume(sphere, rdide_jax.init([0], [1], key=0, constrained=True))


def test_classic_designs_reach_their_published_optima():
    errors = relative_errors(rdide_jax.published(), runs=48)
    assert (errors > -1e-4).all()
    # The median, because without restarts a run can settle on the vessel's next plate thickness.
    assert (np.median(errors, axis=1) < 1e-3).all()


def test_classic_designs_with_restarts():
    errors = relative_errors(rdide_jax.extended(), runs=20)
    assert (errors > -1e-4).all() and ((errors < 1e-3).mean(axis=1) >= 0.75).all()

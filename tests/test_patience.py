"""`patience` ends a run once it has stopped improving."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import rdide_jax
from rdide_jax import Status
from tests.solvers import hill_climber
from tests.support import BOX, BRIEF, PUBLISHED, assert_identical, farthest, sphere


def stairs(x):
    return jnp.ceil(20 * farthest(x))


def last_record(trials, batch):
    """The evaluations until the end of the batch that first had the best value."""
    return (np.argmin(trials.fun) // batch + 1) * batch


@pytest.mark.parametrize(
    ("runner", "config", "patience"),
    [
        (rdide_jax.run, PUBLISHED, 400),
        (rdide_jax.run, BRIEF, 400),
        (rdide_jax.run, hill_climber(), 96),
        (rdide_jax.run_python, PUBLISHED, 100),
        (rdide_jax.run_python, rdide_jax.costly(2), 6),
    ],
    ids=["published", "extended", "solver", "python", "costly"],
)
def test_it_stops_so_many_evaluations_after_the_last_gain(runner, config, patience):
    result = runner(stairs, *BOX, 0, config=config, patience=patience, record=True)
    assert result.success and result.status == Status.NO_IMPROVEMENT
    assert "patience" in result.message
    batch = result.state.config.population_size
    assert result.nfev == last_record(result.trials, batch) + -(-patience // batch) * batch


def test_neither_the_scale_nor_a_constant_nor_a_huge_first_value_misleads_it():
    def fn(x, scale, offset, wall):
        return jnp.where(sphere(x) > 0.01, wall * sphere(x), 0) + scale * sphere(x) + offset

    def run(*args):
        return rdide_jax.run(fn, *BOX, 0, args=args, config=PUBLISHED, patience=400)

    cases = [1, 1, 0], [2.0**-60, 2.0**-60, 0], [2.0**60, 2.0**60, 0], [1, 1e6, 0], [1, 1, 1e30]
    with jax.enable_x64(True):
        result = jax.device_get(jax.vmap(run)(*jnp.array(cases).T))
    assert (result.status == Status.NO_IMPROVEMENT).all()
    assert result.nfev[0] == result.nfev[1] == result.nfev[2]
    assert abs(result.x - 0.25).max() < 1e-3


def test_a_value_that_nears_zero_does_not_gain_for_ever():
    with jax.enable_x64(True):
        result = rdide_jax.run(lambda x: jnp.sum(x**2), *BOX, 0, config=PUBLISHED, patience=400)
        assert result.status == Status.NO_IMPROVEMENT and 1e-100 < result.fun < 1e-25


def test_less_violation_is_a_gain_and_an_infeasible_end_is_no_success():
    def run(radius):
        limits = {"constraints": lambda x, radius: farthest(x) - radius, "args": (radius,)}
        return rdide_jax.run(lambda x, _: 1.0, *BOX, 0, config=PUBLISHED, patience=200, **limits)

    result = jax.vmap(run)(jnp.array([1e-4, -1]))
    assert result.status.tolist() == [Status.NO_IMPROVEMENT, Status.INFEASIBLE]
    assert result.success.tolist() == [True, False] and (result.nfev > 600).all()


def test_noise_is_no_gain_and_hides_none():
    def fn(x, key, slope):
        return slope * sphere(x) + jax.random.normal(key)

    def run(slope, seed):
        options = {"config": rdide_jax.extended(schedule=["fast"]), "max_evaluations": 10**5}
        return rdide_jax.run(fn, *BOX, seed, args=(slope,), noisy=True, patience=500, **options)

    result = jax.vmap(jax.vmap(run, (None, 0)), (0, None))(jnp.array([0, 1e3]), jnp.arange(20))
    assert (result.status == Status.NO_IMPROVEMENT).all()
    assert np.median(result.nfev[0]) < 1000 and result.nfev.max() < 5000
    assert (1e3 * jax.vmap(sphere)(result.x[1]) < 1).all()


def test_a_front_gains_while_it_grows():
    def fn(x):
        return jnp.stack([sphere(x), sphere(-x)])

    options = {"objectives": 2, "front_size": 10, "config": BRIEF}
    result = rdide_jax.run(fn, *BOX, 0, patience=500, **options)
    assert result.status == Status.NO_IMPROVEMENT and 600 < result.nfev < 20_000
    assert np.ptp(result.front.x, axis=1).max() < 0.15  # the true front lies on the diagonal


def test_the_count_goes_on_through_a_checkpoint(tmp_path):
    options = {"config": PUBLISHED, "patience": 400}
    whole = rdide_jax.run(stairs, *BOX, 0, **options)
    job = options | {"checkpoint": tmp_path}
    part = rdide_jax.run(stairs, *BOX, 0, max_evaluations=int(whole.nfev) - 100, **job)
    assert part.status == Status.MAX_EVALUATIONS
    assert_identical(rdide_jax.resume(stairs, rdide_jax.load(tmp_path), patience=400), whole)
    assert_identical(rdide_jax.run(stairs, *BOX, 0, **job), whole)
    changed = rdide_jax.resume(lambda x: stairs(-x) + 9, whole.state, patience=400)
    assert changed.nfev > whole.nfev + 400 and changed.fun == 10


def test_run_many_agrees_with_run():
    options = {"config": PUBLISHED, "patience": 400}
    many = rdide_jax.run_many([rdide_jax.Problem(stairs, *BOX)], range(3), **options)
    alone = [rdide_jax.run(stairs, *BOX, seed, **options).nfev for seed in range(3)]
    assert_array_equal(many.nfev[0], alone)


def test_a_bad_patience_is_named():
    for patience in (0, -1, np.nan, True, "long", [1, 2]):
        with pytest.raises((ValueError, TypeError), match="patience"):
            rdide_jax.run(sphere, *BOX, 0, patience=patience)
    run = lambda patience: rdide_jax.run(stairs, *BOX, 0, config=PUBLISHED, patience=patience)
    statuses = jax.vmap(run)(jnp.array([0, 50])).status
    assert statuses.tolist() == [Status.INVALID_SETTING, Status.NO_IMPROVEMENT]


@pytest.mark.parametrize("start", [0.1, 0])
def test_a_good_start_is_never_worse_than_none(start, config):
    def run(seed, **options):
        options |= {"config": config, "patience": 1000, "max_evaluations": 10**6}
        return rdide_jax.run(lambda x: jnp.sum(x**2), [-5] * 10, 5, seed, **options)

    config = rdide_jax.published() if config.extension is None else config
    cold = jax.vmap(run)(jnp.arange(20))
    warm = jax.vmap(lambda seed: run(seed, x0=[start] * 10))(jnp.arange(20))
    assert warm.fun.max() < max(10 * np.median(cold.fun), 1e-10)
    assert warm.nfev.mean() < 1.5 * cold.nfev.mean()

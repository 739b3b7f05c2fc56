import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import rdide_jax
from rdide_jax import Status
from tests.support import Spy, assert_identical, farthest, pick, rosenbrock, sphere


def test_lbfgs_finishes_rosenbrock(x64):
    run = lambda seed: rdide_jax.run(
        rosenbrock, [-5] * 30, 5, key=seed, max_evaluations=10_000, polish=True, target=1e-12
    )
    result = jax.vmap(run)(jnp.arange(8))
    # The valley has a second minimum, at 3.99.
    assert result.success.sum() >= 5 and (result.fun < 3.99).all()
    assert (result.status[result.success] == Status.TARGET_REACHED.value).all()
    np.testing.assert_array_equal(result.nfev, 9000 + result.njev)
    assert (result.state.values > 10).all()


@pytest.mark.parametrize(
    "optimiser",
    [True, optax.adam(0.02), optax.sgd(0.3), optax.lbfgs()],
    ids=["on", "adam", "sgd", "lbfgs"],
)
def test_optimisers_stay_in_the_box_and_are_counted(optimiser):
    spy, shift = Spy(lambda x: sphere(x - shift)), np.tile(np.float32([0, 9]), 10)
    result = rdide_jax.run(spy, [-1] * 20, 1, key=0, max_evaluations=1500, polish=optimiser)
    np.testing.assert_allclose(result.x, np.tile([0.25, 1], 10), atol=0.01)
    assert result.nfev == len(spy.seen) <= 1500 and (abs(spy.seen) <= 1).all()
    assert result.state.values.min() > result.fun + 0.1


def test_a_diverging_optimiser_returns_no_worse_point():
    run = lambda **options: rdide_jax.run(sphere, [-1] * 3, 1, key=0, **options)
    result = run(max_evaluations=1000, polish=optax.sgd(-50.0))
    # Not equal, because a step that has been halved often enough may still gain.
    assert result.fun <= run(max_evaluations=900).fun and result.njev > 0


def test_nan_gradients_spare_the_other_variables():
    fn = lambda x: sphere(x[1:]) + jnp.where(x[0] < 9, 0, jnp.sqrt(x[0] - 9))
    assert np.isnan(jax.grad(fn)(jnp.zeros(2))[0])
    result = rdide_jax.run(fn, [-1] * 9, 1, key=0, max_evaluations=500, polish=True)
    assert result.fun < 1e-10 and np.isfinite(result.x).all()


def test_polish_in_a_batch_stops_each_run_on_its_own():
    run = lambda budget: rdide_jax.run(
        farthest, [-1], 1, key=0, max_evaluations=budget, polish=True
    )
    budgets = jnp.array([50, 51, 60, 500])
    batch = jax.vmap(run)(budgets)
    assert (batch.nfev <= budgets).all() and batch.njev[0] == 0
    assert_identical(pick(batch, 2), jax.device_get(run(60)))


def test_refusals():
    with pytest.raises(ValueError, match="noisy"):
        rdide_jax.run(lambda x, key: x[0], [0], [1], key=0, noisy=True, polish=True)
    looping = lambda x: jax.lax.while_loop(lambda v: v < 9, lambda v: 2 * v, x[0])
    with pytest.raises(ValueError, match=r"polish needs jax\.grad"):
        rdide_jax.run(looping, [1], [2], key=0, polish=True)


@pytest.mark.parametrize("kind", ["constraints", "equalities"])
def test_it_slides_along_the_unit_sphere(kind):
    options = {kind: lambda x: jnp.sum(x**2) - 1, "max_evaluations": 2000, "polish": True}
    result = jax.vmap(lambda seed: rdide_jax.run(jnp.sum, [-1] * 10, 1, seed, **options))(
        jnp.arange(4)
    )
    radius = 1 if kind == "constraints" else np.sqrt(1 + 1e-4)
    assert result.success.all()
    np.testing.assert_allclose(result.fun, -np.sqrt(10) * radius, atol=1e-4)


@pytest.mark.parametrize("optimiser", [True, optax.adam(0.03)], ids=["on", "adam"])
def test_the_same_result_in_any_units(optimiser):
    def solve(size, widths):
        fn = lambda x: size * sphere(x / widths)
        result = rdide_jax.run(fn, -widths, widths, key=0, max_evaluations=2500, polish=optimiser)
        return result.x / widths, result.state.values.min() / size

    widths = jnp.stack([jnp.full(20, width) for width in (1.0, 1.0, 1.0, 1e5, 1e-15)])
    widths = jnp.concatenate([widths, jnp.logspace(-10, 10, 20)[None]])
    x, before = jax.vmap(solve)(jnp.array([1, 1e-12, 1e12, 1, 1, 1]), widths)
    assert (before > 0.01).all()
    np.testing.assert_allclose(x, 0.25, atol=1e-4)


@pytest.mark.parametrize(
    "optimiser",
    [
        optax.sgd(optax.linear_schedule(0, 0.3, 10)),
        optax.rprop(0.01),
        optax.MultiSteps(optax.sgd(0.3), 3),
    ],
    ids=["warm-up", "rprop", "MultiSteps"],
)
def test_a_step_of_zero_is_not_the_end(optimiser):
    result = rdide_jax.run(sphere, [-1] * 20, 1, key=0, max_evaluations=1500, polish=optimiser)
    assert result.fun < 1e-4 < result.state.values.min()


def test_an_optimiser_that_cannot_be_driven():
    needs_more = optax.GradientTransformationExtraArgs(
        lambda params: (), lambda updates, state, params, *, hessian, **_: (updates, state)
    )
    with pytest.raises((TypeError, ValueError), match=r"(?s)polish.*hessian"):
        rdide_jax.run(sphere, [0], [1], key=0, polish=needs_more)

"""The objectives that users bring."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rdide_jax
from rdide_jax import Status
from tests.support import EXTENDED, Spy, sphere, two_setups

BOX = [-1] * 3, [1] * 3


def test_nan_in_most_of_the_box(setup):
    result = setup.run(
        lambda x: jnp.sum(jnp.sqrt(x)), *BOX, setup.whole_config, max_evaluations=9000
    )
    assert result.success and 0 <= result.fun < 1e-3


def test_nan_ranks_worst_from_the_first_population(config):
    _, state = rdide_jax.ask(rdide_jax.init(*BOX, key=0, config=config))
    state = rdide_jax.tell(state, [np.nan, np.inf, 5.0, np.nan] * 5)
    assert state.best_value == 5
    state = rdide_jax.tell(rdide_jax.ask(state)[1], [np.inf, np.nan, np.nan, 7.0] * 5)
    np.testing.assert_array_equal(state.values[:4], [np.inf, np.inf, 5, 7])


@two_setups
def test_no_finite_value_ends_only_that_run(setup):
    fn = lambda x, offset: sphere(x) + offset
    options = {"config": setup.config, "max_evaluations": 6000}
    run = lambda offset: rdide_jax.run(fn, *BOX, key=0, args=(offset,), **options)
    result = jax.vmap(run)(jnp.array([np.nan, np.inf, -np.inf, 0]))
    assert result.success.tolist() == [False, False, False, True]
    expected = [Status.NO_FINITE_VALUE] * 2 + [Status.UNBOUNDED, Status.MAX_EVALUATIONS]
    assert result.status.tolist() == expected
    assert "no finite value" in result.message[0] and result.fun[3] < 1e-10


@pytest.mark.parametrize(
    "convert",
    [
        lambda value: value[None],
        lambda value: (1e4 * value).astype(jnp.int32),
        lambda value: value.astype(jnp.float16),
        lambda value: value.astype(jnp.bfloat16),
        lambda value: value > 0.01,
    ],
)
def test_accepted_returns(convert):
    result = rdide_jax.run(lambda x: convert(sphere(x)), *BOX, key=0, max_evaluations=5000)
    assert result.fun.shape == () and result.fun.dtype == jnp.float32
    np.testing.assert_allclose(result.x, 0.25, atol=0.1)


def test_a_wider_objective_keeps_its_precision(config, x64):
    fn = lambda x: sphere(x.astype(jnp.float64)) + 1e9
    result = rdide_jax.run(fn, -np.ones(3, np.float32), 1, key=0, config=config)
    assert result.x.dtype == jnp.float32 and result.fun.dtype == jnp.float64
    np.testing.assert_allclose(result.x, 0.25, atol=1e-3)


@pytest.mark.parametrize(
    ("fn", "named"),
    [
        (lambda x: x[:2], r"shape \(2,\)"),
        (lambda x: x[0].astype(jnp.complex64), "complex64"),
        (lambda x: None, "None"),
        (lambda x: (x[0], x[1]), "tuple of length 2"),
    ],
)
@pytest.mark.parametrize("run", [rdide_jax.run, rdide_jax.run_python])
def test_refused_returns(run, fn, named):
    with pytest.raises((TypeError, ValueError), match=f"fn must return one real number.*{named}"):
        run(fn, *BOX, key=0)


@pytest.mark.parametrize(
    "fn", [np.linalg.norm, lambda x: float(x[0]), lambda x: 1 if x[0] else 0, lambda x: x[x > 0][0]]
)
def test_plain_python_is_pointed_to_its_runner(fn):
    with pytest.raises(TypeError, match="run_python"):
        rdide_jax.run(fn, *BOX, key=0)


def test_bad_args():
    with pytest.raises(TypeError, match=r"args=\(data,\)"):
        rdide_jax.run(sphere, *BOX, key=0, args=np.ones(3))
    with pytest.raises(TypeError, match="'fast'"):
        rdide_jax.run(sphere, *BOX, key=0, args=("fast",))


def test_tolerance_at_any_scale_and_offset(setup):
    def run(scale, offset):
        fn = lambda x, scale, offset: scale * sphere(x) + offset
        settings = {"config": setup.whole_config, "tolerance": 1e-3}
        return rdide_jax.run(fn, *BOX, key=0, args=(scale, offset), **settings)

    scales, offsets = jnp.array([[1, 2.0**-60, 2.0**60, 1e-12, 1, 1], [0, 0, 0, 0, -10, 1e4]])
    result = jax.vmap(run)(scales, offsets)
    assert (result.status == Status.CONVERGED.value).all() and result.success.all()
    assert result.nfev[0] == result.nfev[1] == result.nfev[2]
    assert (result.nfev < 2 * result.nfev[0]).all()
    errors = np.abs(result.x - 0.25).max(axis=1)
    assert (errors[:5] < 3e-3).all() and errors[5] < (0.1 if setup.dtype == "float32" else 3e-3)


@two_setups
def test_a_flat_first_population_is_not_convergence(setup):
    dip = lambda x: jnp.minimum(sphere(x), 0.01)  # 0.05% of the box
    run = lambda seed: rdide_jax.run(
        dip, *BOX, key=seed, config=setup.config, tolerance=1e-4, max_evaluations=60_000
    )
    assert (jax.vmap(run)(jnp.arange(20)).fun < 1e-6).all()


def test_no_two_evaluations_share_a_key(config):
    fn = lambda x, key, shift: sphere(x - shift) + 0.01 * jax.random.normal(key)
    spy = Spy(fn, watch=lambda x, key, shift: jax.random.key_data(key))
    settings = {"config": config, "noisy": True, "max_evaluations": 6000, "args": (0.5,)}
    result = jax.vmap(lambda seed: rdide_jax.run(spy, *BOX, key=seed, **settings))(jnp.arange(8))
    np.testing.assert_allclose(result.x, 0.75, atol=0.25)
    assert len(np.unique(spy.seen, axis=0)) == len(spy.seen) == 8 * 6000


@pytest.mark.parametrize("polish", [False, True])
@two_setups
def test_the_result_is_the_best_of_the_points_counted(setup, polish):
    def bumpy(x):
        return jnp.max(jnp.abs(x - 0.25) + 0.25 * jnp.abs(x * 8 - jnp.round(x * 8)))

    spy = Spy(bumpy)
    config = setup.config if polish or setup.batched else EXTENDED
    result = setup.run(spy, *BOX, config, max_evaluations=1234 if polish else 12_345, polish=polish)
    assert result.fun == bumpy(result.x) == jax.vmap(bumpy)(spy.seen).min()
    assert result.nfev == len(spy.seen) and (abs(spy.seen) <= 1).all()
    assert (result.njev > 0) == polish
    assert 1100 < result.nfev <= 1234 if polish else result.nfev == 12_340

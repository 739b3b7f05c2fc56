"""Log scales and choices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import rdide_jax
from rdide_jax import Problem, Status
from tests.support import PUBLISHED, Spy, assert_identical, pick, sphere, two_setups

RATES = np.array([3e-8, 2e-5, 0.07, 400])


def decades_off(x):
    return jnp.sum(jnp.log10(x / RATES.astype(x.dtype)) ** 2)


def first_points(lower, upper, size=20, **options):
    state = rdide_jax.init(lower, upper, key=0, config=rdide_jax.published(size), **options)
    return jax.device_get(rdide_jax.ask(state)[0])


@pytest.mark.parametrize("make_config", [rdide_jax.published, rdide_jax.extended])
def test_four_rates_over_twelve_decades(make_config):
    def run(seed):
        options = {"config": make_config(), "log": True, "max_evaluations": 4000}
        return rdide_jax.run(decades_off, [1e-9] * 4, 1e3, seed, **options).fun

    assert np.median(jax.vmap(run)(jnp.arange(16))) < 1e-6


@two_setups
def test_log_in_a_pytree_with_integers_and_a_fixed_variable(setup):
    lower = {"rate": 1e-7, "rest": [1, 0.3, -1, 3e-3]}
    upper = {"rate": 0.7, "rest": [1000, 0.3, 1, 0.9]}
    x0 = {"rate": 1.2345e-4, "rest": [77, 0.3, -0.1, 3e-3]}
    log = {"rate": True, "rest": [True, True, False, True]}
    integer = {"rate": False, "rest": [True, False, False, False]}
    flat = lambda x: jnp.append(x["rate"], x["rest"])

    def fn(x):
        width, _, shift, decay = x["rest"]
        return jnp.log(x["rate"] / 1e-5) ** 2 + jnp.log(width / 12) ** 2 + shift**2 - decay

    spy = Spy(fn, watch=flat)
    options = {"log": log, "integer": integer, "x0": x0, "max_evaluations": 6000, "polish": True}
    result = setup.run(spy, lower, upper, **options)
    low, high, start = (np.append(*x.values()).astype(setup.dtype) for x in (lower, upper, x0))
    assert ((spy.seen >= low) & (spy.seen <= high)).all()
    assert (spy.seen[:20] == start).all(axis=1).any()
    assert (spy.seen[:, 1] % 1 == 0).all()
    assert_allclose(flat(result.x) + jnp.eye(5)[3], [1e-5, 12, 0.3, 1, 0.9], rtol=1e-2)
    assert result.fun == pytest.approx(float(fn(result.x)), abs=1e-6)


def test_the_first_points_are_uniform_in_the_logarithm():
    points = first_points([1e-9, 1, 2], [1e3, 4, 3], 6000, log=[True, True, False])
    for column, start, width in [(np.log10(points[:, 0]), -9, 12), (points[:, 2], 2, 1)]:
        assert stats.kstest(column, "uniform", (start, width)).pvalue > 1e-4
    whole = first_points([1], [4], 6000, log=True, integer=True)[:, 0].astype(int)
    cells = np.diff(np.log(np.arange(0.5, 5)))
    assert stats.chisquare(np.bincount(whole)[1:], 6000 * cells / cells.sum()).pvalue > 1e-4


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_x0_and_the_bounds_come_back_exactly(dtype):
    info, rng = np.finfo(dtype), np.random.default_rng(0)
    lower, inside, upper = np.sort(10 ** rng.uniform(-30, 30, (3, 200)), axis=0).astype(dtype)
    lower[0], upper[0] = info.tiny, info.max
    lower[1], upper[1] = inside[1], np.nextafter(inside[1], info.max)
    with jax.enable_x64(dtype == "float64"):
        for x0 in (lower, inside, upper, np.nextafter(upper, lower), np.nextafter(lower, upper)):
            points = first_points(lower, upper, log=True, x0=x0)
            assert_array_equal(points[0], x0)
            assert ((points >= lower) & (points <= upper)).all()
            assert len(set(points[:, 0])) == len(points)


def test_choices_are_whole_equally_likely_and_all_kept_alive():
    points = first_points([-1.5, 0], [2, 1], 6000, categorical=[True, False])
    assert set(points[:, 0]) == {-1, 0, 1, 2} and (points[:, 1] % 1 != 0).any()
    assert stats.chisquare(np.bincount(points[:, 0].astype(int) + 1)).pvalue > 1e-4
    # A population that agrees on one choice still tries the others.
    spy = Spy(lambda x: (x[0] != 9).astype(x.dtype))
    options = {"config": PUBLISHED, "categorical": True, "x0": np.full((20, 1), 2), "target": 0}
    assert rdide_jax.run(spy, [0], [11], key=0, **options).x == 9
    assert set(spy.seen[:, 0]) <= set(range(12))


def test_a_new_choice_is_not_drawn_near_the_old_ones():
    config, x0 = rdide_jax.published(6000), 5 + np.arange(6000)[:, None] % 2
    state = rdide_jax.init([0], [11], key=0, config=config, categorical=True, x0=x0)
    trials, _ = rdide_jax.ask(rdide_jax.tell(rdide_jax.ask(state)[1], np.zeros(6000)))
    counts = np.delete(np.bincount(np.asarray(trials[:, 0], int), minlength=12), [5, 6])
    assert counts.min() > 50 and stats.chisquare(counts).pvalue > 1e-4


def test_every_runner_takes_the_masks(tmp_path):
    costs = np.array([3, 0, 4, 1, 5], np.float32)
    box = np.float32([1e-6, 0, 1]), np.float32([10, 4, 500])
    masks = {"log": [True, False, True], "categorical": [False, True, False]}
    masks |= {"integer": [False, False, True]}

    def fn(x, xp=jnp):
        return xp.maximum(xp.asarray(costs)[x[1].astype(int)], xp.abs(x - 1).max() / 64)

    options = {"config": PUBLISHED, "max_evaluations": 400}
    expected = rdide_jax.run(fn, *box, 0, **masks, **options)
    plain = rdide_jax.run_python(fn, *box, 0, args=(np,), **masks, **options)
    assert_identical(plain, expected)
    many = rdide_jax.run_many([Problem(fn, *box, **masks)], [0], **options)
    assert_identical(many.x[0, 0], np.asarray(expected.x))
    state = rdide_jax.init(*box, 0, config=PUBLISHED, **masks)
    for _ in range(5):
        state = rdide_jax.step(fn, state)
    rdide_jax.save(tmp_path, state)
    assert_identical(rdide_jax.resume(fn, rdide_jax.load(tmp_path), max_evaluations=400), expected)


@pytest.mark.parametrize(
    ("lower", "options", "message"),
    [
        ([1, 0], {"log": True}, r"x\['w'\]\[1\] has lower=0.0.*log.*above 0"),
        ([-1, 1], {"log": True, "integer": True}, r"x\['w'\]\[0\] has lower=-1.0.*log"),
        ([1, 1e-50], {"log": True}, r"x\['w'\]\[1\].*log.*above 0"),
        ([1, 1], {"log": {"w": [False, True]}, "categorical": True}, r"\[1\].*log and categorical"),
        ([1, 2.2], {"categorical": True}, r"x\['w'\]\[1\].*categorical.*no whole number"),
        ([1, 1], {"log": {"w": [0, 1]}}, r"log\['w'\] must hold booleans"),
        ([1, 1], {"categorical": {"w": [True]}}, r"categorical\['w'\] has shape \(1,\)"),
        ([1, 1], {"log": [True, True]}, "log must have the structure of the bounds"),
        (1, {"x0": {"w": np.ones((2, 3))}}, r"lower\['w'\] = jnp.full\(\(2, 3\)"),
    ],
)
def test_mistakes_name_the_argument_and_the_variable(lower, options, message):
    box = {"w": lower}, 2.5
    attempts = [
        lambda: rdide_jax.init(*box, 0, **options),
        lambda: jax.jit(lambda seed: rdide_jax.run(sphere, *box, seed, **options))(0),
        lambda: rdide_jax.run_many([Problem(sphere, *box, **options)], [0]),
    ]
    for attempt in attempts:
        with pytest.raises((TypeError, ValueError), match=message):
            attempt()


def test_a_traced_bound_that_has_no_logarithm_ends_only_its_run():
    spy = Spy(sphere)
    run = lambda lower: rdide_jax.run(spy, lower[None], 1, 0, log=True, max_evaluations=1000)
    result = jax.vmap(run)(jnp.array([1e-3, 0, -1]))
    assert result.status.tolist() == [Status.MAX_EVALUATIONS] + [Status.INVALID_BOUNDS] * 2
    assert pick(result, 0).fun < 1e-6 and np.isfinite(spy.seen).all()
    assert_identical(np.asarray(result.state.best_x[0]), pick(result, 0).x)


NESTED = {"model": {"width": 1, "rates": [1, 1], "layers": ({"size": 1, "gain": 1},)}, "decay": 1}


@pytest.mark.parametrize(
    ("mask", "marked"),  # in the order decay, gain, size, rates, width
    [
        ({}, []),
        ({"decay": True}, [0]),
        ({"model": True}, [1, 2, 3, 4, 5]),
        ({"model": {"rates": [False, True], "layers": ({"size": True},)}}, [2, 4]),
    ],
)
def test_a_mask_may_name_only_some_variables(mask, marked):
    points = first_points(NESTED, 9, integer=mask)
    columns = np.column_stack(jax.tree.leaves(points))
    assert np.flatnonzero((columns == columns.round()).all(axis=0)).tolist() == marked


@pytest.mark.parametrize(
    ("mask", "message"),
    [
        ({"model": {"widht": True}}, r"log\['model'\] names 'widht'.*Did you mean 'width'\?"),
        ({"width": True}, "log names 'width'.*They have 'decay', 'model'"),
    ],
)
def test_a_mask_that_names_no_variable_is_told_the_near_names(mask, message):
    with pytest.raises(ValueError, match=message):
        first_points(NESTED, 9, log=mask)

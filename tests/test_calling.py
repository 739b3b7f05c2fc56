"""How the objective is called: `has_aux`, `vectorized` and `batch_size`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import rdide_jax
from rdide_jax import Problem
from tests.support import BOX, PUBLISHED, Spy, assert_identical, farthest, pick, two_setups

pytestmark = pytest.mark.any_device

SHORT = {"config": PUBLISHED, "max_evaluations": 200}


class Metrics(NamedTuple):
    where: object
    signs: object


def with_metrics(x):
    """It has plateaus, so that many points tie for the best."""
    return jnp.ceil(8 * farthest(x)), {"metrics": Metrics(x, x > 0), "count": 3}


def assert_aux_is_of_x(result):
    assert_array_equal(result.aux["metrics"].where, result.x)
    assert_array_equal(result.aux["metrics"].signs, result.x > 0, strict=True)
    assert np.all(result.aux["count"] == 3)


def test_aux_is_that_of_the_best_point_after_every_step(config):
    options = {"has_aux": True, "constraints": lambda x: x[0] - x[1]}

    def body(state, _):
        state = rdide_jax.step(with_metrics, state, **options)
        return state, (state.best_x, state.aux["metrics"].where)

    first, _ = body(rdide_jax.init(*BOX, 0, config=config, constrained=True), None)
    best, noted = jax.lax.scan(body, first, length=400)[1]
    assert_array_equal(noted, best)
    assert len(np.unique(best, axis=0)) > 3


@two_setups
def test_aux_follows_the_polish(setup):
    fn = lambda x: (jnp.sum((x - 0.3) ** 2), with_metrics(x)[1])
    result = setup.run(fn, *BOX, has_aux=True, polish=True, max_evaluations=200)
    assert result.njev > 0 and result.fun < 1e-8
    assert_aux_is_of_x(result)


def test_aux_under_noise_is_from_an_evaluation_of_x(config):
    fn = lambda x, key: (farthest(x) + jax.random.uniform(key), with_metrics(x)[1])
    options = {"config": config, "noisy": True, "has_aux": True}
    for budget in range(40, 3000, 140):
        assert_aux_is_of_x(rdide_jax.run(fn, *BOX, 0, max_evaluations=budget, **options))


def test_aux_through_a_checkpoint_and_many_runs(tmp_path):
    run = lambda **options: rdide_jax.run(with_metrics, *BOX, 1, has_aux=True, **SHORT | options)
    expected, first = run(), run(max_evaluations=100).state
    rdide_jax.save(tmp_path / "one", first)
    loaded = rdide_jax.load(tmp_path / "one")
    resumed = rdide_jax.resume(with_metrics, loaded, has_aux=True, max_evaluations=200)
    assert_identical(resumed, expected)
    problems = [Problem(with_metrics, *BOX, has_aux=True)]
    for _ in range(2):
        many = rdide_jax.run_many(problems, [0, 1], checkpoint=tmp_path / "many", **SHORT)
        assert_aux_is_of_x(many)
        assert_identical(pick(many.aux, (0, 1)), jax.device_get(expected.aux))


def test_plain_python_may_return_any_aux():
    fn = lambda x: (float(np.ceil(8 * abs(x - 0.25).max())), {"x": x.copy(), "model": object()})
    first = rdide_jax.run_python(fn, *BOX, 0, has_aux=True, **SHORT)
    for budget in (200, 400):
        result = rdide_jax.resume_python(fn, first.state, has_aux=True, max_evaluations=budget)
        assert_array_equal(result.aux["x"], result.x)
        assert (result.aux["model"] is first.aux["model"]) == (result.x == first.x).all()


def noisy(x, key, shift):
    value = jnp.maximum(farthest(x - shift), jax.random.uniform(key) / 8)
    return value, x


def limits(x, shift):
    return {"sum": x[:2] - x[2], "alone": x[0] - shift}


def level(x, shift):
    return jnp.maximum(x[1] - shift, 0)


def everything(vectorized, watch=lambda fn: fn):
    many = lambda fn, *axes: jax.vmap(fn, (*axes, None)) if vectorized else fn
    return {
        "fn": many(lambda *args: (watch(lambda *a: noisy(*a)[0])(*args), args[0]), 0, 0),
        "constraints": many(limits, 0),
        "equalities": many(level, 0),
        "args": (0.5,),
        "noisy": True,
        "has_aux": True,
        "vectorized": vectorized,
    }


@pytest.fixture(scope="module")
def one_by_one():
    return rdide_jax.run(lower=BOX[0], upper=BOX[1], key=0, **everything(False), **SHORT)


@pytest.mark.parametrize(
    ("vectorized", "batch_size", "devices", "sizes"),
    [
        (True, None, 0, {20}),
        (False, 8, 0, {8, 4}),
        (True, 1, 0, {1}),
        (True, 99, 0, {20}),
        (True, 3, 3, {3, 1}),
        (False, 2, 4, {2, 1}),
    ],
)
def test_the_way_of_calling_changes_no_bit(one_by_one, vectorized, batch_size, devices, sizes):
    spy = Spy(lambda *args: noisy(*args)[0])
    options = everything(vectorized, lambda _: spy) | SHORT | {"batch_size": batch_size}
    options |= {"devices": jax.devices()[:devices] or None}
    assert_identical(rdide_jax.run(lower=BOX[0], upper=BOX[1], key=0, **options), one_by_one)
    assert set(map(len, spy.batches)) == sizes


def test_step_resume_and_problem_call_in_the_same_way(one_by_one):
    options = everything(True) | {"batch_size": 8}
    state = rdide_jax.step(
        state=rdide_jax.init(*BOX, 0, config=PUBLISHED, constrained=True), **options
    )
    resume = lambda state: rdide_jax.resume(state=state, max_evaluations=200, **options)
    batch = jax.jit(jax.vmap(resume))(jax.tree.map(lambda leaf: leaf[None], state))
    assert_identical(pick(batch, 0), jax.device_get(one_by_one))
    many = rdide_jax.run_many([Problem(lower=BOX[0], upper=BOX[1], **options)], [0], **SHORT)
    assert_array_equal(many.aux[0, 0], one_by_one.x)


def test_a_vectorized_pytree_objective_is_polished(config):
    fn = lambda x: (x["a"] - 0.3) ** 2 + jnp.sum(x["b"] ** 2, axis=(1, 2))
    options = {"vectorized": True, "batch_size": 6, "polish": True, "max_evaluations": 200}
    result = rdide_jax.run(fn, {"a": -1, "b": -np.ones((1, 2))}, 1, 0, config=config, **options)
    assert result.njev > 0 and result.fun < 1e-8


@pytest.mark.parametrize("vectorized", [False, True])
def test_plain_python_in_batches(vectorized):
    given = []

    def fn(x, key):
        return np.abs(x - 0.25).max(axis=-1) + key[..., 0] / 2**36, {"x": x}

    def watched(function, items):
        given.extend([len(x) for x, _ in items] if vectorized else [len(items)])
        return map(function, items)

    options = SHORT | {"noisy": True, "has_aux": True, "constraints": lambda x: x[..., :2] - 0.2}
    expected = rdide_jax.run_python(fn, *BOX, 0, **options)
    options |= {"vectorized": vectorized, "batch_size": 8, "map": watched}
    assert_identical(rdide_jax.run_python(fn, *BOX, 0, **options), expected)
    assert given == [8, 8, 4] * 10


def test_peak_memory_follows_batch_size(optimised):
    def peak(batch_size):
        fn = lambda x: jnp.sort(jnp.sin(x[0] * jnp.arange(10_000.0)))[5000]
        state = jax.eval_shape(lambda: rdide_jax.init([0], [1], 0, config=rdide_jax.published(103)))
        step = jax.jit(lambda state: rdide_jax.step(fn, state, batch_size=batch_size))
        return step.lower(state).compile().memory_analysis().temp_size_in_bytes

    one_point = 4 * 10_000
    assert peak(None) >= 103 * one_point and peak(5) < 4 * 5 * one_point


@pytest.mark.parametrize(
    ("fn", "options", "message"),
    [
        (lambda x: x[0], {"has_aux": True}, r"has_aux=True, fn must return a pair.*shape \(\)"),
        (lambda x: (x[0], x), {}, "pass has_aux=True"),
        (lambda x: (x, x), {"has_aux": True}, r"one real number.*shape \(3,\)"),
        (lambda x: x.sum(), {"vectorized": True}, r"vectorized=True, fn gets 50 points"),
        (lambda x: x.sum(axis=0), {"vectorized": True}, r"leading axis of 50.*shape \(3,\)"),
        (lambda x: x, {"vectorized": True}, r"for each of 50 points.*shape \(50, 3\)"),
        (lambda x: (x[:, 0], 1.0), {"vectorized": True, "has_aux": True}, "leading axis of 50"),
        (
            lambda x: x[:, 0],
            {"vectorized": True, "constraints": lambda x: x.T},
            "vectorized=True, constraints gets 50",
        ),
        (lambda x: x[0], {"batch_size": 0}, "batch_size=0.*minimum is 1"),
        (lambda x: x[0], {"batch_size": 2.5}, "batch_size.*plain integer"),
    ],
)
@pytest.mark.parametrize("run", [rdide_jax.run, rdide_jax.run_python])
def test_mistakes_name_the_argument(run, fn, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(fn, *BOX, key=0, **options)


def test_aux_cannot_begin_or_change_in_the_middle_of_a_run():
    state = rdide_jax.run(farthest, *BOX, 0, **SHORT).state
    with pytest.raises(ValueError, match="pass has_aux from the run's start"):
        rdide_jax.resume(with_metrics, state, has_aux=True)
    state = rdide_jax.run(with_metrics, *BOX, 0, has_aux=True, **SHORT).state
    with pytest.raises(ValueError, match="an aux like the state's"):
        rdide_jax.resume(lambda x: (x[0], x), state, has_aux=True)

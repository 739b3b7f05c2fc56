"""`record=True` keeps every evaluation."""

import os
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rdide_jax
from tests.support import BOX, BRIEF, PUBLISHED, assert_identical, farthest, pick, sphere

SPACE = {
    "lower": {"rate": 1e-4, "net": {"widths": [1, 1]}},
    "upper": {"rate": 1, "net": {"widths": [9, 9]}},
    "log": {"rate": True},
    "integer": {"net": True},
}
both_runners = pytest.mark.parametrize("run", [rdide_jax.run, rdide_jax.run_python])
RESUME = {rdide_jax.run: rdide_jax.resume, rdide_jax.run_python: rdide_jax.resume_python}


def loss(x):
    size = x["net"]["widths"].sum()
    return jnp.where(x["rate"] > 0.3, jnp.nan, x["rate"] - size), {"size": size, "rate": -x["rate"]}


def limit(x):
    return x["net"]["widths"][0] - 5


TUNING = SPACE | {"has_aux": True, "constraints": limit, "config": PUBLISHED}


@both_runners
def test_the_rows_are_the_calls_in_order(run):
    seen = []

    def fn(x):
        if run is rdide_jax.run:
            jax.debug.callback(lambda rate: seen.extend(rate.tolist()), x["rate"], ordered=True)
            return jax.vmap(loss)(x)
        seen.append(x["rate"])
        return loss(x)

    options = {"vectorized": True, "constraints": jax.vmap(limit)} if run is rdide_jax.run else {}
    result = run(fn, key=0, max_evaluations=110, record=True, **TUNING | options)
    trials, widths = result.trials, np.asarray(result.trials.x["net"]["widths"])
    assert trials.size == result.nfev == 100
    assert_array_equal(trials.x["rate"], seen)
    assert_array_equal(widths, widths.round())
    assert_array_equal(trials.failed, np.array(seen) > 0.3)
    assert_array_equal(trials.violation, np.maximum(widths[:, 0] - 5, 0))
    assert_array_equal(trials.aux["size"], widths.sum(axis=1))
    assert_allclose(trials.fun, np.where(trials.failed, np.nan, seen - widths.sum(axis=1)), 1e-6)
    frame = trials.to_pandas()
    names = "net.widths[0] net.widths[1] x.rate fun violation failed aux.rate size"
    assert sorted(frame.columns) == sorted(names.split()) and len(frame) == 100
    assert frame.query("violation == 0").fun.min() == result.fun


@both_runners
def test_it_goes_on_across_a_resume_and_a_checkpoint(run, tmp_path):
    options = TUNING | {"key": 0, "record": True}
    whole = run(loss, max_evaluations=100, **options).trials
    run(loss, max_evaluations=40, checkpoint=tmp_path, **options)
    state, again = rdide_jax.load(tmp_path), {"has_aux": True, "constraints": limit}
    assert_identical(RESUME[run](loss, state, max_evaluations=100, **again).trials, whole)
    assert_identical(run(loss, max_evaluations=100, checkpoint=tmp_path, **options).trials, whole)
    assert RESUME[run](loss, state, max_evaluations=60, record=False, **again).trials is None
    (other,) = (resume for own, resume in RESUME.items() if own is not run)
    crossed = other(loss, state, max_evaluations=60, **again).trials
    assert crossed.size == 60
    assert_allclose(crossed.aux["rate"][:40], whole.aux["rate"][:40], 1e-6)


@both_runners
def test_its_rows_go_back_in_with_aux_and_constraints(run):
    first = run(loss, key=0, max_evaluations=100, record=True, **TUNING)
    known = {"x0": first.trials.x, "x0_values": first.trials.fun}

    def worse(x):
        """At all but the given points, so that the best stays one of them."""
        value, aux = loss(x)
        return jnp.where((x["rate"] == first.trials.x["rate"]).any(), value, value + 100), aux

    second = run(worse, key=1, max_evaluations=20, **known, **TUNING)
    assert second.fun == first.fun and second.nfev == 20
    assert_identical((second.x, second.aux), (first.x, first.aux))


@both_runners
def test_a_front_gets_the_aux_of_given_points(run):
    def fn(x):
        return jnp.stack([sphere(x), sphere(-x)]) + 100, x

    x0 = np.linspace(-0.25, 0.25, 5)[:, None].repeat(3, axis=1)
    options = {"x0": x0, "x0_values": jax.vmap(fn)(x0)[0] - 100, "objectives": 2, "front_size": 8}
    options |= {"has_aux": True, "record": True, "max_evaluations": 20, "config": BRIEF}
    result = run(fn, *BOX, 0, **options)
    assert_array_equal(result.aux, result.x)
    assert {"fun[0]", "fun[1]", "x[2]", "aux[2]"} <= set(result.trials.to_pandas())


@pytest.mark.parametrize("polish", [False, True])
def test_a_batch_holds_each_runs_own_rows(polish):
    options = {"config": PUBLISHED, "max_evaluations": 1000, "record": True, "polish": polish}
    options |= {"target": 1e-9 if polish else 0.05}
    fn = sphere if polish else farthest
    batch = jax.jit(jax.vmap(lambda seed: rdide_jax.run(fn, *BOX, seed, **options)))(jnp.arange(3))
    assert_array_equal(batch.trials.size, batch.nfev)
    assert_array_equal(batch.trials.fun.min(axis=1), batch.fun)
    assert_allclose(jax.vmap(jax.vmap(fn))(batch.trials.x), batch.trials.fun, 1e-5)
    assert (batch.nfev < 1000).all() and (batch.njev > 0).all() == polish
    assert_array_equal(batch.trials.to_pandas().groupby("run").size(), batch.nfev)
    if not polish:
        many = rdide_jax.run_many([rdide_jax.Problem(fn, *BOX)], range(3), **options)
        assert_identical(pick(many.trials, 0), batch.trials)
        assert many.trials.to_pandas().index.names == ["problem", "run", "trial"]


@pytest.mark.parametrize("count", [100, 2000])
def test_spare_rows_do_not_crowd_out_the_others(count):
    x0 = np.random.default_rng(0).uniform(-1, 1, (count, 3))
    x0[30:] = 0.25
    options = {"x0": x0, "x0_values": jax.vmap(sphere)(x0), "max_evaluations": 20}
    result = rdide_jax.run_python(lambda x: 9.0, *BOX, 0, config=PUBLISHED, **options)
    assert len(np.unique(result.state.population, axis=0)) == 20 and result.fun == 0


def test_only_one_copy_of_a_given_point_joins_the_population():
    x0 = np.random.default_rng(0).uniform(-1, 1, (40, 3))
    x0[-3:] = 0.25
    options = {"x0": x0, "x0_values": jax.vmap(sphere)(x0), "max_evaluations": 20}
    state = rdide_jax.run_python(lambda x: 9.0, *BOX, 0, config=PUBLISHED, **options).state
    assert (state.population == 0.25).all(axis=1).sum() == 1


def test_a_step_or_a_tell_leaves_the_table_as_it_is():
    options = {"config": PUBLISHED, "max_evaluations": 40, "has_aux": True, "record": True}
    state = rdide_jax.run_python(lambda x: (sphere(x), "a name"), *BOX, 0, **options).state
    points, asked = rdide_jax.ask(state)
    for after in rdide_jax.step(sphere, state), rdide_jax.tell(asked, jax.vmap(sphere)(points)):
        assert after.nfev == 60 and after.trials.aux.tolist() == ["a name"] * 40


class Note(NamedTuple):
    depth: float


def test_a_batch_with_an_aux_of_a_class_comes_back_from_its_checkpoint(tmp_path):
    problems = [rdide_jax.Problem(lambda x: (farthest(x), Note(x[0])), *BOX, has_aux=True)]
    options = {"max_evaluations": 100, "record": True, "checkpoint": tmp_path}
    first, again = (rdide_jax.run_many(problems, range(2), **options) for _ in range(2))
    assert_identical(first.trials, again.trials)
    with pytest.raises(ValueError, match="record"):
        rdide_jax.run_many(problems, range(2), **options | {"record": False})


def test_a_dead_worker_is_a_failed_row_and_any_aux_is_kept(tmp_path):
    def fn(x):
        if x[0] > 0.8:
            os._exit(1)
        return x[0], {"name": f"{x[0]:.1f}", "curve": np.arange(1 + int(x[1] > 0)), "steps": 3}

    options = {"x0": [[0, -1], [0.9, 0], [0.5, 1], [0.1, 0]], "config": rdide_jax.published(4)}
    options |= {"has_aux": True, "max_evaluations": 4, "record": True, "checkpoint": tmp_path}
    with pytest.warns(RuntimeWarning):
        trials = rdide_jax.run_python(fn, [-1, -1], 1, 0, workers=1, **options).trials
    for table in (trials, rdide_jax.load(tmp_path).trials):
        assert table.failed.tolist() == [False, True, False, False]
        assert table.aux["name"].tolist() == ["0.0", None, "0.5", "0.1"]
        assert_array_equal(table.aux["steps"], [3, np.nan, 3, 3])
    assert trials.to_pandas().curve[2].tolist() == [0, 1]


def test_only_calls_are_rows_and_a_skipped_one_has_not_failed():
    options = {"integer": True, "cache": True, "skip_infeasible": True, "config": PUBLISHED}
    result = rdide_jax.run_python(
        np.sum, [0, 0], 3, 0, constraints=lambda x: 1 - x[0], record=True, **options
    )
    trials = result.trials
    assert trials.size == result.nfev == len(np.unique(trials.x, axis=0))
    assert_array_equal(np.isnan(trials.fun), trials.x[:, 0] == 0)
    assert np.isnan(trials.fun).any() and not trials.failed.any()


def test_calls_that_overlap_are_rows():
    options = {"config": rdide_jax.costly(2), "max_evaluations": 9, "record": True}
    with ThreadPoolExecutor(2) as pool:
        trials = rdide_jax.run_python(np.sum, *BOX, 0, workers=pool, **options).trials
    assert trials.size == 9
    assert_array_equal(trials.fun, trials.x.sum(axis=1))


def test_a_record_too_large_is_refused_with_its_size():
    box, options = (np.zeros(1000), 1), {"record": True, "max_evaluations": 2 * 10**9}
    with pytest.raises(ValueError, match=r"record=True needs a table of 8\.0 TB"):
        rdide_jax.run(sphere, *box, 0, **options)
    with pytest.raises(ValueError, match=r"table of 16\.0 TB"):
        rdide_jax.run_python(pytest.fail, *box, 0, **options)
    options, seeds = {"record": True, "max_evaluations": 1000}, jnp.zeros((1000, 1000), int)
    run = lambda seed: rdide_jax.run(sphere, *box, seed, **options)
    for one in (run, jax.jit(run)):
        with pytest.raises(ValueError, match=r"table of 4\.0 [GT]B.* runs"):
            jax.vmap(jax.vmap(one))(seeds)
    with pytest.raises(ValueError, match=r"table of 4\.0 TB"):
        rdide_jax.run_many([rdide_jax.Problem(sphere, *box)] * 10, range(10**5), **options)
    with pytest.raises(TypeError, match="max_evaluations must be a plain number"):
        jax.jit(lambda n: rdide_jax.run(sphere, *BOX, 0, max_evaluations=n, record=True))(100)


@both_runners
def test_a_callback_gets_the_table_without_a_copy_of_it(run):
    """A copy for each generation would make a run's time quadratic in its length."""
    tables, options = [], {"config": PUBLISHED, "max_evaluations": 4000, "record": True}
    fn = lambda x: (abs(x).max(), {"twice": 2 * x})
    result = run(
        fn, *BOX, 0, has_aux=True, callback=lambda so_far: tables.append(so_far.trials), **options
    )
    for column in (lambda own: own.x, lambda own: own.fun, lambda own: own.aux["twice"]):
        assert len({column(table).ctypes.data for table in tables}) < 10  # it doubles its room
        for table in tables[::20]:
            assert_array_equal(column(table), column(result.trials)[: table.size])
    assert_identical(result.trials, run(fn, *BOX, 0, has_aux=True, **options).trials)


def test_a_typed_key_in_an_aux(tmp_path):
    fn = lambda x, key: (farthest(x), {"key": key})
    options = {"config": PUBLISHED, "max_evaluations": 100, "record": True}
    problem = rdide_jax.Problem(fn, *BOX, noisy=True, has_aux=True)
    alone = rdide_jax.run(
        fn, *BOX, 5, noisy=True, has_aux=True, callback=lambda _: False, **options
    )
    for _ in range(2):  # the second comes from the checkpoint
        many = rdide_jax.run_many([problem] * 2, range(9), checkpoint=tmp_path, **options)
        assert many.aux["key"][1, 5] == alone.aux["key"]
        assert (many.trials.aux["key"][1, 5] == alone.trials.aux["key"]).all()

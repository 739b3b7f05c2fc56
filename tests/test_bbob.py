"""BBOB from bbobax, beside ioh's, which is written in C++."""

import ioh
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import rdide_jax
from rdide_jax._problem.arguments import refuse_lossy_args
from rdide_jax._study import bbob

SIZE, INSTANCE, RUNS = 3, 7, 40


def coco_uniform(count, seed):
    """Park and Miller's generator with a shuffle, by which COCO numbers its instances."""
    stream = []
    for _ in range(40 + count):
        stream.append(seed := 16807 * seed % (2**31 - 1))
    table, found = stream[39:7:-1], [stream[39]]
    for following in stream[40:]:
        place = found[-1] // 67108865
        found.append(table[place])
        table[place] = following
    return np.array(found[1:]) / (2**31 - 1)


def coco_rotation(seed):
    radius, angle = coco_uniform(2 * SIZE**2, seed).reshape(2, SIZE, SIZE)
    q, r = np.linalg.qr((np.sqrt(-2 * np.log(radius)) * np.cos(2 * np.pi * angle)).T)
    return q * np.sign(np.diag(r))


def values_at(fn, points, args):
    return np.asarray(jax.jit(jax.vmap(lambda x: fn(x, *args)))(points))


@pytest.fixture(scope="module")
def suite():
    with jax.enable_x64(True):
        return rdide_jax.problems.bbob(SIZE, range(RUNS))


@pytest.mark.parametrize("number", [number for number in range(1, 25) if number not in (21, 22)])
def test_on_cocos_instances_the_values_are_those_of_ioh(number, x64):
    function, theirs = (
        bbob.functions(SIZE, np.dtype(float), True),
        ioh.get_problem(number, INSTANCE, SIZE),
    )
    function, seed = function[number - 1], {4: 3, 18: 17}.get(number, number) + 10_000 * INSTANCE
    first, second = coco_rotation(seed + 10**6), coco_rotation(seed)
    r, q = (second, first) if number in (6, 7, 9, 13, 19, 23, 24) else (first, second)
    blank = jax.tree.map(lambda part: jnp.zeros(part.shape, part.dtype), function.draw.outputs)
    args = function.arguments(blank.replace(x_opt=theirs.optimum.x, r=r, q=q))[1]
    rng = np.random.default_rng(number)
    points = np.vstack(
        [rng.uniform(-5, 5, (30, SIZE)), rng.normal(theirs.optimum.x, 0.01, (5, SIZE))]
    )
    points = points.clip(-5, 5)
    expected = np.array(theirs(points.tolist())) - theirs.optimum.y
    # On the last plateau of f7, ioh gives 0, where the definition and COCO have a slight slope.
    assert_allclose(
        values_at(function.fn, points, args), expected, 1e-7, 1e-6 if number == 7 else 1e-9
    )


@pytest.mark.parametrize("number", [21, 22])
def test_gallaghers_peaks_are_distributed_as_in_ioh(number, suite, x64):
    """bbobax draws them by itself, so only the instances' mean values can be compared."""
    problem, points = suite[number - 1], np.random.default_rng(0).uniform(-5, 5, (200, SIZE))
    ours = jax.vmap(lambda *args: jax.vmap(lambda x: problem.fn(x, *args))(points))(*problem.args)
    others = (ioh.get_problem(number, instance, SIZE) for instance in range(1, RUNS + 1))
    theirs = [np.mean(one(points.tolist())) - one.optimum.y for one in others]
    assert stats.ttest_ind(np.mean(ours, axis=1), theirs).pvalue > 0.01


@pytest.mark.smoke
def test_each_run_has_an_instance_with_a_minimum_of_0(suite, x64):
    assert [problem.name.split()[0] for problem in suite] == [f"f{n}" for n in range(1, 25)]
    values = jax.jit(lambda: [jax.vmap(own.fn)(own.optimum, *own.args) for own in suite])()
    assert 0 <= np.min(values) <= np.max(values) < 1e-12
    assert all(
        own.args_per_run and own.minimum == 0 and (abs(own.optimum) <= 5).all() for own in suite
    )
    assert len(np.unique([suite[0].optimum, suite[1].optimum])) == 2 * RUNS * SIZE


def test_in_float32_errors_are_resolved_and_a_seed_is_its_row_of_a_batch():
    sphere = rdide_jax.problems.bbob(2, range(15))[0]
    point = jnp.nextafter(jnp.float32(sphere.optimum[3]), jnp.float32(9))
    assert 0 < sphere.fn(point, *(part[3] for part in sphere.args)) < 1e-12
    alone = rdide_jax.problems.bbob(2, 3)[0]
    assert not alone.args_per_run and alone.lower.dtype == jnp.float32
    assert_array_equal(alone.optimum, sphere.optimum[3])
    with pytest.raises(ValueError, match="dimension=1 is too small; the minimum is 2 for BBOB"):
        rdide_jax.problems.bbob(1, 0)


def test_a_key_names_the_same_instances_in_either_precision(suite):
    points = np.random.default_rng(0).uniform(-4, 4, (20, SIZE)).astype(np.float32)
    for wide, narrow in zip(suite, rdide_jax.problems.bbob(SIZE, range(RUNS)), strict=True):
        refuse_lossy_args(narrow.args)
        args = [part[0] for part in narrow.args]
        assert_array_equal(narrow.optimum, np.asarray(wide.optimum))
        with jax.enable_x64(True):
            expected = values_at(wide.fn, points.astype(float), args)
        found = values_at(narrow.fn, points, args)
        assert found.dtype == np.float32
        assert_allclose(found, expected, rtol=0.02, err_msg=wide.name)

    def beside_the_optimum(key):
        sphere = rdide_jax.problems.bbob(SIZE, key)[0]
        return sphere.fn(sphere.optimum + 1, *sphere.args)

    assert_allclose(jax.jit(beside_the_optimum)(3), SIZE, rtol=1e-5)


def test_a_study_counts_no_error_that_float32_would_hide(suite):
    katsuura = rdide_jax.problems.bbob(SIZE, range(RUNS))[22]
    found = rdide_jax.compare({"": rdide_jax.published()}, [katsuura], range(RUNS), progress=False)
    assert not jax.config.jax_enable_x64
    with jax.enable_x64(True):
        true = jax.vmap(suite[22].fn)(found.results[""].x[0], *suite[22].args)
    assert true.dtype == np.float64
    assert_allclose(found.errors[0, 0], true, rtol=1e-6, atol=1e-10)

"""The runners on several devices, whatever mesh, placement and settings the caller has."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

import rdide_jax
from rdide_jax import Problem
from tests.support import PAIR, assert_identical, farthest

DATA = np.array([0.1, 0.2, 0.3, 0.4], np.float32)
OPTIONS = {"config": rdide_jax.published(8), "max_evaluations": 80}


def distance(x, data):
    return jnp.max(jax.nn.relu(jnp.abs(x[0] - data)) + jnp.zeros(4))


def mesh_of(kind):
    return Mesh(np.reshape(jax.devices()[::-1], (2, 2)), ("a", "b"), axis_types=(kind, kind))


def split(mesh):
    return jax.device_put(DATA, NamedSharding(mesh, PartitionSpec("a")))


@pytest.fixture(scope="module")
def expected():
    return jax.device_get(rdide_jax.run(distance, [0], [1], 0, args=(DATA,), **OPTIONS).x)


def check_both_runners(expected, fn, args=(), lower=(0,)):
    devices, lower = jax.devices()[:3], list(lower) if isinstance(lower, tuple) else lower
    one = rdide_jax.run(fn, lower, 1, 0, args=args, devices=devices, **OPTIONS)
    assert_identical(np.asarray(one.x + jnp.zeros(1)), expected)
    many = rdide_jax.run_many([Problem(fn, lower, 1, args)], [0], devices=devices, **OPTIONS)
    assert_identical(many.x[0, 0], expected)


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit], ids=str)
def test_under_a_mesh(kind, expected):
    with jax.set_mesh(mesh := mesh_of(kind)):
        check_both_runners(expected, distance, (split(mesh),), jnp.zeros(1))
        if kind == AxisType.Auto:
            data = split(mesh)
            check_both_runners(expected, lambda x: distance(x, data))
        assert jax.sharding.get_abstract_mesh() == mesh.abstract_mesh


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit], ids=str)
def test_under_a_mesh_and_jit(kind, expected):
    mesh = mesh_of(kind)
    options = OPTIONS | {"devices": list(mesh.devices.flat)}
    run = lambda data: rdide_jax.run(distance, [0], 1, 0, args=(data,), **options).x
    with jax.set_mesh(mesh):
        assert_identical(np.asarray(jax.jit(run)(split(mesh))), expected)


def test_closing_over_arrays_made_under_an_explicit_mesh_is_refused():
    with jax.set_mesh(mesh_of(AxisType.Explicit)):
        data, one = jnp.asarray(DATA) + 0, jnp.ones(())
        fn = lambda x: one * distance(x, data.at[0].set(0.1))
        with pytest.raises(ValueError, match="close over an array of one with Explicit axes"):
            rdide_jax.run(fn, [0], 1, 0, devices=jax.devices())
        with pytest.raises(ValueError, match="close over an array of one with Explicit axes"):
            rdide_jax.run_many([Problem(fn, [0], 1)], [0])


def test_data_that_is_committed_elsewhere(expected):
    data, lower = jax.device_put((DATA, np.zeros(1, np.float32)), jax.devices()[3])
    check_both_runners(expected, distance, (data,), lower)
    check_both_runners(expected, lambda x: distance(x, data))
    sharded = split(mesh_of(AxisType.Auto))
    check_both_runners(expected, lambda x: distance(x, sharded))


def test_a_function_that_needs_the_mesh_is_refused():
    fn = lambda x: distance(x, jax.sharding.reshard(DATA, PartitionSpec("a")))
    with jax.set_mesh(mesh_of(AxisType.Explicit)), pytest.raises(ValueError, match="use a mesh"):
        rdide_jax.run(fn, [0], 1, 0, devices=jax.devices())


@pytest.mark.parametrize(
    ("check_vma", "lockstep"),
    [pytest.param(True, False, marks=pytest.mark.smoke), (True, True), (False, False)],
)
def test_inside_the_users_own_shard_map(check_vma, lockstep, request):
    if lockstep:
        request.getfixturevalue("no_callbacks")

    def solve(seed, shift):
        fn = lambda x, more: farthest(x - shift - more)
        state = rdide_jax.init([-1] * 2, 1 + shift, seed, config=PAIR)
        advance = lambda state, _: (rdide_jax.step(fn, state, (shift,)), None)
        state = jax.lax.scan(advance, state, length=2)[0]
        return rdide_jax.resume(fn, state, (shift,), target=1e-4).x

    def on_each_device(seeds, shifts):
        x = jax.vmap(solve)(seeds, shifts)
        return x, jax.lax.psum(x.sum(axis=0), "a")

    mesh, by_row = Mesh(jax.devices()[:2], ("a",)), PartitionSpec("a")
    specs = {"in_specs": by_row, "out_specs": (by_row, PartitionSpec()), "check_vma": check_vma}
    x, total = jax.jit(jax.shard_map(on_each_device, mesh=mesh, **specs))(np.arange(4), DATA)
    np.testing.assert_allclose(x, np.stack([0.25 + 2 * DATA] * 2, axis=1), atol=2e-4)
    np.testing.assert_allclose(total, 3, atol=1e-3)


def test_a_shard_map_that_is_not_jitted():
    solve = lambda data: rdide_jax.run(distance, [0], 1, 0, args=(data,), **OPTIONS).x
    mesh, by_row = Mesh(jax.devices()[:2], ("a",)), PartitionSpec("a")
    data = np.concatenate([DATA, 2 * DATA])
    x = jax.shard_map(solve, mesh=mesh, in_specs=by_row, out_specs=by_row)(data)
    assert_identical(np.asarray(x), np.concatenate([solve(DATA), solve(2 * DATA)]))

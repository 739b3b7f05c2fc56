"""The bounds and starting points that users bring."""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rdide_jax
from rdide_jax import Status
from tests.support import Spy, assert_identical, farthest, pick, sphere, two_setups


def test_a_fixed_variable_stays_exactly_there(setup):
    spy = Spy(sphere)
    result = setup.run(
        spy, [-1, 0.1, 0], [1, 0.1, 0], setup.whole_config, max_evaluations=6000, polish=True
    )
    assert result.x[0] == pytest.approx(0.25, abs=1e-3)
    assert (spy.seen[:, 1:] == np.array([0.1, 0], setup.dtype)).all()


@pytest.mark.parametrize(
    ("lower", "upper", "message"),
    [
        ([0, 2], [1, 1], r"x\[1\] has lower=2.0 and upper=1.0.*swap"),
        ([0, np.nan], [1, 1], r"x\[1\].*finite"),
        ([0, 0], [np.inf, 1], r"x\[0\].*finite"),
        ([0.0], np.array([1e300]), r"x\[0\].*finite in float32"),
        ({"a": 0, "w": np.eye(2)}, {"a": 1, "w": 0.5}, r"x\['w'\]\[0, 0\]"),
        ([0, 0], [1, 1, 1], r"lower has shape \(2,\) but upper has shape \(3,\)"),
        ({"w": [0]}, {"w": [1, 1]}, r"lower\['w'\] has shape \(1,\)"),
        ({"a": 0}, {"b": 1}, "structure"),
        ([], [], "no variable"),
        (None, 1, "x has lower=-inf.*pass x0 and step_size"),
        (None, None, "x0 and step_size are needed"),
        ({"f": print}, 1, r"lower\['f'\] must hold real numbers"),
        ([0j], [1], "real numbers"),
    ],
)
def test_bad_bounds_are_named_also_inside_jit(lower, upper, message):
    run = lambda seed: rdide_jax.run(sphere, lower, upper, key=seed)
    for attempt in (run, jax.jit(run)):
        with pytest.raises((ValueError, TypeError), match=message):
            attempt(0)


def test_bad_traced_inputs_end_only_their_run(config):
    def run(upper, x0, budget, target, floor):
        settings = {"x0": x0[None], "max_evaluations": budget, "target": target}
        altered = replace(config, floor=floor)
        return rdide_jax.run(farthest, [0], upper, key=0, config=altered, **settings)

    good = [1, 0.5, 400, -1, 0.1]
    faults = [
        (0, -1, Status.INVALID_BOUNDS),
        (0, np.nan, Status.INVALID_BOUNDS),
        (0, np.inf, Status.INVALID_BOUNDS),
        (1, 2, Status.INVALID_X0),
        (2, 19, Status.INVALID_BUDGET),
        (2, 3e9, Status.INVALID_BUDGET),
        (3, np.nan, Status.INVALID_SETTING),
        (4, -1, Status.INVALID_SETTING),
    ]
    rows = np.array([good] * (len(faults) + 1), np.float32)
    for row, (column, value, _) in zip(rows[1:], faults, strict=True):
        row[column] = value
    result = jax.vmap(run)(*rows.T)
    assert result.status[1:].tolist() == [status for *_, status in faults]
    assert not result.success.any() and not result.nfev[1:].any()
    assert (result.x[1:, 0] == rows[1:, 1]).all()  # each gets back its x0
    assert_identical(pick(result, 0), jax.device_get(run(*rows[0])))


def test_extreme_boxes(setup):
    most = float(np.finfo(setup.dtype).max)
    lower = np.array([-most, 0, 1, 1e30, -most, -1e-30], setup.dtype)
    upper = np.array([most, 1e-30, 1, 1.00001e30, -most / 2, 1e-30], setup.dtype)
    upper[2] = np.nextafter(upper[2], np.inf)
    spy = Spy(lambda x: jnp.sum(jnp.log1p(jnp.abs(x))))
    result = setup.run(spy, lower, upper, setup.whole_config, max_evaluations=20_000)
    assert ((spy.seen >= lower) & (spy.seen <= upper)).all()
    assert result.success and abs(result.x[0]) < most / 1e4


def test_all_spellings_of_a_box_give_one_run(config):
    run = lambda *box: rdide_jax.run(sphere, *box, key=0, config=config, max_evaluations=400).x
    expected = run(jnp.array([-1.0, -1]), jnp.array([2.0, 2]))
    assert (expected != jnp.round(expected)).all()
    for box in [
        ([-1, -1], (2, 2)),
        (np.array([-1, -1]), np.array([2.0, 2])),
        (-1, jnp.array([2, 2])),
        ([-1.0, jnp.array(-1)], np.float64(2)),
    ]:
        assert_identical(run(*box), expected)
    traced = jax.jit(lambda *box: rdide_jax.init(*box, key=0).population)([-1, -1.0], 2)
    assert_identical(traced, rdide_jax.init([-1, -1], [2, 2], key=0).population)


@two_setups
def test_one_variable(setup):
    assert_allclose(
        setup.run(sphere, [-1], [1]).x, np.array([0.25], setup.dtype), 1e-4, strict=True
    )


class Pair(NamedTuple):
    first: object
    second: object


@two_setups
def test_pytrees_keep_structure_shapes_and_dtypes(setup):
    model = eqx.filter(eqx.nn.MLP(1, 1, 1, 1, key=jax.random.key(0)), eqx.is_array)
    like = {
        "model": model,
        "pair": Pair(jnp.zeros((), jnp.float16), [jnp.zeros((1, 2), jnp.bfloat16), None]),
        "scalars": (jnp.zeros((), jnp.float32), jnp.zeros((), setup.dtype)),
    }
    lower = jax.tree.map(lambda leaf: jnp.full_like(leaf, -1), like)
    flat = lambda x: jnp.concatenate([a.ravel().astype(setup.dtype) for a in jax.tree.leaves(x)])
    result = setup.run(lambda x: sphere(flat(x)), lower, 1, max_evaluations=10_000)
    form = lambda tree: jax.tree.flatten(jax.tree.map(lambda a: f"{a.shape} {a.dtype}", tree))
    assert form(result.x) == form(like)
    assert (
        result.fun == pytest.approx(float(sphere(flat(result.x))), abs=1e-12) and result.fun < 1e-3
    )


def test_lists_of_numbers_inside_a_pytree_are_arrays():
    points, _ = rdide_jax.ask(rdide_jax.init({"m": [[0, 0], [0, 0]], "s": 0}, 1, key=0))
    assert jax.tree.map(jnp.shape, points) == {"m": (50, 2, 2), "s": (50,)}


def test_dtype_follows_the_bounds_as_jax_sees_them(config):
    for x64, given, expected in [(True, "float32", "float32"), (False, "float64", "float32")]:
        with jax.enable_x64(x64):
            box = np.zeros(2, given), np.ones(2, given)
            result = rdide_jax.run(sphere, *box, key=0, config=config, target=1e-3, tolerance=1e-6)
        assert result.x.dtype == result.fun.dtype == expected and result.success
        assert all(leaf.dtype.itemsize <= 4 for leaf in jax.tree.leaves(result))


@two_setups
def test_x0_on_a_bound_is_evaluated(setup):
    # float32(0.1) is above 0.1, and float32(0.7) is below 0.7.
    for x0 in ([0.1, 0.7], np.float32([0.1, 0.7])):
        result = setup.run(lambda x: x[1] - x[0], [0, 0.7], [0.1, 1], x0=x0, max_evaluations=100)
        assert_array_equal(result.x, np.array([0.1, 0.7], setup.dtype))


def test_several_starting_points():
    lower, expected = {"a": 0, "b": [0, 0]}, [[0.5, 0, 1], [0.25, 1, 1]]
    for x0 in (
        {"a": [0.5, 0.25], "b": [[0, 1], [1, 1]]},
        [{"a": 0.5, "b": [0, 1]}, {"a": 0.25, "b": [1, 1]}],
    ):
        assert_array_equal(rdide_jax.init(lower, 1, key=0, x0=x0).population[:2], expected)


@pytest.mark.parametrize(
    ("x0", "message"),
    [
        ([0, 1.001], r"x\[1\] = 1.001, outside its bounds \[0.0, 1.0\]"),
        ([[0, 0], [np.nan, 0]], r"x\[0\] = nan"),
        ([0, 0, 0], r"x0 has shape \(3,\) where the bounds have shape \(2,\)"),
        (np.zeros((51, 2)), "51 points"),
    ],
)
def test_bad_x0(x0, message):
    with pytest.raises(ValueError, match=message):
        rdide_jax.run(sphere, [0, 0], [1, 1], key=0, x0=x0)

"""`step_size`, missing bounds, shared noise, and the searches for many variables."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import rdide_jax
from benchmarks import networks
from rdide_jax import Status
from rdide_jax._algorithms.extended import step_sizes
from rdide_jax._algorithms.searches import directions
from rdide_jax._numerics import limited_memory
from rdide_jax._numerics.ranking import Score
from tests.support import EXTENDED, PUBLISHED, Spy, assert_identical, farthest, sphere

INF = np.inf


def alone(search, size=None):
    return rdide_jax.extended(size, schedule=[search])


def test_the_first_points_spread_around_x0_by_the_step_size():
    options = {"x0": {"w": [5.0, -300.0], "rate": 1e-3}, "config": rdide_jax.published(2000)}
    options |= {"step_size": {"w": [0.1, 20], "rate": 1e-4}, "log": {"w": False, "rate": True}}
    points = rdide_jax.ask(rdide_jax.init(None, None, 0, **options))[0]
    assert_allclose([*points["w"][0], points["rate"][0]], [5, -300, 1e-3], rtol=1e-7)
    assert_allclose([*points["w"].mean(axis=0), points["rate"].mean()], [5, -300, 1e-3], rtol=0.01)
    assert_allclose([*points["w"].std(axis=0), points["rate"].std()], [0.1, 20, 1e-4], rtol=0.1)


@pytest.mark.parametrize("search", ["quasi-newton", "local"])
def test_a_search_goes_as_far_as_it_needs_and_stays_finite_on_a_slope_without_end(search):
    spy = Spy(lambda x, endless: jnp.where(endless, x[0] - x[1], jnp.sum((x / 1e4 - 1) ** 2)))
    options = {"x0": [0.0, 1.0], "step_size": 0.1, "config": alone(search), "max_evaluations": 6000}
    far, endless = (
        rdide_jax.run(spy, None, None, 0, args=(on,), **options) for on in (False, True)
    )
    assert_allclose(far.x, 1e4, rtol=1e-3)
    assert endless.fun < -100 and np.isfinite(spy.seen).all()


@pytest.mark.parametrize("noisy", [False, True])
def test_it_finds_its_way_off_a_plateau_that_is_hundreds_of_steps_wide(noisy):
    def solve(seed):
        fn = lambda x, *_: jnp.where(x[0] > 30, jnp.minimum(jnp.sum((x - 50) ** 2), 1e6), 2e6)
        options = {"x0": [0.0, 0.0], "step_size": 0.1, "noisy": noisy, "max_evaluations": 3000}
        return rdide_jax.run(fn, None, None, seed, config=alone("local"), **options).x

    assert_allclose(jax.vmap(solve)(jnp.arange(4)), 50, atol=0.5)


def test_one_step_size_does_for_variables_twelve_orders_apart(x64):
    sizes = np.geomspace(3e-6, 5e6, 6)

    def valley(x):
        z = x / sizes
        return jnp.sum(100 * (z[1:] - z[:-1] ** 2) ** 2 + (1 - z[:-1]) ** 2)

    options = {"x0": np.zeros(6), "step_size": 1.0, "target": 1e-6, "max_evaluations": 10_000}
    options["config"] = rdide_jax.extended()
    runs = jax.vmap(lambda s: rdide_jax.run(valley, None, None, s, **options))(jnp.arange(5))
    assert runs.success.all()
    assert_allclose(runs.x / sizes[None], 1, atol=0.01)


def test_the_correction_of_steps_against_worked_numbers():
    options = {"x0": np.zeros(6), "step_size": 1.0, "config": rdide_jax.extended(6)}
    state = rdide_jax.init(None, None, 0, **options)
    known = replace(state.learned, start_score=Score(jnp.float32(7), None))
    state = replace(state, learned=replace(known, correction=step_sizes.due(known.correction)))
    effects = jnp.array([0, 1 / 1024, 0.5, 1, 400, np.nan])  # of a step in each variable
    values = 7 + effects[step_sizes.probes(state).argmax(axis=1)]
    corrected = step_sizes.after_probes(state, values)
    assert_allclose(corrected.factors, [100, 32, 1, 1, 1 / 20, 1 / 100], rtol=1e-5)
    assert corrected.rounds > 0 == step_sizes.after_probes(state, jnp.full(6, 8.0)).rounds


def test_narrow_floats_and_integers_stay_within_what_they_can_hold():
    fn = lambda x: -x["half"].astype(jnp.float32) * 1e3 - x["count"]
    x0, integer = {"half": jnp.float16(1), "count": 3.0}, {"half": False, "count": True}
    options = {"x0": x0, "step_size": 1, "integer": integer, "config": alone("local")}
    x = rdide_jax.run(fn, None, None, 0, max_evaluations=6000, **options).x
    assert 6e4 < x["half"] <= 65504 and 100 < x["count"] <= 2**24


@pytest.mark.parametrize("config", [PUBLISHED, EXTENDED], ids=["published", "extended"])
def test_one_sided_bounds_mix_with_logs_integers_choices_and_constraints(config):
    def fn(x):
        return (
            (x[0] + 1) ** 2
            + jnp.log(x[1] / 0.02) ** 2
            + (x[2] - 4) ** 2
            + jnp.where(x[3] == 2, 0, 1.0)
            - x[4]
        )

    spy, lower, upper = Spy(fn), [0, 0, -INF, 0, -INF], [INF, INF, INF, 4, INF]
    masks = dict(zip(("log", "integer", "categorical"), np.eye(5, dtype=bool)[1:4], strict=True))
    options = {"x0": [1, 0.1, 2, 0, 0], "step_size": [1, 0.2, 2, 0.1, 1], "config": config}
    options |= {"constraints": lambda x: x[4] - 1.5, "max_evaluations": 8000}
    result = rdide_jax.run(spy, lower, upper, 0, **masks, **options)
    assert_allclose(result.x, [0, 0.02, 4, 2, 1.5], atol=2e-3)
    assert (spy.seen >= lower).all() and (spy.seen[:, 1] > 0).all() and np.isfinite(spy.seen).all()


def test_every_runner_takes_a_model_and_gives_it_back(tmp_path):
    x0 = eqx.filter(eqx.nn.Linear(2, 1, key=jax.random.key(0)), eqx.is_array)
    fn = lambda x: abs(x.weight - 0.25).max() + abs(x.bias).max()
    start = {"x0": x0, "step_size": 0.5}
    options = {"config": PUBLISHED, "max_evaluations": 2000}
    result = rdide_jax.run(fn, None, None, 0, **start, **options)
    assert isinstance(result.x, eqx.nn.Linear) and result.fun < 1e-3
    assert_identical(rdide_jax.run_python(fn, None, None, 0, **start, **options).x, result.x)
    many = rdide_jax.run_many([rdide_jax.Problem(fn, None, None, **start)], [0], **options)
    assert many.fun == result.fun
    rdide_jax.save(
        tmp_path, rdide_jax.step(fn, rdide_jax.init(None, None, 0, config=PUBLISHED, **start))
    )
    assert_identical(
        rdide_jax.resume(fn, rdide_jax.load(tmp_path, like=x0), max_evaluations=2000), result
    )


def test_the_polish_and_a_bound_on_one_side():
    options = {"x0": np.ones(3), "step_size": 0.01, "polish": True, "max_evaluations": 500}
    result = rdide_jax.run(
        lambda x: jnp.sum((x - jnp.array([-1.0, 5, 9])) ** 2), 0, None, 0, **options
    )
    assert_allclose(result.x, [0, 5, 9], atol=1e-3)


@pytest.mark.parametrize("step_size", [1e-3, 1e3])
def test_tolerance_is_in_step_sizes(step_size):
    options = {"x0": [0.0, 0.0], "step_size": step_size, "tolerance": 1e-3}
    result = rdide_jax.run(
        lambda x, unit: sphere(x / unit), None, None, 0, args=(step_size,), **options
    )
    assert result.status == Status.CONVERGED
    assert 1e-4 < np.ptp(result.state.population, axis=0).max() / step_size <= 1e-3


def test_restarts_stay_near_x0_and_widen():
    spy = Spy(lambda x: jnp.sum((x - 7) ** 2))
    options = {
        "x0": [7.0, 7.0],
        "step_size": 0.1,
        "config": alone("coordinate"),
        "max_evaluations": 6000,
    }
    rdide_jax.run(spy, None, None, 0, **options)
    early, late = abs(spy.seen[:200] - 7).max(), abs(spy.seen[-1000:] - 7).max()
    assert early < 0.2 and 5 * early < late < 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"step_size": None}, r"x\[1\] has lower=0.0 and upper=inf.*step_size"),
        ({"x0": None}, r"x\[0\] has no x0"),
        *(
            ({"step_size": [1, bad]}, r"x\[1\] has step_size=.*positive")
            for bad in (0, -1, np.nan, INF)
        ),
        ({"step_size": [1, 1, 1]}, r"step_size has shape \(3,\)"),
        ({"x0": [1, INF]}, r"x\[1\] = inf"),
        ({"categorical": True}, r"x\[1\].*categorical, so both must be finite"),
        ({"log": [False, True], "x0": [1, 0]}, r"x\[1\].*x0 must be above 0"),
        ({"noisy": "same"}, 'noisy must be True, False or "shared"'),
    ],
)
def test_bad_input_names_the_variable(options, message):
    with pytest.raises(ValueError, match=message):
        rdide_jax.run(sphere, [0, 0], [2, INF], 0, **{"x0": [1, 1], "step_size": 1} | options)


def test_a_bad_traced_step_size_ends_only_its_run():
    run = lambda step, x0: rdide_jax.run(
        farthest, None, None, 0, x0=x0[None], step_size=step, target=1e-3
    )
    results = jax.vmap(run)(jnp.array([1, 0, np.nan, 1]), jnp.array([0, 0, 0, INF]))
    assert results.status.tolist() == [
        Status.TARGET_REACHED,
        *[Status.INVALID_SETTING] * 2,
        Status.INVALID_X0,
    ]


@pytest.mark.parametrize("run", [rdide_jax.run, rdide_jax.run_python])
def test_shared_noise_has_one_key_a_generation_and_fresh_ones_for_the_estimate(run):
    rows = []
    joined = lambda x, key: jnp.append(x, (jax.random.key_data(key) >> 8).astype(x.dtype))
    spy = Spy(lambda x, key: sphere(x) + jax.random.normal(key), joined)

    def plain(x, key):
        rows.append([*x, *key])
        return np.sum((x - 0.25) ** 2) + np.random.default_rng(key).normal()

    options = {"config": alone("fast", 8), "noisy": "shared", "max_evaluations": 1600}
    result = run(spy if run is rdide_jax.run else plain, [-1, -1], 1, 0, **options)
    batches = np.reshape(rows or spy.seen, (200, 8, 4))
    one_point, one_key = (
        (part == part[:, :1]).all(axis=(1, 2)) for part in (batches[..., :2], batches[..., 2:])
    )
    assert (one_point != one_key).all() and one_point.any()
    assert len(np.unique(batches[..., 2:].reshape(-1, 2), axis=0)) == 200 + 7 * one_point.sum()
    # The shared noise cancels in comparisons, and the value does not rest on one draw of it.
    assert sphere(np.asarray(result.x, np.float32)) < 1e-3 and abs(result.fun) < 1


def test_a_network_learns_its_digits(lenient, optimised):
    task = networks.TASKS["digits"]._replace(generations=150)
    first, evolved = task.first_weights(0), networks.ours("shared", task, 0)
    assert task.score(first) > 2.2 and task.score(evolved) < 0.45


@pytest.mark.parametrize("step_size", [1e-2, 1, 100])
def test_the_gradient_search_finds_its_own_rate(step_size):
    options = {"x0": np.ones(150), "step_size": step_size, "config": alone("gradient", 32)}
    assert rdide_jax.run(
        sphere, None, None, 0, target=1e-4, max_evaluations=60_000, **options
    ).success


def test_limited_memory_steps_against_the_bfgs_matrix(x64):
    rng, hessian = np.random.default_rng(0), np.diag(np.arange(1.0, 7)) + 0.5
    steps, diagonal = limited_memory.no_steps(jnp.zeros(6)), jnp.ones(6)
    for way in (ways := rng.normal(size=(4, 6))):
        steps, diagonal = limited_memory.remember(steps, diagonal, way, hessian @ way)
    inverse = np.diag(diagonal)
    for way in ways:
        turn = hessian @ way
        left = np.eye(6) - np.outer(way, turn) / (way @ turn)
        inverse = left @ inverse @ left.T + np.outer(way, way) / (way @ turn)
    assert_allclose(limited_memory.times_inverse(steps, diagonal, ways[0]), inverse @ ways[0])


def test_coupled_variables_beyond_a_hundred(x64, optimised):
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(130, 130)))[0]
    valley = lambda x: jnp.sum(np.logspace(0, 3, 130) * (turn @ (x - 0.25)) ** 2)
    options = {"config": rdide_jax.extended(), "target": 1e-6, "max_evaluations": 40_000}
    result = rdide_jax.run(valley, [-1] * 130, 1, 0, **options)
    assert (
        result.success
        and max(
            leaf.size for leaf in jax.tree.leaves(result.state.learned.memories["quasi_newton"])
        )
        < 130**2 / 2
    )


def test_gaussian_steps_learn_a_coupled_direction(optimised, monkeypatch):
    """A long valley lies along the diagonal, which a scale for each variable cannot follow."""
    valley = lambda x: 1e3 * jnp.sum((x - x.mean()) ** 2) + 120 * (x.mean() - 0.5) ** 2
    options = {"config": alone("local"), "max_evaluations": 60_000, "x0": np.full(120, -0.5)}
    learned = rdide_jax.run(valley, [-1] * 120, 1, 0, **options).fun
    monkeypatch.setattr(directions, "learn", lambda old, *_: old)
    jax.clear_caches()
    assert learned < rdide_jax.run(valley, [-1] * 120, 1, 0, **options).fun / 100


@pytest.mark.parametrize("dimension", [30, 110])
def test_gauss_newton_steps_need_no_batch_from_the_user(dimension, x64):
    matrix = np.random.default_rng(0).normal(size=(2 * dimension, dimension)) * np.logspace(
        0, 2, dimension
    )
    options = {"config": alone("quasi-newton"), "residuals": True, "target": 1e-12}
    result = rdide_jax.run(lambda x: matrix @ (x - 0.25), [-1] * dimension, 1, 0, **options)
    assert result.success and result.nit <= 15


def test_a_search_that_does_not_suit_the_dimension_is_left_out():
    def searches(dimension):
        init = lambda: rdide_jax.init([0] * dimension, 1, 0, config=rdide_jax.extended())
        return set(jax.eval_shape(init).learned.memories)

    small = {"quasi_newton", "coordinate", "gaussian", "differential"}
    assert [searches(100), searches(101), searches(1001)] == [
        small,
        small | {"gradient"},
        {"gaussian", "gradient"},
    ]

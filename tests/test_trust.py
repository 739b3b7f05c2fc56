"""A stored value is not trusted once the problem has changed, and a masked one never is."""

import time
from argparse import Namespace
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rdide_jax
from rdide_jax._problem.cache import Answer, Cache
from tests.support import BOX, BRIEF, PUBLISHED, assert_identical, files

RUNNERS = {rdide_jax.run: rdide_jax.resume, rdide_jax.run_python: rdide_jax.resume_python}
SHORT = {"config": PUBLISHED, "max_evaluations": 200}


def distance(x, shift):
    return abs(x - shift).max()


def reading(holder, path):
    """A function of x whose data is in something that it closes over, and a way to change that."""
    data = {"dict": {0: 0.25}, "list": [0.25], "namespace": Namespace(shift=0.25), "file": path}[
        holder
    ]
    path.write_text("0.25")
    if holder == "file":
        return lambda x, *_: distance(x, float(data.read_text())), lambda: data.write_text("0.5")
    if holder == "namespace":
        return lambda x, *_: distance(x, data.shift), lambda: setattr(data, "shift", 0.5)
    return lambda x, *_: distance(x, data[0]), lambda: data.__setitem__(0, 0.5)


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("holder", ["dict", "list", "namespace", "file"])
def test_a_checkpoint_is_refused_when_the_data_has_changed(holder, noisy, tmp_path):
    exact, change = reading(holder, tmp_path / "data")
    fn = (lambda x, key: exact(x) + key[0] / 2**32) if noisy else exact
    options = SHORT | {"noisy": noisy, "checkpoint": tmp_path / "job"}
    first = rdide_jax.run_python(fn, *BOX, 0, **options)
    assert_identical(rdide_jax.run_python(fn, *BOX, 0, **options), first)
    change()
    before = files(tmp_path)
    with pytest.raises(ValueError, match=r"different problem.*the data that they read"):
        rdide_jax.run_python(fn, *BOX, 0, **options)
    assert files(tmp_path) == before


def test_a_function_with_randomness_of_its_own_goes_on_unless_the_change_is_plain(tmp_path):
    rng, offset = np.random.default_rng(0), [0]
    fn = lambda x: distance(x, 0.25) + offset[0] + 1e-3 * rng.normal()
    job = lambda budget: rdide_jax.run_python(
        fn, *BOX, 0, config=PUBLISHED, max_evaluations=budget, checkpoint=tmp_path
    )
    first = job(200)
    assert job(200).fun == first.fun
    assert rdide_jax.resume_python(fn, first.state, max_evaluations=200).fun == first.fun
    offset[0] = 5
    with pytest.raises(ValueError, match="different problem"):
        job(400)


def test_the_calls_of_a_first_generation_are_kept_only_for_the_same_problem(tmp_path):
    calls, shift = [], [0.25]

    def fn(x):
        if len(calls) == 7:
            calls.append(None)
            raise KeyboardInterrupt
        return calls.append(x) or distance(x, shift[0])

    for name, new_shift, spared in (("same", 0.25, 7 - 2), ("other", 0.5, -4)):
        calls[:], shift[0] = [], 0.25
        with pytest.raises(KeyboardInterrupt):
            rdide_jax.run_python(fn, *BOX, 0, checkpoint=tmp_path / name, **SHORT)
        shift[0] = new_shift
        result = rdide_jax.run_python(fn, *BOX, 0, checkpoint=tmp_path / name, **SHORT)
        assert len(calls) == 8 + 200 - spared
        assert_identical(result, rdide_jax.run_python(fn, *BOX, 0, **SHORT))


@pytest.mark.parametrize(("scale", "scatter"), [(1, 0), (1e-9, 0), (1, 1e-4)])
def test_a_callback_in_a_compiled_function_is_asked_again(scale, scatter, tmp_path):
    data = {"shift": 0.25, "rng": np.random.default_rng(0)}

    def host(x):
        draws = scatter * data["rng"].random(x.shape[:-1])
        return np.float32(scale * (np.abs(x - np.float32(data["shift"])).max(axis=-1) + draws))

    fn = lambda x: jax.pure_callback(host, x[0], x, vmap_method="expand_dims")
    jobs = [
        lambda: rdide_jax.run(fn, *BOX, 0, checkpoint=tmp_path / "one", **SHORT),
        lambda: rdide_jax.run_many(
            [rdide_jax.Problem(fn, *BOX)], [0], checkpoint=tmp_path / "many", **SHORT
        ),
    ]
    for job in jobs:
        assert job().fun == job().fun
    data["shift"] = 0.5
    for job in jobs:
        with pytest.raises(ValueError, match="different problem"):
            job()


@pytest.mark.parametrize("run", RUNNERS)
def test_resuming_with_other_args_solves_the_other_problem(run, config):
    fn = lambda x, shift: (distance(x, shift), x - shift)
    options = {"has_aux": True} | ({"cache": True} if run is rdide_jax.run_python else {})
    state = run(fn, *BOX, 0, args=(0.25,), config=config, target=1e-3, **options).state
    for budget, worst in ((int(state.nfev), 1), (20_000, 1e-3)):
        result = RUNNERS[run](fn, state, (-0.5,), max_evaluations=budget, target=1e-3, **options)
        assert_identical((result.fun, result.aux), fn(result.x, -0.5))
        assert result.fun <= worst and result.success == (worst < 1)


@pytest.mark.parametrize("run", RUNNERS)
def test_resuming_with_other_constraints_or_another_aux(run):
    fn = lambda x, floor, label: (x[0], x[0] * 0 + label)
    options = {"constraints": lambda x, floor, _: floor - x[0], "has_aux": True}
    state = run(fn, *BOX, 0, args=(-0.5, 1.0), **SHORT, **options).state
    relabelled = RUNNERS[run](fn, state, (-0.5, 2.0), max_evaluations=200, **options)
    assert relabelled.aux == 2 and relabelled.fun == state.best_value
    result = RUNNERS[run](fn, state, (0.5, 1.0), max_evaluations=2000, **options)
    assert result.success and 0.5 <= result.fun < 0.51


_SHIFT = 0.0


def _reads_a_global(x):
    return distance(x, _SHIFT)


@pytest.mark.smoke
def test_a_global_that_is_rebound_is_read_again(monkeypatch):
    problems, options = [rdide_jax.Problem(_reads_a_global, *BOX)], {"target": 1e-3}
    for shift in (0.25, -0.5, jnp.full(3, 0.5), jnp.full(3, -0.25)):
        monkeypatch.setitem(globals(), "_SHIFT", shift)
        found = rdide_jax.run(_reads_a_global, *BOX, 0, **options).x
        for x in (found, rdide_jax.run_many(problems, [0], **options).x[0, 0]):
            np.testing.assert_allclose(x, np.broadcast_to(shift, 3), atol=1e-3)


def test_a_callback_that_each_trace_makes_anew_compiles_once_and_is_read_again(compilations):
    data = Namespace(shift=0.25)

    def fn(x):
        shift, like = data.shift, x[0]
        host = lambda x: np.abs(x - shift).max(axis=-1).astype(like.dtype)
        return jax.pure_callback(host, like, x, vmap_method="expand_dims")

    run = lambda: np.asarray(rdide_jax.run(fn, *BOX, 0, target=1e-3).x)
    run(), compilations.clear()
    assert abs(run() - 0.25).max() <= 1e-3 and not compilations
    data.shift = -0.5
    assert abs(run() + 0.5).max() <= 1e-3


@pytest.mark.parametrize("run", RUNNERS)
def test_a_front_loses_the_points_that_a_tighter_constraint_rules_out(run):
    fn = lambda x, _: (x, 2 * x)
    limits = lambda x, most: (1 - x[0] - x[1], x[0] - most)
    options = {"constraints": limits, "has_aux": True, "max_evaluations": 1000}
    first = run(fn, [0, 0], 1, 0, args=(1.0,), config=BRIEF, objectives=2, **options)
    is_kept = np.asarray(first.front.x[: first.front.size, 0] <= 0.8)
    assert first.x[0] < 0.8 and 0.5 < is_kept.mean() < 0.95
    result = RUNNERS[run](fn, first.state, (0.8,), **options)  # with no budget left
    assert_identical(
        result.front.x[: result.front.size], first.front.x[: first.front.size][is_kept]
    )
    assert_identical(np.asarray(result.aux), 2 * np.asarray(result.x))
    later = RUNNERS[run](fn, first.state, (0.8,), **options | {"max_evaluations": 2000})
    assert later.front.x[:, 0].max() <= 0.8 and later.front.size >= is_kept.sum()


@pytest.mark.parametrize("cache", [None, False, True], ids=["compiled", "python", "cache"])
def test_no_stale_row_stays_though_the_best_point_keeps_its_value(cache):
    run = rdide_jax.run if cache is None else rdide_jax.run_python
    fn = lambda x, slope: distance(x, 0.25) + slope * (distance(x, 0.25) > 0.2).astype(x.dtype)
    options = {"record": cache is not True} | ({"cache": True} if cache else {})
    first = run(fn, *BOX, 0, args=(0.0,), config=PUBLISHED, max_evaluations=800, **options)
    assert first.state.values.max() < 0.2  # so neither a member nor the best point can tell
    result = RUNNERS[run](fn, first.state, (1.0,), max_evaluations=1000, **options)
    if cache:
        rows = [
            (np.frombuffer(name), answer.value) for name, answer in result.state.cache.entries()
        ]
    else:
        rows = list(zip(result.trials.x, result.trials.fun, strict=True))
    assert 100 < len(rows) <= 200 and all(value == fn(x, np.float32(1)) for x, value in rows)


@pytest.mark.parametrize("run", RUNNERS)
def test_a_noisy_run_sees_a_change_far_below_its_noise(run, config):
    def fn(x, key, offset):
        words = key if run is rdide_jax.run_python else jax.random.key_data(key)
        return distance(x, 0.25) + offset + (words[0] % 1000).astype(x.dtype) / 1000

    options = {"noisy": True, "max_evaluations": 400, "record": True}
    first = run(fn, *BOX, 0, args=(0.0,), config=config, **options)
    assert_identical(RUNNERS[run](fn, first.state, (0.0,), **options).state, first.state)
    assert RUNNERS[run](fn, first.state, (0.01,), **options).trials.size == 0
    result = RUNNERS[run](fn, first.state, (18.0,), **options | {"max_evaluations": 440})
    assert abs(result.fun - distance(result.x, 0.25) - 18.5) < 0.25


def test_a_function_that_magnifies_rounding_is_still_the_same_problem(optimised):
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0].astype(np.float32)
    fn = lambda x: distance(x, 0.25) + jnp.sin(1e5 * (rotation @ x)).sum() ** 2 / 10
    options = {"config": PUBLISHED, "record": True, "max_evaluations": 4000}
    state = rdide_jax.run(fn, *BOX, 0, **options).state
    other_rounding = lambda x: fn(jnp.nextafter(x, 0 * x))
    assert rdide_jax.resume(other_rounding, state, max_evaluations=4000).trials.size == 4000


def test_caches_are_equal_only_with_the_same_answers():
    def cache(value, aux):
        return Cache([(b"point", Answer(value, np.zeros(2), None, aux))])

    assert cache(np.nan, {"a": np.ones(2)}) == cache(np.nan, {"a": np.ones(2)})
    assert cache(1.0, "a") != cache(2.0, "a") and cache(1.0, "a") != cache(1.0, "b")


def test_a_callback_that_is_not_thread_safe_gets_one_call_at_a_time():
    scratch = Namespace()

    def host(x):
        scratch.x = x
        time.sleep(1e-3)
        return np.abs(scratch.x - np.float32(0.25)).max(axis=-1)

    fn = lambda x: jax.pure_callback(host, x[0], x, vmap_method="expand_dims")
    result = rdide_jax.run_many([rdide_jax.Problem(fn, *BOX)], range(16), **SHORT)
    np.testing.assert_array_equal(result.fun, abs(result.x - np.float32(0.25)).max(axis=-1))


_MINUTE = 1.7e9 + np.arange(60.0)


@pytest.mark.parametrize(
    "lossy",
    [
        _MINUTE,
        1.7e9 + np.arange(86_400.0),
        np.stack([_MINUTE, np.arange(60.0)], axis=1),
        np.array([1, 5_000_000_000]),
        np.array([1e50]),
        np.array([1e-50, 2e-50]),
    ],
    ids=["minute", "day", "column", "integer", "huge", "tiny"],
)
def test_args_that_float32_would_spoil_are_refused(lossy):
    fn, args = lambda x, data: x[0] + data["t"].sum().astype(x.dtype), ({"t": lossy},)
    problem = rdide_jax.Problem(fn, *BOX, args)
    each = replace(problem, args=({"t": lossy[None]},), args_per_run=True)
    for call in [
        lambda: rdide_jax.run(fn, *BOX, 0, args=args),
        lambda: rdide_jax.step(fn, rdide_jax.init(*BOX, 0), args),
        lambda: rdide_jax.run_many([problem], [0]),
        lambda: rdide_jax.run_many([each], [0]),
        lambda: rdide_jax.covariance(fn, [0.0], args),
    ]:
        with pytest.raises(ValueError, match=r"args\[0\]\['t'\] is .*64, but .*jax_enable_x64"):
            call()


def test_args_that_lose_only_their_last_digits_pass():
    rng = np.random.default_rng(0)
    args = (
        2020 + np.arange(7) / 12,
        1.7e9 + 86_400.0 * np.arange(365),
        rng.uniform(size=100_000),
        np.tanh(np.linspace(0, 30, 100)),
        np.array([0.1 * 3, 0.3, np.nan, np.inf]),
        np.arange(5),
        1.7e9,
    )
    assert rdide_jax.run(lambda x, *_: x[0], *BOX, 0, args=args, **SHORT).success


def test_only_the_runs_of_a_batch_whose_problem_has_changed_start_again(config):
    run = lambda budget: rdide_jax.run(
        distance, *BOX, 0, args=(0.25,), config=config, max_evaluations=budget
    )
    resume = lambda state, shift: rdide_jax.resume(distance, state, (shift,), max_evaluations=2000)
    results = jax.jit(jax.vmap(resume, (None, 0)))(run(1000).state, jnp.array([0.25, -0.5]))
    assert results.fun[0] == run(2000).fun
    assert results.fun[1] == distance(results.x[1], -0.5) < 0.05


@pytest.mark.parametrize(
    "hidden", [np.ma.masked, np.ma.masked_array(-1.0, True), np.ma.masked_array([-1], [True])]
)
def test_a_masked_value_ranks_as_nan(hidden):
    result = rdide_jax.run_python(lambda x: hidden if x[0] < 0 else 1 + x[0], *BOX, 0, **SHORT)
    assert result.fun == 1 + result.x[0] >= 1


def test_masks_in_vectorized_values_constraints_and_tell():
    values = lambda x: np.ma.masked_where(x[..., 0] < 0, x[..., 0])
    vectorized = rdide_jax.run_python(values, *BOX, 0, vectorized=True, **SHORT)
    limited = rdide_jax.run_python(
        lambda x: x[0], *BOX, 0, constraints=lambda x: values(x) - 2, **SHORT
    )
    assert vectorized.fun >= 0 and limited.fun >= 0
    points, state = rdide_jax.ask(rdide_jax.init(*BOX, 0))
    for told in (values(np.asarray(points)), list(values(np.asarray(points)))):
        assert (
            rdide_jax.tell(state, told).best_value == told[np.ma.argmin(values(np.asarray(points)))]
        )


@pytest.mark.parametrize("vectorized", [False, True])
def test_masked_residuals_are_left_out(vectorized):
    data = np.ma.masked_array([0.5, 0.5, -999], [False, False, True])
    # Where every residual is masked, there is no fit at all.
    fn = lambda x: np.ma.masked_where(np.broadcast_to(x < 0, (*x.shape[:-1], 3)), x - data)
    options = {"residuals": True, "vectorized": vectorized, "config": PUBLISHED, "target": 1e-8}
    result = rdide_jax.run_python(fn, [-1], [1], 0, **options)
    assert result.success and result.x == pytest.approx(np.full(1, 0.5), abs=1e-4)
    points, state = rdide_jax.ask(rdide_jax.init([-1], [1], 0))
    told = rdide_jax.tell(state, fn(np.asarray(points)), residuals=True)
    assert float(told.best_value) == pytest.approx(2 * float(((points - 0.5) ** 2).min()), rel=1e-4)


def test_masked_inputs_are_refused():
    masked = np.ma.masked_array([0.0, 0.5, 0.0], [False, True, False])
    with pytest.raises(TypeError, match="args holds a masked array"):
        rdide_jax.run(distance, *BOX, 0, args=(masked,))
    with pytest.raises(TypeError, match="args holds a masked array"):
        problem = rdide_jax.Problem(distance, *BOX, args=(masked,), args_per_run=True)
        rdide_jax.run_many([problem], range(3))
    with pytest.raises(ValueError, match=r"x\[1\]"):
        rdide_jax.run(jnp.sum, *BOX, 0, x0=masked)


def test_plain_python_keeps_its_arrays_on_the_cpu_and_leaves_the_users_device_alone(tmp_path):
    """The last device stands in for an accelerator, as the user's default."""
    theirs, seen = jax.devices()[-1], set()

    def fn(x):
        seen.add(jax.default_device.value)
        kept = [array for array in jax.live_arrays() if id(array) not in before]
        assert kept and not any(theirs in array.devices() for array in kept)
        return float(x.sum())

    held = jax.live_arrays()
    before = set(map(id, held))
    with jax.default_device(theirs):
        for budget in (40, 80):
            options = {"config": PUBLISHED, "checkpoint": tmp_path, "history": True}
            rdide_jax.run_python(fn, np.float32([0]), 1, 0, max_evaluations=budget, **options)
        fails_late = lambda x: fn(x) if len(seen) and x[0] < 0.01 else x.sum()
        rdide_jax.scipy.differential_evolution(fails_late, [(0, 1)] * 3, maxiter=2, rng=0)
    assert seen == {theirs}

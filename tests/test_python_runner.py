import signal
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rdide_jax
from rdide_jax import Status
from tests.support import BOX, PUBLISHED, assert_identical, farthest, two_setups


def plain_farthest(x):
    return float(np.max(np.abs(x - 0.25)))


@two_setups
def test_it_is_the_compiled_run(setup):
    options = {
        "config": setup.config,
        "max_evaluations": 3000,
        "target": 0.2501,
        "tolerance": 1e-9,
        "x0": [0, 0, 0.5],
        "integer": [True, False, False],
        "constraints": lambda x: [x[1], -1],
        "history": 3,
    }
    box = np.array(BOX, setup.dtype)
    with ThreadPoolExecutor(2) as pool:
        result = rdide_jax.run_python(plain_farthest, *box, key=4, map=pool.map, **options)
    assert_identical(result, rdide_jax.run(farthest, *box, key=4, **options))


def test_pytrees_any_args_noise_and_writing_to_x():
    keys = []

    def fn(x, key, label):
        keys.append(tuple(key))
        x["b"] -= 0.5
        return np.array(
            [x["a"] + np.abs(x["b"]).sum() + 1e-3 * np.random.default_rng(key).random()]
        )

    lower = {"a": 0, "b": [0, 0]}
    result = rdide_jax.run_python(fn, lower, 1, key=0, args=("text",), noisy=True, target=0.01)
    np.testing.assert_allclose(result.x["b"], 0.5, atol=0.01)
    assert len(set(keys)) == len(keys) == result.nfev


def test_a_callback_stops_it(capsys):
    seen = []
    callback = lambda result: seen.append(int(result.nfev)) or result.nit == 2
    result = rdide_jax.run_python(plain_farthest, *BOX, key=0, callback=callback, progress=True)
    assert seen == [50, 100, 150] and result.success
    assert result.status.item() == Status.STOPPED_BY_CALLBACK
    assert capsys.readouterr().err.count("\n") == 1


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
@pytest.mark.parametrize("at", [1, 130])
def test_an_interruption_loses_no_finished_generation(config, error, at):
    calls = []

    def failing(x):
        calls.append(x)
        if len(calls) == at:
            signal.default_int_handler(signal.SIGINT, None) if error is KeyboardInterrupt else 1 / 0
        return plain_farthest(x)

    with pytest.raises(error, match="resume_python") as caught:
        rdide_jax.run_python(failing, *BOX, key=0, config=config, history=True)
    partial = caught.value.partial_result
    assert partial.nfev == at // 20 * 20 and partial.status.item() == Status.INTERRUPTED
    straight = rdide_jax.run_python(plain_farthest, *BOX, key=0, config=config, max_evaluations=400)
    assert_identical(
        rdide_jax.resume_python(plain_farthest, partial.state, max_evaluations=400), straight
    )


def test_refusals():
    with pytest.raises(ValueError, match="given 50 items, but returned 0"):
        rdide_jax.run_python(plain_farthest, *BOX, key=0, map=lambda fn, items: [])
    with pytest.raises(TypeError, match="under jit"):
        jax.jit(lambda seed: rdide_jax.run_python(plain_farthest, *BOX, key=seed))(0)


def bowl(x):
    return float(np.sum((x - 1 / 3) ** 2))


@pytest.mark.parametrize(("offset", "scale"), [(1e6, 1), (0, 1e-60), (0, 1e60)])
def test_python_floats_keep_their_64_bits(config, offset, scale):
    def fn(x):
        assert x.dtype == np.float64 and jnp.asarray(1.0).dtype == jnp.float32
        return offset + scale * bowl(x)

    def callback(result):
        assert not jax.config.jax_enable_x64

    options = {"config": config, "max_evaluations": 4000, "callback": callback}
    result = rdide_jax.run_python(fn, [0] * 3, 1, key=0, **options)
    assert result.success and result.fun == fn(result.x) == result.state.best_value
    np.testing.assert_allclose(result.x, 1 / 3, atol=1e-3)
    assert_identical(result.state.best_x, result.x)
    assert not jax.config.jax_enable_x64


def test_targets_bounds_and_x0_keep_their_64_bits():
    lower, x0 = [1e9, 1e-300], [1e9 + 0.1, 2e-300]
    fn = lambda x: 1e6 + abs(x[0] - x0[0]) + abs(x[1] / x0[1] - 1)
    options = {"config": PUBLISHED, "x0": x0, "target": 1e6 - 1e-6, "history": True}
    result = rdide_jax.run_python(fn, lower, [1e9 + 1, 1e-299], 0, max_evaluations=60, **options)
    assert result.x.tolist() == x0 and result.nfev == 60 and not result.success
    assert_identical(result.history.fun, np.full(3, 1e6))


@pytest.mark.parametrize("array", [np.float32, jnp.array])
def test_float32_bounds_give_float32_points(array):
    seen = set()
    fn = lambda x: seen.add(x.dtype.name) or bowl(x)
    result = rdide_jax.run_python(fn, array([0.0] * 3), 1, 0, config=PUBLISHED, target=1e-6)
    assert result.success and seen == {result.x.dtype.name} == {"float32"}


def test_a_64_bit_state_saves_loads_and_goes_on_in_every_way(config, tmp_path):
    fn = lambda x: 1e6 + bowl(x)
    run = lambda n: rdide_jax.run_python(fn, [0] * 3, 1, 0, config=config, max_evaluations=n)
    first, expected = run(200), run(400)
    rdide_jax.save(tmp_path, first.state)
    state = rdide_jax.load(tmp_path)
    assert_identical(state, first.state)
    assert_identical(rdide_jax.resume_python(fn, state, max_evaluations=400), expected)
    narrow = rdide_jax.resume(lambda x: 1e6 + x @ x, state, max_evaluations=400)
    assert narrow.nfev == 400 and narrow.x.dtype == np.float32
    for _ in range(10):
        points, state = rdide_jax.ask(state)
        state = rdide_jax.tell(state, list(map(fn, points)))
    assert_identical(state, expected.state)


def test_stop_iteration_ends_a_run_only_from_the_callback():
    def callback(result):
        if result.nit == 2:
            raise StopIteration

    result = rdide_jax.run_python(bowl, [0] * 3, 1, 0, config=PUBLISHED, callback=callback)
    assert result.nfev == 60 and result.status == Status.STOPPED_BY_CALLBACK
    values = iter(range(50))
    with pytest.raises(RuntimeError, match="raised StopIteration") as caught:
        rdide_jax.run_python(lambda x: next(values), [0] * 3, 1, 0, config=PUBLISHED)
    assert caught.value.partial_result.nfev == 40


class Counted:
    """Of three integers. It notes each point that it is called with."""

    def __init__(self):
        self.calls = []

    def __call__(self, x):
        self.calls.append(tuple(x))
        return float(np.abs(x - [2, 7, 4]).sum()), {"name": str(x), "x": x.copy()}


CACHED = {"cache": True, "has_aux": True}


def test_the_cache_calls_once_for_each_point_and_the_run_ends(config):
    fn, options = Counted(), CACHED | {"config": config, "integer": True}
    with ThreadPoolExecutor(2) as pool:
        result = rdide_jax.run_python(fn, [0] * 3, 9, 0, map=pool.map, history=True, **options)
    assert len(fn.calls) == len(set(fn.calls)) == result.nfev == result.history.nfev[-1]
    assert result.status == Status.CONVERGED and result.success and result.fun == 0
    assert result.aux["name"] == str(result.x)


def test_the_cache_changes_only_the_count():
    options = {"config": PUBLISHED, "integer": True, "has_aux": True, "target": 0}
    plain, cached = (
        rdide_jax.run_python(Counted(), [0] * 3, 9, 1, cache=cache, **options)
        for cache in (False, True)
    )
    assert_identical(cached.state.population, plain.state.population)
    assert cached.nfev < plain.nfev and cached.nit == plain.nit


def test_the_cache_lasts_through_a_resume_and_a_checkpoint(tmp_path):
    def run(fn, **options):
        return rdide_jax.run_python(
            fn, [0] * 3, 9, 0, config=PUBLISHED, integer=True, **CACHED, **options
        )

    straight, first = Counted(), Counted()
    expected, state = run(straight), run(first, max_evaluations=60, checkpoint=tmp_path).state
    for go_on in (
        lambda fn: rdide_jax.resume_python(fn, state, **CACHED),
        lambda fn: rdide_jax.resume_python(fn, state, **CACHED),  # the first left it as it was
        lambda fn: rdide_jax.resume_python(fn, rdide_jax.load(tmp_path), **CACHED),
        lambda fn: run(fn, checkpoint=tmp_path),
    ):
        assert_identical(go_on(rest := Counted()), expected)
        # The best point, a member and two of the cache show that it is the same problem.
        assert set(rest.calls[:4]) <= set(first.calls)
        assert rest.calls[4:] and first.calls + rest.calls[4:] == straight.calls


@pytest.mark.parametrize("vectorized", [False, True])
def test_skip_infeasible_never_calls_fn_where_it_would_raise(config, vectorized):
    def fn(x):
        with np.errstate(invalid="raise"):
            return np.sqrt(x[..., 0] - x[..., 1]) + (x[..., 0] - 0.5) ** 2

    options = {"config": config, "constraints": lambda x: x[..., 1] - x[..., 0], "target": 1e-2}
    options |= {"vectorized": vectorized}
    result = rdide_jax.run_python(fn, [0, 0], 1, 0, skip_infeasible=True, **options)
    assert result.success and result.fun == fn(result.x)
    with pytest.raises(FloatingPointError):
        rdide_jax.run_python(fn, [0, 0], 1, 0, **options)


@pytest.mark.parametrize("residuals", [False, True])
def test_skipping_whole_generations(config, residuals, tmp_path):
    fn = lambda x: (x - 0.5 if residuals else x[0], x.copy())
    options = {"constraints": lambda x: np.abs(x - 0.5).max() - 1e-3, "skip_infeasible": True}
    options |= {"has_aux": True, "residuals": residuals, "cache": True}
    first = rdide_jax.run_python(fn, [0, 0], 1, 0, config=config, max_evaluations=40, **options)
    assert first.status == Status.INFEASIBLE and np.isnan(first.fun) and first.aux is None
    rdide_jax.save(tmp_path, first.state)
    result = rdide_jax.resume_python(fn, rdide_jax.load(tmp_path), target=1, **options)
    assert result.success and (result.aux == result.x).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cache": True, "noisy": True}, "cache=True.*noisy=True"),
        ({"skip_infeasible": True}, "skip_infeasible=True needs constraints"),
        ({"map": 4}, "map must be"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rdide_jax.run_python(bowl, [0] * 3, 1, key=0, **options)


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_function_may_return_the_same_array_each_time(vectorized):
    buffer = np.empty((1, 2) if vectorized else 2)

    def residuals(x):
        return np.subtract(x, 0.25, out=buffer)

    options = {"residuals": True, "record": True, "max_evaluations": 16, "vectorized": vectorized}
    options |= {"config": rdide_jax.published(8), "batch_size": 1 if vectorized else None}
    trials = rdide_jax.run_python(residuals, [-1, -1], 1, 0, **options).trials
    np.testing.assert_allclose(trials.fun, ((trials.x - 0.25) ** 2).sum(axis=1))

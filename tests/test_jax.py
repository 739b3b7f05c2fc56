"""Compilation and JAX's transformations."""

import gc
import weakref
from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rdide_jax
from rdide_jax import Status
from rdide_jax._batch import calling as compiling
from rdide_jax._jax import tracing
from tests.support import (
    EXTENDED,
    NO_FUSED_ROUNDING,
    PUBLISHED,
    assert_identical,
    farthest,
    pick,
    sphere,
    two_setups,
)

BOX = [-1] * 3, [1] * 3


def test_one_compile_for_new_keys_bounds_args_and_budgets(config, compilations):
    fn = lambda x, shift: jax.nn.relu(sphere(x - shift))
    for i in range(100):
        settings = {"args": (np.full(2, i / 1000),), "max_evaluations": 100 + i, "target": i / 1e6}
        rdide_jax.run(fn, [-1 - i, 0], [1, 2 + i], key=i, config=config, **settings)
    assert len(compilations) == 1


@pytest.mark.smoke
def test_one_compile_for_new_lambdas(compilations):
    for shift in np.linspace(-0.5, 0.5, 100):
        data = np.full(4, shift, np.float32)
        fn = lambda x, data=data: jnp.sum(jnp.where(x > 9, 0, x - data) ** 2)
        x = rdide_jax.run(fn, [-1] * 4, 1, key=0, target=1e-6).x
        np.testing.assert_allclose(x, data, atol=1e-3)
    assert len(compilations) == 1


def test_functions_that_differ_never_share_a_program():
    def nested(table):
        return lambda x: jax.jit(lambda y: y - table)(x)

    pairs = [
        (lambda x: x + 1, lambda x: x + 1.0000001),
        (lambda x: x * 0.0, lambda x: x * -0.0),
        (lambda x: x[0] - x[1], lambda x: x[1] - x[0]),
        (lambda x: (y := x * 2) - x + y, lambda x: (y := x * 2) - y + x),
        (lambda x: x**2, lambda x: x**3),
        (nested(np.zeros(2, np.float32)), nested(np.ones(2, np.float32))),
        tuple(
            lambda x, host=host: jax.pure_callback(host, jax.ShapeDtypeStruct((2,), x.dtype), x)
            for host in (np.sin, np.cos)
        ),
    ]
    x = jnp.array([1.0, 2.0])
    for pair in pairs:
        for fn in pair:
            actual = compiling.call_compiled(apply, tracing.trace(fn, x), x)
            assert np.asarray(actual).tobytes() == np.asarray(fn(x)).tobytes()


def apply(fn, x):
    return fn(x)


def test_old_programs_are_freed():
    traced = tracing.trace(lambda x: x + 0.5, 1.0)
    compiling.call_compiled(apply, traced, 1.0)
    oldest = weakref.ref(traced.program)
    del traced
    live = lambda: len(jax.devices()[0].client.live_executables())
    before = live()
    for shift in range(100):
        compiling.call_compiled(apply, tracing.trace(lambda x, s=shift: x + s, 1.0), 1.0)
    gc.collect()
    assert oldest() is None and live() - before <= 32


@pytest.mark.smoke
def test_arrays_that_an_objective_closes_over_are_freed():
    data = jnp.full(1000, 0.5)
    held = weakref.ref(data)
    fn = lambda x, data=data: jnp.sum((x[0] - data) ** 2)
    jax.block_until_ready(rdide_jax.run(fn, [0], 1, key=0, max_evaluations=100))
    del data, fn
    gc.collect()
    assert held() is None


def test_step_and_ask_and_tell_compile_once(config, compilations):
    state = rdide_jax.init([0] * 5, 1, key=0, config=config)
    compilations.clear()
    for _ in range(10):
        points, state = rdide_jax.ask(rdide_jax.step(sphere, state))
        state = rdide_jax.tell(state, np.asarray(points)[:, 0])
    assert len(compilations) == 3


@two_setups
def test_run_resume_step_scan_and_ask_tell_are_one_algorithm(setup):
    run = lambda budget: rdide_jax.run(
        farthest, *BOX, 1, config=setup.config, max_evaluations=budget
    )
    expected, first = run(8000), rdide_jax.init(*BOX, key=1, config=setup.config)
    assert_identical(rdide_jax.resume(farthest, run(3333).state, max_evaluations=8000), expected)

    def by_hand(state, _):
        points, state = rdide_jax.ask(rdide_jax.step(farthest, state))
        return rdide_jax.tell(state, jax.vmap(farthest)(points)), None

    final, _ = jax.lax.scan(by_hand, first, length=200)
    chex.assert_trees_all_equal_shapes_and_dtypes(final, first)
    assert_identical(final, expected.state)


def run_to_target(config, seed):
    settings = {"config": config, "target": 1e-6, "max_evaluations": 3000, "history": True}
    return rdide_jax.run(farthest, *BOX, key=seed, **settings)


def test_a_published_run_in_a_batch_is_the_run_alone(optimised):
    run = partial(run_to_target, PUBLISHED)
    for runs in (3, 1000):
        batch = jax.vmap(run)(jnp.arange(6, 6 + runs))
        assert len(np.unique(batch.nfev)) > 1  # so some stopped while others went on
        for seed in (6, 7, 8):
            assert_identical(pick(batch, seed - 6), jax.device_get(run(seed)))


@pytest.mark.parametrize("way", ["kernel", "lockstep"])
def test_an_extended_run_in_a_batch_is_the_run_alone(way, request):
    """The batch is nested, and its runs are in different searches."""

    def run(seed):
        options = {"config": EXTENDED, "max_evaluations": 12_000 + 100 * seed}
        return jax.tree.leaves(rdide_jax.run(rugged, *BOX, key=seed, **options))

    if way == "lockstep":
        request.getfixturevalue("no_callbacks")
    rugged = lambda x: jnp.max(jnp.abs(x - 0.25) + jnp.abs(x * 8 - jnp.round(x * 8)))
    seeds = np.arange(36, dtype=np.int32).reshape(4, 9)
    batch = jax.jit(jax.vmap(jax.vmap(run))).lower(seeds).compile(NO_FUSED_ROUNDING)(seeds)
    alone = jax.jit(run).lower(seeds[0, 0]).compile(NO_FUSED_ROUNDING)
    for place in np.ndindex(seeds.shape):
        assert_identical(pick(batch, place), jax.device_get(alone(seeds[place])))


def test_nested_vmap_over_seeds_args_and_settings():
    def run(seed, shift, scale):
        config = rdide_jax.published(scale_factor=scale)
        fn = lambda x, shift: farthest(x - shift)
        return rdide_jax.run(fn, *BOX, key=seed, args=(shift,), config=config, target=1e-4)

    seeds, shifts, scales = jnp.arange(2), jnp.array([-0.5, 0, 0.5]), jnp.array([0.5, 0.9])
    grid = jax.vmap(jax.vmap(jax.vmap(run, (0, None, None)), (None, 0, None)), (None, None, 0))
    result = grid(seeds, shifts, scales)
    assert result.success.all() and result.nfev[0].max() < result.nfev[1].min()
    np.testing.assert_allclose(result.x[1, :, 0, 0], shifts + 0.25, atol=1e-4)
    assert_identical(pick(result, (1, 2, 0)), jax.device_get(run(0, shifts[2], scales[1])))


def test_one_progress_bar_for_a_batch(capsys):
    run = lambda seed, budget: rdide_jax.run(
        sphere, *BOX, seed, max_evaluations=budget, progress=True
    )
    jax.block_until_ready(jax.vmap(run)(jnp.arange(3), jnp.array([100, 500, 200])))
    jax.effects_barrier()
    drawn = capsys.readouterr().err
    assert [int(bar.split()[-1][:-1]) for bar in drawn.split("\r")[1:]] == list(range(10, 101, 10))
    assert drawn.count("\n") == 1


@pytest.mark.parametrize("through", ["args", "closure"])
def test_the_envelope_gradient(config, through):
    fn = lambda x, a: jnp.sum((x - a) ** 2 + x**2)  # its minimum is a^2 / 2

    def least(a):
        objective, args = (fn, (a,)) if through == "args" else (lambda x: fn(x, a), ())
        result = rdide_jax.run(objective, [-a], [a], key=0, args=args, config=config, polish=True)
        return fn(result.x, a) + 100 * result.fun

    assert jax.grad(least)(3.0) == pytest.approx(3.0, abs=0.01)


def test_an_objective_without_a_derivative_inside_grad():
    def least(a):
        host = lambda x: jax.pure_callback(np.abs, x[0], x[0] - a, vmap_method="broadcast_all")
        return a * rdide_jax.run(host, [0], [5], key=0, target=1e-3).x[0]

    assert jax.grad(least)(2.0) == pytest.approx(2.0, abs=1e-3)


def test_misuse_of_ask_and_tell():
    first = rdide_jax.init(*BOX, key=0)
    points, asked = rdide_jax.ask(first)
    assert_identical(rdide_jax.ask(asked), (points, asked))
    with pytest.raises(ValueError, match=r"shape \(49,\).*shape \(50,\)"):
        rdide_jax.tell(asked, np.zeros(49))
    with pytest.raises(ValueError, match="the state that ask returned"):
        rdide_jax.tell(first, np.zeros(50))
    spoiled = jax.jit(rdide_jax.tell)(first, np.zeros(50))
    assert rdide_jax.resume(sphere, spoiled).status.item() == Status.TELL_WITHOUT_ASK
    with pytest.raises(ValueError, match=r"jax\.vmap"):
        rdide_jax.ask(jax.tree.map(lambda leaf: leaf[None], first))


def test_a_result_prints_in_a_few_lines():
    run = lambda seed: rdide_jax.run(farthest, [-1] * 99, 1, key=seed, max_evaluations=100)
    result, batch = run(0), jax.vmap(run)(jnp.arange(3))
    assert result.message == "the evaluation budget is spent"
    assert result.status == Status.MAX_EVALUATIONS
    assert "100 in 1 generation" in repr(result) and "3 MAX_EVALUATIONS" in repr(batch)
    for text in (repr(result), repr(batch)):
        assert len(text.splitlines()) == 5 and len(text) < 400


def test_a_pytree_answer_prints_as_plain_numbers():
    point = {"depth": 7.0, "widths": jnp.array([0.5, 2.0])}
    result = rdide_jax.run(lambda x: x["depth"], point, point, key=0, max_evaluations=50)
    assert "x: {'depth': 7.0, 'widths': [0.5 2. ]}\n" in repr(result)

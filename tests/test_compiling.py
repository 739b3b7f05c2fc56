"""Which functions share a program, and how one is recognised in another process."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rdide_jax
from rdide_jax._batch.calling import call_compiled
from rdide_jax._jax.tracing import trace
from tests.support import python

X = np.array([1.0, 2.0], np.float32)


def apply(fn, x):
    return fn(x)


def gradient(fn, x):
    return jax.grad(fn)(x)


def with_relu():
    return lambda x: jax.nn.relu(x).sum()


def with_equinox():
    model = eqx.nn.MLP(2, 1, 3, 1, key=jax.random.key(0))
    return lambda x: eqx.error_if(model(x).sum(), x[0] > 9, "too large")


def with_flax():
    nn = pytest.importorskip("flax.linen")
    model = nn.Sequential([nn.Dense(3), nn.relu, nn.Dense(1)])
    weights = model.init(jax.random.key(0), X)
    return lambda x: model.apply(weights, x).sum()


def with_diffrax():
    term = diffrax.ODETerm(lambda t, y, rate: -rate * jax.nn.relu(y))
    return lambda x: diffrax.diffeqsolve(term, diffrax.Euler(), 0, 1, 0.5, X, x).ys.sum()


def with_a_loop():
    """It has no derivative in reverse mode."""
    return lambda x: jax.lax.while_loop(lambda y: y < 9, lambda y: 2 * jax.nn.relu(y), x[0])


def with_callback(table):
    host = lambda x: x * table
    return lambda x: jax.pure_callback(host, jax.ShapeDtypeStruct((2,), x.dtype), x)


def with_jvp(slope):
    fn = jax.custom_jvp(lambda x: x.sum())
    fn.defjvp(lambda x, dx: (fn(*x), (slope * dx[0]).sum()))
    return lambda x: fn(x)


def with_vjp(slope):
    fn = jax.custom_vjp(lambda x: x.sum())
    fn.defvjp(lambda x: (fn(x), None), lambda _, dy: (dy * slope * jnp.ones(2),))
    return lambda x: fn(x)


def with_fill(value):
    return lambda x: x.at[jnp.array([5])].get(mode="fill", fill_value=value)


@pytest.mark.parametrize("make", [with_relu, with_equinox, with_flax, with_diffrax, with_a_loop])
def test_a_function_made_anew_is_the_same_program(make, lenient):
    first = trace(make(), X)
    second = trace(make(), X)
    assert first.program == second.program and hash(first.program) == hash(second.program)
    assert first.digest() == second.digest()


def test_runs_of_new_lambdas_with_rules_compile_once(compilations):
    for _ in range(3):
        rdide_jax.run(with_relu(), [-1, -1], 1, key=0, max_evaluations=100)
    assert len(compilations) == 1


@pytest.mark.parametrize("make", [with_jvp, with_vjp])
@pytest.mark.parametrize("wrap", [lambda fn: fn, jax.jit, jax.checkpoint])
def test_different_rules_never_share_a_program(make, wrap):
    for slope in (2.0, 3.0, X, 2 * X):
        traced = trace(wrap(make(slope)), X)
        np.testing.assert_array_equal(call_compiled(gradient, traced, X), slope * np.ones(2))
        assert traced.program == trace(wrap(make(slope * 1)), X).program


def test_a_rule_is_read_before_what_it_closes_over_changes():
    for slope in (2.0, 3.0):
        fn = jax.custom_vjp(lambda x: x.sum())
        fn.defvjp(lambda x: (x.sum(), None), lambda _, dy: (dy * jnp.full(2, slope),))  # noqa: B023
        assert call_compiled(gradient, trace(fn, X), X)[0] == slope


def test_parameters_are_compared_by_their_bits():
    for value in (0.0, -0.0):
        assert np.signbit(call_compiled(apply, trace(with_fill(value), X), X)) == np.signbit(value)
    assert trace(with_fill(float("nan")), X).program == trace(with_fill(float("nan")), X).program


def test_callbacks_and_checks_that_differ_are_kept_apart(lenient):
    assert trace(with_callback(1), X).program != trace(with_callback(1), X).program
    checks = [lambda x, text=text: eqx.error_if(x, x[0] > 9, text) for text in "ab"]
    assert trace(checks[0], X).program != trace(checks[1], X).program


@pytest.mark.parametrize("wrap", [lambda fn: fn, jax.jit])
def test_closing_over_a_mutable_array_is_refused(wrap):
    ref = jax.new_ref(jnp.ones(2))
    with pytest.raises(TypeError, match=r"jax\.new_ref.*ref\[\.\.\.\]"):
        rdide_jax.run(wrap(lambda x: (x * ref[...]).sum()), [0, 0], 1, key=0)


def digests():
    keys = [jax.random.key(seed) for seed in range(2)]
    functions = [
        *(lambda x, table=table: x * table for table in (X, 2 * X)),
        *(lambda x, table=table: jax.jit(lambda y: y - table)(x) for table in (X, 2 * X)),
        *(lambda x, key=key: x + jax.random.bits(key).astype(x.dtype) for key in keys),
        *map(with_callback, (X, 2 * X)),
        *map(with_fill, (0.0, -0.0)),
        *map(with_vjp, (2.0, 3.0)),
        *(lambda x, side=side: jnp.searchsorted(X, x, side) for side in ("left", "right")),
        with_relu(),
        with_equinox(),
    ]
    return [trace(fn, X).digest() for fn in functions]


@pytest.mark.smoke
def test_digests_differ_by_function_and_not_by_process(lenient):
    process = python("-c", "from tests.test_compiling import digests; print(*digests())")
    ours = digests()
    assert process.stdout.split() == ours, process.stderr
    assert len(set(ours)) == len(ours)


def _scaled_steps(step, late_step=0.5):
    def ask(key, memory):
        best, count = memory
        size = jax.lax.cond(count > 5, lambda: late_step * step, lambda: 1.0 * step)
        return best[None] + size * jax.random.normal(key, (8, 3)), memory

    def init(key, box, points, scores):
        return points[jnp.argmin(scores.value)], jnp.int32(0)

    tell = lambda key, memory, *batch: (init(key, None, *batch)[0], memory[1] + 1)
    return rdide_jax.Solver(init, ask, tell, 8)


def _pulled(share):
    return rdide_jax.differential(8, mutations=[lambda key, x, scores, scale: x * (1 - share)])


@pytest.mark.smoke
@pytest.mark.parametrize(
    "make",
    [
        lambda number: rdide_jax.published(8, scale_factor=number),
        lambda number: rdide_jax.rivals.lshade(4000 * number),
        _pulled,
        _scaled_steps,
        lambda number: _scaled_steps(0.1, number),
    ],
    ids=["published", "lshade", "mutation", "solver", "in-a-branch"],
)
def test_configurations_that_differ_only_in_floats_share_a_program(make, compilations):
    problems = [rdide_jax.Problem(lambda x: jnp.abs(x - 0.25).max(), [-1] * 3, 1)]
    launch = lambda number: rdide_jax.run_many(
        problems, [0], config=make(number), max_evaluations=400
    )
    first = launch(0.3).x
    compilations.clear()
    second = launch(0.7).x
    assert not compilations and (first != second).any()


def test_the_floats_of_a_solver_keep_their_values():
    state = rdide_jax.init([-9] * 3, 9, 0, config=_scaled_steps(0.25, 0.125))
    sizes = []
    for _ in range(8):
        points, state = rdide_jax.ask(state)
        sizes.append(np.asarray(points).std(axis=0, ddof=1).mean())
        state = rdide_jax.tell(state, jnp.abs(points).sum(axis=1))
    np.testing.assert_allclose([np.mean(sizes[1:7]), sizes[7]], [0.25, 0.25 / 8], rtol=0.35)

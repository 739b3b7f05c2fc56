"""A CPU's runs as a native kernel on each core, and what stands in when they cannot be."""

import os
import signal
import threading
import time
import tracemalloc
from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from jax.experimental import checkify

import rdide_jax
from benchmarks.objectives import DIMENSION, OBJECTIVES
from rdide_jax._batch import cores, threads
from rdide_jax._jax import client
from rdide_jax._jax.kernel import as_kernel, compile_kernels
from tests.solvers import hill_climber
from tests.support import BOX, BRIEF, PUBLISHED, assert_identical, farthest, pick, python, sphere

SEEDS = np.arange(6, dtype=np.int32)
OPTIONS = {"config": PUBLISHED, "max_evaluations": 1000, "target": 1e-3}


def solve(seed, fn=farthest, **options):
    return rdide_jax.run(fn, *BOX, key=seed, **OPTIONS | options)


def stacked(results):
    return jax.tree.map(lambda *parts: np.stack(parts), *results)


def many(seeds, **options):
    problems = [rdide_jax.Problem(farthest, *BOX)]
    return pick(rdide_jax.run_many(problems, seeds, keep_state=True, **OPTIONS | options), 0)


CALLS = {
    "jit": lambda seeds: stacked(map(jax.jit(solve), seeds)),
    "vmap": jax.vmap(solve),
    "jit-vmap": jax.jit(jax.vmap(solve)),
    "nested": lambda seeds: jax.tree.map(
        lambda part: part.reshape(6, *part.shape[2:]),
        jax.vmap(jax.vmap(solve))(seeds.reshape(2, 3)),
    ),
    "scan": partial(lax.map, solve),
    "run_many": many,
}


@pytest.fixture(scope="module")
def alone():
    runs = stacked(map(solve, SEEDS))
    assert len(set(runs.nfev)) > 2
    return runs


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.smoke
def test_each_way_to_call_takes_one_kernel_and_gives_the_run_alone(call, alone, ways):
    assert_identical(jax.device_get(CALLS[call](SEEDS)), alone)
    assert ways() == ["kernel"]


def test_a_direct_call_takes_the_kernel_and_all_batches_share_theirs(ways):
    solve(0)
    assert ways() == ["kernel"]
    for count in (2, 300):
        jax.vmap(solve)(np.arange(count))
    assert ways() == ["kernel"] * 2


@pytest.mark.parametrize(
    "options",
    [
        {"config": rdide_jax.extended(), "polish": True, "history": 3},
        {"config": rdide_jax.extended(), "residuals": True, "constraints": lambda x: x[0] - 0.1},
    ],
    ids=["plain", "constrained-fit"],
)
def test_a_kernel_holds_all_of_extended(options, ways):
    fn = (lambda x: x - 0.25) if "residuals" in options else sphere
    result = jax.vmap(partial(solve, fn=fn, target=None, **options))(SEEDS)
    assert ways() == ["kernel"]
    np.testing.assert_allclose(result.x[:, 0], 0.1 if "residuals" in options else 0.25, atol=1e-3)


@pytest.mark.parametrize("lost", ["kernel_options", "own_device", "buffer_callback"])
def test_without_what_jax_does_not_document_the_runs_are_the_same(lost, alone, ways, monkeypatch):
    monkeypatch.setattr(client, lost, lambda: None)
    assert_identical(jax.device_get(jax.jit(jax.vmap(solve))(SEEDS)), alone)
    if lost == "kernel_options":
        assert_identical(stacked(map(solve, SEEDS)), alone)
    assert_identical(many(SEEDS), alone)
    expected = {"kernel_options": ["in turn"] * 2, "own_device": [], "buffer_callback": ["kernel"]}
    assert ways() == expected[lost]


def test_without_a_kernel_extended_still_goes_in_turn(ways, monkeypatch):
    batch = lambda: jax.vmap(partial(solve, config=BRIEF))(SEEDS)
    with monkeypatch.context() as patch:
        patch.setattr(client, "kernel_options", lambda: None)
        result = batch()
    assert ways() == ["in turn"] and result.success.all()
    np.testing.assert_array_equal(result.nfev, [solve(seed, config=BRIEF).nfev for seed in SEEDS])


@pytest.mark.smoke
def test_the_probe_fails_if_the_attributes_do_nothing(monkeypatch):
    assert client.kernel_options.__wrapped__()
    monkeypatch.setattr(client, "KERNEL_ATTRIBUTES", {"unknown": "true"})
    assert client.kernel_options.__wrapped__() is None


def test_an_option_that_the_compiler_lacks_is_left_out(monkeypatch):
    expected = client.kernel_options()
    monkeypatch.setattr(client, "_FOR_KERNELS", client._FOR_KERNELS | {"xla_no_such_thing": True})
    assert client.kernel_options.__wrapped__() == expected


@pytest.mark.smoke
def test_a_kernel_may_ignore_its_inputs():
    """XLA would end the process."""
    inputs = jnp.ones(3), jax.random.key(0), jnp.zeros(0), jnp.array(True)
    kernel = compile_kernels(jax.jit(as_kernel(lambda *_: jnp.zeros((), bool))), *inputs)
    assert not kernel(*inputs)


def _limited(x):
    return lax.while_loop(lambda y: jnp.abs(y).max() > 1, lambda y: y / 2, x - 0.5)


_TABLE = np.linspace(-5, 5, 1000, dtype=np.float32) ** 2
_AWKWARD = {name: fn for name, (fn, _) in OBJECTIVES.items()} | {
    "a convolution": lambda x: jnp.sum(jnp.convolve(x, jnp.ones(3)) ** 2),
    "complex numbers": lambda x: jnp.abs(jnp.exp(1j * x.astype(complex)).sum()),
    "the largest three": lambda x: lax.top_k(x * x, 3)[0].sum(),
    "a running sum": lambda x: jnp.sum(jnp.cumsum(x) ** 2),
    "an open loop": lambda x: jnp.sum(_limited(x) ** 2),
    "half precision": lambda x: (x.astype(jnp.bfloat16) ** 2).max().astype(jnp.float32),
    "a table in a jit": jax.jit(lambda x: jnp.asarray(_TABLE)[jnp.int32(99.9 * (x + 5))].sum()),
    "a key": lambda x: jnp.sum((x - jax.random.normal(jax.random.key(1), x.shape)) ** 2),
}


@pytest.mark.parametrize("name", _AWKWARD)
def test_an_awkward_objective_gives_the_right_result(name, lenient):
    fn, options = _AWKWARD[name], {"config": PUBLISHED, "max_evaluations": 400, "history": True}
    run = partial(rdide_jax.run, fn, [-5] * DIMENSION, 5, **options)
    state, history = jax.jit(jax.vmap(lambda seed: (r := run(seed), r.history)))(SEEDS[:2])
    points = state.state.population.reshape(-1, DIMENSION)
    expected = jax.jit(jax.vmap(fn))(points).reshape(2, -1)
    np.testing.assert_allclose(state.state.values, expected, rtol=1e-4)
    assert (history.fun[:, -1] < history.fun[:, 0]).all()


@pytest.mark.smoke
@pytest.mark.parametrize(
    ("name", "config", "expected"),
    [
        ("a sort", PUBLISHED, ["kernel"]),
        ("a scatter", PUBLISHED, ["kernel"]),
        ("a sort", rdide_jax.rivals.lshade(1000), ["kernel"]),
        ("a linear solve", BRIEF, ["in turn"]),
        ("a linear solve", PUBLISHED, ["in turn"]),
        ("a Diffrax model", PUBLISHED, ["in turn"]),
        ("a 256 x 256 product", PUBLISHED, ["in groups"]),
        ("a formula of 60 terms", PUBLISHED, ["in groups"]),
        ("a callback", PUBLISHED, []),
    ],
)
def test_the_way_follows_the_objective(name, config, expected, ways, lenient, capfd, monkeypatch):
    monkeypatch.setattr(cores, "core_count", lambda: 2)
    run = partial(rdide_jax.run, _AWKWARD[name], [-5] * DIMENSION, 5, config=config)
    jax.jit(jax.vmap(run)).lower(SEEDS)
    assert ways() == expected and not capfd.readouterr().err


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("an FFT", "it has fft, which calls a library"),
        ("a 256 x 256 product", "68,096 multiplications for a point, and the limit is 1,500"),
        ("a formula of 60 terms", "operations in its trace, and the limit is 250"),
        ("a callback", "it has pure_callback"),
        ("complex numbers", "it needs complex"),
    ],
)
def test_the_log_says_why_a_program_is_no_kernel(name, cause, ways, lenient, caplog):
    run = partial(rdide_jax.run, _AWKWARD[name], [-5] * DIMENSION, 5, config=PUBLISHED)
    jax.jit(jax.vmap(run)).lower(SEEDS)
    assert cause in caplog.text and "kernel" not in ways()


def test_runs_in_groups_are_the_runs_alone(ways, monkeypatch):
    monkeypatch.setattr(cores, "core_count", lambda: 3)
    long = lambda x: reduce(jnp.maximum, (farthest(x) - n for n in range(100)))
    run = partial(solve, fn=long, history=5)
    batch = jax.vmap(run)(np.arange(7))  # the last group of three has only one
    assert ways() == ["in groups"]
    assert_identical(jax.device_get(batch), stacked(map(run, range(7))))


def test_a_failed_check_in_a_cores_thread_reaches_the_caller(ways, lenient):
    import equinox

    fn = lambda x: equinox.error_if(sphere(x), x[0] > 0.9, "too far out")
    with pytest.raises(Exception, match="too far out"):
        jax.block_until_ready(jax.vmap(partial(solve, fn=fn))(SEEDS))
    assert ways() == ["in turn"]


def test_costly_goes_in_turn(ways):
    options = {"config": rdide_jax.costly(), "max_evaluations": 25, "target": None}
    result = jax.vmap(partial(solve, fn=sphere, **options))(SEEDS[:3])
    assert ways() == ["in turn"] and result.fun.max() < 0.01


def test_args_of_any_kind_reach_their_own_runs(ways):
    def fn(x, key, shift, table, nothing, small):
        wanted = jax.random.uniform(key, (3,)) / 4 + shift + table[7] + small.astype(x.dtype)
        return farthest(x - wanted + 0.25) + nothing.sum()

    keys, shifts = jax.random.split(jax.random.key(0), 2), np.float32([-0.5, 0, 0.25])
    others = jnp.arange(500.0) / 70, jnp.zeros(0), jnp.bfloat16(0.125)
    run = lambda key, shift: solve(0, fn, args=(key, shift, *others), max_evaluations=3000).x
    found = jax.vmap(jax.vmap(run, (None, 0)), (0, None), out_axes=1)(keys, shifts)
    drawn = np.stack([jax.random.uniform(key, (3,)) for key in keys])
    np.testing.assert_allclose(found, drawn / 4 + shifts[:, None, None] + 0.225, atol=2e-3)
    assert ways() == ["kernel"]


def test_an_objective_may_use_the_axis_of_the_users_vmap():
    def run(shift):
        return solve(0, lambda x: farthest(x - lax.pmean(shift, "runs"))).x

    found = jax.jit(jax.vmap(run, axis_name="runs"))(np.float32([0, 0.5]))
    np.testing.assert_allclose(found, 0.5, atol=1e-3)


def test_batches_side_by_side_and_a_run_inside_an_objective():
    def outer(x):  # the inner run finds how far x is from the inner box
        inner = lambda y: jnp.abs(y - x).max()
        return rdide_jax.run(inner, [0.5], 2, 0, config=PUBLISHED, max_evaluations=400).fun

    nested = partial(rdide_jax.run, outer, [-1], 0.25, config=PUBLISHED, max_evaluations=400)
    both = jax.jit(lambda seeds: (jax.vmap(nested)(seeds).fun, jax.vmap(solve)(seeds).success))
    for distances, solved in [both(SEEDS[:2]) for _ in range(4)]:  # all are under way at once
        np.testing.assert_allclose(distances, 0.25, atol=0.01)
        assert solved.all()


@pytest.mark.smoke
def test_a_polish_may_close_over_a_mapped_learning_rate():
    def run(rate):
        return solve(0, sphere, max_evaluations=200, target=None, polish=optax.sgd(rate)).fun

    for batch in (jax.vmap(run), jax.jit(jax.vmap(run))):
        slow, fast = batch(np.float32([1e-4, 0.3]))
        assert fast < 1e-10 < 1e-5 < slow


def test_an_empty_batch():
    assert jax.vmap(solve)(SEEDS[:0]).x.shape == (0, 3)


@pytest.mark.smoke
def test_an_exported_batch_stands_by_itself(alone):
    exported = jax.export.export(jax.jit(jax.vmap(lambda seed: solve(seed).x)))(SEEDS)
    assert "callback" not in exported.mlir_module()
    np.testing.assert_array_equal(exported.call(SEEDS), alone.x)


@pytest.mark.smoke
def test_what_a_user_drops_takes_no_memory(ways):
    compiled = jax.jit(jax.vmap(lambda seed: solve(seed).fun)).lower(np.arange(1000)).compile()
    assert ways() == ["kernel"] and compiled.memory_analysis().temp_size_in_bytes < 40 * 1000


def test_each_core_takes_a_share_in_several_rounds(alone, monkeypatch):
    seen, one_round = set(), cores.Program._round

    def watched(program, *rows):
        def compiled(*inputs):
            seen.add(threading.get_ident())
            time.sleep(0.02)  # so that no thread is done before the next has started
            return program.compiled(*inputs)

        return one_round(program._replace(compiled=compiled), *rows)

    monkeypatch.setattr(cores, "core_count", lambda: 3)
    monkeypatch.setattr(cores, "_ROUND_BYTES", 0)
    monkeypatch.setattr(cores.Program, "_round", watched)
    batch = jax.device_get(jax.vmap(solve)(np.tile(SEEDS, 9)))
    assert_identical(batch, pick(alone, np.tile(SEEDS, 9)))
    assert len(seen) >= 3


@pytest.mark.parametrize(("runs", "count"), [(256, 2), (7, 4), (10_000, 16)])
def test_shares_cover_the_runs_and_end_small(runs, count):
    shares = []
    while share := threads.share_size(runs - sum(shares), count, most=100):
        shares.append(share)
    assert sum(shares) == runs and max(shares) <= 100 and shares[-count:] == [1] * count


_ORDERED = {
    "median": jnp.median,
    "percentile": lambda errors: jnp.percentile(errors, 70.0),
    "sort": lambda errors: jnp.sort(errors)[:10].sum(),
    "argsort": lambda errors: errors[jnp.argsort(errors)[12]],
}


@pytest.mark.smoke
@pytest.mark.parametrize("name", _ORDERED)
def test_a_robust_fit_reports_its_true_value(name, ways, optimised):
    def fn(x):
        t = jnp.linspace(-1, 1, 20)
        return _ORDERED[name](abs(x[0] * t * t + x[1] * t + x[2] - jnp.sin(3 * t)))

    result = rdide_jax.run(fn, [-2] * 3, 2, key=0)
    assert ways() == ["kernel"]
    np.testing.assert_allclose(result.fun, fn(result.x), rtol=1e-5, atol=1e-6)


@pytest.mark.smoke
@pytest.mark.parametrize("dtype", ["int4", "uint4", "float4_e2m1fn"])
def test_numbers_narrower_than_a_byte_come_and_go_whole(dtype, ways):
    short, long = (jnp.asarray(np.arange(size) % 5).astype(dtype) for size in (3, 99))

    def fn(x, short):
        wanted = short.astype(x.dtype) / 8 + long[-3:].astype(x.dtype) / 16
        return farthest(x - wanted + 0.25), short[::-1]

    run = lambda seed: solve(seed, fn, args=(short,), has_aux=True, max_evaluations=3000)
    batch = jax.jit(jax.vmap(run))(SEEDS[:2])
    assert ways() == ["kernel"] and batch.aux.tolist() == [[2, 1, 0]] * 2
    np.testing.assert_allclose(batch.x, [[1 / 16, 4 / 16, 7 / 16]] * 2, atol=1e-3)


@pytest.mark.smoke
@pytest.mark.parametrize("wrap", [lambda batch: batch, jax.jit], ids=["vmap", "jit"])
def test_ctrl_c_ends_a_batch_that_would_take_hours(wrap, alone, request):
    # A job that a shell starts in the background ignores the signal.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, previous))
    batch = wrap(jax.vmap(lambda seed, n: solve(seed, target=-1, max_evaluations=n), (0, None)))
    seeds, results = np.arange(10_000), cores.Program.results

    def interrupted(*arguments):
        threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT)).start()
        return results(*arguments)

    for _ in range(2):  # JAX makes a first call in another way
        with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(cores.Program, "results", interrupted)
            jax.block_until_ready(batch(seeds, 2_000_000))
        for thread in threading.enumerate():
            if thread.name == "rdide_jax runs":
                thread.join()
    assert_identical(jax.device_get(jax.vmap(solve)(SEEDS)), alone)  # JAX is none the worse


@pytest.mark.smoke
def test_without_jit_and_exported_for_two_platforms(alone):
    short = partial(solve, max_evaluations=60)
    with jax.disable_jit():
        found = short(0).x, jax.vmap(short)(SEEDS[:2]).x[0]
    np.testing.assert_allclose(found, [short(0).x] * 2, rtol=1e-6)
    batch = jax.jit(jax.vmap(lambda seed: solve(seed).x))
    exported = jax.export.export(batch, platforms=["cpu", "cuda"])(SEEDS)
    np.testing.assert_array_equal(exported.call(SEEDS), alone.x)


def test_first_calls_from_four_threads_that_outlive_the_main_one():
    script = """if True:
        import threading, time, jax, jax.numpy as jnp, rdide_jax
        from jaxlib import xla_client
        from rdide_jax._jax import client

        seeds, make, together = jnp.arange(4), xla_client.make_cpu_client, threading.Barrier(4)
        xla_client.make_cpu_client = lambda **given: time.sleep(0.2) or make(**given)

        def work():
            together.wait()
            is_on = bool(client.kernel_options()) and client.own_device() is client.own_device()
            devices.add(client.own_device())
            threading.main_thread().join()
            batch = jax.vmap(lambda seed: rdide_jax.run(jnp.sum, [0], 1, seed).success)(seeds)
            many = rdide_jax.run_many([rdide_jax.Problem(jnp.sum, [0], 1)], range(4)).success
            print(f"{is_on and len(devices) == 1 and batch.all() and many.all()}\\n", end="")

        devices = set()
        for _ in range(4):
            threading.Thread(target=work).start()
    """
    process = python("-c", script)
    assert process.stdout.split() == ["True"] * 4, process.stderr


@pytest.mark.smoke
@pytest.mark.parametrize("checks", [checkify.float_checks, checkify.index_checks])
def test_checkify_is_refused_where_it_could_not_see(checks):
    fn = lambda x: jnp.log(x[0]) + x[jnp.int32(5 + 0 * x[0])]
    with pytest.raises(TypeError, match="checkify cannot apply float_checks or index_checks"):
        checkify.checkify(lambda seed: solve(seed, fn).fun, checks)(0)


@pytest.mark.smoke
def test_checkify_reports_the_users_own_checks(alone):
    def run(seed):
        checkify.check(seed > 0, "no seed")
        return solve(seed).fun

    error, fun = checkify.checkify(run)(0)
    assert "no seed" in error.get() and fun == alone.fun[0]


def test_runs_share_a_table_that_an_outer_vmap_gives_them():
    tables = np.linspace(-0.5, 0.5, 4, dtype=np.float32)[:, None] + np.zeros(2**18, np.float32)
    fn = lambda x, table: farthest(x - table[jnp.int32(abs(x[0]) * 1e5)] + 0.25)
    run = lambda table, seed: solve(seed, fn, args=(table,)).x
    batch = jax.jit(jax.vmap(jax.vmap(run, (None, 0)), (0, None)))
    compiled = batch.lower(tables, np.arange(500)).compile()
    tracemalloc.start()
    found = np.asarray(compiled(tables, np.arange(500)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * tables.nbytes
    np.testing.assert_allclose(np.median(found, axis=(1, 2)), tables[:, 0], atol=1e-3)


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({"cpu.max": "250000 100000"}, 3),
        ({"cpu.max": "max 100000"}, 64),
        ({"cpu/cpu.cfs_quota_us": "50000", "cpu/cpu.cfs_period_us": "100000"}, 1),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 64),
    ],
)
def test_a_containers_quota_limits_the_threads(files, expected, tmp_path, monkeypatch):
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(threads, "_CGROUP", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert threads.core_count() == expected


@pytest.mark.parametrize(
    "config", [PUBLISHED, BRIEF, hill_climber()], ids=["published", "extended", "solver"]
)
def test_a_value_that_xla_may_round_in_two_ways_keeps_its_point_and_its_aux(config, optimised):
    fn = lambda x: (abs(x[0] * x[1] + x[2] * x[0] - 0.3) + x[1] * x[1] * 0.7, x)
    options = {"config": config, "has_aux": True, "record": True, "target": None}
    result = jax.vmap(partial(solve, fn=fn, max_evaluations=400, **options))(np.arange(200))
    np.testing.assert_array_equal(result.aux, result.x)
    np.testing.assert_allclose(result.fun, result.trials.fun.min(axis=1), atol=2e-7)

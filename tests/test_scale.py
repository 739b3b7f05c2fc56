"""The batch runner, several devices and processes, and what can be checked of accelerators."""

import re
import socket
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from threading import Barrier

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rdide_jax
from rdide_jax import Problem
from rdide_jax._api.many import read_seeds, read_tasks
from rdide_jax._batch import cores, threads
from rdide_jax._many import chunking
from rdide_jax._many.group import grouped
from tests.imitation import an_accelerator
from tests.support import BOX, Spy, assert_identical, farthest, pick, python, sphere

pytestmark = pytest.mark.any_device

SHIFTS = np.linspace(-0.5, 0.5, 7, dtype=np.float32)
PROBLEMS = [
    Problem(farthest, [-1] * 3, 1),
    Problem(lambda x, s: farthest(x - s), [-2.3] * 3, [1, 2, 3], (SHIFTS,), args_per_run=True),
    Problem(
        lambda x, key, s: farthest(x * s) + jax.random.uniform(key), [0] * 3, 1, (2,), noisy=True
    ),
]


@pytest.mark.cpu_only
def test_each_entry_is_that_run_however_the_work_is_cut(config):
    options = {"config": config, "max_evaluations": 1000, "target": 0.01, "history": 5}
    result = rdide_jax.run_many(PROBLEMS, range(7), keep_state=True, **options)
    assert jax.device_count() == 4 and result.x.shape == (3, 7, 3)
    cut = {"devices": jax.devices()[:1], "chunk_size": 3, "keep_state": True}
    keys = jax.vmap(jax.random.key)(jnp.arange(7))
    assert_identical(rdide_jax.run_many(PROBLEMS, keys, **cut, **options), result)
    problem = PROBLEMS[1]
    alone = rdide_jax.run(problem.fn, problem.lower, problem.upper, 6, args=(SHIFTS[6],), **options)
    state = pick(result.state[1], 6)  # a noisy one has another form, so they are kept apart
    entry = replace(pick(replace(result, state=None), (1, 6)), state=state)
    assert_identical(entry, jax.device_get(alone))


@pytest.mark.parametrize("name", ["F1", "F8"])
@pytest.mark.cpu_only
def test_sums_in_the_objective_do_not_depend_on_the_cut(name, optimised):
    problem, first = rdide_jax.problems.make(name, 10, key=0), jax.devices()[:1]
    cuts = [{}, {"devices": first}, {"devices": first, "chunk_size": 1}]
    results = [rdide_jax.run_many([problem], range(101), max_evaluations=2000, **c) for c in cuts]
    assert_identical(results[1], results[0])
    assert_identical(results[2], results[0])


@pytest.mark.parametrize("chunk_size", [None, 1, 8], ids=["together", "in-turn", "in-parts"])
@pytest.mark.cpu_only
def test_the_accelerators_way_of_batching_gives_the_same_runs(chunk_size, optimised):
    shifted = [Problem(PROBLEMS[1].fn, *BOX, (shift,)) for shift in SHIFTS[:3]]
    problems = [shifted[0], *PROBLEMS[:2], *shifted[1:], replace(PROBLEMS[1], args=(-SHIFTS,))]
    targets = np.linspace(0.02, 0.1, 6)
    launch = partial(rdide_jax.run_many, problems, range(7), max_evaluations=900, target=targets)
    expected = launch()
    with an_accelerator():
        assert_identical(launch(chunk_size=chunk_size, devices=jax.devices()[:2]), expected)
    assert len(set(expected.nfev.ravel())) > 1


def test_on_an_accelerator_all_functions_take_each_generation_together(accelerator, compilations):
    order = []

    def watched(name):
        spy = Spy(sphere)
        spy.batches = type("Log", (), {"append": lambda _, x: order.append((name, x))})()
        return spy

    first, second = watched("first"), watched("second")
    problems = [Problem(first, [0, 0], 1), Problem(second, [5, 5], 6), Problem(first, [2, 2], 3)]
    rdide_jax.run_many(problems, range(4), max_evaluations=250)
    assert len(compilations) == 1 and len(order) == 2 * 5
    assert all({order[n][0], order[n + 1][0]} == {"first", "second"} for n in range(0, 10, 2))
    for name, x in order:
        assert (len(x), x.min() >= 5) == ((400, False) if name == "first" else (200, True))


def test_functions_that_go_together_are_polished_each_by_its_own_slopes(accelerator):
    bowl = lambda x, centre: jnp.sum((x - centre) ** 2)
    problems = [Problem(bowl, *BOX, (0.5,)), Problem(sphere, *BOX), Problem(bowl, *BOX, (-0.5,))]
    result = rdide_jax.run_many(problems, range(2), max_evaluations=200, polish=True)
    np.testing.assert_allclose(result.x.mean(axis=(1, 2)), [0.5, 0.25, -0.5], atol=1e-5)


def test_the_first_chunk_on_an_accelerator_fits_however_much_a_run_needs(accelerator, monkeypatch):
    def measure(function, chunk, **_):
        raise RuntimeError(len(jax.tree.leaves(chunk.by_seed)[0]))

    monkeypatch.setattr(chunking, "call_compiled", measure)
    with pytest.raises(RuntimeError) as caught:
        config, devices = rdide_jax.costly(), jax.devices()[:1]
        rdide_jax.run_many([Problem(sphere, *BOX)], range(10**5), config=config, devices=devices)
    assert 100 < caught.value.args[0] < 1000  # in the 4 GB that are taken for granted


@pytest.mark.parametrize(("numbers", "together"), [(10, 40), (2**23, 32), (2**28, 0)])
def test_problems_with_large_data_of_their_own_go_fewer_together(numbers, together, accelerator):
    tables = [np.broadcast_to(np.int32(n), numbers) for n in range(2)]
    fn = lambda x, table: sphere(x) + table[0].astype(x.dtype)
    problems = [Problem(fn, *BOX, (tables[n % 2],)) for n in range(40)]
    tasks = read_tasks(problems, [{}] * 40, read_seeds([0]), None, None, False, None)
    assert chunking.cut_of(*grouped(tasks), saves=False).problems == together


def test_problems_that_differ_only_in_their_args_are_traced_once(compilations):
    traces = []

    def fn(x, shift, table):
        traces.append(x)
        return farthest(x - shift - table[jnp.int32(abs(x[0]) * 1e5)] + 0.25)

    shifts, tables = np.linspace(-0.5, 0.5, 300), np.float32([[0], [0.25]]) + np.zeros(2**18, "f")
    tables = list(tables)
    problems = [
        Problem(fn, [-1] * 3, 1, (s, tables[n % 2]), name=str(n)) for n, s in enumerate(shifts)
    ]
    launch = partial(rdide_jax.run_many, problems, range(2), target=1e-3, devices=jax.devices()[:1])
    expected = shifts + np.resize([0, 0.25], 300)
    np.testing.assert_allclose(launch().x.mean(axis=(1, 2)), expected, atol=2e-3)
    assert len(traces) == len(compilations) == 1


def test_a_table_that_problems_share_is_held_once():
    table = np.zeros(2**18, np.float32)
    fn = lambda x, shift, table: farthest(x - shift) + table[jnp.int32(abs(x[0]) * 1e5)]
    problems = [Problem(fn, *BOX, (shift, table)) for shift in np.linspace(0, 0.5, 40)]
    launch = partial(rdide_jax.run_many, problems, range(2), max_evaluations=100)
    launch()
    tracemalloc.start()
    launch()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * table.nbytes


@pytest.mark.parametrize("per_run", [False, True])
def test_typed_keys_in_args(per_run, tmp_path):
    keys = jax.random.split(jax.random.key(0))
    fn = lambda x, key: farthest(x) + jax.random.uniform(key)
    problem = Problem(fn, *BOX, args=(keys if per_run else keys[1],), args_per_run=per_run)
    result = rdide_jax.run_many([problem], [0, 1], max_evaluations=100, checkpoint=tmp_path)
    assert result.fun[0, 1] == rdide_jax.run(fn, *BOX, 1, args=(keys[1],), max_evaluations=100).fun


@pytest.fixture
def three_cores(monkeypatch):
    monkeypatch.setattr(cores, "core_count", lambda: 3)
    return {"devices": jax.devices()[:1]}


@pytest.mark.cpu_only
def test_cores_share_one_program_and_skip_runs_that_have_ended(three_cores, compilations):
    spy = Spy(sphere)
    result = rdide_jax.run_many([Problem(spy, [-1, -1], 1)], range(60), target=1e-5, **three_cores)
    assert len(compilations) == 1 and len(set(result.nfev[0])) > 1
    assert len(spy.seen) == result.nfev.sum()


def test_threads_see_the_callers_precision(three_cores):
    with jax.enable_x64():
        problem = Problem(lambda x: jnp.abs(x[0] - 0.1), [0], [1])
        result = rdide_jax.run_many([problem], range(6), **three_cores)
    assert result.x.dtype == np.float64 and result.fun.max() < 1e-12


@pytest.mark.cpu_only
def test_programs_with_few_runs_each_share_the_cores(three_cores, monkeypatch):
    together, share_out = Barrier(3), cores.share_out

    def meeting(do, *others):
        return share_out(lambda *share: (together.wait(timeout=60), do(*share)), *others)

    monkeypatch.setattr(cores, "share_out", meeting)
    monkeypatch.setattr(chunking, "core_count", lambda: 3)
    problems = [Problem(sphere, [-1] * dimension, 1) for dimension in (1, 2, 3)]
    assert rdide_jax.run_many(problems, [0], target=1e-4, **three_cores).success.all()


def test_shares_overlap_count_only_what_is_done_and_stop_at_an_error():
    together, done, counts = Barrier(3), [], []

    def do(first, size):
        if first < 3:
            together.wait(timeout=60)
        time.sleep(0.01 + 0.1 * (first == 5))
        done.append(1 / (5 - first) and first)

    with pytest.raises(ZeroDivisionError):
        for count in threads.share_out(do, 1000, threads=3, most=1):
            counts.append(count)
    assert counts[-1] == 5 and set(done) >= set(range(5)) and len(done) < 200


@pytest.mark.cpu_only
def test_one_program_and_each_function_only_on_its_own_runs(compilations, capsys):
    spies = [Spy(sphere), Spy(lambda x: -x[0])]
    problems = [Problem(spies[0], [0, 0], 1), Problem(spies[1], [5, 5], 6)]
    options = {"max_evaluations": 500, "chunk_size": 1, "progress": True, "target": [-1, -5]}
    result = rdide_jax.run_many(problems, range(2), devices=jax.devices(), **options)
    assert len(compilations) == 1 and result.state is None
    assert [len(spy.seen) for spy in spies] == [2 * 500, 2 * 50] == result.nfev.sum(axis=1).tolist()
    assert spies[0].seen.max() <= 1 and spies[1].seen.min() >= 5
    shown = dict.fromkeys(re.findall(r"(\d+)%", capsys.readouterr().err))
    assert list(shown) == ["0", "25", "50", "75", "100"]


def test_problems_of_different_forms():
    problems = [
        Problem(lambda x: sphere(x["w"]), {"w": [0, 0]}, 1),
        Problem(sphere, [0, 0, 0], 1, constraints=lambda x: 0.5 - x, x0=[1, 1, 1]),
        Problem(sphere, [0, 0], 1),
    ]
    result = rdide_jax.run_many(problems, [3, 4], max_evaluations=5000, polish=True)
    assert jax.tree.map(np.shape, result.x) == ({"w": (2, 2)}, (2, 3), (2, 2))
    np.testing.assert_allclose(result.fun[:, 0], [0, 3 / 16, 0], atol=1e-3)


@pytest.mark.parametrize(
    ("problems", "seeds", "options", "message"),
    [
        ([sphere], range(7), {}, "list of rdide_jax.Problem"),
        (PROBLEMS, 7, {}, r"range\(50\)"),
        (PROBLEMS, [], {}, "seeds must hold"),
        (PROBLEMS, range(6), {}, "leading axis of 6"),
        (PROBLEMS, range(7), {"target": [0, 0]}, "2 entries for 3 problems"),
        (PROBLEMS, range(7), {"chunk_size": 0}, "chunk_size=0"),
        ([PROBLEMS[0], replace(PROBLEMS[0], upper=-2)], range(7), {}, r"(?s)x\[0\].*problems\[1\]"),
    ],
)
def test_bad_batches(problems, seeds, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        rdide_jax.run_many(problems, seeds, **options)


@pytest.mark.parametrize("count", [4, 3])
def test_one_run_spreads_its_population_over_devices(count):
    def run(fn, **options):
        config = rdide_jax.published(20)
        settings = {"max_evaluations": 1000, "constraints": jnp.sum, "polish": True}
        return rdide_jax.run(fn, [-1] * 3, 1, key=0, config=config, **settings, **options)

    spy = Spy(farthest)
    spread = run(spy, devices=jax.devices()[:count])
    assert_identical(spread, run(Spy(farthest)))
    native = run(farthest)  # a kernel, whose polish rounds in its own way
    assert_identical(spread.state.population, native.state.population)
    np.testing.assert_allclose([spread.fun, native.fun], 0.25, atol=1e-5)
    assert spread.njev > 0 and spread.violation == 0
    assert max(map(len, spy.batches)) == -(-20 // count)


@pytest.mark.cpu_only
def test_two_processes_get_the_results_of_one():
    script = """if True:
        import sys, jax
        jax.config.update("jax_num_cpu_devices", 2)
        address, rank = sys.argv[1], int(sys.argv[2])
        jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
        import rdide_jax
        from tests.test_scale import PROBLEMS, farthest
        assert (jax.local_device_count(), jax.device_count()) == (2, 4)
        many = rdide_jax.run_many(PROBLEMS, range(7), max_evaluations=1000, chunk_size=1)
        one = rdide_jax.run(farthest, [-1] * 3, 1, 0, max_evaluations=1000, devices=jax.devices())
        hurry = lambda result: rank == 0 and result.nit == 3  # all follow the first process
        early = rdide_jax.run(farthest, [-1] * 3, 1, 0, devices=jax.devices(), callback=hurry)
        assert early.nfev == 200
        print("result", many.x.tobytes().hex(), float(one.fun))
    """
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    with ThreadPoolExecutor(2) as pool:
        processes = list(pool.map(lambda rank: python("-c", script, address, rank), range(2)))
    expected = rdide_jax.run_many(PROBLEMS, range(7), max_evaluations=1000)
    for process in processes:
        assert process.returncode == 0, process.stderr
        assert f"result {expected.x.tobytes().hex()} {float(expected.fun[0, 0])}" in process.stdout

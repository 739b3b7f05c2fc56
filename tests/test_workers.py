"""Worker processes, and calls that hang, crash or raise in them."""

import multiprocessing
import os
import random
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import jax
import numpy as np
import psutil
import pytest

import rdide_jax
from rdide_jax._host.workers import pool, worker
from rdide_jax._host.workers.raw_calls import RawCall
from rdide_jax._storage import folder, store
from tests.support import BOX, assert_identical, environment, python

SHORT = {"config": rdide_jax.published(8), "max_evaluations": 32}
SLEEP = "import time; time.sleep(600)"


def run(fn, **options):
    return rdide_jax.run_python(fn, *BOX, 0, **SHORT | options)


def busy_children(process):
    """All but the trackers of semaphores, of which Python and loky each keep one until exit."""
    alive = [
        one for one in process.children(recursive=True) if one.status() != psutil.STATUS_ZOMBIE
    ]
    return [one for one in alive if "resource_tracker" not in " ".join(one.cmdline())]


def lives(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.fixture(autouse=True)
def _no_process_is_left():
    before = set(busy_children(psutil.Process()))
    yield
    assert set(busy_children(psutil.Process())) <= before


@pytest.mark.parametrize("vectorized", [False, True])
def test_workers_give_the_serial_run_and_never_load_jax(vectorized):
    parent = os.getpid()

    def fn(x, key, shift):
        assert os.getpid() == parent or not {"jax", "rdide_jax"} & set(sys.modules)
        return abs(x - shift).max(axis=-1) + key[..., 0] / 2**40, 2 * x

    options = {"args": (0.25,), "noisy": True, "has_aux": True, "vectorized": vectorized}
    options |= {"constraints": lambda x, _: x[..., 0], "skip_infeasible": True, "batch_size": 3}
    serial = run(fn, **options)
    assert_identical(run(fn, workers=2, **options), serial)
    with ThreadPoolExecutor(2) as executor:
        assert_identical(run(fn, workers=executor, **options), serial)


def test_calls_that_hang_or_die_rank_worst_and_the_others_are_kept():
    def reference(x):
        return np.full(2, np.nan) if x[0] > 0.6 or x[0] < -0.8 else x[:2] - 0.25

    def simulator(x):
        if x[0] > 0.6:
            subprocess.run([sys.executable, "-c", SLEEP])
        if x[0] < -0.8:
            os.kill(os.getpid(), signal.SIGKILL)
        return x[:2] - 0.25

    seen = []
    options = {"residuals": True, "max_evaluations": 16}
    expected = run(lambda x: seen.append(x[0]) or reference(x), **options)
    hung, died = sum(x > 0.6 for x in seen), sum(x < -0.8 for x in seen)
    with pytest.warns(RuntimeWarning) as warned:
        result = run(simulator, workers=2, call_seconds=1, **options)
    assert_identical(result, expected)
    (warning,) = warned
    assert hung and died and f"{hung + died} of 16 calls failed" in str(warning.message)
    assert f"{hung} took longer" in str(warning.message) and warning.filename == __file__


def test_it_is_an_error_if_all_the_first_calls_fail():
    with pytest.raises(
        RuntimeError, match=r"first calls failed. 32 of 32 .*death of their process"
    ):
        run(lambda x: os._exit(3), workers=2, config=rdide_jax.published(4), max_evaluations=400)


def test_a_run_of_crashes_that_chance_can_give_is_no_error():
    starts, config = np.linspace(-1, 0.1, 8)[:, None] * np.ones(3), rdide_jax.costly()
    fn = lambda x: os._exit(3) if x[0] < 0.2 else x[0]
    with pytest.warns(RuntimeWarning, match="calls failed"):
        assert run(fn, workers=2, config=config, x0=starts, max_evaluations=20).success


def test_an_exception_arrives_with_its_traceback_and_the_result_so_far():
    class Awkward(Exception):
        def __init__(self, code, text):
            super().__init__(f"{code} {text}")

    for error, kind in (
        (lambda: KeyError("mesh"), KeyError),
        (lambda: Awkward(7, "mesh"), RuntimeError),
    ):
        calls = []

        def failing_simulator(x, error=error, calls=calls):
            calls.append(x)
            if len(calls) > 10:
                raise error()
            return x[0]

        with pytest.raises(kind, match="mesh") as caught:
            run(failing_simulator, workers=1)
        assert "in failing_simulator" in str(caught.value.__cause__)
        assert caught.value.partial_result.nfev == 8
    resumed = rdide_jax.resume_python(
        lambda x: x[0], caught.value.partial_result.state, max_evaluations=32, workers=1
    )
    assert_identical(resumed, run(lambda x: x[0]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"workers": 2, "map": lambda *given: map(*given)}, "Both map and workers"),
        ({"call_seconds": 1}, "call_seconds.*needs workers"),
        ({"call_seconds": 1, "workers": ThreadPoolExecutor()}, "call_seconds.*needs workers"),
        ({"call_seconds": 0, "workers": 1}, "call_seconds=0"),
        *(({"workers": count}, "workers must be") for count in (0, -2, 1.5, True, "2")),
        ({"workers": 1, "args": (threading.Lock(),)}, "workers.*cannot be pickled"),
    ],
)
def test_bad_options_are_refused_before_any_call(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(pytest.fail, **options)


def test_all_cores_are_those_of_the_quota_and_no_more_than_windows_can_wait_for(monkeypatch):
    monkeypatch.setattr(pool, "core_count", lambda: 1)
    assert pool.Workers(RawCall({}, ()), -1, None).count == 1
    monkeypatch.setattr(pool, "core_count", lambda: 128)
    monkeypatch.setattr(pool, "read_launch", lambda *_: None)
    monkeypatch.setattr(pool, "sys", SimpleNamespace(platform="win32"))
    assert pool.Workers(RawCall({}, ()), -1, None).count <= 61


def test_the_drop_in_needs_no_loky_for_a_function_that_can_be_imported(monkeypatch):
    monkeypatch.setattr(worker, "find_spec", lambda name: None)
    options = {"maxiter": 0, "polish": False, "rng": 0, "updating": "deferred"}
    solve = lambda **more: rdide_jax.scipy.differential_evolution(
        np.sum, [(0, 1)], **options, **more
    )
    assert solve(workers=1).fun == solve().fun


def test_jax_has_the_callers_settings_in_a_worker():
    def fn(x):
        import jax

        assert jax.config.jax_default_matmul_precision == "highest"
        return jax.numpy.asarray(x)[0] + 1e-12

    with jax.enable_x64(True), jax.default_matmul_precision("highest"):
        result = run(fn, workers=1)
        assert float(result.fun) == float(result.x[0]) + 1e-12


def test_each_workers_copy_of_a_generator_has_a_stream_of_its_own():
    new, old, plain = np.random.default_rng(0), np.random.RandomState(0), random.Random(0)

    def fn(x):
        time.sleep(0.03)
        inside = np.random.default_rng(0).random()  # which is meant to be the same
        return x[0], (os.getpid(), new.random(), old.rand(), plain.random(), inside)

    pids, *draws, inside = run(fn, workers=2, has_aux=True, record=True).trials.aux
    assert len(set(pids)) == 2 and len(np.unique(draws)) == 3 * 32 and len(set(inside)) == 1


def test_an_objective_may_use_joblib():
    def fn(x):
        import joblib

        return max(joblib.Parallel(2)(joblib.delayed(abs)(float(part)) for part in x))

    assert run(fn, workers=1).fun == run(lambda x: max(abs(x))).fun


def test_a_large_model_stays_loaded():
    model, pids = [], []

    def fn(x):
        model.append(len(model) == 1 and np.ones(45_000_000))  # 360 MB
        return -len(model), os.getpid()

    result = run(fn, has_aux=True, workers=1, callback=lambda result: pids.append(result.aux))
    assert result.fun == -32 and len(set(pids)) == 1


def test_only_the_call_is_timed():
    class SlowToSend:
        def __init__(self, waits):
            self.waits = waits

        def __reduce__(self):
            time.sleep(self.waits)
            return int, (os.getpid(),)

    class SlowToLoad:
        def __reduce__(self):
            return time.sleep, (1.2,)

    calls, pids = [], []

    def fn(x, _):
        calls.append(x)
        return -len(calls), SlowToSend(1.2 * (len(calls) == 2))

    options = {"args": (SlowToLoad(),), "has_aux": True, "workers": 1, "call_seconds": 1}
    result = run(fn, **options, callback=lambda result: pids.append(result.aux))
    assert result.fun == -32 and len(set(pids)) == 1


def test_a_crash_is_noticed_and_its_programs_end_though_they_hold_its_pipes(tmp_path):
    def fn(x):
        if not (tmp_path / "pid").exists():
            program = subprocess.Popen([sys.executable, "-c", SLEEP], close_fds=False)
            (tmp_path / "pid").write_text(str(program.pid))
            os._exit(1)
        return x[0]

    with pytest.warns(RuntimeWarning, match="1 of 32 calls failed"):
        run(fn, workers=1)
    assert not lives(int((tmp_path / "pid").read_text()))


def test_a_script_needs_no_guard_and_a_fork_gets_an_error_at_once(tmp_path):
    script = """
import multiprocessing, rdide_jax
from rdide_jax.scipy import differential_evolution
print("the script runs")
shift = 0.5
def bowl(x):
    return float(((x - shift) ** 2).sum())
for _ in range(2):
    options = dict(workers=2, updating="deferred", popsize=2, maxiter=1, rng=0)
    assert differential_evolution(bowl, [(-2, 2)] * 3, **options).fun < 1e-8
assert multiprocessing.get_start_method(allow_none=True) is None
def solve(seed):
    return rdide_jax.run_python(bowl, [0], [1], seed).fun
with multiprocessing.get_context("fork").Pool(1) as pool:
    try:
        pool.apply_async(solve, (0,)).get(60)
    except RuntimeError as error:
        print(error)
"""
    (tmp_path / "script.py").write_text(script)
    process = python(tmp_path / "script.py")
    assert process.returncode == 0, process.stderr
    assert process.stdout.count("the script runs") == 1
    assert "spawn" in process.stdout and "workers" in process.stdout
    assert multiprocessing.active_children() == []


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
def test_ctrl_c_or_a_kill_leaves_no_process_behind_and_loses_no_call(ending, tmp_path):
    script = f"""if True:
        import ctypes, os, signal, subprocess, sys, rdide_jax
        signal.signal(signal.SIGINT, signal.default_int_handler)
        def simulator(x):
            if x[0] > 0.2:
                subprocess.Popen([sys.executable, "-c", "{SLEEP}"], start_new_session=True)
                os.write(1, b"hangs\\n")  # an unbuffered print could mix with the other's
                ctypes.PyDLL(None).sleep(600)  # with Python's lock held, as Fortran would
            os.write(1, b"ends\\n")
            return x[0]
        options = dict(workers=2, checkpoint=sys.argv[1], checkpoint_seconds=1)
        try:
            rdide_jax.run_python(simulator, *{BOX}, 0, config=rdide_jax.published(8), **options)
        except KeyboardInterrupt as error:
            print(error.partial_result.nfev)
    """
    options = {"env": environment(), "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", script, tmp_path], **options) as process:
        try:
            lines = []
            while lines.count(b"hangs\n") < 2:
                lines.append(process.stdout.readline())
                assert lines[-1]
            ended, deadline = lines.count(b"ends\n"), time.monotonic() + 60
            while ending == signal.SIGKILL and calls_saved(tmp_path) < ended:
                assert time.monotonic() < deadline
                time.sleep(0.1)
            started = busy_children(psutil.Process(process.pid))
            process.send_signal(ending)
            # The pipe closes only when all the processes that share it have ended.
            assert process.communicate(timeout=60)[0] == (
                b"0\n" if ending == signal.SIGINT else b""
            )
        finally:
            process.kill()
    time.sleep(0.1)
    assert len(started) == 5  # the workers, their programs, and the one that watches over them
    assert not any(lives(one.pid) for one in started)

    calls = []
    result = run(lambda x: calls.append(x) or x[0], checkpoint=tmp_path)
    assert ended >= 2 and len(calls) == 32 - ended + 2  # two show that it is the same problem
    assert_identical(result, run(lambda x: x[0]))


def calls_saved(path):
    calls = store.holds_checkpoint(path) and folder.read(path, None)[0].get("calls")
    return calls.size if calls else 0

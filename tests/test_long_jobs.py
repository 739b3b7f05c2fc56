"""Callbacks, time limits, and the checkpoints that let a job be killed."""

import itertools
import json
import signal
import subprocess
import sys
import time
from dataclasses import replace
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rdide_jax
from rdide_jax import Problem, Status
from rdide_jax._jobs import supervision as host
from rdide_jax._storage import store
from tests.support import (
    BOX,
    BRIEF,
    PUBLISHED,
    Spy,
    assert_identical,
    environment,
    farthest,
    files,
    sphere,
)

RUNNERS = {rdide_jax.run: rdide_jax.resume, rdide_jax.run_python: rdide_jax.resume_python}
each_runner = pytest.mark.parametrize("run", RUNNERS)


def distance(x, shift=0.25):
    """For NumPy and for JAX."""
    return abs(x - shift).max()


def test_a_callback_sees_every_generation_and_changes_nothing(config):
    options = {"config": config, "max_evaluations": 400, "history": True, "polish": True}
    seen = []
    result = rdide_jax.run(farthest, *BOX, 0, callback=seen.append, **options)
    assert_identical(result, rdide_jax.run(farthest, *BOX, 0, **options))
    assert [int(early.nfev) for early in seen] == list(range(20, 361, 20))
    assert [early.fun for early in seen] == list(result.history.fun[:18])
    assert [int(early.status) for early in seen] == [Status.RUNNING] * 17 + [1]


@pytest.mark.parametrize("stop", [lambda: True, lambda: next(iter(()))], ids=["true", "raise"])
def test_a_callback_ends_a_compiled_run(stop):
    callback = lambda result: result.nit == 2 and stop()
    result = rdide_jax.run(distance, *BOX, 0, config=PUBLISHED, callback=callback)
    assert result.nfev == 60 and result.success and result.status == Status.STOPPED_BY_CALLBACK
    resumed = rdide_jax.resume(distance, result.state, callback=lambda result: result.nit == 4)
    straight = rdide_jax.run(distance, *BOX, 0, config=PUBLISHED, max_evaluations=100)
    assert_identical(resumed.state, straight.state)


@each_runner
def test_max_seconds_counts_the_run_and_not_compiling(run, monkeypatch, compilations):
    """By a clock on which a generation takes a second, and a compile an hour."""
    generations = []
    clock = SimpleNamespace(monotonic=lambda: len(generations) + 3600.0 * len(compilations))
    monkeypatch.setattr(host, "time", clock)
    monkeypatch.setattr("rdide_jax._host.runner.time", clock)
    options = {"config": rdide_jax.published(7), "callback": generations.append}
    result = run(distance, *BOX, 0, max_seconds=4.5, **options)
    assert result.status == Status.MAX_SECONDS and result.success
    assert result.nfev == 5 * 7 and compilations


def test_max_seconds_counts_generations_that_are_slow_without_compiling(monkeypatch):
    ticks = itertools.count()
    monkeypatch.setattr(host, "time", clock := SimpleNamespace(monotonic=lambda: clock.now, now=0))

    def each_step_takes_a_second():
        clock.now += next(ticks) % 2
        return clock.now

    slow = SimpleNamespace(monotonic=each_step_takes_a_second)
    monkeypatch.setattr("rdide_jax._host.runner.time", slow)
    result = rdide_jax.run_python(distance, *BOX, 0, config=PUBLISHED, max_seconds=5)
    assert result.status == Status.MAX_SECONDS and result.nit < 10


@each_runner
def test_a_time_limit_ends_a_run_that_can_go_on(run):
    options = {"config": PUBLISHED, "max_evaluations": 400}
    first = run(distance, *BOX, 0, max_seconds=0, **options)
    assert first.status == Status.MAX_SECONDS and first.nfev == 20
    result = RUNNERS[run](distance, first.state, max_evaluations=400, max_seconds=1e6)
    assert_identical(result, run(distance, *BOX, 0, **options))
    endless = run(distance, *BOX, 0, config=PUBLISHED, max_evaluations=2e9, max_seconds=0.05)
    assert endless.status == Status.MAX_SECONDS


@pytest.mark.parametrize("option", [{"callback": print}, {"max_seconds": 1}, {"checkpoint": "a"}])
def test_the_host_is_out_of_reach_under_jit_and_vmap(option, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run = lambda seed=0: rdide_jax.run(distance, *BOX, seed, config=PUBLISHED, **option)
    for attempt in (jax.jit(run), lambda: jax.vmap(run)(jnp.arange(2))):
        with pytest.raises(TypeError, match=f"{next(iter(option))} needs the host.*run_many"):
            attempt()
    assert not files(tmp_path)


@each_runner
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"callback": 1}, "callback must be"),
        ({"max_seconds": -1}, "max_seconds=-1"),
        ({"checkpoint": True}, "checkpoint must be a path"),
        ({"checkpoint": "scheme://bucket/run"}, "is a URL"),
        ({"checkpoint": "unused", "checkpoint_seconds": np.nan}, "checkpoint_seconds=nan"),
    ],
)
def test_bad_options(run, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(distance, *BOX, 0, config=PUBLISHED, **options)


@each_runner
def test_a_run_goes_on_from_its_checkpoint(run, config, tmp_path):
    lower = {"pair": (jnp.float32(1), jnp.float32(0)), "w": [0, 0]}
    options = {"config": config, "max_evaluations": 400, "history": 3, "has_aux": True}
    options |= {"constraints": lambda x, key: x["pair"][1] - 1, "args": (jax.random.key(0),)}
    fn = lambda x, key: (distance(x["w"]), {"x": x, "half": x["w"].astype(jnp.bfloat16)})
    seen = []

    def fail_once(result):
        seen.append(int(result.nit))
        if seen == list(range(8)):
            raise ZeroDivisionError

    job = lambda: run(fn, lower, 2, 0, checkpoint=tmp_path, callback=fail_once, **options)
    with pytest.raises(ZeroDivisionError) as caught:
        job()
    assert caught.value.partial_result.nfev == rdide_jax.load(tmp_path).nfev == 160
    expected = run(fn, lower, 2, 0, max_seconds=1e6, **options)
    for _ in range(2):  # the second finds it finished
        assert_identical(job(), expected)
    assert seen == list(range(20))


@each_runner
def test_resume_goes_on_from_the_later_of_its_state_and_its_checkpoint(run, tmp_path):
    start = lambda **options: run(distance, *BOX, 0, config=PUBLISHED, **options)
    early, seen = start(max_evaluations=40).state, []
    start(max_evaluations=100, checkpoint=tmp_path)
    options = {"checkpoint": tmp_path, "callback": lambda result: seen.append(result.nfev)}
    result = RUNNERS[run](distance, early, max_evaluations=140, **options)
    assert_identical(result, start(max_evaluations=140))
    RUNNERS[run](distance, start(max_evaluations=200).state, max_evaluations=220, **options)
    assert seen == [120, 140, 220] and rdide_jax.load(tmp_path).nfev == 220


@each_runner
def test_the_checkpoint_of_a_different_problem_is_refused_and_kept(run, tmp_path):
    problem = {"fn": distance, "lower": BOX[0], "upper": 1, "key": 0, "args": (0.25,)}
    problem |= {"config": PUBLISHED, "max_evaluations": 100, "checkpoint": tmp_path}
    run(**problem)
    before = files(tmp_path)
    for change, named in [
        ({"fn": lambda x, shift: distance(x, shift) + 1}, "fn"),
        ({"args": (0.5,)}, "its args"),
        ({"key": 1}, "key"),
        ({"upper": 2}, "the bounds"),
        ({"lower": {"w": BOX[0]}, "fn": lambda x, shift: distance(x["w"])}, "the bounds"),
        ({"config": rdide_jax.published(20, scale_factor=0.6)}, "config"),
        ({"integer": True}, "integer"),
        ({"x0": [0, 0, 0]}, "x0"),
    ]:
        with pytest.raises(ValueError, match=f"different problem; it differs in [^.]*{named}"):
            run(**problem | change)
    with pytest.raises(ValueError, match="different problem"):
        rdide_jax.run_many([Problem(distance, *BOX)], [0], checkpoint=tmp_path)
    assert files(tmp_path) == before


def test_plain_python_may_be_edited_if_it_gives_the_same_values(tmp_path):
    run = lambda fn, **options: rdide_jax.run_python(fn, *BOX, 0, config=PUBLISHED, **options)
    run(distance, max_evaluations=100, checkpoint=tmp_path)
    calls = []
    edited = lambda x: calls.append(x) or distance(x)
    result = run(edited, max_evaluations=200, checkpoint=tmp_path)
    assert_identical(result, run(distance, max_evaluations=200))
    assert len(calls) == 100 + 2


def test_an_aux_that_cannot_be_saved_is_refused_after_one_generation(tmp_path):
    options = {"config": PUBLISHED, "has_aux": True, "checkpoint": tmp_path}
    with pytest.raises(TypeError, match="aux may hold only") as caught:
        rdide_jax.run_python(lambda x: (x[0], object()), *BOX, 0, **options)
    assert caught.value.partial_result.nfev == 20


def test_a_checkpoint_with_devices_and_polish(tmp_path):
    options = {"config": PUBLISHED, "max_evaluations": 400, "polish": True}
    run = lambda **more: rdide_jax.run(sphere, *BOX, 0, **options, **more)
    run(checkpoint=tmp_path, max_seconds=0, devices=jax.devices()[1:])
    result = run(checkpoint=tmp_path, devices=jax.devices()[1:])
    assert result.njev > 0 and result.fun < 1e-10
    assert_identical(run(checkpoint=tmp_path, devices=jax.devices()[1:]), result)


def test_run_many_does_only_the_runs_that_its_checkpoint_lacks(tmp_path, monkeypatch):
    spy = Spy(distance)
    problems = [Problem(spy, *BOX), Problem(spy, [0] * 3, 2)]
    options = {"config": PUBLISHED, "max_evaluations": 100, "history": True, "keep_state": True}
    options |= {"devices": jax.devices()[:1], "chunk_size": 1}
    job = lambda seeds=range(3), **more: rdide_jax.run_many(problems, seeds, **options | more)
    expected, shown = job(), itertools.count()
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr("rdide_jax._api.many.show_progress", lambda _: 1 / (4 - next(shown)))
        job(checkpoint=tmp_path, progress=True)
    for runs, checked in ((2, 2 + 1), (0, 2 + 2)):  # two answers of a problem are evaluated again
        spy.batches.clear()
        assert_identical(job(checkpoint=tmp_path), expected)
        assert len(spy.batches) == 5 * runs + checked

    before = files(tmp_path)
    for change, named in [
        ({"seeds": range(1, 4)}, "seeds"),
        ({"target": 0.1}, "stopping rules"),
        ({"config": rdide_jax.published(20, scale_factor=0.6)}, "config"),
    ]:
        with pytest.raises(ValueError, match=f"different problem.*{named}"):
            job(checkpoint=tmp_path, **change)
    problems[1] = replace(problems[1], fn=sphere)
    with pytest.raises(ValueError, match=r"different problem.*fn"):
        job(checkpoint=tmp_path)
    assert_identical(rdide_jax.load(tmp_path), expected)
    assert files(tmp_path) == before


def rugged(x, key):
    """Its noise keeps a run moving, so that a generation too many or too few would show."""
    return jnp.maximum(farthest(x), jax.random.uniform(key))


def plain_rugged(x, key):
    return distance(x) + key[0] / 2**32


def job(kind, **options):
    options |= {"max_evaluations": 2000, "history": True}
    if kind == "run_many":
        options |= {"chunk_size": 1, "devices": jax.devices()[:1], "config": PUBLISHED}
        return rdide_jax.run_many([Problem(rugged, *BOX, noisy=True)], range(100), **options)
    if kind == "run":
        return rdide_jax.run(rugged, *BOX, 0, noisy=True, config=PUBLISHED, **options)
    return rdide_jax.run_python(plain_rugged, *BOX, 0, noisy=True, config=BRIEF, **options)


def child(script, *arguments):
    command = [sys.executable, "-c", script, *map(str, arguments)]
    return subprocess.Popen(command, env=environment(), stdout=subprocess.PIPE, text=True)


def newest_save(path):
    return max((int(save.name) for save in store._saves(path)), default=0)


def wait_for_save(process, path, number):
    while newest_save(path) < number:
        assert process.poll() is None
        time.sleep(0.002)


@pytest.mark.parametrize("kind", ["run", "run_python", "run_many"])
def test_a_job_killed_at_random_moments_gives_the_unkilled_result(kind, tmp_path):
    script = """if True:
        import sys
        from tests.test_long_jobs import job
        job(sys.argv[1], checkpoint=sys.argv[2], checkpoint_seconds=0)
    """
    for delay in np.random.default_rng().uniform(0, 0.2, 2):  # a few saves long
        with child(script, kind, tmp_path) as process:
            try:
                wait_for_save(process, tmp_path, newest_save(tmp_path) + 2)
                time.sleep(delay)
            finally:
                process.kill()
        assert process.returncode == -signal.SIGKILL
    assert_identical(job(kind, checkpoint=tmp_path), job(kind))


def test_ctrl_c_ends_an_endless_compiled_run_with_its_state(tmp_path):
    script = """if True:
        import json, signal, sys, jax.numpy as jnp, rdide_jax
        signal.signal(signal.SIGINT, signal.default_int_handler)
        slow = lambda x: jnp.sin(x[0] * jnp.arange(1e4)).max()  # days for the whole budget
        options = {"max_evaluations": 2e9, "checkpoint": sys.argv[1], "checkpoint_seconds": 0.3}
        try:
            rdide_jax.run(slow, [0], [1], 0, **options)
        except KeyboardInterrupt as error:
            result = error.partial_result
            print(json.dumps([int(result.status), int(result.nfev), float(result.fun)]))
    """
    with child(script, tmp_path) as process:
        try:
            wait_for_save(process, tmp_path, 1)
            time.sleep(0.1)
            process.send_signal(signal.SIGINT)
            status, nfev, fun = json.loads(process.communicate(timeout=300)[0])
        finally:
            process.kill()
    state = rdide_jax.load(tmp_path)
    assert status == Status.INTERRUPTED and state.nfev == nfev > 0 and state.best_value == fun

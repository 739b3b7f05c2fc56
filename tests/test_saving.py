"""No path, neighbour, signal or kill makes `save` lose anything."""

import errno
import os
import shutil
import signal
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rdide_jax
from rdide_jax._storage import store
from tests.support import ROOT, assert_identical, files, python


def write(path, number):
    store.write(path, {"number": number}, {"x": np.array([number, 1 / 3])})


def number_in(path):
    description, arrays = store.read(path)
    assert_identical(arrays, {"x": np.array([description["number"], 1 / 3])})
    return description["number"]


@pytest.mark.parametrize("name", ["run[1]", "a*/b?/[c]/run", "%41 #@{é}|", "a/../run"])
def test_any_name_saves_and_loads(tmp_path, name):
    for number in (1, 2):
        write(tmp_path / name, number)
        assert number_in(tmp_path / name) == number
    assert os.listdir(tmp_path / name) == ["2"]


def test_an_earlier_release_s_save_opens_anywhere_and_is_replaced(tmp_path):
    source = ROOT / "tests" / "checkpoints" / "version_1" / "published"
    path = shutil.copytree(source, tmp_path / "[a]" / "run[1]")
    assert_identical(store.read(path), store.read(source))
    write(path, 2)
    assert os.listdir(path) == ["2"]


def test_the_old_save_stays_if_the_new_does_not_read_back(tmp_path, monkeypatch):
    write(tmp_path, 1)
    before, write_save = files(tmp_path), store._write_save

    def lose_data(save, *contents):
        write_save(save, *contents)
        (save / "arrays" / "manifest.ocdbt").unlink()

    monkeypatch.setattr(store, "_write_save", lose_data)
    with pytest.raises(OSError, match="does not read back"):
        write(tmp_path, 2)
    assert files(tmp_path) == before


@pytest.mark.parametrize(
    "name", ["0/a", "0/arrays/a", "2/a", "1/a", "1/arrays/a", "my-orbax-checkpoint-tmp/a", "-1/a"]
)
def test_a_user_s_files_are_a_refusal(tmp_path, name):
    write(tmp_path, 1)
    (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / name).write_text("mine")
    before = files(tmp_path)
    for attempt in (store.check_writable, lambda path: write(path, 2)):
        with pytest.raises(FileExistsError, match="something other"):
            attempt(tmp_path)
    assert files(tmp_path) == before and number_in(tmp_path) == 1


@pytest.mark.parametrize("name", ["1/._metadata", "1/arrays/.nfs0001", "1/arrays/d/._a", ".hidden"])
def test_hidden_files_are_no_obstacle(tmp_path, name):
    write(tmp_path, 1)
    (tmp_path / name).write_text("from the file system")
    assert number_in(tmp_path) == 1
    write(tmp_path, 2)
    assert number_in(tmp_path) == 2


def test_a_backslash_is_refused_before_any_evaluation(tmp_path):
    with pytest.raises(ValueError, match="backslash"):
        rdide_jax.run_python(pytest.fail, [0], [1], 0, checkpoint=tmp_path / "a\\b")
    assert not files(tmp_path)


@pytest.mark.parametrize("root", ["gs", "s3", "az", "hf"])
def test_a_folder_that_orbax_takes_for_a_url_is_refused_before_any_evaluation(root):
    with pytest.raises(ValueError, match=f"under /{root} for a URL"):
        store._orbax_path(Path("/", root, "job"))


def test_a_mount_that_cannot_rename_is_refused_before_any_evaluation(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(Path, "rename", refuse)
    with pytest.raises(OSError, match="refuses to rename"):
        rdide_jax.run_python(pytest.fail, [0], [1], 0, checkpoint=tmp_path / "job")
    assert not list(tmp_path.iterdir())


def test_an_aux_of_any_dtype(tmp_path):
    aux = [
        *(np.arange(3).astype(kind) for kind in (jnp.int4, jnp.float8_e4m3fn, jnp.bfloat16)),
        *(np.arange(3).astype(kind) for kind in ("M8[s]", "m8[ms]", ">f4", "U3", "S2", "c8", "g")),
        np.zeros(2, [("a", "i2"), ("b", "f8", 2)]),
        np.zeros((0, 2), "M8[D]"),
        np.array("one"),
        np.ma.masked_array([1.0, 2.0], [True, False]),
        1 + 2j,
    ]
    state = replace(rdide_jax.init([0], [1], key=0), aux=[jax.random.key(7), *aux])
    rdide_jax.save(tmp_path, state)
    key, *loaded = rdide_jax.load(tmp_path).aux
    assert_identical(loaded, aux)
    assert key == state.aux[0] and loaded[-2].mask.tolist() == [True, False]


@pytest.fixture
def disk(monkeypatch):
    """Once `disk.full` is set, a save fails as TensorStore's does."""
    disk, write_save = SimpleNamespace(full=False), store._write_save

    def write_unless_full(*contents):
        write_save(*contents)
        if disk.full:
            raise ValueError("RESOURCE_EXHAUSTED: No space left on device")

    monkeypatch.setattr(store, "_write_save", write_unless_full)
    return disk


@pytest.mark.parametrize("error", [ZeroDivisionError, OSError])
@pytest.mark.parametrize("run", [rdide_jax.run, rdide_jax.run_python])
def test_a_full_disk_loses_neither_the_result_nor_the_last_save(run, error, disk, tmp_path):
    def fill_the_disk(result):
        disk.full = result.nit == 2
        if disk.full and error is ZeroDivisionError:
            raise error

    options = {"callback": fill_the_disk, "checkpoint": tmp_path, "checkpoint_seconds": 0}
    with pytest.raises(error, match="No space left") as caught:
        run(lambda x: x[0], [0], [1], 0, **options)
    assert caught.value.partial_result.nfev == 150 and rdide_jax.load(tmp_path).nfev == 100


def test_a_full_disk_does_not_lose_the_runs_of_run_many(disk, tmp_path):
    disk.full, problem = True, rdide_jax.Problem(lambda x: x[0], [0], [1])
    with pytest.raises(OSError, match="No space left") as caught:
        rdide_jax.run_many([problem], range(3), max_evaluations=100, checkpoint=tmp_path)
    assert caught.value.partial_result[0].nfev.tolist() == [100] * 3


def test_a_kill_at_any_step_leaves_a_folder_that_loads_and_saves(tmp_path, monkeypatch):
    """A copy made before each rename and removal is what a kill there would leave."""
    path, copies = tmp_path / "run", []
    write(path, 1)

    def copy_before(step):
        def copy_and_step(*args, **options):
            copies.append(shutil.copytree(path, tmp_path / str(len(copies))))
            return step(*args, **options)

        return copy_and_step

    with monkeypatch.context() as patch:
        for name in ("rename", "unlink", "rmdir"):
            patch.setattr(os, name, copy_before(getattr(os, name)))
        write(path, 2)
    numbers = list(map(number_in, copies))
    assert numbers == sorted(numbers) and numbers[0] == 1 and numbers.count(2) > 5
    for copy in copies:
        write(copy, 3)
        assert number_in(copy) == 3 and len(os.listdir(copy)) == 1


@pytest.mark.parametrize("step", ["_check_writable", "_write_save", "_check_save"])
@pytest.mark.parametrize("in_signal_handler", [False, True])
def test_saving_after_ctrl_c_during_a_save(tmp_path, monkeypatch, step, in_signal_handler):
    original, caught = getattr(store, step), threading.Event()

    def interrupt(*args):
        monkeypatch.setattr(store, step, original)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        caught.wait(timeout=5)
        original(*args)

    def handle(*_):
        caught.set()
        if in_signal_handler:
            write(tmp_path, 2)
        raise KeyboardInterrupt

    if threading.current_thread() is not threading.main_thread():
        pytest.skip("only the main thread gets signals")
    monkeypatch.setattr(store, step, interrupt)
    previous = signal.signal(signal.SIGINT, handle)
    try:
        with pytest.raises(KeyboardInterrupt):
            write(tmp_path, 1)
    finally:
        signal.signal(signal.SIGINT, previous)
    if not in_signal_handler:
        write(tmp_path, 2)
    assert number_in(tmp_path) == 2 and os.listdir(tmp_path) == ["2"]


@pytest.mark.parametrize("url", ["scheme://bucket/run", Path("scheme://bucket/run"), "file:///run"])
def test_urls_are_refused(url, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for attempt in (store.read, store.check_writable, store.holds_checkpoint):
        with pytest.raises(ValueError, match="is a URL"):
            attempt(url)
    with pytest.raises(ValueError, match="is a URL"):
        write(url, 1)
    assert not os.listdir()


def test_only_a_finished_save_is_a_checkpoint(tmp_path):
    store.check_writable(path := tmp_path / "a" / "run")
    assert not (store.holds_checkpoint(path) or store.holds_checkpoint(tmp_path))
    assert not os.listdir(tmp_path)
    (path / "1.orbax-checkpoint-tmp" / "rdide_jax").mkdir(parents=True)
    assert not store.holds_checkpoint(path)
    write(path, 1)
    assert store.holds_checkpoint(path) and os.listdir(path) == ["1"]


def test_an_empty_batch(tmp_path):
    state = jax.vmap(lambda seed: rdide_jax.init([0, 0], 1, key=seed))(jnp.arange(0))
    rdide_jax.save(tmp_path, state)
    assert_identical(rdide_jax.load(tmp_path), state)


def test_one_process_of_two_saves_alone_or_both_do(tmp_path):
    script = """if True:
        import sys, jax, numpy as np
        address, rank, path = sys.argv[1], int(sys.argv[2]), sys.argv[3]
        jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
        from rdide_jax._storage import store
        store.write(path + "/both", {"number": 1}, {"x": np.array([1, 1 / 3])})
        if rank == 0:
            store.write(path + "/alone", *store.read(path + "/both"))
    """
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    with ThreadPoolExecutor(2) as pool:
        for process in pool.map(lambda rank: python("-c", script, address, rank, tmp_path), [0, 1]):
            assert process.returncode == 0, process.stderr
    assert number_in(tmp_path / "both") == number_in(tmp_path / "alone") == 1


def _job(path, seed=0, **options):
    fn = lambda x: abs(x["w"]).max()
    return rdide_jax.run(
        fn, {"w": [-1, -1]}, 1, seed, max_evaluations=200, checkpoint=path, **options
    )


def _many(path):
    problems = [rdide_jax.Problem(lambda x: x["w"].sum(), {"w": [-1, -1]}, 1)] * 2
    return rdide_jax.run_many(problems, range(3), max_evaluations=200, checkpoint=path)


@pytest.mark.parametrize("job", [_job, _many])
def test_save_leaves_a_jobs_checkpoint_alone(job, tmp_path):
    job(tmp_path)
    before = files(tmp_path)
    with pytest.raises(FileExistsError, match="checkpoint of a job"):
        rdide_jax.save(tmp_path, rdide_jax.init([0], [1], 0))
    assert files(tmp_path) == before


def test_the_results_of_run_many_load(tmp_path):
    result = _many(tmp_path)
    assert_identical(rdide_jax.load(tmp_path), result)


def test_a_job_leaves_alone_another_that_has_begun_in_its_folder(tmp_path):
    others = []
    with pytest.raises(FileExistsError, match="a path of its own") as refused:
        _job(tmp_path, callback=lambda _: others.append(others or _job(tmp_path, seed=1)))
    assert refused.value.partial_result.nfev == 200
    assert_identical(rdide_jax.load(tmp_path), others[0].state)

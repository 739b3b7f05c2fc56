import shutil
import signal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rdide_jax
from rdide_jax._storage.format import VERSION
from tests.support import EXTENDED, PUBLISHED, assert_identical, farthest, python

BOX = [-1] * 3, [1] * 3


@pytest.fixture
def saved(tmp_path):
    state = rdide_jax.run(farthest, *BOX, key=0, max_evaluations=200).state
    rdide_jax.save(tmp_path / "run", state)
    return tmp_path / "run", state


@pytest.mark.parametrize("config", [PUBLISHED, EXTENDED], ids=["published", "extended"])
def test_resuming_in_a_new_process_is_bit_for_bit(config, tmp_path):
    run = lambda budget: rdide_jax.run(farthest, *BOX, key=0, config=config, max_evaluations=budget)
    rdide_jax.save(tmp_path, run(5000).state)
    script = """if True:
        import sys, rdide_jax
        from tests.support import farthest
        result = rdide_jax.resume(farthest, rdide_jax.load(sys.argv[1]), max_evaluations=10_000)
        rdide_jax.save(sys.argv[1], result.state)
    """
    process = python("-c", script, tmp_path)
    assert (process.returncode, process.stderr) == (0, "")
    assert_identical(rdide_jax.load(tmp_path), run(10_000).state)
    assert len(list(tmp_path.iterdir())) == 1


def test_a_batch_of_pytree_states_between_ask_and_tell(config, tmp_path, x64):
    lower = {"a": (jnp.zeros(2, jnp.bfloat16), None), "b": {3: [np.zeros((1, 2))], 4: 0}}
    init = lambda seed: rdide_jax.init(
        lower, 1, seed, config=config, integer=True, constrained=True
    )
    state = jax.vmap(lambda seed: rdide_jax.ask(init(seed))[1])(jnp.arange(3))
    rdide_jax.save(tmp_path, state)
    assert_identical(rdide_jax.load(tmp_path), state)
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        rdide_jax.load(tmp_path)


def test_a_model_needs_a_template(tmp_path):
    model = eqx.nn.Linear(2, 1, key=jax.random.key(0))
    state = rdide_jax.init(model, 9, key=0)
    rdide_jax.save(tmp_path, state)
    assert_identical(rdide_jax.load(tmp_path, like=model), state)
    with pytest.raises(ValueError, match=r"holds a Linear.*like=lower"):
        rdide_jax.load(tmp_path)
    with pytest.raises(ValueError, match="but like has"):
        rdide_jax.load(tmp_path, like=eqx.nn.Linear(3, 1, key=jax.random.key(0)))


def test_a_kill_during_a_save_leaves_the_last_checkpoint(saved):
    path, state = saved
    script = """if True:
        import os, signal, sys, rdide_jax
        def die_at_the_last_moment(event, args):
            if event == "os.rename" and os.path.basename(args[1]) == "2":
                os.kill(os.getpid(), signal.SIGKILL)
        sys.addaudithook(die_at_the_last_moment)
        rdide_jax.save(sys.argv[1], rdide_jax.init([0], [1], key=0))
    """
    assert python("-c", script, path).returncode == -signal.SIGKILL
    assert len(list(path.iterdir())) == 2
    assert_identical(rdide_jax.load(path), state)
    rdide_jax.save(path, state)
    assert [item.name for item in path.iterdir()] == ["2"]


def test_damage_to_any_file_is_harmless_or_reported(saved, tmp_path):
    path, copies = saved[0], []
    for number, file in enumerate(item for item in sorted(path.rglob("*")) if item.is_file()):
        copies.append(shutil.copytree(path, tmp_path / str(number)))
        half = file.read_bytes()[: file.stat().st_size // 2]
        (copies[-1] / file.relative_to(path)).write_bytes(half)
    # In its own process: after a failed read, Orbax leaves others running, which warn later.
    script = """if True:
        import os, sys, rdide_jax
        from tests.support import EXTENDED, PUBLISHED, assert_identical
        whole = rdide_jax.load(sys.argv[1])
        for copy in sys.argv[2:]:
            try:
                assert_identical(rdide_jax.load(copy), whole)
                print("whole", flush=True)
            except ValueError as error:
                print("damaged" if "damaged" in str(error) else repr(error), flush=True)
        os._exit(0)
    """
    process = python("-c", script, path, *copies)
    outcomes = process.stdout.splitlines()
    assert process.returncode == 0 and len(outcomes) == len(copies), process.stderr
    assert set(outcomes) <= {"whole", "damaged"} and outcomes.count("damaged") >= 2


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (f'"version": {VERSION}', '"version": 99', "version 99.*upgrade"),
        ('"crc32": ', '"crc32": 1', "checksum"),
    ],
)
def test_altered_descriptions(saved, old, new, message):
    description = saved[0] / "1" / "rdide_jax" / "metadata"
    description.write_text(description.read_text().replace(old, new))
    with pytest.raises(ValueError, match=message):
        rdide_jax.load(saved[0])


def test_foreign_paths_are_neither_read_nor_overwritten(saved, tmp_path):
    (tmp_path / "other" / "1").mkdir(parents=True)
    (notes := tmp_path / "other" / "1" / "notes").write_text("mine")
    for path in (tmp_path / "other", notes):
        with pytest.raises(ValueError, match="not a checkpoint"):
            rdide_jax.load(path)
        with pytest.raises(FileExistsError, match="something other"):
            rdide_jax.save(path, saved[1])
    (saved[0] / "2024").mkdir()
    with pytest.raises(FileExistsError, match="something other"):
        rdide_jax.save(*saved)
    assert notes.read_text() == "mine"
    with pytest.raises(FileNotFoundError):
        rdide_jax.load(tmp_path / "missing")
    with pytest.raises(TypeError, match=r"save\(path, state\)"):
        rdide_jax.save(tmp_path / "new", {"x": 1})

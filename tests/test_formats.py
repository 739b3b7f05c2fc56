"""Checkpoints of every released format open whole, and go on.

Never write the files in tests/checkpoints again: they stand for those that users hold. Each JSON
file has what the release that wrote the checkpoint made of it.
"""

import inspect
import json
import operator
import re
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rdide_jax
from rdide_jax._problem.options import Options
from rdide_jax._problem.space import unit_lengths
from rdide_jax._run.start import read_start
from rdide_jax._storage import folder, format, released, store
from rdide_jax._storage.format import VERSION
from rdide_jax._storage.identity import describe_config
from rdide_jax._storage.schema import RECORD
from rdide_jax._storage.settings import as_job_began
from tests import make_checkpoints, released_jobs
from tests.make_checkpoints import BUDGET, FOLDER, LIMITS, documented
from tests.support import assert_identical, farthest, files, pick

VERSION_1 = FOLDER / "version_1"


def recorded(name):
    return json.loads((VERSION_1 / f"{name}.json").read_text())


def in_version_1_terms(state):
    """The state's arrays by their names in version 1, where they are not at that very path."""
    if state.epoch is None:
        return {"pending-crossover_choices": state.pending.notes.crossover}
    lower, upper = state.space.search_box
    to_half_widths = unit_lengths((lower, upper)) / (upper / 2 - lower / 2)
    gaussian, differential = (state.learned.memories[name] for name in ("gaussian", "differential"))
    return {
        "pending-crossover_choices": state.pending.notes["differential"][..., 0, :],
        "pending-scale_choices": state.pending.notes["differential"][..., 1, :],
        "epoch-gaussian-mean": gaussian.mean * to_half_widths,
        "epoch-gaussian-factor": gaussian.factor * to_half_widths[..., None, :],
        "epoch-gaussian-path": gaussian.path,
        "epoch-level-value": differential.progress.level.value,
        "epoch-level-violation": differential.progress.level.violation,
        "epoch-idle": differential.progress.idle,
        "epoch-last_lap": differential.last_period,
    }


@pytest.mark.parametrize("name", ["published", "extended", "published_batch", "extended_batch"])
def test_version_1_opens_whole(name):
    state, arrays = rdide_jax.load(VERSION_1 / name), store.read(VERSION_1 / name)[1]
    old = {key.removeprefix("state-"): array for key, array in arrays.items()}
    if state.epoch is not None:
        # An epoch that was over is closed. The steps are drawn again, and the best is kept apart.
        over = old.pop("epoch-over")
        old["age"] = np.where(over, 0, old["age"])
        del old["config-extension-archive_share"], old["config-extension-give_up"]  # constants
        old["epoch-position"] = old["epoch-position"] + over
        old = {key: old[key] for key in old if not re.match("pending-steps|kept_", key)}
    moved = in_version_1_terms(state)
    for key, array in old.items():
        found = moved[key] if key in moved else operator.attrgetter(key.replace("-", "."))(state)
        assert found.dtype == array.dtype, key
        assert_allclose(found, array, rtol=1e-6 * ("gaussian" in key), err_msg=key)
    assert len(old) > 15


@pytest.mark.parametrize("name", ["published", "extended"])
def test_version_1_with_a_pytree_integers_and_constraints_goes_on(name):
    state = rdide_jax.load(VERSION_1 / name)
    for path in (".population", ".values", ".violations", ".crossover.weights", ".nfev"):
        found = operator.attrgetter(path[1:])(state)
        assert_array_equal(found, np.array(recorded(name)[path], found.dtype), path)
    fn, limits = lambda x: farthest(x["w"]) + x["n"], lambda x: x["w"][0] - 0.5
    result = rdide_jax.resume(fn, state, constraints=limits, target=1e-3)
    assert result.success and result.x["n"] == 0 and state.nfev == 160


def load_batch(name):
    state, expected = rdide_jax.load(VERSION_1 / name), recorded(name)
    for field in ("best_x", "best_value", "nit"):
        assert_array_equal(getattr(state, field)[1:], expected[field][1:], field)
    assert_allclose(state.crossover.probabilities, expected["probabilities"], rtol=1e-6)
    assert state.config.population_size == 8
    return state, expected


def tell_those_that_asked(state, **limits):
    def tell(state):
        points = state.pending.members
        told = {name: jax.vmap(limit)(points) for name, limit in limits.items()}
        after = rdide_jax.tell(state, jax.vmap(farthest)(points), **told)
        return jax.tree.map(lambda new, old: jnp.where(state.asked, new, old), after, state)

    told = jax.jit(jax.vmap(tell))(state)
    assert state.asked.any() and (told.nfev == state.nfev + 8 * state.asked.astype(int)).all()
    return told


def test_published_goes_on_from_version_1_as_its_own_release_did():
    (state, expected), limits = load_batch("published_batch"), {"constraints": lambda x: 0.5 - x[0]}
    resume = lambda state: rdide_jax.resume(farthest, state, max_evaluations=320, **limits)
    for start in (state, tell_those_that_asked(state, **limits)):
        result = jax.vmap(resume)(start)
        assert_array_equal(result.state.population, expected["population_at_320"])
        assert_array_equal(result.x, expected["x_at_320"])


def test_extended_goes_on_from_version_1_in_every_kind_of_epoch(tmp_path):
    state, expected = load_batch("extended_batch")
    points = jax.vmap(rdide_jax.ask)(state)[0]
    for lane, name in enumerate(expected["lanes"]):
        # The search goes on where it was, and as widely.
        ours, theirs = np.asarray(points[lane]), np.array(expected["next_points"][lane])
        spread = theirs.std(axis=0)
        assert (abs(ours.mean(axis=0) - theirs.mean(axis=0)) < 3 * spread).all(), name
        assert (abs(np.log(ours.std(axis=0) / spread)) < np.log(5)).all(), name
    rdide_jax.save(tmp_path, tell_those_that_asked(state))
    resume = lambda state: rdide_jax.resume(farthest, state, max_evaluations=state.nfev + 8000)
    result = jax.vmap(resume)(rdide_jax.load(tmp_path))
    assert result.success.all() and (result.fun < 1e-4).all()
    assert not (result.fun > state.best_value).any()
    assert_array_equal(jax.vmap(farthest)(result.x), result.fun)
    assert pick(result, 0).nfev == 8000


@pytest.mark.parametrize("version", [2, 3, 6, VERSION])
def test_later_versions_open_whole_and_go_on(version, tmp_path):
    saved = FOLDER / f"version_{version}"
    if version == VERSION and not saved.exists():  # it is not yet released
        make_checkpoints.write(saved := tmp_path / "new")
    for name, resume, options in [
        ("searches", rdide_jax.resume, {}),
        ("plain_python", rdide_jax.resume_python, {"cache": True}),
    ]:
        state = rdide_jax.load(saved / name)
        np.testing.assert_equal(documented(state), json.loads((saved / f"{name}.json").read_text()))
        options |= LIMITS | {"has_aux": True, "max_evaluations": 4 * BUDGET}
        result = resume(make_checkpoints.fn, state, **options)
        assert result.success and result.nfev > state.nfev and result.x["w"][1] == 3
        assert_array_equal(result.aux["w"], result.x["w"])
    (runs,) = folder.read(saved / "many", None)[0]["results"]
    assert_array_equal(runs.history.fun[:, -1], runs.fun)
    assert_array_equal(runs.state.best_x, runs.x)
    if version == VERSION:
        text = "".join(file.read_text() for file in saved.glob("*/*/rdide_jax/metadata"))
        found = set(re.findall(r'"class": "([^"]*)"', text))
        assert found == {names.split(":")[0] for names in RECORD.values()}


def test_a_job_that_took_the_default_schedule_still_knows_its_checkpoint():
    saved = rdide_jax.load(FOLDER / "version_2" / "searches").config
    job = {"config": rdide_jax.extended(8), "checkpoint": FOLDER / "version_2" / "searches"}
    today = as_job_began(read_start, Options(lower=[0], upper=[1], **job)).config
    assert saved.extension.schedule != today.extension.schedule
    assert describe_config(saved) == describe_config(today)


def test_the_learned_share_of_version_3_stays_with_hopping():
    description, stored = store.read(FOLDER / "version_3" / "searches")
    portfolio, arrays = description["state"]["fields"]["learned"]["fields"], released.Arrays(stored)
    assert "luck" in portfolio
    portfolio["luck"] = arrays.add(np.float32(-0.45))
    state = format.decode(*released.as_format_7(description, arrays.all), None)["state"]
    assert state.config.extension.schedule[-1] == "hopping"
    assert_array_equal(state.learned.log_weights, np.float32([0] * 8 + [-0.45]))


@pytest.mark.parametrize("version", [2, 3, 6])
def test_every_array_of_a_search_is_where_it_was(version):
    description, arrays = store.read(FOLDER / f"version_{version}" / "searches")
    old = description["state"]["fields"]["learned"]["fields"]["memories"]
    memories = rdide_jax.load(FOLDER / f"version_{version}" / "searches").learned.memories
    assert list(memories) == sorted(name for name, _ in old["dict"]) and len(memories) == 4
    for name, node in old["dict"]:
        held = [np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(memories[name])]
        stored = re.findall(r'"array": "([^"]*)"', json.dumps(node))
        assert [key for key in stored if arrays[key].tobytes() not in held] == []


def test_the_reader_of_released_formats_imports_nothing_of_ours():
    assert "rdide_jax" not in inspect.getsource(released)


@pytest.mark.parametrize(
    ("version", "job"),
    [(version, job) for version, jobs in released_jobs.JOBS.items() for job in jobs],
    ids=lambda part: getattr(part, "__name__", part),
)
def test_a_job_of_each_release_goes_on_under_this_jax(version, job, tmp_path, lenient):
    stored = released_jobs.FOLDER / f"format_{version}" / job.__name__
    path = shutil.copytree(stored, tmp_path / "job")
    digests = [json.loads(file.read_text())["problem"] for file in path.rglob("metadata")]
    assert digests and all("fn" in own for own in digests)
    before, saved = files(path), rdide_jax.load(path)
    with pytest.raises(ValueError, match="different problem"):
        job(path, 0.75)
    assert files(path) == before

    result = job(path, 0.25)
    if isinstance(saved, rdide_jax.State):
        assert result.nfev == 2 * saved.nfev and result.state.algorithm == saved.algorithm
        assert result.state.generation == 2 * saved.generation
        if result.state.assessment is None:
            assert result.fun <= saved.best_value
        else:  # it has been evaluated afresh
            assert abs(result.fun - released_jobs.fn(result.x, 0.25)) < 2e-3
        assert_identical(job(path, 0.25).state.population, result.state.population)
    else:
        if isinstance(saved, dict):
            (saved,) = (saved[name] for name in saved if name.startswith("CMA"))
        assert_identical(result, saved)
        assert files(path) == before  # so no run was done again

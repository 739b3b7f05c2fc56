"""The answers that JAX's default device gives. `scripts/test-device` runs this."""

import importlib.util
import json
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import numpy as np
import pytest

import rdide_jax
from rdide_jax._batch.threads import core_count
from rdide_jax._storage.format import decode, encode
from tests.device.configurations import CASES, PROBLEMS
from tests.support import assert_identical

RUNS = 4 if jax.default_backend() == "cpu" else 64
RESUMED = "extended", "published", "jde"


def study_twice(name):
    return [rdide_jax.run_many(PROBLEMS, range(RUNS), **CASES[name]._asdict()) for _ in range(2)]


def through_a_checkpoint(state, folder):
    if importlib.util.find_spec("orbax"):
        rdide_jax.save(folder, state)
        return rdide_jax.load(folder)
    # Orbax only writes the arrays, so the format is checked without it too.
    description, arrays = encode({"state": state})
    np.savez(folder / "arrays.npz", **arrays)
    with np.load(folder / "arrays.npz") as stored:
        return decode(json.loads(json.dumps(description)), dict(stored), None)["state"]


def resumed(name, folder):
    """One run of a batch that was cut short, and its end with and without a save."""
    problem, options = PROBLEMS[0], CASES[name]._asdict()
    run = partial(rdide_jax.run, problem.fn, problem.lower, problem.upper, args=problem.args)
    batch = jax.jit(jax.vmap(partial(run, **options | {"max_evaluations": 50})))(np.arange(RUNS))
    state = jax.tree.map(lambda part: part[1], batch.state)
    resume = partial(rdide_jax.resume, problem.fn, args=problem.args, **options)
    return state, resume(state), resume(through_a_checkpoint(state, folder))


@pytest.fixture(scope="module")
def begun(tmp_path_factory):
    """All the work, side by side, since nearly all of it is compiling."""
    with ThreadPoolExecutor(core_count()) as pool:
        folders = {name: tmp_path_factory.mktemp(name) for name in RESUMED}
        yield {
            resumed: {name: pool.submit(resumed, name, folders[name]) for name in RESUMED},
            study_twice: {name: pool.submit(study_twice, name) for name in CASES},
        }


@pytest.mark.parametrize("name", CASES)
def test_it_finds_the_true_minimum_and_reports_the_true_value(name, begun):
    result, target = begun[study_twice][name].result()[0], CASES[name].target
    true = [
        [problem.fn(x.astype(np.float64), *problem.args) for x in points]
        for problem, points in zip(PROBLEMS, result.x, strict=True)
    ]
    np.testing.assert_allclose(result.fun, true, rtol=1e-2, atol=1e-9)
    assert (result.success == (result.fun <= np.float32(target))).all()
    assert (result.success.mean(axis=1) >= 0.75).all()


@pytest.mark.parametrize("name", CASES)
def test_a_seed_repeats(name, begun):
    first, second = begun[study_twice][name].result()
    assert_identical(second, first)
    assert len(np.unique(first.x[0], axis=0)) > 1


@pytest.mark.parametrize("name", RESUMED)
def test_a_checkpoint_resumes(name, begun):
    state, kept, loaded = begun[resumed][name].result()
    assert kept.success and kept.nfev > state.nfev > 0
    assert_identical((loaded.x, loaded.fun, loaded.nfev), (kept.x, kept.fun, kept.nfev))

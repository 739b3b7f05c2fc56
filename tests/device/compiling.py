"""Every configuration, compiled for an H100 with no GPU present. `scripts/check-cuda` runs this."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rdide_jax
from benchmarks import gpu_counts, h100
from rdide_jax._batch.calling import peak_bytes
from tests.device.configurations import CASES, DIMENSION, PROBLEMS, bowl

FIT = rdide_jax.Problem(
    lambda x: x - 0.25,
    [-3] * DIMENSION,
    3,
    residuals=True,
    constraints=lambda x: x[0] - x[1],
    integer=[True, False, False, False],
)
FRONT = replace(PROBLEMS[2], fn=lambda x: jnp.stack([bowl(x), bowl(x - 1)]), objectives=2)
NOISY = replace(PROBLEMS[2], fn=lambda x, key: bowl(x) + jax.random.normal(key), noisy=True)
BRIEF = rdide_jax.extended(schedule=["differential"])


def assert_fits(program):
    assert "fusion" in program.as_text() and peak_bytes(program) < h100.MEMORY


@pytest.mark.parametrize("name", CASES)
def test_a_study_compiles_and_its_chunk_fits(name):
    """It has so many runs that the memory decides the chunk's size."""
    program, runs = h100.first_chunk(PROBLEMS * 1000, range(10_000), **CASES[name]._asdict())
    assert_fits(program)
    assert runs >= 1000


@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (FIT, {"config": rdide_jax.extended(schedule=["quasi-newton"]), "polish": True}),
        (FRONT, {"config": BRIEF}),
        (NOISY, {"config": BRIEF, "history": 10}),
        (PROBLEMS[0], {"target": 1e-6, "chunk_size": 64, "record": True}),
    ],
    ids=["fit", "front", "noise", "refilled"],
)
def test_other_kinds_of_job_compile(problem, options):
    assert_fits(h100.first_chunk([problem], range(256), max_evaluations=2000, **options)[0])


def test_a_batch_under_vmap_compiles_in_float64():
    with jax.enable_x64(True):
        run = partial(rdide_jax.run, bowl, [-3] * DIMENSION, 3, target=1e-12)
        assert_fits(h100.compiled(jax.vmap(run), np.arange(1000)))


def test_a_generation_of_published_has_few_launches():
    problem = rdide_jax.Problem(gpu_counts.marked_sphere, [-5] * 10, 5)
    costs = gpu_counts.generation_costs(h100.first_chunk([problem], range(4096))[0].as_text())
    assert costs["launches"] <= 11 and costs["waits"] == 1 / 16

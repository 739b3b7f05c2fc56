"""Scripts of users, whose jobs `checkpoints/jobs` holds as each release saved them on JAX 0.10.2.

    PYTHONPATH=RELEASE python -P tests/released_jobs.py FORMAT

Each takes its folder, and data that was 0.25 when it was saved. Format 1 had no jobs.
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

import rdide_jax

FOLDER = Path(__file__).parent / "checkpoints" / "jobs"
BOX, SAVED, BUDGET = ([-1] * 3, 1), 100, 200
_MIXING = np.float32([[2, 1, 0], [0, 1, 1], [1, 0, 3]])


def fn(x, shift):
    """Each version of JAX traces it in its own way."""
    return jnp.sort(jnp.abs(jnp.sin(_MIXING @ (x - shift) / 8))).cumsum()[-1]


def noisy_fn(x, key, shift):
    return fn(x, shift) + 1e-3 * jax.random.normal(key)


def compiled(path, shift, budget=BUDGET):
    return rdide_jax.run(fn, *BOX, 0, args=(shift,), max_evaluations=budget, checkpoint=path)


def plain(path, shift, budget=BUDGET):
    def simulator(x):
        return float(abs(x - shift).max())

    return rdide_jax.run_python(simulator, *BOX, 0, max_evaluations=budget, checkpoint=path)


def noisy(path, shift, budget=BUDGET):
    options = {"noisy": True, "max_evaluations": budget, "checkpoint": path}
    return rdide_jax.run(noisy_fn, *BOX, 0, args=(shift,), **options)


def many(path, shift, _=None):
    shifts = np.float32([shift, -shift])
    problems = [
        rdide_jax.Problem(fn, *BOX, (shifts,), args_per_run=True),
        rdide_jax.Problem(noisy_fn, *BOX, (shift,), noisy=True),
    ]
    return rdide_jax.run_many(problems, [0, 1], max_evaluations=SAVED, checkpoint=path)


def polished(path, shift, _=None):
    options = {"max_evaluations": SAVED, "polish": optax.adam(0.01), "checkpoint": path}
    return rdide_jax.run_many([rdide_jax.Problem(fn, *BOX, (shift,))], [0], **options)


def costly(path, shift, budget=BUDGET):
    options = {"config": rdide_jax.costly(), "max_evaluations": budget // 10, "checkpoint": path}
    return rdide_jax.run(noisy_fn, *BOX, 0, args=(shift,), noisy=True, **options)


def solver(path, shift, budget=BUDGET):
    options = {"config": rdide_jax.rivals.shade(10), "max_evaluations": budget, "checkpoint": path}
    return rdide_jax.run(fn, *BOX, 0, args=(shift,), **options)


def study(path, shift, _=None):
    from evosax.algorithms import CMA_ES

    rivals = rdide_jax.rivals
    configs = {"L-SHADE": rivals.lshade(SAVED), "CMA": rivals.from_evosax(CMA_ES, 10)}
    problems = [
        rdide_jax.Problem(fn, *BOX, (shift,), minimum=0),
        rdide_jax.problems.make("F1", 3, 0),
    ]
    options = {"max_evaluations": SAVED, "progress": False, "checkpoint": path}
    return rdide_jax.compare(configs, problems, [0, 1], **options).results["CMA"]


JOBS = {2: [compiled, plain, noisy, many]}
JOBS[3] = [*JOBS[2], costly]
JOBS[6] = [*JOBS[3], polished, solver, study]

if __name__ == "__main__":
    (folder := FOLDER / f"format_{sys.argv[1]}").mkdir(parents=True)
    for job in JOBS[int(sys.argv[1])]:
        job(folder / job.__name__, 0.25, SAVED)

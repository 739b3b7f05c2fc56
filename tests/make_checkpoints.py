"""Write the checkpoints that stand for those of today's format, once, before it is released.

    python -m tests.make_checkpoints

Commit the folder, and never write it again. Between them, its files hold every stored class.
"""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import rdide_jax
from rdide_jax._storage.format import VERSION
from tests.solvers import hill_climber

FOLDER = Path(__file__).parent / "checkpoints"
SPACE = {
    "lower": {"rate": 1e-6, "w": [-1, 0]},
    "upper": {"rate": 1, "w": [2, 4]},
    "log": {"rate": True, "w": False},
    "categorical": {"rate": False, "w": [False, True]},
}
LIMITS = {"constraints": lambda x: x["w"][0] - 1, "equalities": lambda x: x["w"][1] - 3}
BUDGET = 400


def fn(x):
    return abs(x["w"] - 0.25).max() + x["rate"], {"w": x["w"]}


def _searches(path):
    config = rdide_jax.extended(8)
    options = {"has_aux": True, "history": 10, "max_evaluations": BUDGET, "patience": BUDGET}
    rdide_jax.run(fn, **SPACE, **LIMITS, key=0, config=config, checkpoint=path, **options)


def _plain_python(path):
    options = {"has_aux": True, "cache": True, "max_evaluations": BUDGET // 10, "record": True}
    rdide_jax.run_python(
        fn, **SPACE, **LIMITS, key=0, config=rdide_jax.published(8), checkpoint=path, **options
    )


def _many(path):
    problems = [rdide_jax.Problem(lambda x, key: jnp.max(x), [0, 0], 1, noisy=True)]
    options = {"max_evaluations": 100, "history": True, "keep_state": True, "checkpoint": path}
    rdide_jax.run_many(problems, [0, 1], config=rdide_jax.extended(schedule=["fast"]), **options)


def _many_variables(path):
    options = {"x0": np.zeros(101), "step_size": 0.1, "max_evaluations": 8}
    config = rdide_jax.extended(4, schedule=["quasi-newton", "gradient"])
    rdide_jax.run(jnp.sum, None, None, 0, config=config, checkpoint=path, **options)


def _step_size(path):
    options = {"x0": [0.0, 0.0], "step_size": 0.1, "max_evaluations": 12, "checkpoint": path}
    rdide_jax.run(jnp.sum, None, None, 0, config=rdide_jax.extended(schedule=["fast"]), **options)


def _costly(path):
    options = {"config": rdide_jax.costly(2), "max_evaluations": 8, "checkpoint": path}
    rdide_jax.run(jnp.sum, [0, 0], 1, 0, **options)


def _front(path):
    problems, config = (
        [rdide_jax.Problem(jnp.cos, [0, 0], 1, objectives=2, front_size=3)],
        rdide_jax.extended(schedule=["coordinate"]),
    )
    rdide_jax.run_many(
        problems, [0], config=config, max_evaluations=30, keep_state=True, checkpoint=path
    )


def _solver(path):
    rdide_jax.run(jnp.sum, [0, 0], 1, 0, config=hill_climber(), max_evaluations=24, checkpoint=path)


def _solver_front(path):
    options = {"config": hill_climber(), "objectives": 2, "front_size": 3, "max_evaluations": 24}
    rdide_jax.run(jnp.cos, [0, 0], 1, 0, checkpoint=path, **options)


def documented(state):
    """What docs/api.md promises of a state."""
    names = "population values violations best_x best_value generation nit nfev aux".split()
    parts = {name: getattr(state, name) for name in names}
    for name in "population_size memory_length crossover_rates scale_factors floor".split():
        parts[name] = getattr(state.config, name)
    parts["crossover"] = vars(state.crossover)
    if epoch := state.epoch:
        parts["epoch"] = [vars(epoch.scale), epoch.archive, epoch.position]
    return jax.tree.map(lambda leaf: np.asarray(leaf).tolist(), parts)


def write(folder):
    folder.mkdir()  # and refuse one that is there
    built_in = _searches, _plain_python, _many, _many_variables, _step_size, _costly, _front
    for make in (*built_in, _solver, _solver_front):
        make(folder / make.__name__[1:])
    for name in ("searches", "plain_python"):
        (folder / f"{name}.json").write_text(json.dumps(documented(rdide_jax.load(folder / name))))


if __name__ == "__main__":
    write(FOLDER / f"version_{VERSION}")

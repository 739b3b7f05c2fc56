"""Seeded runs whose every bit is recorded in pinned_runs.json.

The objectives have no sums or products, and each box is a power of two wide, so no compiler can
round them differently.
"""

import hashlib
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np

import rdide_jax
from rdide_jax._numerics.random import as_key
from rdide_jax._problem.objective import noise_words


def farthest(x):
    return jnp.max(jnp.abs(x - 0.3))


def plain(**options):
    return rdide_jax.run(farthest, [-4] * 10, 4, key=7, max_evaluations=6000, **options)


def pytrees(**options):
    fn = lambda x: jnp.maximum(farthest(x["w"]), farthest(x["b"][0]))
    lower = {"w": -np.ones((2, 2)), "b": (-3.0, None)}
    return rdide_jax.run(fn, lower, 1, key=jax.random.key(1), max_evaluations=4000, **options)


def constraints(**options):
    limits = lambda x: jnp.stack([0.5 - x[0], x[1] - x[2]])
    settings = {"constraints": limits, "x0": [1, 0, 1, 0], "max_evaluations": 4000}
    return rdide_jax.run(farthest, [-2] * 4, 2, key=2, **settings, **options)


def integers(**options):
    settings = {"integer": [True, False, True], "max_evaluations": 3000}
    return rdide_jax.run(farthest, [-3, -1, 0], [4, 1, 1], key=3, **settings, **options)


def noise(**options):
    """As in the paper, where the algorithm is not told of the noise, and keeps its lucky draws."""
    fn = lambda x, key: jnp.maximum(farthest(x), jax.random.uniform(key, dtype=x.dtype))

    def generation(state, _):
        x, state = rdide_jax.ask(state)
        return rdide_jax.tell(state, jax.vmap(fn)(x, as_key(noise_words(state.stream, 50)))), None

    state = jax.lax.scan(generation, rdide_jax.init([-2] * 5, 2, key=4, **options), length=80)[0]
    return SimpleNamespace(x=state.best_x, fun=state.best_value, nfev=state.nfev, state=state)


def resumed(**options):
    first = rdide_jax.run(farthest, [-4] * 10, 4, key=5, max_evaluations=1234, **options)
    return rdide_jax.resume(farthest, first.state, target=0.05)


RUNS = {run.__name__: run for run in (plain, pytrees, constraints, integers, noise, resumed)}


def record(result):
    state = result.state
    parts = result.x, state.population, state.values, state.violations, state.crossover
    content = b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(parts))
    digest = hashlib.sha256(content).hexdigest()[:32]
    return {"fun": float(result.fun), "nfev": int(result.nfev), "digest": digest}

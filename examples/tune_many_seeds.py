"""Tune a small model on many splits of its data at once, with `costly()` under `vmap`.

Each seed has its own split and its own study, and all the studies are one compiled program. Their
spread shows how much of a tuned score is luck. The model is kernel ridge regression.
The data are the diabetes study's, from B. Efron, T. Hastie, I. Johnstone and R. Tibshirani.
"""

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_diabetes
from sklearn.preprocessing import scale

import rdide_jax

LOWER = {"width": 0.1, "ridge": 1e-4, "centres": 2}
UPPER = {"width": 100.0, "ridge": 100.0, "centres": 60}
FIRST_GUESS = {"width": 1.0, "ridge": 1.0, "centres": 20.0}


def unexplained(settings, features, outcomes):
    """The share of the held-out variance that the model misses. The first rows are its centres."""
    gaps = ((features[:, None] - features[None, : UPPER["centres"]]) ** 2).sum(axis=2)
    used = jnp.arange(UPPER["centres"]) < settings["centres"]
    basis = jnp.exp(-gaps / (2 * settings["width"] ** 2)) * used
    (known, held_out), (answers, truth) = jnp.split(basis, 2), jnp.split(outcomes, 2)
    matrix = known.T @ known + settings["ridge"] * jnp.eye(len(used))
    weights = jax.scipy.sparse.linalg.cg(matrix, known.T @ answers, maxiter=100)[0]
    return jnp.mean((held_out @ weights - truth) ** 2) / truth.var()


def main(seeds=32, budget=30):
    features, outcomes = (jnp.float32(scale(part)) for part in load_diabetes(return_X_y=True))

    def study(seed):
        order = jax.random.permutation(jax.random.key(seed), len(outcomes))
        data = features[order], outcomes[order]
        untuned = unexplained(FIRST_GUESS, *data)
        return untuned, rdide_jax.run(
            unexplained,
            LOWER,
            UPPER,
            key=seed,
            args=data,
            config=rdide_jax.costly(),
            max_evaluations=budget,
            log=True,
            integer={name: name == "centres" for name in LOWER},
            x0=FIRST_GUESS,
            x0_values=untuned,
        )

    untuned, result = jax.jit(jax.vmap(study))(jnp.arange(seeds))
    print(f"Quartiles over {seeds} studies of {budget} evaluations:")
    for name, values in {"untuned 1 - R^2": untuned, "tuned": result.fun, **result.x}.items():
        print(
            f"{name:>16}" + "".join(f"{one:10.3g}" for one in np.percentile(values, [25, 50, 75]))
        )
    return result.fun, untuned


if __name__ == "__main__":
    main()

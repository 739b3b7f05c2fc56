"""Tune a scikit-learn model, with a cache and a checkpoint, beside TPE and random search.

The first search goes on from its checkpoint if you stop it and start again. For a slower model,
also pass `workers`.
The data are the diabetes study's, from B. Efron, T. Hastie, I. Johnstone and R. Tibshirani.
"""

from comparison import compare
from sklearn.datasets import load_diabetes
from sklearn.decomposition import PCA
from sklearn.model_selection import train_test_split
from sklearn.neighbors import KNeighborsRegressor

import rdide_jax

CHOICES = {
    "metric": ["chebyshev", "euclidean", "canberra", "manhattan"],
    "weights": ["uniform", "distance"],
}
LOWER = {"components": 1, "n_neighbors": 1, "metric": 0, "weights": 0}
UPPER = {"components": 10, "n_neighbors": 200, "metric": 3, "weights": 1}
SPACE = {
    "lower": LOWER,
    "upper": UPPER,
    "integer": dict.fromkeys(LOWER, True),
    "log": {name: name == "n_neighbors" for name in LOWER},
    "categorical": {name: name in CHOICES for name in LOWER},
}


def load_splits():
    features, outcomes = load_diabetes(return_X_y=True)
    training, held_out, *answers = train_test_split(features, outcomes, random_state=0)
    axes = PCA().fit(training)
    return axes.transform(training), axes.transform(held_out), *answers


def decoded(settings):
    """Whole numbers arrive in a float dtype."""
    numbers = {name: int(value) for name, value in settings.items()}
    return numbers | {name: choices[numbers[name]] for name, choices in CHOICES.items()}


def unexplained(settings, training, held_out, outcomes, held_out_outcomes):
    """The share of the variance that the model misses, which is 1 - R^2."""
    options = decoded(settings)
    kept = options.pop("components")
    model = KNeighborsRegressor(algorithm="ball_tree", **options).fit(training[:, :kept], outcomes)
    return 1 - model.score(held_out[:, :kept], held_out_outcomes)


def main(budgets=(25, 50, 100), seeds=10, checkpoint="results/tune_sklearn"):
    data = load_splits()

    def tune(seed, checkpoint=None, callback=None):
        return rdide_jax.run_python(
            unexplained,
            **SPACE,
            key=seed,
            args=data,
            config=rdide_jax.costly(),
            max_evaluations=max(budgets),
            cache=True,
            checkpoint=checkpoint,
            callback=callback,
        )

    result = tune(0, checkpoint)
    print(f"{decoded(result.x)}\n1 - R^2 is {result.fun:.4f} after {result.nfev} fits")
    print(f"Delete {checkpoint} to search again.\n")
    _, best = compare(tune, lambda x: unexplained(x, *data), SPACE, budgets, seeds)
    return result, best


if __name__ == "__main__":
    main()

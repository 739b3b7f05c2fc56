"""Trade a model's error against its size, and draw the best trade-offs.

The model is a forest of decision trees, and its size is the number of their leaves.
The data are the UCI optical digits, by E. Alpaydin and C. Kaynak.
"""

from pathlib import Path

import numpy as np
from sklearn.datasets import load_digits
from sklearn.ensemble import RandomForestClassifier
from sklearn.model_selection import train_test_split

import rdide_jax

LOWER = {"n_estimators": 1, "max_leaf_nodes": 4, "max_features": 1}
UPPER = {"n_estimators": 60, "max_leaf_nodes": 300, "max_features": 64}


def size_and_error(settings, training, held_out, labels, held_out_labels):
    options = {name: int(value) for name, value in settings.items()}
    forest = RandomForestClassifier(**options, random_state=0).fit(training, labels)
    leaves = sum(tree.get_n_leaves() for tree in forest.estimators_)
    # The logarithm, so that the front has as many points among the small models as the large.
    return np.log10(leaves), 1 - forest.score(held_out, held_out_labels)


def main(budget=80, picture="results/trade_off.png"):
    result = rdide_jax.run_python(
        size_and_error,
        LOWER,
        UPPER,
        key=0,
        args=tuple(train_test_split(*load_digits(return_X_y=True), random_state=0)),
        config=rdide_jax.costly(),
        max_evaluations=budget,
        objectives=2,
        front_size=20,
        integer=True,
        log=True,
    )
    front = result.front
    print(f"{'leaves':>8}{'error':>8}" + "".join(f"{name:>16}" for name in LOWER))
    for row, (size, error) in enumerate(front.fun[: front.size]):
        settings = "".join(f"{front.x[name][row]:16.0f}" for name in LOWER)
        print(f"{10**size:8.0f}{error:8.1%}{settings}")
    Path(picture).parent.mkdir(parents=True, exist_ok=True)
    rdide_jax.plot_front(result, labels=["log10 of the leaves", "held-out error"]).savefig(picture)
    print(f"The plot is in {picture}.")
    return front.fun[: front.size]


if __name__ == "__main__":
    main()

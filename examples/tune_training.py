"""Tune the training of an Equinox network, beside Optuna's TPE and random search.

The objective trains one network, and `costly()` chooses each setting from all the earlier ones.
The data are the UCI optical digits, by E. Alpaydin and C. Kaynak.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from comparison import compare
from sklearn.datasets import load_digits

import rdide_jax

ACTIVATIONS = {"relu": jax.nn.relu, "sigmoid": jax.nn.sigmoid, "tanh": jnp.tanh, "abs": jnp.abs}
LOWER = {"learning_rate": 1e-4, "weight_decay": 1e-4, "momentum": 0, "warm_up": 0, "activation": 0}
UPPER = {"learning_rate": 3, "weight_decay": 3, "momentum": 0.99, "warm_up": 0.9, "activation": 3}
SPACE = {
    "lower": LOWER,
    "upper": UPPER,
    "log": {name: name in ("learning_rate", "weight_decay") for name in LOWER},
    "categorical": {name: name == "activation" for name in LOWER},
}
STEPS, BATCH, HIDDEN = 40, 32, 16


def load_splits():
    images, labels = load_digits(return_X_y=True)
    order = np.random.default_rng(0).permutation(len(labels))
    return [(jnp.float32(images[i] / 16), labels[i]) for i in np.split(order, [1000, 1400])]


def loss_and_accuracy(layers, activation, images, labels):
    hidden = jax.vmap(layers[0])(images)
    hidden = jax.lax.switch(jnp.int32(activation), list(ACTIVATIONS.values()), hidden)
    logits = jax.vmap(layers[1])(hidden)
    loss = optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()
    return loss, jnp.mean(logits.argmax(axis=1) == labels)


@jax.jit
def train(settings, training, held_out):
    """The loss and the accuracy on `held_out`, after training with these settings."""

    def schedule(count):
        done, peak = (count + 0.5) / STEPS, settings["warm_up"]
        return settings["learning_rate"] * jnp.minimum(done / peak, (1 - done) / (1 - peak))

    optimiser = optax.adamw(schedule, settings["momentum"], weight_decay=settings["weight_decay"])

    def step(carry, batch):
        layers, state = carry
        gradient, _ = jax.grad(loss_and_accuracy, has_aux=True)(
            layers, settings["activation"], training[0][batch], training[1][batch]
        )
        updates, state = optimiser.update(gradient, state, layers)
        return (eqx.apply_updates(layers, updates), state), None

    keys = jax.random.split(jax.random.key(0), 3)
    layers = eqx.nn.Linear(64, HIDDEN, key=keys[0]), eqx.nn.Linear(HIDDEN, 10, key=keys[1])
    batches = jax.random.randint(keys[2], (STEPS, BATCH), 0, len(training[1]))
    (layers, _), _ = jax.lax.scan(step, (layers, optimiser.init(layers)), batches)
    return loss_and_accuracy(layers, settings["activation"], *held_out)


def main(budgets=(25, 50, 100), seeds=10):
    training, validation, test = load_splits()

    def tune(seed, callback):
        return rdide_jax.run(
            train,
            **SPACE,
            key=seed,
            args=(training, validation),
            has_aux=True,
            config=rdide_jax.costly(),
            max_evaluations=max(budgets),
            callback=callback,
        )

    def loss(settings):
        return train(settings, training, validation)[0]

    results, best = compare(tune, loss, SPACE, budgets, seeds)
    result = min(results, key=lambda result: result.fun)
    found = {name: round(float(value), 4) for name, value in result.x.items()}
    found["activation"] = list(ACTIVATIONS)[int(found["activation"])]
    print(f"\nOur best: {found}\nValidation loss {result.fun:.4f}, accuracy {result.aux:.1%}")
    print(f"Test accuracy {train(result.x, training, test)[1]:.1%}")
    return result, best


if __name__ == "__main__":
    main()

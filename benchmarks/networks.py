"""Evolving networks without gradients or bounds, beside evosax's evolution strategies.

Every solver starts at the same weights, with a first deviation of 0.1, and evaluates 64 points in
each generation. A task's score is its loss at the answer, on all the data or on many new episodes.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import rdide_jax
from rdide_jax._cli.parser import Parser, whole_number
from rdide_jax._cli.report import in_one_line, machine, note, table

BATCH, STEP_SIZE = 64, 0.1
_TEST_EPISODES = 200
Layers = list[tuple[Array, Array]]


class Task(NamedTuple):
    widths: tuple[int, ...]
    loss: Callable[[Layers, Array], Array]  # on one minibatch or episode
    generations: int
    step_size: float = STEP_SIZE

    def first_weights(self, seed: Array) -> Layers:
        keys = iter(jax.random.split(jax.random.key(seed), 2 * len(self.widths)))
        draw = lambda *shape: STEP_SIZE * jax.random.normal(next(keys), shape)  # noqa: E731
        return [(draw(n, m), draw(m)) for n, m in zip(self.widths, self.widths[1:], strict=False)]

    def score(self, layers: Layers) -> Array:
        keys = jax.random.split(jax.random.key(2**20), _TEST_EPISODES)
        return jax.vmap(self.loss, (None, 0))(layers, keys).mean()


def network(layers: Layers, inputs: Array) -> Array:
    for weights, bias in layers[:-1]:
        inputs = jnp.tanh(inputs @ weights + bias)
    return inputs @ layers[-1][0] + layers[-1][1]


@cache
def _digits() -> tuple[np.ndarray, np.ndarray]:
    from sklearn.datasets import load_digits

    images, labels = load_digits(return_X_y=True)
    return (images / 16).astype(np.float32), labels


def cross_entropy(layers: Layers, key: Array) -> Array:
    images, labels = map(jnp.asarray, _digits())
    rows = jax.random.randint(key, (64,), 0, len(labels))
    chances = jax.nn.log_softmax(network(layers, images[rows]))
    return -jnp.take_along_axis(chances, labels[rows, None], axis=1).mean()


def cart_pole(layers: Layers, key: Array) -> Array:
    """Swing a pole up from hanging, on a cart that must stay near the middle of its track."""

    def advance(state: Array, _: None) -> tuple[Array, Array]:
        place, speed, angle, spin = state
        sin, cos = jnp.sin(angle), jnp.cos(angle)
        push = 10 * jnp.tanh(network(layers, jnp.array([place, speed, sin, cos, spin / 4]))[0])
        thrust = (push + 0.1 * sin * (0.6 * spin**2 - 9.8 * cos)) / (1 + 0.1 * sin**2)
        speed, spin = speed + 0.04 * thrust, spin + 0.04 * (9.8 * sin - thrust * cos) / 0.6
        cost = (1 - cos) / 2 + jnp.minimum(0.1 * place**2, 1)
        return jnp.array([place + 0.04 * speed, speed, angle + 0.04 * spin, spin]), cost

    first = jnp.array([0, 0, jnp.pi, 0]) + 0.2 * jax.random.normal(key, (4,))
    return jax.lax.scan(advance, first, length=100)[1].mean()


def reacher(layers: Layers, key: Array) -> Array:
    """Bring the tip of a damped arm with three joints to a target that is drawn anew each time."""
    target = jax.random.uniform(key, (2,), minval=-0.7, maxval=0.7)

    def advance(state: tuple[Array, Array], _: None) -> tuple[Any, Array]:
        angles, speeds = state
        sin, cos = jnp.sin(jnp.cumsum(angles)), jnp.cos(jnp.cumsum(angles))
        miss = target - jnp.array([cos.mean(), sin.mean()])
        torques = jnp.tanh(network(layers, jnp.concatenate([sin, cos, speeds, target, miss])))
        speeds = 0.7 * speeds + 0.6 * torques
        return (angles + 0.15 * speeds, speeds), jnp.linalg.norm(miss)

    return jax.lax.scan(advance, (jnp.full(3, 0.5), jnp.zeros(3)), length=25)[1].mean()


TASKS = {
    "digits": Task((64, 16, 10), cross_entropy, 400),
    "cart-pole": Task((5, 20, 20, 1), cart_pole, 300),
    "reacher": Task((13, 32, 32, 3), reacher, 300),
}


def ours(noisy: Any, task: Task, seed: Array) -> Layers:
    options = {"x0": task.first_weights(seed), "step_size": task.step_size, "noisy": noisy}
    config, budget = rdide_jax.extended(BATCH), BATCH * task.generations
    return rdide_jax.run(
        task.loss, None, None, seed, config=config, max_evaluations=budget, **options
    ).x


def evosax_strategy(
    name: str, rate: float | None, like: Any, step_size: float = STEP_SIZE
) -> tuple[Any, Any]:
    import optax
    from evosax import algorithms

    options: dict[str, Any] = {} if rate is None else {"optimizer": optax.adam(rate)}
    if name == "Open_ES":
        strategy = algorithms.Open_ES(
            BATCH, like, std_schedule=optax.constant_schedule(step_size), **options
        )
        return strategy, strategy.default_params
    strategy = getattr(algorithms, name)(BATCH, like, **options)
    return strategy, strategy.default_params.replace(std_init=step_size)


def evosax(name: str, rate: float | None, task: Task, seed: Array) -> Layers:
    first = task.first_weights(seed)
    strategy, settings = evosax_strategy(name, rate, first, task.step_size)

    def generation(state: Any, key: Array) -> tuple[Any, None]:
        asking, evaluating, telling = jax.random.split(key, 3)
        points, state = strategy.ask(asking, state, settings)
        values = jax.vmap(task.loss)(points, jax.random.split(evaluating, BATCH))
        return strategy.tell(telling, points, values, state, settings)[0], None

    keys = jax.random.split(jax.random.key(seed + 1), task.generations)
    return strategy.get_mean(
        jax.lax.scan(generation, strategy.init(keys[0], first, settings), keys)[0]
    )


SOLVERS = {
    "extended": partial(ours, True),
    'extended, `noisy="shared"`': partial(ours, "shared"),
    **{f"OpenES, Adam at {rate}": partial(evosax, "Open_ES", rate) for rate in (0.02, 0.05)},
    "PGPE, Adam at 0.02": partial(evosax, "PGPE", 0.02),
    "Sep-CMA-ES": partial(evosax, "Sep_CMA_ES", None),
    "CR-FM-NES": partial(evosax, "CR_FM_NES", None),
}


def main() -> None:
    parser = Parser(prog="benchmarks.networks", description=__doc__)
    add = parser.add_argument
    add("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    add("--only", choices=["ours", "evosax"])
    add("--runs", type=whole_number(1), default=5)
    add("--first-seed", type=whole_number(0), default=100, help="tuning uses lower ones")
    options, rows = parser.parse_args(), []
    seeds = options.first_seed + jnp.arange(options.runs)
    for name, solve in SOLVERS.items():
        if options.only in (None, "ours" if solve.func is ours else "evosax"):
            scores = (
                jax.lax.map(
                    lambda seed, task=task, solve=solve: task.score(solve(task, seed)), seeds
                )
                for task in map(TASKS.get, options.tasks)
            )
            rows.append([name, *(f"{np.median(own):.3f}" for own in scores)])
            note(" ".join(rows[-1]))
    print(table(["median loss", *options.tasks], rows))
    print(f"\n{in_one_line(machine('evosax'))}")


if __name__ == "__main__":
    main()

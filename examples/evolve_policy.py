"""Evolve the weights of an Equinox policy that swings a pendulum up in gusty wind.

Several seeds run at once under vmap, beside evosax's OpenES. The learning curves go to a picture.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from evosax.algorithms import Open_ES
from matplotlib import pyplot

import rdide_jax

BATCH = 64
STEP_SIZE, PEERS_STEP_SIZE = 0.5, 0.2  # OpenES learns slowly with the larger one
STEPS, DT, MOST_TORQUE = 120, 0.05, 2.0
# A policy learns either to balance, at a cost of about 0.4, or only to damp the swing, at 1.1.
BALANCED = 0.7


def episode_cost(policy, key):
    """The mean distance from upright, plus a cost of speed. The motor cannot lift it in one go."""

    def advance(state, gust):
        angle, speed = state
        torque = MOST_TORQUE * policy(jnp.array([jnp.cos(angle), jnp.sin(angle), speed / 4]))
        speed = jnp.clip(speed + DT * (15 * jnp.sin(angle) + 3 * (torque + gust)), -8, 8)
        return (angle + DT * speed, speed), 1 - jnp.cos(angle) + 0.02 * speed**2

    start_key, wind_key = jax.random.split(key)
    at_rest = jax.random.uniform(start_key, minval=-jnp.pi, maxval=jnp.pi), jnp.zeros(())
    _, distances = jax.lax.scan(advance, at_rest, 0.3 * jax.random.normal(wind_key, (STEPS,)))
    return distances.mean()


def new_policy(seed):
    """Its arrays, which evolve, and the rest of the model, which does not."""
    model = eqx.nn.MLP(3, "scalar", 20, 2, jnp.tanh, jnp.tanh, key=jax.random.key(seed))
    return eqx.partition(model, eqx.is_array)


def cost(weights, key):
    return episode_cost(eqx.combine(weights, new_policy(0)[1]), key)


def mean_cost(weights, key, episodes=BATCH):
    return jax.vmap(cost, (None, 0))(weights, jax.random.split(key, episodes)).mean()


def evolve(seed, generations):
    # There are no bounds. With "shared", all the policies of a generation meet the same wind.
    result = rdide_jax.run(
        cost,
        None,
        None,
        seed,
        x0=new_policy(seed)[0],
        step_size=STEP_SIZE,
        noisy="shared",
        config=rdide_jax.extended(BATCH),
        max_evaluations=BATCH * generations,
        history=True,
    )
    return result.x, result.history.fun


def open_es(seed, generations):
    """The peer, with the same shared wind. Its curve comes from episodes outside its budget."""
    first = new_policy(seed)[0]
    strategy = Open_ES(
        BATCH, first, optimizer=optax.adam(0.04), std_schedule=lambda _: PEERS_STEP_SIZE
    )
    settings = strategy.default_params

    def generation(state, key):
        asking, wind, testing = jax.random.split(key, 3)
        policies, state = strategy.ask(asking, state, settings)
        costs = jax.vmap(cost, (0, None))(policies, wind)
        state = strategy.tell(asking, policies, costs, state, settings)[0]
        return state, mean_cost(strategy.get_mean(state), testing)

    keys = jax.random.split(jax.random.key(seed), generations)
    state, curve = jax.lax.scan(generation, strategy.init(keys[0], first, settings), keys)
    return strategy.get_mean(state), curve


def main(generations=300, seeds=24, picture="evolve_policy.png"):
    figure, axes = pyplot.subplots(figsize=(6, 3.6), layout="constrained")
    test = jax.vmap(lambda weights: mean_cost(weights, jax.random.key(99), episodes=500))
    costs = {"untrained": test(jax.vmap(lambda seed: new_policy(seed)[0])(jnp.arange(seeds)))}
    for name, solve in (("rdide_jax", evolve), ("OpenES", open_es)):
        policies, curves = jax.vmap(solve, (0, None))(jnp.arange(seeds), generations)
        costs[name], episodes = test(policies), BATCH * np.arange(1, generations + 1)
        axes.plot(episodes, np.median(curves, axis=0), label=name)
        axes.fill_between(episodes, curves.min(axis=0), curves.max(axis=0), alpha=0.2)
    axes.set(xlabel="episodes", ylabel="cost of an episode")
    axes.legend(title=f"median and range of {seeds} seeds")
    figure.savefig(picture, dpi=110)
    pyplot.close(figure)
    for name, own in costs.items():
        balancing = f"{np.sum(own < BALANCED)} of {seeds} balance"
        print(f"{name:>9}: median cost {np.median(own):.3f} on 500 new episodes; {balancing}")
    print(f"The learning curves are in {picture}.")
    return costs


if __name__ == "__main__":
    main()

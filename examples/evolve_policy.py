"""Evolve the weights of an Equinox policy that swings a pendulum up in gusty wind."""

import equinox as eqx
import jax
import jax.numpy as jnp

import rdide_jax

STEPS, DT, MOST_TORQUE = 120, 0.05, 2.0


def episode_cost(policy, key):
    """The mean distance from upright, from 0 to 2. The motor is too weak to lift it in one go."""

    def advance(state, gust):
        angle, speed = state
        torque = MOST_TORQUE * policy(jnp.array([jnp.cos(angle), jnp.sin(angle), speed / 4]))
        speed = jnp.clip(speed + DT * (15 * jnp.sin(angle) + 3 * (torque + gust)), -8, 8)
        return (angle + DT * speed, speed), 1 - jnp.cos(angle)

    start_key, wind_key = jax.random.split(key)
    hanging = jnp.pi + 0.5 * jax.random.normal(start_key), jnp.zeros(())
    _, distances = jax.lax.scan(advance, hanging, 0.3 * jax.random.normal(wind_key, (STEPS,)))
    return distances.mean()


def main(budget=30_000):
    model = eqx.nn.MLP(3, "scalar", 6, 1, jnp.tanh, jnp.tanh, key=jax.random.key(0))
    weights, skeleton = eqx.partition(model, eqx.is_array)

    def cost(weights, key, episodes=4):
        policy = eqx.combine(weights, skeleton)
        return jax.vmap(lambda key: episode_cost(policy, key))(
            jax.random.split(key, episodes)
        ).mean()

    # A scalar on one side of the box stands for every weight.
    lower = jax.tree.map(lambda array: jnp.full_like(array, -4), weights)
    result = rdide_jax.run(
        cost, lower, 4.0, key=0, config=rdide_jax.extended(), noisy=True, max_evaluations=budget
    )

    # With noise, result.fun is a mean of fresh evaluations. New episodes check it.
    before, after = (float(cost(w, jax.random.key(1), episodes=500)) for w in (weights, result.x))
    print(f"{result.nfev:,} evaluations; the cost was estimated at {result.fun:.3f}")
    print(f"Cost on 500 new episodes: untrained {before:.3f}, evolved {after:.3f}")
    return before, after


if __name__ == "__main__":
    main()

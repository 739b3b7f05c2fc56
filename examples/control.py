"""Drive a car along a figure of eight by planning again at every step, from the last plan.

The whole episode is one `lax.scan`, and all the episodes are one `vmap`. The cross-entropy method
gets the same warm start and the same number of evaluations.
"""

import time

import jax
import jax.numpy as jnp
from jax import lax

import rdide_jax

HORIZON, STEPS, EVALUATIONS = 10, 80, 420
PLAN = HORIZON, 2  # the steering and the throttle at each step, from -1 to 1


def move(state, control):
    """A tenth of a second. Returns the new state, and what the step has cost."""
    x, y, heading, speed, clock = state
    speed += 0.3 * control[1]
    heading += 0.2 * speed * jnp.tan(0.7 * control[0])
    x, y, clock = (
        x + 0.1 * speed * jnp.cos(heading),
        y + 0.1 * speed * jnp.sin(heading),
        clock + 0.1,
    )
    miss = (x - 3 * jnp.sin(0.8 * clock)) ** 2 + (y - 1.5 * jnp.sin(1.6 * clock)) ** 2
    return jnp.stack([x, y, heading, speed, clock]), 10 * miss + 0.01 * control @ control


def cost(plan, state):
    return lax.scan(move, state, plan)[1].sum()


def with_rdide(plan, state, key):
    config = rdide_jax.extended(schedule=["quasi-newton"])  # one search compiles soonest
    options = {"args": (state,), "x0": plan, "config": config, "max_evaluations": EVALUATIONS}
    return rdide_jax.run(cost, -jnp.ones(PLAN), 1, key, **options).x


def with_cross_entropy(plan, state, key, samples=60, elites=8, spread=0.2):
    def refit(belief, key):
        mean, deviation = belief
        plans = jnp.clip(mean + deviation * jax.random.normal(key, (samples, *PLAN)), -1, 1)
        best = plans[jnp.argsort(jax.vmap(cost, (0, None))(plans, state))[:elites]]
        return (best.mean(axis=0), best.std(axis=0)), None

    keys = jax.random.split(key, EVALUATIONS // samples)
    return lax.scan(refit, (plan, jnp.full(PLAN, spread)), keys)[0][0]


def episode(planner, key):
    def act(carry, keys):
        state, plan = carry
        plan = planner(plan, state, keys[0])
        state, paid = move(state, plan[0])
        state = state.at[:2].add(0.01 * jax.random.normal(keys[1], (2,)))  # an unforeseen gust
        return (state, jnp.concatenate([plan[1:], plan[-1:]])), paid

    first = jnp.array([0, 0, jnp.pi / 4, 3.4, 0]), jnp.zeros(PLAN)
    return lax.scan(act, first, jax.random.split(key, (STEPS, 2)))[1].sum()


def main(episodes=64):
    keys, costs = jax.random.split(jax.random.key(1), episodes), {}
    for name, planner in {"rdide_jax": with_rdide, "cross-entropy": with_cross_entropy}.items():
        began = time.perf_counter()
        program = jax.jit(jax.vmap(lambda key, planner=planner: episode(planner, key)))
        program = program.lower(keys).compile()
        seconds, costs[name] = time.perf_counter() - began, program(keys)
        print(f"{name}: mean cost {costs[name].mean():.2f}, compiled in {seconds:.1f} s")
    lead = costs["cross-entropy"] - costs["rdide_jax"]
    print(f"rdide_jax costs less by {lead.mean():.2f} ± {lead.std(ddof=1) / episodes**0.5:.2f}")
    return lead


if __name__ == "__main__":
    main()

"""Optimisers as a user would write them, on public names alone."""

import jax
import jax.numpy as jnp

import rdide_jax


def hill_climber(size=8, shrink=0.8):
    def init(key, box, points, scores):
        blank = {"x": points[0], "score": (jnp.inf, jnp.inf), "step": (box[1] - box[0]) / 4}
        return tell(key, blank, points, scores)

    def ask(key, memory):
        steps = jax.random.normal(key, (size, len(memory["x"])), memory["x"].dtype)
        return memory["x"][None] + memory["step"][None] * steps, memory

    def tell(key, memory, points, scores):
        parts = zip(scores, memory["score"], strict=True)
        value, violation = (jnp.append(new, old) for new, old in parts)
        best = jnp.lexsort((value, violation))[0]
        return {
            "x": jnp.vstack([points, memory["x"]])[best],
            "score": (value[best], violation[best]),
            "step": memory["step"] * jnp.where(best < size, 1.1, shrink),
        }

    return rdide_jax.Solver(init, ask, tell, size)


def towards_the_mean(key, population, scores, scale):
    mean = population.mean(axis=0, keepdims=True)
    return population + scale * (mean - jax.random.permutation(key, population))

"""The inverse Hessian of L-BFGS: a diagonal, corrected by the last few steps.

The names and numbers are those of Nocedal and Wright, Numerical Optimization (2006), section 7.2.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from rdide_jax._jax.arithmetic import product
from rdide_jax._jax.pytree import select

# Set on bbob-largescale. Evaluations cost far more than a long memory does.
_STEPS_KEPT = 40


class Steps(NamedTuple):
    """One in each row, oldest first. Rows of zeros stand for none."""

    s: Array  # the change of the point
    y: Array  # and of the gradient


def no_steps(point: Array) -> Steps:
    return Steps(*jnp.zeros((2, _STEPS_KEPT, point.size), point.dtype))


def remember(steps: Steps, diagonal: Array, s: Array, y: Array) -> tuple[Steps, Array]:
    """Add a step that meets the curvature condition (6.7), and scale the diagonal by (7.20)."""
    sy, yhy = product(s, y), product(y, diagonal * y)
    longer = Steps(jnp.concatenate([steps.s[1:], s[None]]), jnp.concatenate([steps.y[1:], y[None]]))
    has_curvature = (sy > 0) & (yhy > 0) & jnp.isfinite(sy / yhy + 1 / sy)
    return select(has_curvature, (longer, diagonal * (sy / yhy)), (steps, diagonal))


def times_inverse(steps: Steps, diagonal: Array, vector: Array) -> Array:
    """Multiply `vector` by the inverse Hessian, with the two loops of Algorithm 7.4."""
    sy = (steps.s * steps.y).sum(axis=1)
    rhos = jnp.where(sy > 0, 1 / sy, 0)

    def first_loop(q: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        s, y, rho = row
        alpha = rho * product(s, q)
        return q - alpha * y, alpha

    def second_loop(r: Array, row: tuple[Array, ...]) -> tuple[Array, None]:
        s, y, rho, alpha = row
        beta = rho * product(y, r)
        return r + (alpha - beta) * s, None

    q, alphas = lax.scan(first_loop, vector, (*steps, rhos), reverse=True)
    return lax.scan(second_loop, diagonal * q, (*steps, rhos, alphas))[0]

"""The inverse Hessian of L-BFGS (Nocedal 1980): a diagonal, corrected by the last few steps."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from rdide_jax._base.arithmetic import product
from rdide_jax._base.pytree import select

# Set on bbob-largescale. Evaluations cost far more than a long memory does.
_STEPS_KEPT = 40


class Steps(NamedTuple):
    """One in each row, oldest first. Rows of zeros stand for none."""

    ways: Array
    turns: Array  # how the gradient changed along each


def no_steps(point: Array) -> Steps:
    return Steps(*jnp.zeros((2, _STEPS_KEPT, point.size), point.dtype))


def remember(steps: Steps, diagonal: Array, way: Array, turn: Array) -> tuple[Steps, Array]:
    """With one more step, and the diagonal scaled to the curvature that it met."""
    bend, squared_change = product(way, turn), product(turn, diagonal * turn)
    longer = Steps(
        *(
            jnp.concatenate([old[1:], new[None]])
            for old, new in zip(steps, (way, turn), strict=True)
        )
    )
    sound = (bend > 0) & (squared_change > 0) & jnp.isfinite(bend / squared_change + 1 / bend)
    return select(sound, (longer, diagonal * (bend / squared_change)), (steps, diagonal))


def times_inverse(steps: Steps, diagonal: Array, vector: Array) -> Array:
    bends = (steps.ways * steps.turns).sum(axis=1)
    weights = jnp.where(bends > 0, 1 / bends, 0)

    def take_out(vector: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        way, turn, weight = row
        share = weight * product(way, vector)
        return vector - share * turn, share

    def put_back(vector: Array, row: tuple[Array, ...]) -> tuple[Array, None]:
        way, turn, weight, share = row
        return vector + (share - weight * product(turn, vector)) * way, None

    vector, shares = lax.scan(take_out, vector, (*steps, weights), reverse=True)
    return lax.scan(put_back, diagonal * vector, (*steps, weights, shares))[0]

"""Descent in a box by an Optax optimiser, with exactly one evaluation for each iteration.

The optimiser sees a problem without units: the box is 2 wide, and the objective bends along its
first gradient as `x**2` does. A step that is refused is halved here, and not by the optimiser's
line search, which could neither be counted nor held inside the constraints.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rdide_jax._algorithms.local_model import open_part
from rdide_jax._jax.arithmetic import ordered_sum
from rdide_jax._jax.pytree import select
from rdide_jax._problem.space import Box
from rdide_jax._run.polish.descent import Found, Iterate, Probe

_HALVINGS = 30  # of a step, before its direction is given up
_IDLE_STEPS = 1000  # in a row that go nowhere, as in a warm-up, before the walk ends


class _Here(NamedTuple):
    point: Array
    value: Array
    gradient: Array  # for each half-width


class _Walk(NamedTuple):
    here: _Here
    scale: Array
    step: Array
    optimiser_state: Any
    steps_taken: Array  # since the optimiser's state was new
    halvings: Array
    idle: Array


def descend(
    probe: Probe, start: Found, box: Box, half: Array, choice: Any
) -> tuple[Iterate, _Walk]:
    """`choice` is an Optax optimiser, or True for L-BFGS."""
    import optax  # here, because importing it takes longer than many runs

    optimiser = optax.with_extra_args_support(
        optax.lbfgs(linesearch=None) if choice is True else choice
    )
    dtype, value = start.point.dtype, start.score.value
    here = _Here(start.point, value, jnp.zeros(half.shape, value.dtype))
    new_state, has_line_search = _first_state(optimiser, here, half)
    # An optimiser with a line search expects to descend; one like Adam may climb for a while.
    descends = choice is True or has_line_search
    feeler = float(np.finfo(dtype).eps) ** (1 / 3)

    def iterate(walk: _Walk, evaluations: Array) -> tuple[_Walk, Found, Array]:
        found, slopes = probe(jnp.clip(walk.here.point + walk.step, *box))
        gradient = -open_part(-slopes.gradient, found.point, box) * half.astype(value.dtype)
        there = _Here(found.point, slopes.value, gradient)
        # The first evaluation finds the gradient, and the second how fast it changes.
        first, second = evaluations == 0, evaluations == 1
        scale = jnp.where(second, _scale(walk.here, there, half), walk.scale)
        still = (there.point == walk.here.point).all()
        stuck = (
            ~first
            & ~second
            & ((walk.halvings >= _HALVINGS) | (still & (descends | (walk.halvings > 0))))
        )
        limit = walk.here.value if descends else jnp.inf
        taken = first | (~second & ~stuck & (found.score.feasible_value < limit))
        here = select(taken, there, walk.here)
        # When stuck, the optimiser starts afresh. If that led nowhere either, the walk ends.
        memory = select(stuck, new_state, walk.optimiser_state)
        update, memory, _ = _update(optimiser, memory, here, scale, half)
        turn, steepest = (taken & ~first) | stuck | second, jnp.abs(gradient).max()
        step = jnp.where(turn, open_part(update * half, here.point, box), walk.step / 2)
        downhill = (-feeler * gradient / jnp.where(steepest > 0, steepest, 1)).astype(dtype) * half
        moved = _Walk(
            here=here,
            scale=scale,
            step=jnp.where(first, downhill, step),
            optimiser_state=select(turn, memory, walk.optimiser_state),
            steps_taken=jnp.where(first | stuck, 0, walk.steps_taken + taken.astype(jnp.int32)),
            halvings=jnp.where(turn | first, 0, walk.halvings + 1),
            idle=jnp.where(still, walk.idle + 1, 0),
        )
        ended = (
            (here.gradient == 0).all()
            | (stuck & (walk.steps_taken == 0))
            | (moved.idle > _IDLE_STEPS)
        )
        return moved, found, ended

    zero = jnp.int32(0)
    walk = _Walk(here, jnp.ones_like(value), jnp.zeros_like(half), new_state, zero, zero, zero)
    return iterate, walk


def _scale(here: _Here, there: _Here, half: Array) -> Array:
    """The factor that gives the objective a curvature of 2, and no slope steeper than 4."""
    way = ((there.point - here.point) / jnp.where(half > 0, half, 1)).astype(here.value.dtype)
    bend = ordered_sum(way * (there.gradient - here.gradient)) / ordered_sum(way * way)
    least = jnp.abs(here.gradient).max() / 2
    return 2 / jnp.where(bend > least, bend, jnp.where(least > 0, least, 2))


def _first_state(optimiser: Any, here: _Here, half: Array) -> tuple[Any, bool]:
    try:
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            state = optimiser.init(here.point)
        return state, _update(optimiser, state, here, jnp.ones_like(here.value), half)[2]
    except (TypeError, ValueError, AttributeError, KeyError) as error:
        raise ValueError(
            "polish cannot drive this optimiser. It must work on one flat vector, and need no more "
            f"than the value and its gradient; it raised {error!r}."
        ) from error


def _update(
    optimiser: Any, optimiser_state: Any, here: _Here, scale: Array, half: Array
) -> tuple[Array, Any, bool]:
    """The optimiser's step and next state, and whether it has a line search."""
    calls, dtype = [], here.point.dtype
    value, gradient = ((part * scale).astype(dtype) for part in here[1:])

    def accept_at_once(point: Array) -> Array:
        calls.append(point.shape)
        return 0 * point.sum() + jnp.finfo(dtype).min / 4

    # Optax mixes dtypes, which must not fail for a user who has made promotion strict.
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        update, following = optimiser.update(
            gradient,
            optimiser_state,
            here.point / jnp.where(half > 0, half, 1),
            value=value,
            grad=gradient,
            value_fn=accept_at_once,
        )
    following = jax.tree.map(
        lambda new, old: jnp.asarray(new).astype(jnp.result_type(old)), following, optimiser_state
    )
    return update.astype(dtype), following, bool(calls)

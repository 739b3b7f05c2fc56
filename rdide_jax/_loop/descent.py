"""Descent in a box by an Optax optimiser, with exactly one evaluation for each iteration.

The optimiser proposes each step. A step that is refused is halved here, and not by the
optimiser's line search, which could neither be counted nor held inside the constraints.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from rdide_jax._algorithm.operators import Box
from rdide_jax._base.lanes import max_over_lanes
from rdide_jax._base.pytree import select
from rdide_jax._base.ranking import Score, no_worse

_HALVINGS = 30  # of a step, before its direction is given up


class Probe(NamedTuple):
    point: Array
    score: Score
    gradient: Array


class _Walk(NamedTuple):
    here: Probe
    best: Probe
    step: Array
    optimiser_state: Any
    steps_taken: Array  # since the optimiser's state was new
    halvings: Array
    evaluations: Array
    moving: Array


def descend(
    probe: Callable[[Array], Probe],
    start: Probe,
    box: Box,
    choice: Any,
    may_go_on: Callable[[Score, Array], Array],
) -> tuple[Probe, Array]:
    """The best point seen, and the evaluations spent.

    Args:
        start: its gradient is not used; the first evaluation finds it.
        choice: an Optax optimiser, or True for L-BFGS.
        may_go_on: takes the best score and the evaluations so far.
    """
    import optax  # here, because importing it takes longer than many runs

    optimiser = optax.with_extra_args_support(
        optax.lbfgs(linesearch=None) if choice is True else choice
    )
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        new_optimiser_state = optimiser.init(start.point)
    # An optimiser with a line search expects to descend; one like Adam may climb for a while.
    descends = choice is True or _update(optimiser, new_optimiser_state, start)[2]

    def iterate(walk: _Walk) -> _Walk:
        there = probe(jnp.clip(walk.here.point + walk.step, *box))
        there = there._replace(gradient=-_open_part(-there.gradient, there.point, box))
        first = walk.evaluations == 0
        stuck = ~first & ((there.point == walk.here.point).all() | (walk.halvings >= _HALVINGS))
        limit = walk.here.score.value if descends else jnp.inf
        taken = first | (~stuck & (there.score.feasible_value < limit))
        here = select(taken, there, walk.here)
        # When stuck, the optimiser starts afresh. If that led nowhere either, the walk ends.
        memory = select(stuck, new_optimiser_state, walk.optimiser_state)
        update, memory, _ = _update(optimiser, memory, here)
        ended = (here.gradient == 0).all() | (stuck & (walk.steps_taken == 0))
        turn = taken | stuck
        best = select(no_worse(walk.best.score, there.score), walk.best, there)
        moved = _Walk(
            here=here,
            best=best,
            step=jnp.where(turn, _open_part(update, here.point, box), walk.step / 2),
            optimiser_state=select(turn, memory, walk.optimiser_state),
            steps_taken=jnp.where(first | stuck, 0, walk.steps_taken + taken.astype(jnp.int32)),
            halvings=jnp.where(turn, 0, walk.halvings + 1),
            evaluations=walk.evaluations + 1,
            moving=~ended & may_go_on(best.score, walk.evaluations + 1),
        )
        return select(walk.moving, moved, walk)

    zero, no_step = jnp.int32(0), jnp.zeros_like(start.point)
    moving = (box[0] < box[1]).any() & may_go_on(start.score, zero)
    walk = _Walk(start, start, no_step, new_optimiser_state, zero, zero, zero, moving)
    walk = lax.while_loop(lambda walk: max_over_lanes(walk.moving), iterate, walk)
    return walk.best, walk.evaluations


def _open_part(direction: Array, point: Array, box: Box) -> Array:
    """`direction`, without the components that push against a bound or are not finite."""
    has_room = jnp.where(direction < 0, point > box[0], point < box[1])
    return jnp.where(has_room & jnp.isfinite(direction), direction, 0)


def _update(optimiser: Any, optimiser_state: Any, here: Probe) -> tuple[Array, Any, bool]:
    """The optimiser's step and next state, and whether it has a line search."""
    calls = []
    value = here.score.value.astype(here.point.dtype)

    def accept_at_once(point: Array) -> Array:
        calls.append(point.shape)
        return 0 * point.sum() + jnp.finfo(value.dtype).min / 4

    # Optax mixes dtypes, which must not fail for a user who has made promotion strict.
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        update, following = optimiser.update(
            here.gradient,
            optimiser_state,
            here.point,
            value=value,
            grad=here.gradient,
            value_fn=accept_at_once,
        )
    following = jax.tree.map(
        lambda new, old: jnp.asarray(new).astype(jnp.result_type(old)), following, optimiser_state
    )
    return update.astype(here.point.dtype), following, bool(calls)

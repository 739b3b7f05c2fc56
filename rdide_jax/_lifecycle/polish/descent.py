"""Descent by the local model, with exactly one evaluation for each iteration."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from rdide_jax._base.lanes import max_over_lanes
from rdide_jax._base.pytree import PyTree, T, select
from rdide_jax._base.ranking import Score, no_worse
from rdide_jax._domain.space import Box
from rdide_jax._solvers.newton import local_model
from rdide_jax._solvers.newton.local_model import Model, Slopes

_SHORTEST = 1e-10  # share of a step, below which its direction is given up


class Found(NamedTuple):
    point: Array
    score: Score
    aux: PyTree


Probe = Callable[[Array], tuple[Found, Slopes]]
MayGoOn = Callable[[Score, Array], Array]  # of the best score, and the evaluations so far


def walk_while(
    iterate: Callable[[T, Array], tuple[T, Found, Array]],
    first: T,
    start: Found,
    may_go_on: MayGoOn,
) -> tuple[Found, Array]:
    """The best point seen, and the evaluations spent.

    `iterate(walk, evaluations)` evaluates once, and also returns what it found and if it has ended.
    """

    def once(carry: tuple[T, Found, Array, Array]) -> tuple[T, Found, Array, Array]:
        walk, best, evaluations, moving = carry
        walk, found, ended = iterate(walk, evaluations)
        best = select(no_worse(best.score, found.score), best, found)
        goes_on = ~ended & may_go_on(best.score, evaluations + 1)
        return select(moving, (walk, best, evaluations + 1, goes_on), carry)

    carry = first, start, jnp.int32(0), may_go_on(start.score, jnp.int32(0))
    return lax.while_loop(lambda carry: max_over_lanes(carry[3]), once, carry)[1:3]


class _Walk(NamedTuple):
    model: Model
    length: Array  # of the next trial, in planned steps; 0 starts afresh where the model is
    steps: Array  # taken since then


def descend(
    probe: Probe, form: Slopes, start: Found, box: Box, half: Array, may_go_on: MayGoOn
) -> tuple[Found, Array]:
    def iterate(walk: _Walk, evaluations: Array) -> tuple[_Walk, Found, Array]:
        model, length, afresh = walk.model, walk.length, walk.length == 0
        found, there = probe(local_model.along(model, length[None], box)[0])
        limits = None if there.limits is None else there.limits[None]
        worse = local_model.merit(model, there.value[None], limits)[0]
        taken = afresh | (worse < 1e-4 * length * model.slope)
        # The first step's length was a guess, and the one that worked is a better one.
        guessed = jnp.where((walk.steps == 0) & ~afresh, length, 1)
        trusted = select(afresh, model, local_model.trusted(model, length == 1))
        moved = local_model.move(
            replace(
                trusted,
                inverse=guessed * model.inverse,
                guess=guessed * model.guess,
                step=guessed * model.step,
            ),
            there,
            box,
            half,
            afresh,
        )
        shorter = jnp.clip(local_model.best_length(model, length, worse), length / 10, length / 2)
        stuck = jnp.where(
            taken,
            local_model.is_flat(moved),
            (length < _SHORTEST) | (there.point == model.point).all(),
        )
        steps = jnp.where(afresh, 0, walk.steps + taken.astype(jnp.int32))
        length = jnp.where(stuck, 0, jnp.where(taken, 1, jnp.nan_to_num(shorter)))
        # If a fresh start led nowhere either, the walk ends.
        return _Walk(select(taken, moved, model), length, steps), found, stuck & (steps == 0)

    model = local_model.blank(
        start.point, start.score.value, 0 if form.limits is None else form.limits.size
    )
    return walk_while(iterate, _Walk(model, model.slope, jnp.int32(0)), start, may_go_on)

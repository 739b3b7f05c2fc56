"""Descent by the local model, with exactly one evaluation for each iteration."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from rdide_jax._algorithms import local_model
from rdide_jax._algorithms.local_model import Model, Slopes
from rdide_jax._jax.pytree import PyTree, select
from rdide_jax._numerics.ranking import Score
from rdide_jax._problem.space import Box

_SHORTEST = 1e-10  # share of a step, below which its direction is given up


class Found(NamedTuple):
    point: Array
    score: Score
    aux: PyTree


Probe = Callable[[Array], tuple[Found, Slopes]]
# `iterate(walk, evaluations)` evaluates once, and returns the walk, its find, and if it has ended.
Iterate = Callable[[Any, Array], tuple[Any, Found, Array]]


class _Walk(NamedTuple):
    model: Model
    length: Array  # of the next trial, in planned steps; 0 starts afresh where the model is
    steps: Array  # taken since then


def descend(
    probe: Probe, form: Slopes, start: Found, box: Box, half: Array
) -> tuple[Iterate, _Walk]:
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
    return iterate, _Walk(model, model.slope, jnp.int32(0))

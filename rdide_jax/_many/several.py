"""The objectives of several problems, in one program."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from rdide_jax._jax.pytree import pytree, static
from rdide_jax._problem.objective import CHEAP, Objective
from rdide_jax._problem.outcome import Outcome


@pytree
class OneOf:
    """`which` is the same for all runs in lockstep, so only that objective is evaluated."""

    which: Any
    objectives: list[Objective]

    @property
    def dtype(self) -> np.dtype:
        return self.objectives[0].dtype

    @property
    def is_cheap(self) -> bool:
        return False  # a switch makes the host wait

    @property
    def calls_back(self) -> bool:
        return any(objective.calls_back for objective in self.objectives)

    @property
    def noisy(self) -> bool:
        return any(objective.noisy for objective in self.objectives)

    @property
    def shares_keys(self) -> Any:
        shares = [objective.shares_keys for objective in self.objectives]
        return any(shares) and jnp.array(shares)[self.which]

    @property
    def is_vectorized(self) -> bool:
        return any(objective.is_vectorized for objective in self.objectives)

    def __call__(self, points: Array, noise: Array, smooth: bool = False) -> Outcome:
        branches = [partial(objective, smooth=smooth) for objective in self.objectives]
        return lax.switch(self.which, branches, points, noise)


@pytree
class SideBySide(OneOf):
    """For a `vmap` over problems, in which each objective is evaluated on its own slice of lanes.

    That `vmap` maps `which` and `row`, but not the objectives. It has `counts` problems of each
    objective, in their order. It has no derivatives.
    """

    row: Any  # of this problem, among those of its objective
    counts: tuple[int, ...] = static()
    # For each leaf of each objective, whether it has a leading axis with those rows.
    stacked: tuple[tuple[bool, ...], ...] = static()

    @property
    def is_cheap(self) -> bool:
        operations = [objective.work.operations for objective in self.objectives]
        mean = float(np.average(operations, weights=self.counts))
        return mean <= CHEAP * self.objectives[0].layout.size

    def alone(self) -> OneOf:
        """Give the evaluator of one problem, outside that `vmap`."""
        rows = (jnp.minimum(self.row, count - 1) for count in self.counts)
        return OneOf(self.which, list(map(_at_row, self.objectives, self.stacked, rows)))

    def __call__(self, points: Array, noise: Array, smooth: bool = False) -> Outcome:
        return _evaluate(self, points, noise)


def _at_row(objective: Objective, stacked: tuple[bool, ...], row: Array) -> Objective:
    leaves, structure = jax.tree.flatten(objective)
    pairs = zip(leaves, stacked, strict=True)
    return jax.tree.unflatten(structure, [leaf[row] if has else leaf for leaf, has in pairs])


@custom_vmap
@jax.jit  # each of these is traced once, however often a loop around it is
def _evaluate(several: SideBySide, points: Array, noise: Array) -> Outcome:
    return several.alone()(points, noise)


@_evaluate.def_vmap
def _(lanes: int, in_batched: list[Any], several: SideBySide, *given: Array) -> tuple[Outcome, Any]:
    points, noise = (
        array if is_batched else jnp.broadcast_to(array, (lanes, *array.shape))
        for array, is_batched in zip(given, in_batched[1:], strict=True)
    )
    outcome = _in_slices(replace(several, which=None, row=None), points, noise)
    return outcome, jax.tree.map(lambda _: True, outcome)


@jax.jit
def _in_slices(several: SideBySide, points: Array, noise: Array) -> Outcome:
    parts, first = [], 0
    for objective, stacked, count in zip(
        several.objectives, several.stacked, several.counts, strict=True
    ):
        axes = jax.tree.unflatten(
            jax.tree.structure(objective), [0 if has else None for has in stacked]
        )
        own, first = slice(first, first + count), first + count
        parts.append(jax.vmap(Objective.__call__, (axes, 0, 0))(objective, points[own], noise[own]))
    return jax.tree.map(lambda *slices: jnp.concatenate(slices), *parts)

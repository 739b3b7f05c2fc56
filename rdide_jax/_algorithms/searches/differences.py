"""Derivatives from a round of probes, which may span several batches.

Probe 0 is the point itself. Probes 1 to D each move one variable, and D + 1 to 2 D move it the
other way. Whichever of the two have been evaluated, and are finite, give the slope. In a fit, a
probe also moves the later variables; see `valleys.py`.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from rdide_jax._algorithms.local_model import Model
from rdide_jax._algorithms.searches import valleys
from rdide_jax._jax.arithmetic import product
from rdide_jax._jax.barriers import barrier
from rdide_jax._numerics.triangular import solve_upper
from rdide_jax._problem.space import Box

# Set on `benchmarks.quality`. The least distances are shares of the textbook ones, which are the
# square root of the precision for one-sided differences, and its cube root for central ones.
_LEAST_ONE_SIDED, _LEAST_CENTRAL = 1 / 4, 1 / 10
_WIDEST = 1000  # times the least distance
_CENTRAL_WIDENING = 16
_LEAST_ULPS = 8  # so that a probe differs from the point however large that is


class Stencil(NamedTuple):
    point: Array
    first: Array  # each variable's value in its first probe
    second: Array
    skew: Array | None = None  # (D, D), how far each later variable moves with it


def stencil(
    point: Array,
    model: Model,
    reach: Array,
    central: Array,
    fineness: Array,
    roughness: Array,
    box: Box,
    half: Array,
    follows_valleys: bool,
) -> Stencil:
    """Probes at least `reach` half-widths away, and at `fineness` times what rounding suggests.

    A rough objective is like one with fewer digits, so its `roughness` is another precision.
    """
    eps = float(np.finfo(point.dtype).eps)
    valley = valleys.valley_at(point, model, half) if follows_valleys else None
    half = half if valley is None else valley.sizes
    diagonal = model.inverse if model.inverse.ndim == 1 else jnp.diag(model.inverse)
    # At this distance the curvature changes the value by about its rounding.
    rounding = np.finfo(model.value.dtype).eps * jnp.abs(model.value) * model.scale
    felt = 2 * jnp.sqrt(jnp.nan_to_num(rounding.astype(point.dtype) * jnp.abs(diagonal)))
    least = jnp.where(central, _LEAST_CENTRAL * eps ** (1 / 3), _LEAST_ONE_SIDED * eps**0.5).astype(
        point.dtype
    )
    distance = jnp.clip(
        jnp.where(central, _CENTRAL_WIDENING * felt, felt), least * half, _WIDEST * least * half
    )
    distance = jnp.maximum(fineness * distance, reach * half)
    rough = roughness.astype(point.dtype)
    clear = jnp.where(central, _LEAST_CENTRAL * rough ** (1 / 3), _LEAST_ONE_SIDED * rough**0.5)
    distance = jnp.maximum(distance, clear * half)
    if valley is not None:
        distance = valleys.stretched(valley, distance, jnp.maximum(rough, eps))
    distance = jnp.maximum(distance, _LEAST_ULPS * eps * jnp.abs(point))
    distance = jnp.minimum(distance, (box[1] - box[0]) / 4)
    offset = jnp.where(point + distance <= box[1], distance, -distance)
    mirrored = (point - offset >= box[0]) & (point - offset <= box[1])
    second = jnp.where(mirrored, point - offset, point + 2 * offset)
    first, second = barrier(point + offset), barrier(jnp.clip(second, *box))
    if valley is None:
        return Stencil(point, first, second)
    ends = (
        point[None, None]
        + jnp.stack([first - point, second - point])[..., None] * valley.ways[None]
    )
    inside = ((ends >= box[0][None, None]) & (ends <= box[1][None, None])).all(axis=0)
    return Stencil(point, first, second, jnp.triu(jnp.where(inside, valley.ways, 0), 1))


def probes(stencil: Stencil, numbers: Array) -> Array:
    dimension, numbers = stencil.point.size, numbers[:, None]
    axes = jnp.arange(1, dimension + 1, dtype=numbers.dtype)[None]
    others = jnp.where(numbers == axes + dimension, stencil.second[None], stencil.point[None])
    points = jnp.where(numbers == axes, stencil.first[None], others)
    if stencil.skew is None:
        return points
    return points + product(points - stencil.point[None], stencil.skew)


def derivatives(stencil: Stencil, table: Array, count: Array | int) -> tuple[Array, Array]:
    """Slopes and curvatures, (D, N), of a table with a row for each probe, `count` of them done."""
    slopes, curvature = _along_probes(stencil, table, count)
    if stencil.skew is not None:
        slopes = solve_upper(stencil.skew.astype(slopes.dtype), slopes, unit_diagonal=True)
    return slopes, curvature


def _along_probes(stencil: Stencil, table: Array, count: Array | int) -> tuple[Array, Array]:
    dimension = stencil.point.size
    near, far = (
        (end - stencil.point).astype(table.dtype)[:, None]
        for end in (stencil.first, stencil.second)
    )
    first = (table[1 : dimension + 1] - table[:1]) / near
    if len(table) <= 2 * dimension:
        return jnp.where(jnp.isfinite(first), first, 0), jnp.zeros_like(first)
    second = (table[dimension + 1 : 2 * dimension + 1] - table[:1]) / far
    done = (jnp.arange(dimension, dtype=jnp.int32) + dimension + 1 < count)[:, None]
    has_first, has_second = jnp.isfinite(first), done & jnp.isfinite(second)
    curvature = 2 * (first - second) / (near - far)
    curvature = jnp.where(has_first & has_second & jnp.isfinite(curvature), curvature, 0)
    return jnp.where(
        has_first, first - curvature * near / 2, jnp.where(has_second, second, 0)
    ), curvature

"""How rough the objective is: a solver's jitter, rounding to few digits, or steps.

The last points of each drawn batch lie close together on a line. Along a smooth function, each
order of their differences is far smaller than the one before. Along a rough one they stop falling,
at the size of the noise. This is the idea of ECnoise (Moré and Wild 2011), with only four points.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from rdide_jax._algorithms.searches import integers
from rdide_jax._algorithms.searches.interface import Batch, View
from rdide_jax._numerics.ranking import Score, ranks

LINE = 4  # points, of which the first is an ordinary uniform one
UNKNOWN = -1.0

# Set on `benchmarks.quality`, `benchmarks.fits` and `benchmarks.tuning`.
_HAIR = 0.25  # of a half-width, times the cube root of the precision
_STILL_FALLING = 0.1  # a third difference below this share of the second belongs to a smooth curve
_ROUNDING = 100  # times the precision. So much noise is what the searches allow for in any case
_OTHERS = 7  # points that show how much the values vary. More would cost an accelerator launches
_PLATEAU = 1e-2  # the roughness of values that do not change along the line, but do elsewhere


def with_line(points: Array, view: View) -> Array:
    """`points`, of which the last now lead from the one before them towards the centre."""
    start, (lower, upper) = points[-LINE], view.window
    spacing = _spacing(view) * view.half
    step = jnp.where(start > (lower + upper) / 2, -spacing, spacing)
    # Steps of unlike sizes, so that they do not cancel in a function of the variables' sum.
    step *= 1 / jnp.arange(1, view.dimension + 1, dtype=points.dtype) ** 0.5
    place = (jnp.arange(view.size, dtype=points.dtype) - (view.size - LINE))[:, None]
    line = start[None] + place * jnp.where(_is_continuous(view), step, 0)[None]
    return jnp.where((place > 0) & _is_continuous(view).any(), line, points)


def without_line(scores: Score, view: View) -> Score:
    """The line's points are nearly one, so all but its first rank last for a search that begins."""
    copy = (jnp.arange(view.size, dtype=jnp.int32) > view.size - LINE) & _is_continuous(view).any()
    violation = None if scores.violation is None else jnp.where(copy, jnp.inf, scores.violation)
    return Score(jnp.where(copy, jnp.nan, scores.value), violation)


def updated(level: Array, batch: Batch, view: View) -> Array:
    """The noise as a share of how much the values vary over the box; 0 if they are smooth.

    A rougher finding counts at once, and a smoother one by half, since noise can hide by chance.
    """
    found = _measured(batch, view).astype(level.dtype)
    floor = _ROUNDING * _precision(level.dtype)
    blended = jnp.maximum(found, jnp.sqrt(jnp.maximum(level, 0) * jnp.maximum(found, floor / 4)))
    return jnp.where(found >= 0, jnp.where(blended > floor, blended, 0), level)


def _measured(batch: Batch, view: View) -> Array:
    table = batch.scores.value[:, None] if batch.residuals is None else batch.residuals
    first, line = table[-LINE], table[-LINE:] - table[-LINE][None]
    second = jnp.abs(line[3] - line[2] - line[1]).max()
    third = jnp.abs(line[3] - 3 * (line[2] - line[1])).max()
    others = table[-LINE - _OTHERS : 1 - LINE]
    size, scale = jnp.abs(first).max(), _usual_distance(others, first)
    if batch.residuals is not None:
        scale = jnp.fmin(scale, size)  # a model that overflows elsewhere must not hide the noise
    # The third difference adds up the noise of four values, with weights whose squares sum to 20.
    noise, rounding = third / math.sqrt(20), _ROUNDING * _precision(table.dtype) * size
    noise = jnp.where((third > _STILL_FALLING * second) & (noise > rounding), noise, 0)
    if table.dtype != jnp.float32:
        # Values that were rounded to float32 can lie on a line by chance, but end in zeros.
        narrow = (table[-LINE:].astype(jnp.float32).astype(table.dtype) == table[-LINE:]).all()
        noise = jnp.maximum(noise, jnp.where(narrow, _precision(jnp.float32) / 4 * size, 0))
    # Equal values are a plateau only if the dtype could have shown a change.
    is_flat = (line == 0).all() & (scale * _spacing(view) > rounding)
    if batch.residuals is not None:
        # Where a far point has the very same residuals, the model has died out. That is no step.
        is_flat &= ~(others[:-1] == first[None]).all(axis=1).any()
    level = jnp.where(is_flat, _PLATEAU, jnp.minimum(noise / scale, 1))
    # There is no line if nothing is continuous, if rounding swallows it, or in an older checkpoint.
    length = jnp.abs(batch.points[-1] - batch.points[-LINE])
    is_line = (length > 0).any() & (length <= LINE * _spacing(view) * view.half).all()
    known = jnp.isfinite(third) & jnp.isfinite(scale) & is_line
    return jnp.where(known, level, UNKNOWN)


def _usual_distance(rows: Array, own: Array) -> Array:
    """The median distance from `own` to the other finite rows; NaN if there is none."""
    gaps = jnp.abs(rows - own[None]).max(axis=1)
    gaps = jnp.where(gaps > 0, gaps, jnp.nan)
    middle = ranks(Score(gaps, None)) == jnp.isfinite(gaps).sum(dtype=jnp.uint32) // 2
    return jnp.where(middle, gaps, 0).sum()


def _precision(dtype: Any) -> float:
    return float(np.finfo(dtype).eps)


def _spacing(view: View) -> float:
    return _HAIR * _precision(view.record.dtype) ** (1 / 3)


def _is_continuous(view: View) -> Array:
    return integers.where_whole(view, jnp.zeros(view.dimension, bool), view.half > 0)

"""Checks on `step_size`, and the far but finite bounds that stand in for infinite ones."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from rdide_jax._base.pytree import PyTree
from rdide_jax._domain.layout import Layout, array_module, cast, first_failure
from rdide_jax._domain.space import Spread

# In step sizes, as a power of the largest float. Sums of the squares of such numbers stay finite.
_FARTHEST = 0.3
_LEAST_ULPS = 8  # a smaller step would be lost in the rounding of x0


def read_step_size(layout: Layout, step_size: PyTree, points: Any) -> tuple[Any, Any]:
    """One step for each variable, or None, and whether traced ones are valid."""
    if step_size is None:
        return None, True
    steps = layout.flatten(layout.leaves_like("step_size", step_size), layout.dtype)
    if points is None:
        raise ValueError(
            f"step_size is the first spread around x0, but {layout.variable_name(0)} has no x0. "
            "Pass x0 too."
        )
    valid = (steps > 0) & (steps < np.inf)
    if (index := first_failure(valid)) is not None:
        raise ValueError(
            f"{layout.variable_name(index)} has step_size={steps[index]!s}. It must be positive "
            f"and finite in {layout.dtype}."
        )
    return steps, valid.all()


def with_finite_bounds(
    layout: Layout, low: Any, high: Any, points: Any, steps: Any, whole: Any, scaled: Any
) -> tuple[Any, Any, Spread]:
    """The bounds, with the infinite ones far from all the `points`, and the spread of the first."""
    xp, info = array_module(low, high, points, steps, whole, scaled), np.finfo(layout.dtype)
    whole, scaled = (np.False_ if mask is None else mask for mask in (whole, scaled))
    # Each leaf must hold its values in its own dtype, and an integer must stay exact.
    most = layout.flatten([float(jnp.finfo(dtype).max) for dtype in layout.dtypes], layout.dtype)
    most = xp.where(whole, xp.minimum(most, 2.0**info.nmant), most)
    far, least, greatest = float(info.max) ** _FARTHEST, points.min(axis=0), points.max(axis=0)
    steps = xp.maximum(steps, _LEAST_ULPS * info.eps * xp.abs(points[0]))
    steps = xp.where(whole, xp.maximum(steps, 1), steps)  # or no other whole number would be tried
    with np.errstate(over="ignore"):
        below = xp.where(scaled, xp.maximum(least / far, info.tiny), least - far * steps)
        above = xp.where(scaled, greatest * far, greatest + far * steps)
    no_low, no_high = (low == -np.inf) | (scaled & (low == 0)), high == np.inf
    low = xp.where(no_low, xp.maximum(below, -most), low)
    high = xp.where(no_high, xp.minimum(above, most), high)
    low, high, steps = (cast(part, layout.dtype) for part in (low, high, steps))
    return low, high, Spread(points[0], steps, no_low | no_high)

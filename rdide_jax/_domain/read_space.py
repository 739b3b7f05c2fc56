"""Checks on the bounds, the masks and x0. A concrete fault raises; a traced one gives a flag."""

from typing import Any

import numpy as np

from rdide_jax._base.pytree import PyTree
from rdide_jax._domain.layout import Layout, array_module, cast, first_failure, leaf_paths
from rdide_jax._domain.masks import read_mask
from rdide_jax._domain.read_spread import with_finite_bounds
from rdide_jax._domain.space import LogScale, Space


def read_space(
    layout: Layout, low: Any, high: Any, masks: tuple[PyTree, ...], points: Any, steps: Any
) -> tuple[Space, Any]:
    """The space of these flat bounds, and whether traced bounds are valid.

    `masks` are the arguments integer, categorical and log. `points` and `steps` are flat, or None.
    """
    integer, categorical, log = masks
    whole = read_mask(layout, "integer", integer)
    choices = read_mask(layout, "categorical", categorical)
    scaled = read_mask(layout, "log", log)
    xp = array_module(low, high, whole, choices, scaled, points, steps)
    lower, upper, spread, checks = low, high, None, []
    if choices is not None:
        whole = choices if whole is None else xp.logical_or(whole, choices)
        finite = xp.isfinite(low) & xp.isfinite(high)
        checks.append((finite | ~choices, "It is categorical, so both must be finite."))
    if steps is not None:
        if scaled is not None:
            checks.append(
                (~scaled | (points > 0).all(axis=0), "It is in log, so x0 must be above 0.")
            )
        lower, upper, spread = with_finite_bounds(layout, low, high, points, steps, whole, scaled)
    mend = f"Both must be finite in {layout.dtype}. For no bound, pass x0 and step_size."
    checks.append((xp.isfinite(lower) & xp.isfinite(upper), mend))
    checks.append((~xp.greater(lower, upper), "lower must not exceed upper; swap them."))
    if scaled is not None:
        positive = xp.greater_equal(lower, np.finfo(layout.dtype).tiny)
        checks.append((~scaled | positive, "It is in log, so both must be above 0."))
    if whole is not None:
        lower, upper = (
            xp.where(whole, xp.ceil(lower), lower),
            xp.where(whole, xp.floor(upper), upper),
        )
        mend = (
            "It is an integer or categorical variable, and no whole number fits; widen the bounds."
        )
        checks.append((lower <= upper, mend))
    if scaled is not None and choices is not None:
        mend = "It is in both log and categorical, but choices have no scale; take it out of one."
        checks.append((~xp.logical_and(scaled, choices), mend))
    valid = True
    for holds, mend in checks:
        if (index := first_failure(holds)) is not None:
            name = layout.variable_name(index)
            raise ValueError(f"{name} has lower={low[index]!s} and upper={high[index]!s}. {mend}")
        valid &= holds.all()
    scale = None if scaled is None else LogScale(scaled)
    return Space(lower, upper, whole, choices, scale, spread), valid


def check_x0(layout: Layout, low: Any, high: Any, points: Any) -> tuple[Any, Any]:
    """The starting points, and whether they are in the box, as for `read_space`."""
    xp = array_module(points, low, high)
    inside = (points >= low[None]) & (points <= high[None])
    for bound in (low, high):
        inside |= points == cast(cast(bound, np.float32), layout.dtype)[None]
    inside &= xp.isfinite(points)
    if (failure := first_failure(inside)) is not None:
        row, index = divmod(failure, layout.size)
        raise ValueError(
            f"x0 has {layout.variable_name(index)} = {points[row, index]!s}, outside its bounds "
            f"[{low[index]!s}, {high[index]!s}]. Move it inside, or widen the bounds."
        )
    return xp.clip(points, low[None], high[None]), inside.all()


def read_points(layout: Layout, x0: PyTree) -> Any:
    """One point, a pytree with a leading axis on each leaf, or a list of pytrees, as rows."""
    try:
        return _read_stacked_points(layout, x0)
    except (ValueError, TypeError) as error:
        if not (isinstance(x0, list | tuple) and x0):
            raise
        try:
            rows = [_read_stacked_points(layout, point) for point in x0]
        except (ValueError, TypeError):
            raise error from None
        return array_module(rows).concatenate(rows)


def _read_stacked_points(layout: Layout, x0: PyTree) -> Any:
    leaves = layout.leaves_of("x0", x0)
    shapes = tuple(leaf.shape for leaf in leaves)
    batch = () if shapes == layout.shapes else shapes[0][:1]
    if shapes != tuple(batch + shape for shape in layout.shapes):
        mend = "Give one point, or several along a first axis."
        paths = leaf_paths(layout.structure)
        for path, given, shape in zip(paths, shapes, layout.shapes, strict=True):
            if given and not shape:
                mend += (
                    f" The bounds of x{path} are scalars, so it is one variable; to make it an "
                    f"array, give a bound its shape, as in lower{path} = jnp.full({given}, ...)."
                )
        raise ValueError(
            f"x0 has shape {', '.join(map(str, shapes))} where the bounds have shape "
            f"{', '.join(map(str, layout.shapes))}. {mend}"
        )
    leaves = [cast(leaf, dtype) for leaf, dtype in zip(leaves, layout.dtypes, strict=True)]
    return layout.flatten(leaves, layout.dtype, batch).reshape(-1, layout.size)

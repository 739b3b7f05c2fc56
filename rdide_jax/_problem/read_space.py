"""Checks on the bounds, the masks and x0. A concrete fault raises; a traced one gives a flag."""

import difflib
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rdide_jax._jax.pytree import PyTree
from rdide_jax._problem.layout import (
    Layout,
    array_module,
    cast,
    first_failure,
    is_scalar,
    leaf_paths,
)
from rdide_jax._problem.space import LogScale, Space, Spread

# The options `integer`, `categorical` and `log`, each of which marks some of the variables.


def read_mask(layout: Layout, name: str, mask: PyTree) -> Any:
    if mask is None:
        return None
    leaves = layout.leaves_like(name, _completed(name, mask, layout.abstract_point()))
    for leaf, path in zip(leaves, leaf_paths(layout.structure), strict=True):
        if leaf.dtype != bool:
            raise TypeError(
                f"{name}{path} must hold booleans, one for each variable, but has dtype "
                f"{leaf.dtype}."
            )
    return layout.flatten(leaves, bool)


def _completed(name: str, mask: PyTree, like: PyTree) -> PyTree:
    """Put False for each key that a dict leaves out. A scalar stands for a whole branch."""
    if is_scalar(mask):
        return jax.tree.map(lambda _: mask, like)
    if jax.tree_util.all_leaves([like]):
        return mask
    node: Any
    children, node = jax.tree.flatten_with_path(like, is_leaf=lambda part: part is not like)
    if isinstance(mask, Mapping) and isinstance(like, Mapping):
        _check_keys(name, mask, like)
        given = [mask.get(path[0].key, False) for path, _ in children]
    else:
        try:
            given = node.flatten_up_to(mask)
        except (ValueError, TypeError):
            return mask  # `Layout` says what is wrong with it
    return node.unflatten(
        _completed(name + jax.tree_util.keystr(path), own, child)
        for (path, child), own in zip(children, given, strict=True)
    )


def _check_keys(name: str, mask: Mapping[Any, Any], like: Mapping[Any, Any]) -> None:
    known = list(map(repr, like))
    for key in mask:
        if key not in like:
            near = difflib.get_close_matches(repr(key), known, cutoff=0.7)
            mend = (
                f"Did you mean {' or '.join(near)}?" if near else f"They have {', '.join(known)}."
            )
            raise ValueError(f"{name} names {key!r}, which the bounds do not have there. {mend}")


# Checks on `step_size`, and the far but finite bounds that stand in for infinite ones.


# In step sizes, as a power of the largest float. Sums of the squares of such numbers stay finite.
_FARTHEST = 0.3
_LEAST_ULPS = 8  # a smaller step would be lost in the rounding of x0


def read_step_size(layout: Layout, step_size: PyTree, points: Any) -> tuple[Any, Any]:
    """Read one step for each variable, or None. Also say whether traced ones are valid."""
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
    """Read as rows one point, a pytree with a leading axis on each leaf, or a list of pytrees."""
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

"""The search space: a box, some of whose variables may be whole numbers."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from rdide_jax._base.pytree import PyTree, is_traced, pytree
from rdide_jax._domain.layout import Layout, array_module, as_array, cast


@pytree
class Space:
    """Flat bounds, of shape (D,). Those of an integer variable are whole."""

    lower: Array
    upper: Array
    integer: Array | None

    @property
    def search_box(self) -> tuple[Array, Array]:
        """Where members move. Half a unit more at each end gives every integer an equal share."""
        if self.integer is None:
            return self.lower, self.upper
        margin = 0.5 * self.integer.astype(self.lower.dtype)
        return self.lower - margin, self.upper + margin

    def decode(self, members: Array) -> Array:
        """The points that members stand for. Members stay fractional, so differences live on."""
        if self.integer is None:
            return members
        lower, upper, integer = (
            jnp.broadcast_to(part, members.shape) for part in (self.lower, self.upper, self.integer)
        )
        whole = jnp.clip(jnp.round(members), lower, upper)
        return jnp.where(integer, jnp.where(whole == 0, 0, whole), members)  # never -0.0


def read_space(layout: Layout, low: Any, high: Any, integer: PyTree) -> tuple[Space, Any]:
    """Check flat bounds. Concrete faults raise; the last value says if traced bounds are valid."""
    xp = array_module(low, high, integer)
    checks = [
        (xp.isfinite(low) & xp.isfinite(high), f"Both must be finite in {layout.dtype}."),
        (~xp.greater(low, high), "lower must not exceed upper; swap them."),
    ]
    space = Space(low, high, None)
    if integer is not None:
        mask = _read_mask(layout, integer)
        space = Space(xp.where(mask, xp.ceil(low), low), xp.where(mask, xp.floor(high), high), mask)
        mend = "It is an integer variable, and no whole number fits; widen the bounds."
        checks.append((space.lower <= space.upper, mend))
    valid = True
    for holds, mend in checks:
        if (index := _first_failure(holds)) is not None:
            name = layout.variable_name(index)
            raise ValueError(f"{name} has lower={low[index]!s} and upper={high[index]!s}. {mend}")
        valid &= holds.all()
    return space, valid


def read_x0(layout: Layout, low: Any, high: Any, x0: PyTree) -> tuple[Any, Any]:
    """The starting points as rows, and whether they are in the box, as for `read_space`."""
    points = _read_points(layout, x0)
    xp = array_module(points, low, high)
    inside = (points >= low[None]) & (points <= high[None])
    for bound in (low, high):
        inside |= points == cast(cast(bound, np.float32), layout.dtype)[None]
    if (failure := _first_failure(inside)) is not None:
        row, index = divmod(failure, layout.size)
        raise ValueError(
            f"x0 has {layout.variable_name(index)} = {points[row, index]!s}, outside its bounds "
            f"[{low[index]!s}, {high[index]!s}]. Move it inside, or widen the bounds."
        )
    return xp.clip(points, low[None], high[None]), inside.all()


def _first_failure(holds: Any) -> int | None:
    return None if is_traced(holds) or holds.all() else int(np.argmin(holds))


def _read_mask(layout: Layout, integer: PyTree) -> Any:
    if isinstance(integer, bool | np.bool_):
        leaves = [as_array("integer", integer)] * len(layout.shapes)
    else:
        leaves = layout.leaves_of("integer", integer)
    for leaf, shape in zip(leaves, layout.shapes, strict=True):
        if leaf.dtype != bool:
            raise TypeError(
                f"integer must hold booleans, one for each variable, but has dtype {leaf.dtype}."
            )
        if leaf.shape not in (shape, ()):
            raise ValueError(f"integer has shape {leaf.shape} where the bounds have shape {shape}.")
    return layout.flatten(leaves, bool)


def _read_points(layout: Layout, x0: PyTree) -> Any:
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
        raise ValueError(
            f"x0 has shape {', '.join(map(str, shapes))} where the bounds have shape "
            f"{', '.join(map(str, layout.shapes))}. Give one point, or several along a first axis."
        )
    leaves = [cast(leaf, dtype) for leaf, dtype in zip(leaves, layout.dtypes, strict=True)]
    return layout.flatten(leaves, layout.dtype, batch).reshape(-1, layout.size)

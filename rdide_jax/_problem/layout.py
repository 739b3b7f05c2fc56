"""The boundary between the user's pytrees and the flat vectors that the algorithm sees."""

import dataclasses
import math
import numbers
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rdide_jax._jax.pytree import PyTree, is_traced


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure of one point, and the shape and dtype of each of its leaves."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]
    python_floats: bool = False  # float64 for plain Python's sake, while JAX's own is off

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)

    @property
    def dtype(self) -> np.dtype:
        """The dtype of the search: the widest leaf's, and at least float32."""
        return np.dtype(np.float64 if np.dtype(np.float64) in self.dtypes else np.float32)

    def flat(self) -> "Layout":
        """The layout of a plain vector of the same size."""
        return Layout(jax.tree.structure(0), ((self.size,),), (self.dtype,))

    def narrowed(self) -> "Layout":
        """The layout as JAX's present setting sees it."""
        dtypes = tuple(np.dtype(jax.dtypes.canonicalize_dtype(dtype)) for dtype in self.dtypes)
        return Layout(self.structure, self.shapes, dtypes)

    def flatten(self, leaves: Sequence[Any], dtype: Any, batch: tuple[int, ...] = ()) -> Any:
        """Join leaves along a last axis. Concrete values stay so, and can be checked, in `jit`."""
        xp = array_module(leaves)
        return xp.concatenate(
            [
                xp.broadcast_to(cast(leaf, dtype), batch + shape).reshape(*batch, math.prod(shape))
                for leaf, shape in zip(leaves, self.shapes, strict=True)
            ],
            axis=-1,
        )

    def unflatten(self, flat: Any, copy: bool = True) -> PyTree:
        """Split the last axis into leaves. Leading axes are kept."""
        leaves, start = [], 0
        for shape, dtype in zip(self.shapes, self.dtypes, strict=True):
            stop = start + math.prod(shape)
            leaf = flat[..., start:stop].reshape(flat.shape[:-1] + shape)
            leaves.append(leaf.astype(dtype) if copy or leaf.dtype != dtype else leaf)
            start = stop
        return jax.tree.unflatten(self.structure, leaves)

    def abstract_point(self, *batch: int) -> PyTree:
        leaves = map(jax.ShapeDtypeStruct, (batch + shape for shape in self.shapes), self.dtypes)
        return jax.tree.unflatten(self.structure, list(leaves))

    def variable_name(self, index: int) -> str:
        """How the user would write flat variable `index`, such as `x['w'][0, 1]`."""
        for path, shape in zip(leaf_paths(self.structure), self.shapes, strict=True):
            if index < math.prod(shape):
                position = ", ".join(str(i) for i in np.unravel_index(index, shape))
                return f"x{path}[{position}]" if shape else f"x{path}"
            index -= math.prod(shape)
        raise IndexError(index)

    def leaves_of(self, name: str, tree: PyTree) -> list[Any]:
        """The leaves of argument `name`, which must have the structure of the bounds."""
        try:
            leaves = self.structure.flatten_up_to(tree)
        except (ValueError, TypeError) as error:
            raise ValueError(
                f"{name} must have the structure of the bounds, {self.structure}, "
                f"but has {jax.tree.structure(tree)}."
            ) from error
        paths = leaf_paths(self.structure)
        return [as_array(name + path, leaf) for path, leaf in zip(paths, leaves, strict=True)]

    def leaves_like(self, name: str, tree: PyTree) -> list[Any]:
        """`leaves_of`, where a scalar may stand for the whole tree, or for a whole leaf."""
        if is_scalar(tree):
            return [as_array(name, tree)] * len(self.shapes)
        leaves = self.leaves_of(name, tree)
        for leaf, shape, path in zip(leaves, self.shapes, leaf_paths(self.structure), strict=True):
            if leaf.shape not in (shape, ()):
                raise ValueError(
                    f"{name}{path} has shape {leaf.shape} where the bounds have shape {shape}."
                )
        return leaves


def first_failure(holds: Any) -> int | None:
    """The flat index of the first check that does not hold. Traced ones cannot be told."""
    return None if is_traced(holds) or holds.all() else int(np.argmin(holds))


def array_module(*trees: PyTree) -> Any:
    return jnp if is_traced(*trees) else np


def has_infinite(bounds: tuple[Any, ...]) -> bool:
    """Say whether a bound is infinite, as far as that is known before the run."""
    return any(np.isinf(bound).any() for bound in bounds if not is_traced(bound))


def cast(array: Any, dtype: Any) -> Any:
    # An overflow gives inf, which the caller's checks report by name.
    with np.errstate(over="ignore"):
        return array_module(array).asarray(array).astype(dtype)


def as_array(name: str, value: Any) -> Any:
    """`value` as an array of real numbers: NumPy's if concrete, JAX's if traced."""
    try:
        with jax.numpy_dtype_promotion("standard"):
            array = array_module(value).asarray(unmasked(value))
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be an array of real numbers, but is {value!r}.") from error
    if not is_real(array.dtype):
        raise TypeError(f"{name} must hold real numbers, but is {value!r}.")
    return array


def unmasked(value: Any) -> Any:
    """Put NaN for each masked number, also in a list. NumPy would use the hidden one."""
    if isinstance(value, list | tuple) and not set(map(type, value)) <= {float, int}:
        return list(map(unmasked, value))
    if isinstance(value, np.ma.MaskedArray) and is_real(value.dtype) and np.ma.is_masked(value):
        return np.where(np.ma.getmaskarray(value), np.nan, np.ma.getdata(value))
    return value


def without_masked(residuals: np.ndarray, masks: np.ndarray) -> np.ndarray:
    """Rows of residuals in which masked ones count for nothing. A row of only those is NaN."""
    return np.where(masks.all(axis=1, keepdims=True), np.nan, np.where(masks, 0, residuals))


def is_real(dtype: Any) -> bool:
    return any(jnp.issubdtype(dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_))


def read_bounds(lower: PyTree, upper: PyTree, x0: PyTree = None) -> tuple[Layout, Any, Any]:
    """The layout that two bounds describe, and both as flat vectors. None is no bound.

    If one is None and the other has no structure either, `x0` gives it.
    """
    if lower is None or upper is None:
        shapeless = all(bound is None or is_scalar(bound) for bound in (lower, upper))
        if x0 is None and lower is upper:
            raise ValueError("lower and upper are both None, so x0 and step_size are needed.")
        lower, upper = -np.inf if lower is None else lower, np.inf if upper is None else upper
        if shapeless and x0 is not None:
            layout = read_bounds(x0, x0)[0]
            low, high = (
                layout.leaves_like(*named) for named in (("lower", lower), ("upper", upper))
            )
            return layout, layout.flatten(low, layout.dtype), layout.flatten(high, layout.dtype)
    (lows, structure), (highs, upper_structure) = _split(lower), _split(upper)
    if structure != upper_structure:
        if is_scalar(lower):
            lows, structure = lows * len(highs), upper_structure
        elif is_scalar(upper):
            highs = highs * len(lows)
        else:
            raise ValueError(
                f"lower has structure {structure} but upper has {upper_structure}. "
                "Give both one structure, or make one of them a scalar."
            )
    shapes, dtypes, low_leaves, high_leaves = [], [], [], []
    for path, given_low, given_high in zip(leaf_paths(structure), lows, highs, strict=True):
        low, high = as_array(f"lower{path}", given_low), as_array(f"upper{path}", given_high)
        if low.ndim and high.ndim and low.shape != high.shape:
            raise ValueError(
                f"lower{path} has shape {low.shape} but upper{path} has shape {high.shape}. "
                "Give both one shape, or make one of them a scalar."
            )
        shapes.append(low.shape or high.shape)
        dtypes.append(_float_dtype(given_low, given_high))
        low_leaves.append(cast(low, dtypes[-1]))
        high_leaves.append(cast(high, dtypes[-1]))
    layout = Layout(structure, tuple(shapes), tuple(dtypes))
    if layout.size == 0:
        raise ValueError(
            f"lower={lower!r} and upper={upper!r} hold no variable; give at least one."
        )
    return (
        layout,
        layout.flatten(low_leaves, layout.dtype),
        layout.flatten(high_leaves, layout.dtype),
    )


def _split(bound: PyTree) -> tuple[list[Any], Any]:
    """Leaves and structure, with each list of numbers as one leaf."""
    if _list_shape(bound) is not None:
        return [bound], jax.tree.structure(0)
    return jax.tree.flatten(bound, is_leaf=_is_list_of_numbers)


def _is_list_of_numbers(node: Any) -> bool:
    # Inside a model, a tuple of scalar parameters keeps its structure. `jit` turns Python
    # numbers into weakly typed arrays, which tells the two apart.
    return _list_shape(node) is not None and not all(
        isinstance(item, Array) and not _is_weak(item) for item in jax.tree.leaves(node)
    )


def _list_shape(node: Any) -> tuple[int, ...] | None:
    """The shape of a scalar or a rectangular nest of lists and tuples of scalars, else None."""
    if is_scalar(node):
        return ()
    if type(node) in (list, tuple):
        shapes = {_list_shape(item) for item in node}
        if len(shapes) == 1 and (inner := shapes.pop()) is not None:
            return (len(node), *inner)
    return None


def is_scalar(node: Any) -> bool:
    return isinstance(node, numbers.Number) or getattr(node, "shape", None) == ()


def _is_weak(leaf: Any) -> bool:
    return not hasattr(leaf, "dtype") or getattr(leaf, "weak_type", False)


def _float_dtype(*bounds: Any) -> np.dtype:
    """The widest float among the bounds as JAX sees them. Python numbers and integers adapt."""
    floats = {
        jax.dtypes.canonicalize_dtype(leaf.dtype)
        for leaf in jax.tree.leaves(bounds)
        if not _is_weak(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)
    }
    with jax.numpy_dtype_promotion("standard"):
        return np.dtype(jnp.result_type(float, *floats))


def leaf_paths(structure: Any) -> list[str]:
    numbered = jax.tree.unflatten(structure, range(structure.num_leaves))
    return [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(numbered)]

"""The structure of x, as JSON."""

from typing import Any

import jax
import jax.numpy as jnp

from rdide_jax._base.pytree import PyTree
from rdide_jax._domain.layout import Layout, leaf_paths, read_bounds


def describe_layout(layout: Layout) -> dict[str, Any]:
    return {
        "structure": _describe_structure(layout.structure),
        "paths": leaf_paths(layout.structure),
        "shapes": [list(shape) for shape in layout.shapes],
        "dtypes": [dtype.name for dtype in layout.dtypes],
        "python_floats": layout.python_floats,
    }


def _describe_structure(structure: Any) -> Any:
    if structure.node_data() is None:
        return "leaf"
    kind, keys = structure.node_data()
    children = [_describe_structure(child) for child in structure.children()]
    if kind is dict and all(type(key) in (str, int) for key in keys):
        return {"dict": [list(pair) for pair in zip(keys, children, strict=True)]}
    if kind in (list, tuple):
        return {kind.__name__: children}
    return None if kind is type(None) else {"custom": kind.__qualname__}


def build_layout(saved: dict[str, Any], like: PyTree) -> Layout:
    """`like` is the user's template, or the `Layout` of a run that will compare the two itself."""
    shapes = tuple(map(tuple, saved["shapes"]))
    if like is None:
        structure = jax.tree.structure(_build_tree(saved["structure"]))
    elif isinstance(like, Layout):
        fits = leaf_paths(like.structure) == saved["paths"]
        structure = like.structure if fits else jax.tree.structure(dict(enumerate(saved["paths"])))
    else:
        given = read_bounds(like, like)[0]
        structure = given.structure
        found = dict(zip(leaf_paths(structure), given.shapes, strict=True))
        wanted = dict(zip(saved["paths"], shapes, strict=True))
        if list(found.items()) != list(wanted.items()):
            raise ValueError(f"its x has leaves {wanted}, but like has {found}")
    dtypes = tuple(jnp.dtype(name) for name in saved["dtypes"])
    return Layout(structure, shapes, dtypes, saved.get("python_floats", False))


def _build_tree(node: Any) -> PyTree:
    if not isinstance(node, dict):
        return node
    ((kind, content),) = node.items()
    if kind == "custom":
        raise ValueError(
            f"its x holds a {content}, which only your code can build; pass like=lower"
        )
    if kind == "dict":
        return {key: _build_tree(child) for key, child in content}
    return {"list": list, "tuple": tuple}[kind](map(_build_tree, content))

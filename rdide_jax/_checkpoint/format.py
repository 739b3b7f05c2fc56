"""A state as named arrays and a JSON description. docs/checkpoints.md specifies the format."""

import dataclasses
import zlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rdide_jax._algorithm.config import Config, Extension
from rdide_jax._algorithm.gaussian import Gaussian
from rdide_jax._algorithm.replicator import Replicator
from rdide_jax._algorithm.state import Epoch, State, Trials
from rdide_jax._base.pytree import PyTree
from rdide_jax._base.ranking import Score
from rdide_jax._domain.layout import Layout, leaf_paths, read_bounds
from rdide_jax._domain.space import Space

VERSION = 1

# The only classes that a checkpoint can name. Renaming one, or a field, needs a new version.
_CLASSES: dict[str, Any] = {
    cls.__name__: cls
    for cls in (State, Config, Extension, Epoch, Gaussian, Space, Replicator, Score, Trials)
}


def encode(state: State) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    arrays: dict[str, np.ndarray] = {}

    def describe(node: Any, name: str) -> Any:
        if node is None or type(node) in (int, bool):
            return node
        if type(node) is tuple:  # of names
            return list(node)
        if isinstance(node, Layout):
            return {"layout": _describe_layout(node)}
        if type(node) in _CLASSES.values():
            fields = {key: describe(getattr(node, key), f"{name}-{key}") for key in _fields(node)}
            return {"class": type(node).__name__, "fields": fields}
        arrays[name] = np.asarray(node)
        return {"array": name, "crc32": _checksum(arrays[name])}

    return {"version": VERSION, "state": describe(state, "state")}, arrays


def check_version(description: dict[str, Any]) -> None:
    if description.get("version") != VERSION:
        raise ValueError(
            f"it has format version {description.get('version')}, and this release reads up to "
            f"{VERSION}; upgrade rdide_jax"
        )


def decode(description: dict[str, Any], arrays: dict[str, Any], like: PyTree) -> State:
    def build(node: Any) -> Any:
        if not isinstance(node, dict):
            return tuple(node) if isinstance(node, list) else node
        if "layout" in node:
            return _build_layout(node["layout"], like)
        if "class" in node:
            fields = {key: build(value) for key, value in node["fields"].items()}
            return _CLASSES[node["class"]](**fields)
        array = np.asarray(arrays[node["array"]])
        if _checksum(array) != node["crc32"]:
            raise ValueError(f"it is damaged: the checksum of {node['array']} is wrong")
        if jax.dtypes.canonicalize_dtype(array.dtype) != array.dtype:
            raise ValueError(
                f"it holds {array.dtype}, which would be cut short; first call "
                'jax.config.update("jax_enable_x64", True)'
            )
        return jnp.asarray(array)

    return build(description["state"])


def _fields(node: Any) -> list[str]:
    if dataclasses.is_dataclass(node):
        return [field.name for field in dataclasses.fields(node)]
    return list(node._fields)


def _checksum(array: np.ndarray) -> int:
    return zlib.crc32(array.tobytes())


def _describe_layout(layout: Layout) -> dict[str, Any]:
    return {
        "structure": _describe_structure(layout.structure),
        "paths": leaf_paths(layout.structure),
        "shapes": [list(shape) for shape in layout.shapes],
        "dtypes": [dtype.name for dtype in layout.dtypes],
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


def _build_layout(saved: dict[str, Any], like: PyTree) -> Layout:
    shapes = tuple(map(tuple, saved["shapes"]))
    if like is None:
        structure = jax.tree.structure(_build_tree(saved["structure"]))
    else:
        given = read_bounds(like, like)[0]
        structure = given.structure
        found = dict(zip(leaf_paths(structure), given.shapes, strict=True))
        wanted = dict(zip(saved["paths"], shapes, strict=True))
        if list(found.items()) != list(wanted.items()):
            raise ValueError(f"its x has leaves {wanted}, but like has {found}")
    return Layout(structure, shapes, tuple(jnp.dtype(name) for name in saved["dtypes"]))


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

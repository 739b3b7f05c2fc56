"""States and results as named arrays and a JSON description. docs/checkpoints.md specifies it."""

import ast
import dataclasses
import zlib
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rdide_jax._algorithms.extended.algorithm import Extended
from rdide_jax._jax.pytree import PyTree
from rdide_jax._problem.cache import Cache
from rdide_jax._problem.layout import Layout, leaf_paths, read_bounds
from rdide_jax._state.state import State
from rdide_jax._state.user_code import Traced
from rdide_jax._storage.schema import RECORD, stored_fields
from rdide_jax._storage.working_memory import put_together, taken_apart

VERSION = 7
_USUAL_DTYPES = set(map(np.dtype, "?bhilqBHILQefd"))

Arrays = dict[str, np.ndarray]
# All that a file can name.
_CLASSES = {names.split(":")[0]: kind for kind, names in RECORD.items()}


def encode(content: dict[str, Any]) -> tuple[dict[str, Any], Arrays]:
    arrays: Arrays = {}

    def describe(node: Any, name: str) -> Any:
        if node is None or type(node) in (int, bool, float, str):
            return node
        if isinstance(node, Traced):  # a checkpoint holds no code
            return None
        if isinstance(node, Layout):
            return {"layout": describe_layout(node)}
        if isinstance(node, Cache):
            return {"cache": describe([node.stale, *_columns(node)], name)}
        if isinstance(node, State) and isinstance(node.algorithm, Extended):
            node = taken_apart(node)
        if type(node) in RECORD:
            fields = (stored_fields(type(node)) or {}).items()
            described = {key: describe(getattr(node, own), f"{name}_{key}") for key, own in fields}
            return {"class": RECORD[type(node)].split(":")[0], "fields": described}
        if type(node) is dict and all(type(key) in (str, int) for key in node):
            return {"dict": list(map(list, zip(node, each(node.values(), name), strict=True)))}
        if type(node) in (list, tuple):
            return {type(node).__name__: each(node, name)}
        if not jax.tree_util.all_leaves([node]):  # a class of the user's, in an aux
            return describe(jax.tree.leaves(node), name)
        if isinstance(node, np.ma.MaskedArray):
            return {"masked": each([node.data, np.ma.getmaskarray(node)], name)}
        if isinstance(node, jax.Array) and jnp.issubdtype(node.dtype, jax.dtypes.prng_key):
            return {"key": each([jax.random.key_data(node), str(jax.random.key_impl(node))], name)}
        if type(node) is complex:
            return {"complex": [node.real, node.imag]}
        if isinstance(node, np.ndarray) and node.dtype == object and node.ndim == 1:
            return {"objects": each(node, name)}
        if not isinstance(node, jax.Array | np.ndarray | np.generic) or node.dtype.hasobject:
            raise TypeError(
                f"A checkpoint holds no code, so aux may hold only arrays, numbers and strings, "
                f"in dicts, lists and tuples, but it has a {type(node).__name__}."
            )
        array, form = np.asarray(node), {}
        if array.dtype not in _USUAL_DTYPES:  # Orbax refuses or alters many others
            form = {"dtype": _describe_dtype(array.dtype), "shape": array.shape}
            array = np.frombuffer(array.tobytes(), np.uint8)
        arrays[name] = array
        return {"array": name, "crc32": _checksum(array)} | form

    def each(parts: Iterable[Any], name: str) -> list[Any]:
        return [describe(part, f"{name}_{place}") for place, part in enumerate(parts)]

    description = {key: describe(part, key) for key, part in content.items()}
    return {"version": VERSION} | description, arrays


def decode(description: dict[str, Any], arrays: Arrays, like: PyTree) -> dict[str, Any]:
    def build(node: Any) -> Any:
        if not isinstance(node, dict):
            return node
        if "array" in node:
            return read_array(node, arrays)
        if "class" in node:
            fields = (stored_fields(kind := _CLASSES[node["class"]]) or {}).items()
            built = kind(**{own: build(node["fields"][key]) for key, own in fields})
            has_searches = isinstance(built, State) and isinstance(built.algorithm, Extended)
            return put_together(built) if has_searches else built
        ((kind, parts),) = node.items()
        if kind == "layout":
            return build_layout(parts, like)
        if kind == "cache":
            return _from_columns(*build(parts))
        if kind == "masked":
            return np.ma.masked_array(*map(build, parts))
        if kind == "key":
            return jax.random.wrap_key_data(build(parts[0]), impl=parts[1])
        if kind == "complex":
            return complex(*parts)
        if kind == "objects":
            return np.fromiter(map(build, parts), object, len(parts))
        if kind == "dict":
            return {key: build(part) for key, part in parts}
        return {"list": list, "tuple": tuple}[kind](map(build, parts))

    content = {
        key: build(node)
        for key, node in description.items()
        if key in ("state", "history", "results", "layouts", "name", "witness", "calls")
    }
    if "state" in content:
        content["state"] = for_jax(content["state"])
    return content


def read_array(node: dict[str, Any], arrays: Arrays) -> np.ndarray:
    array = np.asarray(arrays[node["array"]])
    if _checksum(array) != node["crc32"]:
        raise ValueError(f"it is damaged: the checksum of {node['array']} is wrong")
    if "dtype" not in node:
        return array
    return np.ndarray(node["shape"], _build_dtype(node["dtype"]), bytearray(array))


def _describe_dtype(dtype: np.dtype) -> str:
    """JAX's own small types go by their names, and NumPy's as in its .npy files."""
    return dtype.name if dtype.isbuiltin == 2 else repr(np.lib.format.dtype_to_descr(dtype))


def _build_dtype(text: str) -> np.dtype:
    if text.isidentifier():
        return jnp.dtype(text)
    return np.lib.format.descr_to_dtype(ast.literal_eval(text))


def for_jax(state: State) -> State:
    """Put JAX's arrays in place of NumPy's, unless the state is to stay wider than JAX is."""
    bare = dataclasses.replace(state, aux=None, trials=None)
    for leaf in jax.tree.leaves(bare):
        if jax.dtypes.canonicalize_dtype(leaf.dtype) != leaf.dtype:
            if state.layout.python_floats:
                return state
            raise ValueError(
                f"it holds {leaf.dtype}, which would be cut short; first call "
                'jax.config.update("jax_enable_x64", True)'
            )
    return dataclasses.replace(jax.tree.map(jnp.asarray, bare), aux=state.aux, trials=state.trials)


def _columns(cache: Cache) -> list[tuple[Any, ...]]:
    """Answers of one form are stacked, so that a long cache is a few arrays.

    Each group has one of its answers, and then columns: the places, the points, and each leaf.
    """
    groups: dict[Any, list[Any]] = {}
    for place, (point, answer) in enumerate(cache.entries()):
        leaves, structure = jax.tree.flatten(answer)
        form = (
            structure,
            *((type(leaf), np.shape(leaf), getattr(leaf, "dtype", None)) for leaf in leaves),
        )
        groups.setdefault(form, [answer]).append((place, np.frombuffer(point, np.uint8), *leaves))
    return [(example, *map(_column, zip(*rows, strict=True))) for example, *rows in groups.values()]


def _column(entries: tuple[Any, ...]) -> Any:
    is_plain = getattr(entries[0], "dtype", None) in _USUAL_DTYPES and not np.ma.isMA(entries[0])
    return np.stack(entries) if is_plain else list(entries)


def _from_columns(stale: int, *groups: tuple[Any, ...]) -> Cache:
    entries = {
        place: (point.tobytes(), jax.tree.unflatten(jax.tree.structure(example), leaves))
        for example, *columns in groups
        for place, point, *leaves in zip(*columns, strict=True)
    }
    return Cache((entries[place] for place in sorted(entries)), stale)


def _checksum(array: np.ndarray) -> int:
    return zlib.crc32(array.tobytes())


# The structure of x, as JSON.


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

"""The options `integer`, `categorical` and `log`, each of which marks some of the variables."""

import difflib
from collections.abc import Mapping
from typing import Any

import jax

from rdide_jax._base.pytree import PyTree
from rdide_jax._domain.layout import Layout, is_scalar, leaf_paths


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
    """With False for each key that a dict leaves out. A scalar stands for a whole branch."""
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

"""The migration from format version 2, whose settings did not name their algorithm."""

from typing import Any

from rdide_jax._base.pytree import PyTree
from rdide_jax._checkpoint import format


def decode(description: dict[str, Any], arrays: format.Arrays, like: PyTree) -> dict[str, Any]:
    return format.decode(_completed(description), arrays, like)


def _completed(node: Any) -> Any:
    """A description with the fields that version 3 added."""
    if isinstance(node, list):
        return list(map(_completed, node))
    if not isinstance(node, dict):
        return node
    node = {key: _completed(part) for key, part in node.items()}
    if node.get("class") == "settings":
        name = "published" if node["fields"]["extension"] is None else "extended"
        node["fields"]["algorithm"] = {"class": name, "fields": {}}
    return node

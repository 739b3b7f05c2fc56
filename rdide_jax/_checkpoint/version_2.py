"""The migration from format version 2, which lacks some fields of today's classes."""

from typing import Any

import numpy as np

from rdide_jax._algorithm.roughness import UNKNOWN
from rdide_jax._base.pytree import PyTree
from rdide_jax._checkpoint import format

# For each class, the new field that is None when its feature is off.
_ABSENT = {
    "space": "spread",
    "model": "steps",
    "gaussian": "directions",
    "state": "archive",
    "history": "hypervolume",
    "history-table": "hypervolume",
    "result": "front",
}


def decode(description: dict[str, Any], arrays: format.Arrays, like: PyTree) -> dict[str, Any]:
    arrays = dict(arrays)

    def stored(array: np.ndarray) -> dict[str, Any]:
        name = f"added_{len(arrays)}"
        described, new = format.encode({name: array})
        arrays.update(new)
        return described[name]

    def completed(node: Any) -> Any:
        if isinstance(node, list):
            return list(map(completed, node))
        if not isinstance(node, dict):
            return node
        node = {key: completed(part) for key, part in node.items()}
        if node.get("class") in _ABSENT:
            node["fields"][_ABSENT[node["class"]]] = None
        if node.get("class") == "differential":
            runs = arrays[node["fields"]["last-lap"]["array"]].shape
            node["fields"]["hops"] = stored(np.zeros(runs, bool))
        elif node.get("class") == "settings":
            name = "published" if node["fields"]["extension"] is None else "extended"
            node["fields"]["algorithm"] = {"class": name, "fields": {}}
        elif node.get("class") == "state" and node["fields"]["learned"]["class"] == "portfolio":
            _complete_portfolio(node["fields"], lambda part: arrays[part["array"]], stored)
        return node

    return format.decode(completed(description), arrays, like)


def _complete_portfolio(state: dict[str, Any], read: Any, stored: Any) -> None:
    """Nothing is known yet of the roughness, or of which searches suit. The rest goes on."""
    portfolio, age = state["learned"]["fields"], read(state["age"])
    values = read(state["values"])
    # A run that had not begun holds its `x0` in its population, all of which is then evaluated.
    waiting = not read(state["generations"]).all()
    portfolio |= {
        "roughness": stored(np.full(age.shape, UNKNOWN, values.dtype)),
        "contracted": stored(np.zeros(age.shape, bool)),
        "last-span": stored(np.full(age.shape, np.inf, values.dtype)),
        "starts": state["members"] if waiting else None,
        "luck": stored(np.zeros(age.shape, read(portfolio["spent"]).dtype)),
    }

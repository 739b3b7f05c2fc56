"""The migration from format version 2, which lacks some fields of today's classes."""

from functools import partial
from typing import Any

import numpy as np

from rdide_jax._base.pytree import PyTree
from rdide_jax._checkpoint import format, version_3
from rdide_jax._compose.roughness import UNKNOWN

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
    stored = partial(format.added, arrays=arrays)

    def complete(name: str, fields: dict[str, Any]) -> str:
        if name in _ABSENT:
            fields[_ABSENT[name]] = None
        if name == "differential":
            fields["hops"] = stored(np.zeros(arrays[fields["last-lap"]["array"]].shape, bool))
        elif name == "settings":
            kind = "published" if fields["extension"] is None else "extended"
            fields["algorithm"] = {"class": kind, "fields": {}}
        elif name == "state" and fields["learned"]["class"] == "portfolio":
            _complete_portfolio(fields, lambda part: arrays[part["array"]], stored)
        return name

    return version_3.decode(format.edited(description, complete), arrays, like)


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

"""The migration from format version 5, which had neither `patience` nor `record`."""

from typing import Any

from rdide_jax._base.pytree import PyTree
from rdide_jax._checkpoint import format, version_6


def decode(description: dict[str, Any], arrays: format.Arrays, like: PyTree) -> dict[str, Any]:
    def complete(name: str, fields: dict[str, Any]) -> str:
        if name in ("state", "cached-state", "result"):
            fields |= {"last-gain": None, "trials": None}
        return name

    return version_6.decode(format.edited(description, complete), arrays, like)

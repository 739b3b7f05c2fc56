"""The migration from format version 4, in which hopping alone had a learned share."""

from typing import Any

import numpy as np

from rdide_jax._base.pytree import PyTree
from rdide_jax._checkpoint import format, version_5


def decode(description: dict[str, Any], arrays: format.Arrays, like: PyTree) -> dict[str, Any]:
    arrays = dict(arrays)

    def complete(name: str, fields: dict[str, Any]) -> str:
        if name not in ("state", "cached-state"):
            return name
        learned = fields["learned"]
        if _class_of(learned) == "pursuit":  # of a run with several objectives
            learned = learned["fields"]["portfolio"]
        if _class_of(learned) == "portfolio":
            portfolio = learned["fields"]
            schedule = fields["settings"]["fields"]["extension"]["fields"]["schedule"]["tuple"]
            log_weight = format.read_array(portfolio.pop("luck"), arrays)[..., None]
            log_weights = np.where(np.array(schedule) == "hopping", log_weight, 0)
            portfolio["log-weights"] = format.added(log_weights, arrays)
            portfolio["correction"] = None
        return name

    return version_5.decode(format.edited(description, complete), arrays, like)


def _class_of(node: Any) -> str | None:
    return node.get("class") if isinstance(node, dict) else None

"""The migration from format version 3, in which no part of RDIDE could be exchanged."""

from typing import Any

from rdide_jax._base.pytree import PyTree
from rdide_jax._checkpoint import format, version_4

_NO_OTHERS = {"scale-probabilities": None, "mutation-probabilities": None}
_NEW_FIELDS: dict[str, dict[str, Any]] = {
    "settings": {"functions": None},
    "assessment": {"draw": None},
    "published": {
        "mutations": {"tuple": ["rand/1"]},
        "crossover": "binomial",
        "out-of-bounds": "redraw",
        "payoff": "wins",
    },
    "history-table": _NO_OTHERS,
    "history": _NO_OTHERS | {"scale-factors": None, "mutations": {"tuple": []}},
}


def decode(description: dict[str, Any], arrays: format.Arrays, like: PyTree) -> dict[str, Any]:
    arrays = dict(arrays)

    def complete(name: str, fields: dict[str, Any]) -> str:
        fields |= _NEW_FIELDS.get(name, {})
        if name == "walker":  # a descent, which had two counts in one word
            counts = divmod(format.read_array(fields["steps"], arrays), 2**16)
            fields["slow-lines"], fields["steps"] = (format.added(n, arrays) for n in counts)
        if name != "state":
            return name
        fields["assessment"] = fields["learned"]["fields"].get("assessment")
        if fields["learned"]["class"] == "replicator":
            pending = fields["pending"]["fields"]
            fields["learned"], pending["notes"] = map(_alone, (fields["learned"], pending["notes"]))
        return name if fields["cache"] is None else "cached-state"

    return version_4.decode(format.edited(description, complete), arrays, like)


def _alone(crossover: Any) -> dict[str, Any]:
    fields = {"crossover": crossover, "scale": None, "mutation": None}
    return {"class": "replicators", "fields": fields}

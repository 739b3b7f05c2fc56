"""The migration from format version 6, in which a noisy state kept no key of an evaluation."""

from functools import partial
from typing import Any

import numpy as np

from rdide_jax._base.pytree import PyTree
from rdide_jax._checkpoint import format


def decode(description: dict[str, Any], arrays: format.Arrays, like: PyTree) -> dict[str, Any]:
    arrays = dict(arrays)
    stored = partial(format.added, arrays=arrays)

    def complete(name: str, fields: dict[str, Any]) -> str:
        if name == "last-gain":
            fields["median"] = None
        if name not in ("state", "cached-state"):
            return name
        blank = np.zeros_like(format.read_array(fields["first-best"], arrays))
        learned = fields["learned"]
        if learned.get("class") == "study" and learned["fields"]["doubt"] is not None:
            # A noisy `costly` reported its model's estimate. That point is now assessed at once.
            fields["assessment"] = {
                "class": "assessment",
                "fields": {
                    "candidate": fields["best-member"],
                    "due": stored(np.maximum(format.read_array(fields["generations"], arrays), 1)),
                    "batches": stored(blank.astype(np.int32)),
                    "mean": stored(blank),
                    "squares": stored(blank),
                    "doubt": learned["fields"]["doubt"],
                    "same-epoch": stored(np.ones(blank.shape, bool)),
                    "draw": None,
                },
            }
        if fields["assessment"] is not None:
            key, value = np.zeros((*blank.shape, 2), np.uint32), np.full_like(blank, np.nan)
            witness = {"class": "witness", "fields": {"key": stored(key), "value": stored(value)}}
            fields["assessment"]["fields"]["witness"] = witness
        return name

    return format.decode(format.edited(description, complete), arrays, like)

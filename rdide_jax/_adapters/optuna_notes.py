"""Notes that the sampler leaves on trials, so that any process can go on with a study."""

import itertools
import json
import math
from collections.abc import Callable
from typing import Any

# The numbers that a trial was given, by name. A share of a range is in a list by itself.
CHOICE = "rdide_jax:choice"
SEARCH = "rdide_jax:search"  # the plan of a search, on the trial that began it
SPARE = "rdide_jax:no-point"  # the search had no point for this trial
_CONSTRAINTS = "constraints"  # where Optuna's samplers keep what `constraints_func` gave

_PIECE = 2000  # characters, since a database limits the length of a note


def write(study: Any, trial: Any, key: str, content: Any) -> None:
    text = json.dumps(content)
    for start in reversed(range(0, len(text), _PIECE)):  # whoever finds the first finds them all
        piece = text[start : start + _PIECE]
        study._storage.set_trial_system_attr(trial._trial_id, f"{key}:{start // _PIECE}", piece)


def read(notes: dict[str, Any], key: str) -> Any:
    """From a trial's `system_attrs`. None if there is no such note."""
    pieces = (notes.get(f"{key}:{place}") for place in itertools.count())
    text = "".join(itertools.takewhile(bool, pieces))  # type: ignore[arg-type]
    return json.loads(text) if text else None


def write_constraints(study: Any, trial: Any, constraints_func: Callable[[Any], Any]) -> None:
    values = None  # which marks a failure, as Optuna does
    try:
        returned = tuple(map(float, constraints_func(trial)))
        if any(map(math.isnan, returned)):
            raise ValueError(f"constraints_func must not return NaN, but returned {returned}.")
        values = returned
    finally:
        study._storage.set_trial_system_attr(trial._trial_id, _CONSTRAINTS, values)


def read_constraints(trial: Any) -> dict[str, float]:
    """Those of `constraints_func`, and from Optuna 5 on, those of `trial.set_constraint`."""
    listed = trial.system_attrs.get(_CONSTRAINTS, ())
    numbered = enumerate([math.inf] if listed is None else listed)
    return {str(place): value for place, value in numbered} | dict(
        getattr(trial, "constraints", {})
    )

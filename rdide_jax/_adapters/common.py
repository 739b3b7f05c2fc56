"""What both adapters need."""

from dataclasses import replace
from typing import Any

import numpy as np

from rdide_jax._host.session import Session, first_on_host, start_on_host
from rdide_jax._problem.options import Options
from rdide_jax._problem.outcome import Outcome
from rdide_jax._problem.ranges import read_count


def read_whole(name: str, value: Any) -> int:
    if not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be an integer, but is {value!r}.")
    return read_count(name, value, 0)


def open_session(known: Outcome | None = None, **options: Any) -> Session:
    """`known` is what the points of `x0` gave. The other arguments are those of `init`."""
    for name in ("integer", "categorical", "log"):
        if not np.any(options.get(name)):  # an option that is off is not compiled
            options[name] = None
    start = start_on_host(Options(**options, x0_values=known and known.value))
    return Session.at(first_on_host(replace(start, known=known)))

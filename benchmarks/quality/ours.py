"""RDIDE on a suite: all problems as one batch, through `ask` and `tell`."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import Any
from unittest import mock

import jax
import numpy as np

import rdide_jax
from benchmarks.quality.meter import Meter
from rdide_jax._algorithms.extended import kinds, schedule

_SCHEDULE = rdide_jax.extended().extension.schedule
# `benchmarks.parts` measures the others, which do not run on a small, smooth problem.
SEARCHES = [name for name in _SCHEDULE if name not in ("fast", "local", "gradient")]
# For each, the settings of `extended` and the library's own numbers that it changes.
ABLATIONS: dict[str, dict[str, Any]] = {
    "extended": {},
    **{f"no {left}": {"schedule": tuple(n for n in _SCHEDULE if n != left)} for left in SEARCHES},
    "with hopping": {"schedule": (*_SCHEDULE, "hopping")},
    "shares frozen": {"speed": 0},
    "all replicators frozen": {"learning_rate": 0.0},
}


@partial(jax.jit, donate_argnums=0)
@jax.vmap
def _tell_and_ask(state: rdide_jax.State, values: Any) -> tuple[Any, rdide_jax.State]:
    return rdide_jax.ask(rdide_jax.tell(state, values))


def solve(
    config: rdide_jax.Config, meters: Sequence[Meter], dtype: str = "float64"
) -> rdide_jax.State:
    first, seeds = meters[0], np.array([meter.seed for meter in meters])
    box = np.array([first.lower, first.upper], dtype)
    init = partial(rdide_jax.init, *box, config=config, integer=first.integer)
    candidates, state = jax.jit(jax.vmap(lambda seed: rdide_jax.ask(init(seed))))(seeds)
    values, unfinished = np.zeros(candidates.shape[:2], dtype), list(enumerate(meters))
    while unfinished := [(row, meter) for row, meter in unfinished if not meter.finished]:
        points = np.asarray(candidates)
        for row, meter in unfinished:
            values[row] = meter(points[row])
        candidates, state = _tell_and_ask(state, values.copy())
    return state


def ablated(name: str) -> AbstractContextManager[None]:
    return with_defaults(**ABLATIONS[name])


@contextmanager
def with_defaults(**settings: Any) -> Iterator[None]:
    """Make these the defaults. A schedule that a user names would lose the default's delays."""
    with (
        mock.patch.object(schedule, "_SPEED", settings.pop("speed", schedule._SPEED)),
        mock.patch.object(kinds, "DEFAULT_SCHEDULE", settings.get("schedule", _SCHEDULE)),
        mock.patch.dict(rdide_jax.extended.__kwdefaults__, settings),
    ):
        jax.clear_caches()  # the library's own numbers are in no program's key
        yield
    jax.clear_caches()

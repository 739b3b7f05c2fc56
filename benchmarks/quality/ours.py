"""RDIDE on a suite: all problems as one batch, through `ask` and `tell`."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any
from unittest import mock

import jax
import numpy as np

import rdide_jax
from benchmarks.quality.meter import Meter
from rdide_jax._compose import kinds

_SCHEDULE = rdide_jax.extended().extension.schedule


def _altered(**settings: float) -> rdide_jax.Config:
    config = rdide_jax.extended()
    return replace(config, extension=replace(config.extension, **settings))


WITHOUT_A_SEARCH = {
    f"no {kind}": rdide_jax.extended(schedule=[name for name in _SCHEDULE if name != kind])
    for kind in _SCHEDULE
    if kind not in ("fast", "gradient")  # they do not run on a small, smooth problem
}
ABLATIONS = {
    "extended": rdide_jax.extended(),
    **WITHOUT_A_SEARCH,
    "replicators frozen": rdide_jax.extended(learning_rate=0),
    "no giving up": _altered(give_up=0.0),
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


@contextmanager
def as_the_default(config: rdide_jax.Config) -> Iterator[None]:
    """For an ablation. A schedule that a user names would otherwise lose the default's delays."""
    schedule = config.extension.schedule
    with (
        mock.patch.object(kinds, "DEFAULT_SCHEDULE", schedule),
        mock.patch.dict(rdide_jax.extended.__kwdefaults__, schedule=schedule),
    ):
        yield

"""The defaults of each release, so that a job which took them goes on when they have changed.

Whoever changes a default of `extended` or `costly` adds an entry here, and a test says so.
"""

import contextlib
import math
import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rdide_jax._base.pytree import is_traced
from rdide_jax._checkpoint import folder, store
from rdide_jax._checkpoint.identity import FORMAT_3_SCHEDULE, describe_config
from rdide_jax._compose.extended import extended
from rdide_jax._core.config import Config
from rdide_jax._domain.layout import cast
from rdide_jax._domain.options import Options
from rdide_jax._lifecycle.start import Start, default_size
from rdide_jax._solvers.rdide.variants import published
from rdide_jax._solvers.surrogate.costly import costly


class Defaults(NamedTuple):
    extended: dict[str, Any]
    costly: dict[str, Any]
    size_for: Callable[[int], int]  # the batch of `extended`, in so many variables
    under_noise: Callable[[], Config] = published


_FORMAT_3 = Defaults(
    extended={
        "crossover_rates": (0.1, 0.3, 0.5, 0.8, 1.0),
        "scale_factors": (0.5, 0.7, 0.9),
        "floor": 0.03,
        "memory_length": 10,
        "learning_rate": 0.15,
        "schedule": FORMAT_3_SCHEDULE,
        "archive_share": 0.5,
        "give_up": 1e-2,
    },
    costly={
        "crossover_rates": (0.2, 0.5, 0.9),
        "scale_factors": (0.6,),
        "floor": 0.1,
        "memory_length": 4,
        "population_size": 1,
    },
    size_for=lambda count: max(2 * math.ceil((count + 1) / (2 * math.ceil((count + 1) / 24))), 6),
)
RELEASED = [
    _FORMAT_3,
    _FORMAT_3._replace(extended=_FORMAT_3.extended | {"scale_factors": (0.65, 0.85, 1.05)}),
]


def as_released(
    read: Callable[[Options], Start], options: Options, release: Defaults | None
) -> Start:
    """`read(options)`, with that release's value for each setting that has today's default."""
    if release is None:
        return read(options)
    if options.config is None and options.noisy:
        options = replace(options, config=release.under_noise())
    start = read(options)
    config, dtype = start.config, start.layout.dtype
    if config.algorithm.is_model_based:
        today, then = costly(), release.costly
    elif config.extension is not None:
        today, then = extended(), release.extended
    else:  # the paper's settings never change
        return start

    def restored(ours: Any, defaults: Any) -> Any:
        changes = {}
        for name in then.keys() & vars(ours).keys():
            own, usual, old = getattr(ours, name), getattr(defaults, name), then[name]
            if hasattr(own, "dtype"):
                usual, old = (cast(np.asarray(part), dtype) for part in (usual, old))
            changes[name] = old if np.array_equal(own, usual) else own
        return replace(ours, **changes)

    config = restored(config, today)
    if config.extension is not None:
        config = replace(config, extension=restored(config.extension, today.extension))
        points, dimension = (
            0 if start.x0 is None or start.known else len(start.x0),
            start.layout.size,
        )
        usual, old = (
            default_size(size_for(dimension), dimension, points, start.needs)
            for size_for in (today.size_for, release.size_for)
        )
        config = replace(config, population_size=old) if config.population_size == usual else config
    return replace(start, config=config)


def release_of_job(
    path: str | os.PathLike[str] | None,
    today: list[Start],
    starts_of: Callable[[Defaults], list[Start]],
    matches: Callable[[list[Start], dict[str, Any], dict[str, str]], bool],
) -> Defaults | None:
    """The earlier release whose defaults give starts that `match` the checkpoint's contents."""
    if path is None or is_traced(today) or not store.holds_checkpoint(path):
        return None
    saved = None
    for release in RELEASED:
        theirs = today
        with contextlib.suppress(ValueError):  # then that release has not taken these options
            theirs = starts_of(release)
        if _described(theirs) == _described(today):
            continue
        saved = saved or folder.read(path, today[0].layout)
        if matches(theirs, *saved):
            return release
    return None


def as_job_began(read: Callable[[Options], Start], options: Options) -> Start:
    """`read(options)`, for a single run."""

    def matches(starts: list[Start], content: dict[str, Any], _: Any) -> bool:
        return "state" in content and _described(starts) == [
            describe_config(content["state"].config)
        ]

    today = read(options)
    release = release_of_job(
        options.checkpoint, [today], lambda release: [as_released(read, options, release)], matches
    )
    return today if release is None else as_released(read, options, release)


def _described(starts: list[Start]) -> list[Any]:
    return [describe_config(start.config) for start in starts]

"""A job's settings as plain values, by which it knows its checkpoint.

A checkpoint also notes the defaults of each release that has saved it. So a job that took the
defaults goes on with those that it began with, when a later release has others.
"""

import contextlib
import os
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from rdide_jax._algorithms.costly.algorithm import costly
from rdide_jax._algorithms.extended.algorithm import extended
from rdide_jax._algorithms.rdide.variants import published
from rdide_jax._jax.pytree import is_traced
from rdide_jax._problem.layout import cast
from rdide_jax._problem.options import Options
from rdide_jax._run.start import Start, default_size
from rdide_jax._state.config import Config, Extension
from rdide_jax._storage import folder, released, store
from rdide_jax._storage.identity import describe_config

Defaults = dict[str, Any]
_UNDER_NOISE: dict[str, Callable[[], Config]] = {"published": published, "extended": extended}


def settings_of(config: Config) -> dict[str, Any]:
    """Give the settings, by the names of the arguments that set them."""
    settings = {
        "population_size": config.population_size,
        "memory_length": config.memory_length,
        "crossover_rates": config.crossover_rates,
        "scale_factors": config.scale_factors,
        "floor": config.floor,
    }
    if (extension := config.extension) is None:
        return settings
    return settings | {"learning_rate": extension.learning_rate, "schedule": extension.schedule}


def todays_defaults(dimensions: Iterable[int]) -> Defaults:
    """List this release's defaults as JSON, for a job with problems of these sizes."""
    configs = {"extended": settings_of(extended()), "costly": settings_of(costly())}
    del configs["extended"]["population_size"]
    return {
        **{
            name: {key: np.asarray(value).tolist() for key, value in own.items()}
            for name, own in configs.items()
        },
        "noisy": "extended",
        "sizes": {str(size): extended().size_for(size) for size in dimensions},
    }


def defaults_in(description: dict[str, Any]) -> list[Defaults]:
    if (version := description.get("version")) in released.VERSIONS:
        return released.defaults_of(version)
    return description.get("defaults", [])


def with_defaults(
    read: Callable[[Options], Start], options: Options, defaults: Defaults | None
) -> Start:
    """Give `read(options)`, with one of these `defaults` for each setting that has today's."""
    if defaults is None:
        return read(options)
    if options.config is None and options.noisy:
        options = replace(options, config=_UNDER_NOISE[defaults["noisy"]]())
    start = read(options)
    config, dimension = start.config, start.layout.size
    if not (config.extension or config.algorithm.traits.is_model_based):
        return start  # the paper's settings never change
    name = "extended" if config.extension else "costly"
    today, then = todays_defaults([dimension])[name], dict(defaults[name])
    if config.extension is not None:
        points = 0 if start.x0 is None or start.known else len(start.x0)
        old = defaults["sizes"].get(str(dimension)) or released.batch_size(dimension)
        for own, size in ((today, extended().size_for(dimension)), (then, old)):
            own["population_size"] = default_size(size, dimension, points, start.needs)

    def like(value: Any, own: Any) -> Any:
        return cast(np.asarray(value), own.dtype) if hasattr(own, "dtype") else type(own)(value)

    settings = {
        key: like(then[key], own) if np.array_equal(own, like(today[key], own)) else own
        for key, own in settings_of(config).items()
    }
    if config.extension is not None:
        settings["extension"] = Extension(settings.pop("learning_rate"), settings.pop("schedule"))
    return replace(start, config=replace(config, **settings))


def defaults_of_job(
    path: str | os.PathLike[str] | None,
    today: list[Start],
    starts_of: Callable[[Defaults], list[Start]],
    matches: Callable[[list[Start], dict[str, Any], dict[str, str]], bool],
) -> Defaults | None:
    """Find the earlier defaults, if any, that give starts which `match` the checkpoint."""
    if path is None or is_traced(today) or not store.holds_checkpoint(path):
        return None
    saved, current = None, todays_defaults(start.layout.size for start in today)
    for defaults in defaults_in(store.description_in(path)):
        theirs = today
        with contextlib.suppress(ValueError):  # then that release has not taken these options
            theirs = today if defaults == current else starts_of(defaults)
        if theirs is today or _described(theirs) == _described(today):
            continue
        saved = saved or folder.read(path, today[0].layout)
        if matches(theirs, *saved):
            return defaults
    return None


def as_job_began(read: Callable[[Options], Start], options: Options) -> Start:
    """Give `read(options)` for a single run, with the defaults of its checkpoint."""

    def starts_of(defaults: Defaults) -> list[Start]:
        return [with_defaults(read, options, defaults)]

    def matches(starts: list[Start], content: dict[str, Any], _: Any) -> bool:
        state = content.get("state")
        return state is not None and _described(starts) == [describe_config(state.config)]

    today = read(options)
    defaults = defaults_of_job(options.checkpoint, [today], starts_of, matches)
    return today if defaults is None else with_defaults(read, options, defaults)


def _described(starts: list[Start]) -> list[Any]:
    return [describe_config(start.config) for start in starts]

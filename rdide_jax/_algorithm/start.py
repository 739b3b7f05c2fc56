"""From the user's arguments to the first state."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from rdide_jax._algorithm import gaussian as _gaussian
from rdide_jax._algorithm.config import Config, is_valid, published
from rdide_jax._algorithm.operators import uniform_points
from rdide_jax._algorithm.replicator import uniform_replicator
from rdide_jax._algorithm.schedule import first_position
from rdide_jax._algorithm.state import Epoch, State, Trials
from rdide_jax._base import random
from rdide_jax._base.pytree import PyTree, pytree, static, take
from rdide_jax._base.ranking import Score, worst_like
from rdide_jax._base.status import Status
from rdide_jax._domain.layout import Layout, array_module, cast, read_bounds
from rdide_jax._domain.space import Space, read_space, read_x0


@pytree
class Start:
    """Checked and flattened arguments. They become a state inside the compiled program."""

    space: Space
    key_words: Any
    config: Config
    x0: Array | None
    fault: Array
    layout: Layout = static()
    constrained: bool = static()


def read_start(
    lower: PyTree,
    upper: PyTree,
    key: Any,
    config: Config | None,
    x0: PyTree,
    integer: PyTree,
    constrained: bool,
) -> Start:
    layout, low, high = read_bounds(lower, upper)
    space, bounds_valid = read_space(layout, low, high, integer)
    config = published() if config is None else config
    if not isinstance(config, Config):
        raise TypeError(
            f"config must be what rdide_jax.published() or rdide_jax.extended() returns, "
            f"but is {config!r}."
        )
    config = replace(config, population_size=config.size_for(layout.size))
    config = jax.tree.map(lambda setting: cast(setting, layout.dtype), config)
    points, x0_valid = (None, True) if x0 is None else read_x0(layout, low, high, x0)
    if points is not None and len(points) > config.population_size:
        raise ValueError(
            f"x0 holds {len(points)} points, but the population has {config.population_size} "
            "members. Pass fewer points, or raise population_size."
        )
    fault = first_failing_status(
        (bounds_valid, Status.INVALID_BOUNDS),
        (x0_valid, Status.INVALID_X0),
        (is_valid(config), Status.INVALID_SETTING),
    )
    return Start(space, random.key_words(key), config, points, fault, layout, constrained)


def first_failing_status(*checks: tuple[Any, Status]) -> Array:
    """The status of the first check that does not hold, or RUNNING."""
    xp = array_module([holds for holds, _ in checks])
    fault = xp.int32(Status.RUNNING)
    for holds, status in reversed(checks):
        fault = xp.where(holds, fault, np.int32(status))
    return fault


def first_state(start: Start, value_dtype: Any) -> State:
    config, size, dtype = start.config, start.config.population_size, start.layout.dtype
    # A faulty run rides along with its batch, so the objective must get harmless points from it.
    usable = start.fault == Status.RUNNING.value
    space, x0 = jax.tree.map(
        lambda part: jnp.where(usable, part, jnp.zeros_like(part)), (start.space, start.x0)
    )
    stream = random.first_stream(start.key_words)
    population = uniform_points(stream, random.Purpose.POPULATION, size, space.search_box)
    if x0 is not None:
        population = population.at[: len(x0)].set(x0)
    blank = jnp.zeros(size, value_dtype)
    unevaluated = worst_like(Score(blank, blank if start.constrained else None))
    best = take(unevaluated, 0)
    choices = jnp.zeros(size, jnp.uint32)
    epoch, pending = None, Trials(jnp.zeros_like(population), choices)
    if config.extension is not None:
        gaussian, steps = _gaussian.blank(population)
        pending = replace(pending, scale_choices=choices, steps=steps)
        epoch = Epoch(
            scale=uniform_replicator(config.scale_factors.size, config.memory_length, dtype),
            archive=population,
            position=jnp.int32(first_position(config.extension.schedule, x0 is not None)),
            gaussian=gaussian,
            level=best,
            idle=jnp.int32(0),
            last_lap=jnp.array(jnp.inf, value_dtype),
            over=jnp.array(False),
        )
    return State(
        population=population,
        values=unevaluated.value,
        violations=unevaluated.violation,
        crossover=uniform_replicator(config.crossover_rates.size, config.memory_length, dtype),
        generation=jnp.int32(0),
        nfev=jnp.int32(0),
        config=config,
        epoch=epoch,
        age=jnp.int32(0),
        space=space,
        stream=stream,
        kept_member=jnp.zeros_like(space.lower),
        kept_score=best,
        first_best=jnp.array(jnp.inf, value_dtype),
        pending=pending,
        asked=jnp.array(False),
        fault=start.fault,
        layout=start.layout,
    )

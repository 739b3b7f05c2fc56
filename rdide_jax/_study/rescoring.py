"""Under noise, a run's best value may be a lucky draw, so its answer is evaluated afresh."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rdide_jax._many.task import Task
from rdide_jax._numerics import random
from rdide_jax._problem.objective import Objective, noise_words
from rdide_jax._run.devices import call_on

DRAWS = 256
_ERRORS = 3  # standard errors
_SALT = np.array([0x9E3779B9, 0x6A09E667], np.uint32)  # so that no run has had these keys


def rescored(task: Task, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean at each flat point, and a margin for its error. Each seed has keys of its own."""
    size = np.zeros(task.start.config.population_size, bool)  # as a shape, it is static
    parts = task.objective, task.own_args, task.job.words, x, size
    return jax.device_get(call_on(task.job.mesh, _means, *parts))


def _means(
    objective: Objective, own_args: Any, seeds: Array, x: Array, like: Array
) -> tuple[Array, Array]:
    count = -(-DRAWS // len(like)) * len(like)

    def at(run: tuple[Array, Any, Array]) -> tuple[Array, Array]:
        stream = random.first_stream(jnp.concatenate([run[2], _SALT]))
        words = noise_words(stream, count).reshape(-1, len(like), 2)
        own = objective if run[1] is None else replace(objective, args=run[1])
        points = jnp.broadcast_to(run[0], (len(like), run[0].size))
        values = lax.map(lambda keys: own(points, keys).value, words).ravel()[:DRAWS]
        return values.mean(), _ERRORS * values.std() / DRAWS**0.5

    return lax.map(at, (x, own_args, seeds))

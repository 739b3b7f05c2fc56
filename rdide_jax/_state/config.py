"""The settings of the generation step."""

import math
from typing import Any

from jax import Array

from rdide_jax._jax.pytree import pytree, static
from rdide_jax._problem.ranges import Range, read_count

CROSSOVER_RATES = Range("crossover_rates", 0, 1)
SCALE_FACTOR = Range("scale_factor", 0, 2)
SCALE_FACTORS = Range("scale_factors", 0, 2)
FLOOR = Range("floor", 0, 1)
LEARNING_RATE = Range("learning_rate", 0, 1)
_LARGEST_DEFAULT_BATCH = 24


@pytree
class Extension:
    """The settings that only `extended` has."""

    learning_rate: Any
    schedule: tuple[str, ...] = static()


@pytree
class Config:
    """What `published`, `differential`, `extended` and `costly` return.

    Settings that fix no shape are traced leaves. In the state of a `Solver`, those are None.
    """

    crossover_rates: Any
    scale_factors: Any
    floor: Any
    population_size: int = static()  # 0 until the dimension decides it
    memory_length: int = static()
    extension: Extension | None = None
    algorithm: Any = static(kw_only=True)  # an `interface.Algorithm`
    functions: Any = None  # the user's own parts, as in `user_code.py`

    def size_for(self, dimension: int) -> int:
        """The population size in `dimension` variables."""
        # A point and its D differences fill a whole number of batches, which are even for the
        # sake of mirrored pairs.
        batches = math.ceil((dimension + 1) / _LARGEST_DEFAULT_BATCH)
        return self.population_size or max(2 * math.ceil((dimension + 1) / (2 * batches)), 6)


def is_valid(config: Config) -> Array | bool:
    """The checks of the constructors, for settings that were traced."""
    return config.floor is None or (
        CROSSOVER_RATES.holds(config.crossover_rates)
        & SCALE_FACTOR.holds(config.scale_factors)
        & FLOOR.holds(config.floor)
        & (config.extension is None or LEARNING_RATE.holds(config.extension.learning_rate))
    )


def read_population_size(size: Any) -> int:
    return read_count("population_size", size, 4, ", a member and its three donors")

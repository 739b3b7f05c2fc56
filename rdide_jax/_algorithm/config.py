"""The settings of the generation step."""

import math
from collections.abc import Sequence
from typing import Any

from jax import Array
from jax.typing import ArrayLike

from rdide_jax._algorithm.searches import DEFAULT_SCHEDULE, KINDS
from rdide_jax._base.pytree import is_traced, pytree, static
from rdide_jax._domain.ranges import Range, read_count

_CROSSOVER_RATES = Range("crossover_rates", 0, 1)
_SCALE_FACTOR = Range("scale_factor", 0, 2)
_FLOOR = Range("floor", 0, 1)
_LEARNING_RATE = Range("learning_rate", 0, 1)
_LARGEST_DEFAULT_BATCH = 24
_TRIALS_TO_JUDGE_A_RATE = 100  # a 95% Wilson interval is at most 0.2 wide from 93 trials on


@pytree
class Extension:
    """The settings that only `extended` has."""

    learning_rate: Any
    schedule: tuple[str, ...] = static()
    archive_share: Any = 0.5
    # An epoch is dropped when its values span less than this share of its lag behind the best.
    give_up: Any = 1e-2


@pytree
class Config:
    """What `published` and `extended` return. Settings that fix no shape are traced leaves."""

    crossover_rates: Array
    scale_factors: Array
    floor: Array
    population_size: int = static()  # 0 until the dimension decides it
    memory_length: int = static()
    extension: Extension | None = None

    def size_for(self, dimension: int) -> int:
        """The population size in `dimension` variables."""
        # A point and its D differences fill a whole number of batches, which are even for the
        # sake of mirrored pairs.
        batches = math.ceil((dimension + 1) / _LARGEST_DEFAULT_BATCH)
        return self.population_size or max(2 * math.ceil((dimension + 1) / (2 * batches)), 6)


def published(
    population_size: int = 50,
    *,
    scale_factor: ArrayLike = 0.5,
    crossover_rates: Sequence[float] | ArrayLike = (0.1, 0.3, 0.5, 0.7, 0.9),
    floor: ArrayLike = 0.1,
    memory_length: int | None = None,
) -> Config:
    """RDIDE as Liu, Xiong, Lu and Huang published it (ECTA 2012). This is the default.

    DE/rand/1/bin, in which each trial draws its crossover rate with weights P. After
    `memory_length` generations, P follows the replicator equation
    `P[k] += (success[k] - sum(success * P)) * P[k]`.

    Args:
        population_size: NP, at least 4.
        scale_factor: F, from 0 to 2.
        crossover_rates: the rates to choose among. A single rate gives classic DE.
        floor: Pmin. A weight below it does not fall further.
        memory_length: M, the generations over which success is counted. By default
            100 / (Pmin NP), rounded up, so that each rate is judged on about 100 trials.

    >>> rdide_jax.published().memory_length, rdide_jax.published(30).memory_length
    (20, 34)
    """
    size = _read_population_size(population_size)
    least_weight = _FLOOR.read(floor)
    if memory_length is None:
        if is_traced(least_weight) or least_weight == 0:
            raise ValueError(
                "memory_length is derived from floor, which here is traced or 0. "
                "Pass it as well, such as memory_length=20."
            )
        memory_length = math.ceil(round(_TRIALS_TO_JUDGE_A_RATE / (least_weight * size), 4))
    return Config(
        crossover_rates=_CROSSOVER_RATES.read(crossover_rates, ndim=1),
        scale_factors=_SCALE_FACTOR.read(scale_factor)[None],
        floor=least_weight,
        population_size=size,
        memory_length=read_count("memory_length", memory_length, 1),
    )


def extended(
    population_size: int | None = None,
    *,
    crossover_rates: Sequence[float] | ArrayLike = (0.1, 0.3, 0.5, 0.8, 1.0),
    scale_factors: Sequence[float] | ArrayLike = (0.5, 0.7, 0.9),
    learning_rate: ArrayLike = 0.15,
    floor: ArrayLike = 0.03,
    memory_length: int = 10,
    schedule: Sequence[str] = DEFAULT_SCHEDULE,
) -> Config:
    """The stronger configuration, for problems that you want solved. It may improve by release.

    A run is a series of epochs, each of one search: quasi-Newton steps from differences, line
    searches along the coordinates, Gaussian steps with a learned shape, or differential evolution
    in which two replicators choose Cr and F. Each search gets a fixed share of the evaluations.
    The best point survives. Nothing depends on the budget.

    Args:
        population_size: how many points to evaluate at a time, at least 4. By default about
            D + 1, from 6 to 24. A search may hold more members than that.
        crossover_rates: the rates to choose among.
        scale_factors: the values of F to choose among; each trial adds up to 0.1 either way.
        learning_rate: a weight changes by this share of its payoff's relative lead.
        floor: a weight below it does not fall further.
        memory_length: the generations over which payoffs are counted.
        schedule: the searches to choose among: "quasi-newton", "coordinate", "differential", and
            the Gaussian kinds "fast", "local", "patient" and "central". The first one begins,
            unless another suits `x0` or `categorical` better.

    >>> valley = lambda x: jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)
    >>> config = rdide_jax.extended()
    >>> bool(rdide_jax.run(valley, [-5] * 10, 5, key=0, config=config, target=1e-6).success)
    True
    """
    if isinstance(schedule, str) or not schedule or not set(schedule) <= set(KINDS):
        raise ValueError(f"schedule must be a list of {', '.join(KINDS)}, but is {schedule!r}.")
    return Config(
        crossover_rates=_CROSSOVER_RATES.read(crossover_rates, ndim=1),
        scale_factors=_SCALE_FACTOR._replace(name="scale_factors").read(scale_factors, ndim=1),
        floor=_FLOOR.read(floor),
        population_size=0 if population_size is None else _read_population_size(population_size),
        memory_length=read_count("memory_length", memory_length, 1),
        extension=Extension(_LEARNING_RATE.read(learning_rate), tuple(schedule)),
    )


def is_valid(config: Config) -> Array:
    """The checks of the constructors, for settings that were traced."""
    return (
        _CROSSOVER_RATES.holds(config.crossover_rates)
        & _SCALE_FACTOR.holds(config.scale_factors)
        & _FLOOR.holds(config.floor)
        & (config.extension is None or _LEARNING_RATE.holds(config.extension.learning_rate))
    )


def _read_population_size(size: Any) -> int:
    return read_count("population_size", size, 4, ", a member and its three donors")

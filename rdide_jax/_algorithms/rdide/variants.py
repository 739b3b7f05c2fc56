"""`published` and `differential`: the paper's RDIDE, and the same code with other parts."""

import math
import warnings
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import Any

from jax.typing import ArrayLike

from rdide_jax._algorithms.rdide.differential import BOUND_RULES, CROSSOVERS, PAYOFFS, Differential
from rdide_jax._algorithms.rdide.mutations import read_mutations, trace_mutations
from rdide_jax._jax.pytree import is_traced
from rdide_jax._problem.ranges import read_count
from rdide_jax._state.config import (
    CROSSOVER_RATES,
    FLOOR,
    SCALE_FACTOR,
    SCALE_FACTORS,
    Config,
    read_population_size,
)
from rdide_jax._state.user_code import Untraced

_TRIALS_TO_JUDGE_A_RATE = 100  # a 95% Wilson interval is at most 0.2 wide from 93 trials on
_RATES, _FLOOR = (0.1, 0.3, 0.5, 0.7, 0.9), 0.1


def published(
    population_size: int = 50,
    *,
    scale_factor: ArrayLike = 0.5,
    crossover_rates: Sequence[float] | ArrayLike = _RATES,
    floor: ArrayLike = _FLOOR,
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
    size = read_population_size(population_size)
    least_weight = FLOOR.read(floor)
    if memory_length is None:  # (13)
        if is_traced(least_weight) or least_weight == 0:
            raise ValueError(
                "memory_length is derived from floor, which here is traced or 0. "
                "Pass it as well, such as memory_length=20."
            )
        memory_length = math.ceil(round(_TRIALS_TO_JUDGE_A_RATE / (least_weight * size), 4))
    return Config(
        crossover_rates=CROSSOVER_RATES.read(crossover_rates, ndim=1),
        scale_factors=SCALE_FACTOR.read(scale_factor)[None],
        floor=least_weight,
        population_size=size,
        memory_length=read_count("memory_length", memory_length, 1),
        algorithm=Differential(),
    )


def differential(
    population_size: int = 50,
    *,
    mutations: Sequence[str | Callable[..., Any]] = ("rand/1",),
    scale_factors: Sequence[float] | ArrayLike = (0.5,),
    crossover_rates: Sequence[float] | ArrayLike = _RATES,
    crossover: str = "binomial",
    out_of_bounds: str = "redraw",
    payoff: str = "wins",
    floor: ArrayLike = _FLOOR,
    memory_length: int | None = None,
) -> Config:
    """RDIDE with parts of your choice. With its defaults it is `published()`, bit for bit.

    Each of the three lists gets a replicator if it has more than one entry. A trial draws one
    entry from each, and a history records their probabilities.

    Args:
        mutations: names or functions. A name is "rand", "best", "rand-to-best",
            "current-to-rand", "current-to-best" or "current-to-pbest", followed by "/1" or "/2"
            for the number of differences. A function `(key, population, scores, scale)` returns
            a mutant for each row of the population. `scores` is as for a `Solver`, and `scale`
            is a column with each member's F.
        scale_factors: the values of F, from 0 to 2.
        crossover_rates: the values of Cr, from 0 to 1.
        crossover: "binomial", or "exponential" for a stretch of neighbouring variables.
        out_of_bounds: what becomes of a component that leaves the box: "redraw" it uniformly,
            "clip" it to the bound, take the "midpoint" of its parent and the bound, "reflect"
            it there, or "wrap" it around to the other side.
        payoff: what a trial earns for its options: 1 if it "wins", or with "gain", an amount in
            proportion to how much it has improved on its parent.

    The other arguments are those of `published`.

    >>> config = rdide_jax.differential(mutations=["rand/1", "best/1"], scale_factors=[0.5, 0.8])
    >>> result = rdide_jax.run(jnp.sum, [0, 0], 1, key=0, config=config, history=True)
    >>> result.history.mutations, result.history.mutation_probabilities.shape
    (('rand/1', 'best/1'), (400, 2))
    """
    shared = {"crossover_rates": crossover_rates, "floor": floor, "memory_length": memory_length}
    config = published(population_size, **shared)  # type: ignore[arg-type]
    names, functions = read_mutations(mutations, config.population_size)
    config = replace(
        config,
        scale_factors=SCALE_FACTORS.read(scale_factors, ndim=1),
        algorithm=Differential(
            tuple(names),
            _one_of("crossover", crossover, CROSSOVERS),
            _one_of("out_of_bounds", out_of_bounds, BOUND_RULES),
            _one_of("payoff", payoff, PAYOFFS),
        ),
        functions=Untraced(tuple(functions.items()), trace_mutations) if functions else None,
    )
    if len(names) == config.scale_factors.size == config.crossover_rates.size == 1:
        is_usual = not is_traced(floor) and floor == _FLOOR
        given = {"payoff": payoff != "wins", "floor": not is_usual, "memory_length": memory_length}
        if idle := [name for name in given if given[name]]:
            warnings.warn(
                f"Setting {' and '.join(idle)} has no effect: mutations, scale_factors and "
                "crossover_rates have one entry each, so there is nothing to learn.",
                stacklevel=2,
            )
    return config


def _one_of(name: str, value: Any, allowed: Collection[str]) -> str:
    if not (isinstance(value, str) and value in allowed):
        raise ValueError(f"{name} must be one of {', '.join(allowed)}, but is {value!r}.")
    return str(value)

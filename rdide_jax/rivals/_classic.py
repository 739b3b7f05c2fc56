"""Differential evolution with fixed settings."""

from typing import Any

from jax.typing import ArrayLike

from rdide_jax import Config, differential


def classic(
    population_size: int = 50,
    *,
    scale_factor: ArrayLike = 0.5,
    crossover_rate: ArrayLike = 0.9,
    mutation: str = "rand/1",
) -> Config:
    """Storn and Price's differential evolution (1997), with binomial crossover.

    The RDIDE paper's CDE-1, 2 and 3 have (F, Cr) = (0.9, 0.1), (0.9, 0.9) and (0.5, 0.3). Its
    CDE-4 and 5 have (0.5, 0.3), with the mutations "current-to-best/1" and "current-to-best/2".
    """
    fixed: Any = {"scale_factors": [scale_factor], "crossover_rates": [crossover_rate]}
    return differential(population_size, mutations=[mutation], **fixed)
